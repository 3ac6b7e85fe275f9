"""What `compare` returns: the figures, and plots of them."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from trackfit.analysis.report import error_plots, experiment_plots, plane_plots
from trackfit.common.errors import InputError, choose
from trackfit.common.types import Array
from trackfit.io.tracks_reader import estimator_of

from .ranking import Ranking
from .scan import CONVENTIONAL, Scan
from .summary import summarise
from .tally import Errors, Tally
from .text import as_text
from .units import MICROMETRE, unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from trackfit.analysis.report.hit_plots import HitPlots

Methods = str | Iterable[str] | None


class Comparison:
    """The methods of one tracks file, side by side. It prints as one screen.

    Each `plot_` method draws on `ax`, or on a new pyplot figure, and returns the axes. `methods`
    defaults to the best method of each estimator.

    Attributes:
        summary: every figure as plain data, in mm and rad, with None for an undefined one.
        verdict: which method wins, by how much, and whether its errors are honest.
    """

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self.summary: dict[str, Any] = summarise(scan)
        self.verdict: str = self.summary["verdict"]["text"]
        self._ranking = Ranking(self.summary["methods"])

    def __repr__(self) -> str:
        return as_text(self.summary, everything=False)

    def details(self) -> str:
        """The verdict and every table, for every method."""
        return as_text(self.summary, everything=True)

    def plot_gains(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each method's gain over the best conventional fit, on what the verdict goes by."""
        gains = {method: score.gains for method, score in self._ranking.scores.items()}
        return error_plots.draw_gains(ax, gains, self._ranking.subject or "residuals")

    def plot_errors(
        self,
        parameter: str,
        *,
        methods: Methods = None,
        log: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The distribution of a fitted parameter minus its true value."""
        name, errors = self._errors(parameter)
        samples = self._samples(errors.values, methods)
        return error_plots.draw_errors(ax, samples, f"error of {name}", unit_of(name), log)

    def plot_residuals(
        self, plane: int, *, methods: Methods = None, log: bool = False, ax: "Axes | None" = None
    ) -> "Axes":
        """The distribution of a plane's unbiased residuals."""
        samples = self._samples(self._scan.residuals[self._plane(plane)].values, methods)
        return error_plots.draw_errors(ax, samples, f"residual, plane {plane}", MICROMETRE, log)

    def plot_pulls(
        self, of: str | int | None = None, *, methods: Methods = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Errors over their stated σ: of a parameter, a plane's residuals, or those of all."""
        if isinstance(of, str):
            name, errors = self._errors(of)
            return error_plots.draw_pulls(ax, self._samples(errors.pulls, methods), name)
        planes = self._scan.residuals if of is None else [self._scan.residuals[self._plane(of)]]
        samples = {
            method: np.ravel([plane.pulls.sample[row] for plane in planes])
            for method, row in self._rows(methods).items()
        }
        return error_plots.draw_pulls(ax, samples, "residuals" if of is None else f"plane {of}")

    def plot_p_values(self, *, methods: Methods = None, ax: "Axes | None" = None) -> "Axes":
        """The distribution of the tracks' χ² probabilities, which a right model makes flat."""
        rows = self._rows(methods)
        samples = {method: self._scan.goodness.p_values(row) for method, row in rows.items()}
        return error_plots.draw_p_values(ax, samples)

    def plot_momentum_resolution(
        self, *, methods: Methods = None, ax: "Axes | None" = None
    ) -> "Axes":
        """The relative error of q/p against the momentum."""
        if self._scan.momentum is None:
            raise InputError(f"{self._scan.path}: without a field, there is no momentum")
        chosen = {method: self.summary["methods"][method] for method in self._rows(methods)}
        return experiment_plots.draw_momentum_resolution(ax, chosen)

    def plot_kink(
        self,
        parameter: str | None = None,
        *,
        methods: Methods = None,
        log: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The distribution of the fitted "kink_x" or "kink_y"; by default, of the first."""
        name = self._kink(parameter)
        samples = self._samples(self._scan.kinks[name], methods)
        return error_plots.draw_errors(ax, samples, f"fitted {name}", unit_of(name), log)

    def plot_kink_map(
        self, parameter: str | None = None, statistic: str = "width", *, ax: "Axes | None" = None
    ) -> "Axes":
        """The kink's 68% "width" or its "median" across the target, by the best estimator."""
        name, scan = self._kink(parameter), self._scan
        statistic = choose(statistic, [*experiment_plots.KINK_STATISTICS], "there is no map of the")
        by_axis = dict(zip("xy", scan.sampled.target_position, strict=True))
        places = {axis: by_axis[axis] for axis in "xy" if f"{axis}0" in scan.names} or by_axis
        kinks = scan.kinks[name].sample[scan.best]
        return experiment_plots.draw_kink_map(ax, name, kinks, places, statistic)

    def plot_efficiency(
        self, plane: int, over: str = "sensor", *, ax: "Axes | None" = None
    ) -> "Axes":
        """The share of tracks with a hit, over the "sensor", within a "strip" or over the "run"."""
        return self._map(ax, plane, over, efficiency=True)

    def plot_residual_map(
        self, plane: int, over: str = "sensor", *, ax: "Axes | None" = None
    ) -> "Axes":
        """A plane's residuals over the "sensor", within a "strip" or over the "run"."""
        return self._map(ax, plane, over, efficiency=False)

    def _map(self, ax: "Axes | None", plane: int, over: str, efficiency: bool) -> "Axes":
        over = choose(over, ("sensor", "strip", "run"), "there is no map over the")
        changes = self.summary["changes"] or []
        return plane_plots.draw_map(ax, self._scan, self._plane(plane), over, efficiency, changes)

    def plot_in_strip(
        self, plane: int, *, methods: Methods = None, ax: "Axes | None" = None
    ) -> "Axes":
        """A plane's residuals against where in a strip the other planes put the track.

        `methods` defaults to the best conventional fit and the best of the rest.
        """
        return self._hit_plots.in_strip(ax, self._plane(plane), self._rivals(methods))

    def plot_cog(
        self, algorithm: str = "cog2", *, sensor: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """A sensor type's histogram of "cog2" to "cog5", against what its response predicts."""
        return self._hit_plots.cog(ax, algorithm, sensor)

    def plot_track(
        self, number: int = 0, *, methods: Methods = None, ax: "Axes | None" = None
    ) -> "Axes":
        """One of the first good tracks, counted from 0, over the likelihoods of its hits.

        `methods` defaults to the best conventional fit and the best of the rest.
        """
        return self._hit_plots.track(ax, number, self._rivals(methods))

    @cached_property
    def _hit_plots(self) -> "HitPlots":
        from trackfit.analysis.report.hit_plots import HitPlots

        return HitPlots(self._scan)

    def _rows(self, methods: Methods) -> dict[str, int]:
        """The row of each method that was asked for, by its name in the file."""
        known = self._scan.methods
        names = self._ranking.champions() if methods is None else methods
        complaint = f"{self._scan.path}: there is no method"
        names = names.split(",") if isinstance(names, str) else names
        if not (chosen := [choose(name, known, complaint) for name in names]):
            raise InputError("name at least one method to plot")
        return {name: known.index(name) for name in chosen}

    def _rivals(self, methods: Methods) -> list[str]:
        """The methods asked for, or else the best conventional fit and the best of the rest."""
        names = list(self._rows(methods))
        if methods is not None:
            return names
        scores, winner = self._ranking.scores, self._ranking.winner
        conventional = [n for n in names if n in scores and estimator_of(n) in CONVENTIONAL]
        first = max(conventional, key=lambda name: scores[name].merit, default=names[0])
        second = winner if winner and winner != first else names[-1]
        return [first] if second == first else [first, second]

    def _samples(self, tally: Tally, methods: Methods) -> dict[str, Array]:
        return {method: tally.sample[row] for method, row in self._rows(methods).items()}

    def _errors(self, parameter: str) -> tuple[str, Errors]:
        """A parameter's name in the file, and its true errors."""
        name = choose(parameter, self._scan.names, f"{self._scan.path}: there is no parameter")
        if name not in self._scan.errors:
            raise InputError(f"{self._scan.path}: there is no true {name}; plot the residuals")
        return name, self._scan.errors[name]

    def _kink(self, parameter: str | None) -> str:
        if not (names := list(self._scan.kinks)):
            raise InputError(f"{self._scan.path}: without a target, there is no kink")
        return choose(parameter or names[0], names, f"{self._scan.path}: there is no kink")

    def _plane(self, plane: int) -> int:
        if plane not in range(count := len(self._scan.residuals)):
            raise InputError(f"{self._scan.path}: there is no plane {plane} among its {count}")
        return int(plane)
