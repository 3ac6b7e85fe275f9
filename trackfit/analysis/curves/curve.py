"""What `pdf` returns, as arrays, a table, JSON and a plot."""

import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pdfs import Distribution
from trackfit.common.tables import table_lines
from trackfit.common.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Where an algorithm switches from one set of strips to another, and so hardly ever puts a hit.
_GAPS = {
    "cog2": (0.0,),
    "cog3": (-0.5, 0.5),
    "cog3-left": (-0.5,),
    "cog3-right": (0.5,),
    "cog4": (0.0,),
}
_CURVE, _DRAWS, _GAP = "#0072b2", "#cccccc", "#d55e00"
_LEAST_STEPS = 24  # across the peak, in the default table
_NEAR_GAP = 4  # widths of the peak; a gap within so many is shown


@dataclass(frozen=True)
class Curve:
    """A position's distribution at chosen points. It prints as a table.

    Attributes:
        x: the positions, in pitches from the middle strip.
        pdf: the density at each.
        cdf: the probability below each.
        draws: the Monte Carlo positions, sorted; empty if none were asked for.
        distribution: the `pdfs.Distribution`.
        title: the algorithm, signals and noise, in words.
    """

    x: Array
    pdf: Array
    cdf: Array
    draws: Array = field(repr=False)
    distribution: Distribution
    title: str

    def __str__(self) -> str:
        columns = self._columns()
        rows = ([f"{value:.7g}" for value in row] for row in zip(*columns.values(), strict=True))
        return "\n".join([self.title, *table_lines([list(columns), *rows], left=())])

    def to_json(self) -> str:
        """The lists `x`, `pdf` and `cdf`, and `monte_carlo_cdf` if there are draws."""
        return json.dumps({name: values.tolist() for name, values in self._columns().items()})

    def _columns(self) -> dict[str, Array]:
        columns = {"x": self.x, "pdf": self.pdf, "cdf": self.cdf}
        if len(self.draws):
            columns["monte_carlo_cdf"] = self._drawn_below(self.x)
        return columns

    def _drawn_below(self, x: Array) -> Array:
        """The share of the Monte Carlo draws below each x."""
        return np.searchsorted(self.draws, x) / len(self.draws)

    def figure(self) -> "Figure":
        """A matplotlib figure: the PDF on linear and log scales, and the CDF."""
        from matplotlib.figure import Figure

        from trackfit.analysis.report.style import literal, prepare

        figure = Figure(figsize=(12, 4), layout="constrained")
        figure.suptitle(literal(self.title), fontsize="medium")
        linear, log, cumulative = axes = figure.subplots(1, 3)
        low, high = _span(self.distribution)
        x = np.linspace(low, high, 401)
        density = self.distribution.pdf(x)
        if len(self.draws):
            self._draw_monte_carlo(linear, log, cumulative, x[::4])
        curves = density, density, self.distribution.cdf(x)
        for ax, values, name in zip(axes, curves, ("PDF", "PDF", "CDF"), strict=True):
            prepare(ax, "position (pitches)", name).set_xlim(low, high)
            ax.plot(x, values, color=_CURVE, label="calculated")
            for gap in _gaps(self.distribution):
                if low < gap < high:
                    ax.axvline(gap, color=_GAP, linestyle=":", label=f"gap at {gap:g}")
        peak = density.max()
        log.set(yscale="log", ylim=(max(density.min() / 2, peak * 1e-6), peak * 2))
        linear.set_ylim(bottom=0)
        handles, labels = linear.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
        return figure

    def _draw_monte_carlo(self, linear: "Axes", log: "Axes", cdf: "Axes", edges: Array) -> None:
        below = self._drawn_below(edges)
        label = f"Monte Carlo, {len(self.draws):,} draws"
        for ax in linear, log:
            ax.stairs(np.diff(below) / np.diff(edges), edges, fill=True, color=_DRAWS, label=label)
        cdf.plot(edges, below, color=_DRAWS, linewidth=5)


def default_positions(distribution: Distribution) -> Array:
    """Some 20 to 60 round numbers across the peak."""
    low, high = _span(distribution)
    decade = 10 ** np.floor(np.log10((high - low) / _LEAST_STEPS))
    longest = (high - low) / (_LEAST_STEPS - 0.1)  # a little slack against rounding
    step = decade * max(factor for factor in (1, 2, 5) if factor * decade <= longest)
    steps = np.arange(np.floor(low / step), np.ceil(high / step) + 1)
    return np.round(steps * step, 1 - int(np.log10(decade))) + 0.0  # adding 0 turns -0 into 0


def _span(distribution: Distribution) -> tuple[float, float]:
    """The range of the peak, short of the far tails, widened to take in a gap nearby."""
    first, lower, upper, last = distribution.ppf([0.001, 0.1, 0.9, 0.999])
    low, high = max(first, lower - (upper - lower)), min(last, upper + (upper - lower))
    gap_by_distance = {abs(gap - (low + high) / 2): gap for gap in _gaps(distribution)}
    if gap_by_distance and min(gap_by_distance) < _NEAR_GAP * (high - low):
        gap = gap_by_distance[min(gap_by_distance)]
        low, high = min(low, gap), max(high, gap)
    margin = 0.15 * (high - low)
    return low - margin, high + margin


def _gaps(distribution: Distribution) -> tuple[float, ...]:
    return _GAPS.get(distribution.algorithm.name, ())
