"""How well the calibrated models do on tracks that they have not learnt from."""

import numpy as np

from trackfit.common.notes import warn
from trackfit.common.statistics import ONE_SIGMA, finite
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.estimators.batch import TrackBatch
from trackfit.estimators.estimators import estimate
from trackfit.likelihood.methods import choose_algorithm

_ESTIMATORS = ("ls", "mean")  # the simplest and the best
_SIGNIFICANCE = 3.0  # standard errors by which one model must beat another to replace it
_DISAGREEING_PULL = 5.0  # a width of pulls that no flaw of a sensor's model explains
Widths = dict[str, tuple[float, ...]]


def _width_about_zero(values: Array) -> float:
    """The 68% half-width. It is taken about zero, so that a misalignment shows in it."""
    values = finite(values)
    return float(np.quantile(abs(values), ONE_SIGMA)) if len(values) else np.nan


def residual_widths(detector: Detector, batch: TrackBatch) -> Widths:
    """Each plane's width of unbiased residuals under "ls" and "mean", and then of their pulls."""
    widths, pull_widths = {}, {}
    for estimator in _ESTIMATORS:
        algorithm, status = choose_algorithm(detector, estimator), np.zeros(batch.count, np.uint8)
        fit = estimate(batch, estimator, algorithm, "newton", status, ())
        pulls = fit.residuals / fit.residual_errors
        widths[estimator] = tuple(map(_width_about_zero, fit.residuals.T))
        pull_widths[f"{estimator} pull"] = tuple(map(_width_about_zero, pulls.T))
    return widths | pull_widths


def warn_of_wide_pulls(pulls: tuple[float, ...]) -> None:
    """Warn of the plane with the widest pulls, if they are far too wide.

    Only that plane is named, since it widens the pulls of the others too.
    """
    plane = int(np.nan_to_num(pulls).argmax())
    if pulls[plane] > _DISAGREEING_PULL:
        warn(
            f"plane {plane} does not agree with the others (pulls {pulls[plane]:.0f} wide), which "
            "may spoil their calibration; check its angle, z and pitch, and the direction in "
            "which its strips count.",
            [plane],
            doubts_model=True,
        )


def track_scores(batch: TrackBatch, algorithm: str) -> Array:
    """The summed scores of each track's hits, for the tracks that have unbiased residuals.

    A hit's score is the logarithm of its likelihood at the place that the other planes predict.
    """
    hit_scores = batch.scores(batch.hits.mixtures(algorithm))
    return hit_scores.sum(0, dtype=float)[batch.checked.any(0)]


def beats(new_scores: Array, old_scores: Array) -> bool:
    """Whether a new model's scores on the same tracks are significantly higher than the old."""
    lead = new_scores - old_scores
    if len(lead) < 2:
        return False
    return bool(lead.mean() > _SIGNIFICANCE * lead.std(ddof=1) / np.sqrt(len(lead)))


def choose_likelihood(batch: TrackBatch, algorithms: list[str]) -> tuple[str, dict[str, float]]:
    """The best algorithm, and each one's mean score a hit. An earlier one wins a close contest."""
    scores = {name: track_scores(batch, name) for name in algorithms}
    best, hits = algorithms[0], batch.checked.sum()
    for name in algorithms[1:]:
        if beats(scores[name], scores[best]):
            best = name
    return best, {name: float(score.sum() / hits) for name, score in scores.items() if hits}
