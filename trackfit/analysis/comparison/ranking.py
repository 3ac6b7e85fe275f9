"""Which method is best, by the best evidence that a file has.

Methods are ranked by the 68% width of their errors. Real errors have long tails, so a handful of
tracks would decide a ranking by the RMS.
"""

import math
from itertools import groupby
from statistics import fmean, geometric_mean
from typing import Any, NamedTuple

from trackfit.io.tracks_reader import estimator_of

from .scan import CONVENTIONAL

Figures = dict[str, Any]

MIN_TRACKS = 30  # fewer give no width that is worth comparing
SMALLEST_GAIN = 1.03  # a smaller one is of no use to an experiment, and counts as none
SIGNIFICANCE = 2.0  # statistical errors by which a gain must differ from 1
LEAST_SHARE_FITTED = 0.9  # of the most tracks of any method: none may win by failing the hard ones
# `ml` often has a slightly narrower core than `mean`, and longer tails. Errors without truth cannot
# see that, so `mean` stands for both unless its width is larger by more than this factor.
LIKELIHOOD_TIE = 1.1
MEASURES = {"width68": "68% width", "rms": "RMS"}
# What an experiment most likely measures, if its tracks have that parameter.
_MAIN_PARAMETERS = ("kink_x", "kink_y", "curvature", "q_over_p", "tx", "ty", "x0", "y0")


def main_parameter(names: list[str]) -> str | None:
    """The one of these parameters that the verdict goes by."""
    return next((name for name in (*_MAIN_PARAMETERS, *names) if name in names), None)


def measured(method: Figures, parameter: str | None) -> list[Figures]:
    """The figures of a parameter's true errors, or else of each fitted plane's residuals."""
    if parameter:
        figures = [method["parameters"][parameter]]
    else:
        # A plane under test may be faulty without any harm to the tracks. It counts only if the
        # other planes have no hit to spare, and so no residuals.
        tested = {entry["plane"] for entry in method["under_test"]}
        fitted = [plane for plane in method["planes"] if plane["plane"] not in tested]
        figures = fitted if any(plane["tracks"] for plane in fitted) else method["planes"]
    return [
        entry
        for entry in figures
        if entry["tracks"] >= MIN_TRACKS and None not in (entry["rms"], entry["width68"])
    ]


def mean_of(figures: list[Figures], key: str) -> float | None:
    values = [entry[key] for entry in figures if entry[key] is not None]
    return fmean(values) if values else None


def mean_gain(figures: list[Figures], key: str) -> Figures | None:
    """The geometric mean. Planes share their tracks, so their errors count as fully correlated."""
    if not (gains := [entry[key] for entry in figures if entry[key]]):
        return None
    baselines = [gain["baseline"] for gain in gains]
    return {
        "value": geometric_mean(gain["value"] for gain in gains),
        "error": mean_of(gains, "error"),
        "baseline": max(baselines, key=baselines.count),
    }


def is_clear_gain(gain: Figures | None) -> bool:
    """Whether it is both large enough to matter and statistically significant."""
    if gain is None or gain["value"] < SMALLEST_GAIN:
        return False
    return bool(gain["value"] - 1 > SIGNIFICANCE * (gain["error"] or 0))


def is_clear_loss(gain: Figures | None) -> bool:
    """The same for a gain below 1."""
    if gain is None or gain["value"] > 1 / SMALLEST_GAIN:
        return False
    return bool(1 - gain["value"] > SIGNIFICANCE * (gain["error"] or 0))


class Score(NamedTuple):
    """How well one method does on what the verdict goes by."""

    tracks: int
    width: float
    gains: dict[str, Figures]  # over the conventional fit, by measure; empty if there is none

    @property
    def merit(self) -> tuple[bool, float]:
        """A sort key. A gain is measured on the same tracks, so it ranks before a bare width."""
        if "width68" in self.gains:
            return True, self.gains["width68"]["value"]
        return False, -self.width


class Ranking:
    """The methods of a summary, in order of merit.

    Attributes:
        basis: "truth", or else "estimates" (errors without truth), or else "residuals".
        subject: The parameter that it goes by; None for the residuals.
        scores: Of the methods that can be judged.
        winner: None if there are none.
        rival: If the winner is a conventional fit, the best of the rest.
    """

    def __init__(self, methods: Figures) -> None:
        self._methods = methods
        entries = methods.values()
        true = [name for m in entries for name in m["parameters"] if measured(m, name)]
        estimated = [name for m in entries for name, w in m["estimated_widths"].items() if w]
        if true:
            self.basis, self.subject = "truth", main_parameter(true)
        elif estimated:
            self.basis, self.subject = "estimates", main_parameter(estimated)
        else:
            self.basis, self.subject = "residuals", None
        self.scores = {name: score for name in methods if (score := self._score(methods[name]))}
        self.winner, self.rival = self._winner_and_rival()

    def _score(self, method: Figures) -> Score | None:
        if self.basis == "estimates":
            tracks, width = method["fitted"], method["estimated_widths"][self.subject]
            gains = {
                "width68": method["estimated_width_gains"][self.subject],
                "rms": method["estimated_gains"][self.subject],
            }
        else:
            figures = measured(method, self.subject)
            tracks = max((entry["tracks"] for entry in figures), default=0)
            width = mean_of(figures, "width68")
            gains = {m: mean_gain(figures, f"conventional_gain_{m}") for m in MEASURES}
        if width is None:
            return None
        return Score(tracks, width, {measure: gain for measure, gain in gains.items() if gain})

    def _beats_conventional(self, name: str) -> bool:
        gains = self.scores[name].gains
        # Where most clusters have one strip, residuals take few values, and their width jumps.
        if self.basis == "residuals" and is_clear_loss(gains.get("rms")):
            return False
        return is_clear_gain(gains.get("width68"))

    def _winner_and_rival(self) -> tuple[str | None, str | None]:
        if not self.scores:
            return None, None
        ranked = sorted(self.scores, key=lambda n: (self.scores[n].merit, n), reverse=True)
        conventional = [name for name in ranked if estimator_of(name) in CONVENTIONAL]
        fewest = LEAST_SHARE_FITTED * max(score.tracks for score in self.scores.values())
        others = [n for n in ranked if n not in conventional and self.scores[n].tracks >= fewest]
        if not others:
            return next(iter(conventional), None), None
        challenger = self._best_of(others)
        if not conventional or self._beats_conventional(challenger):
            return challenger, None
        # The question is what a likelihood gains, so one of those is the rival if there is any.
        likelihoods = [name for name in others if estimator_of(name) in ("ml", "mean")]
        return conventional[0], self._best_of(likelihoods or others)

    def _best_of(self, ranked: list[str]) -> str:
        """The first, unless that is an `ml` with which a `mean` ties."""
        first = ranked[0]
        mean = next((name for name in ranked if estimator_of(name) == "mean"), None)
        if mean and estimator_of(first) == "ml":
            is_tie = self.scores[mean].width <= LIKELIHOOD_TIE * self.scores[first].width
            return mean if is_tie else first
        return first

    def champions(self) -> list[str]:
        """The best method of each estimator."""

        def rank(name: str) -> tuple[bool, tuple[bool, float], str]:
            merit = self.scores[name].merit if name in self.scores else (False, -math.inf)
            return name == self.winner, merit, name

        return [max(names, key=rank) for _, names in groupby(self._methods, estimator_of)]
