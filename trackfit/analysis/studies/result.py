"""What a study returns, as arrays, a table and a plot."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from trackfit.analysis.comparison.units import MISSING, number
from trackfit.analysis.report.style import FAINT, INK, colours, literal, prepare
from trackfit.common.statistics import Gain
from trackfit.common.tables import COLUMNS, printable, table_lines
from trackfit.common.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MEASURES = {"rms": "RMS", "width68": "68% width", "peak_height": "peak height"}

Figures = dict[str, dict[str, Array]]  # by measure, then by method
Point = dict[str, dict[str, Gain]]  # the same, at one value of the variable


@dataclass(frozen=True)
class Study:
    """The gain in slope resolution over least squares, at each value of one variable.

    It prints as tables. A measure is "rms", "width68" or "peak_height".

    Attributes:
        title: What was simulated.
        variable: The name of what was varied.
        values: Its values. All other arrays have one entry for each.
        gains: `gains[measure][method]`, above 1 where the method is better.
        errors: Their statistical errors; 0 for an exact result.
        baseline: `baseline[measure]`, the best least squares' RMS or width, in rad.
            It is empty for the toy model.
        conventional: The same study against the better of `ls` and `robust`. It is printed
            first, and plotted. None for the toy model.
        rival: What the gains are over, in words.
    """

    title: str
    variable: str
    values: Array
    gains: Figures
    errors: Figures
    baseline: dict[str, Array] = field(default_factory=dict)
    conventional: "Study | None" = None
    rival: str = "plain least squares"

    def __str__(self) -> str:
        studies = filter(None, (self.conventional, self))
        tables = ("\n".join(s._table(measure)) for s in studies for measure in s.gains)
        return "\n\n".join([textwrap.fill(printable(self.title), COLUMNS), *tables])

    def _table(self, measure: str) -> Iterator[str]:
        """The lines of the table of one measure."""
        columns = {self.variable: [f"{value:g}" for value in self.values]}
        if measure in self.baseline:
            columns["baseline µrad"] = [number(size, 1e6) for size in self.baseline[measure]]
        errors = self.errors[measure]
        decimals = 3 if np.max(list(errors.values())) < 0.01 else 2
        for method, gains in self.gains[measure].items():
            columns[method] = [
                _cell(gain, error, decimals)
                for gain, error in zip(gains, errors[method], strict=True)
            ]
        yield f"Gain in {_MEASURES[measure]} over {self.rival}"
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        yield from table_lines(rows, left=(), rule=True)

    def figure(self) -> "Figure":
        """A matplotlib figure with one panel for each measure."""
        from matplotlib.figure import Figure

        shown, figure = self.conventional or self, Figure(figsize=(12, 4.4), layout="constrained")
        figure.suptitle(textwrap.fill(literal(self.title), 160), fontsize="medium")
        axes = figure.subplots(1, len(self.gains))
        for ax, measure in zip(axes, self.gains, strict=True):
            shown._draw(prepare(ax, self.variable, f"gain over {shown.rival}"), measure)
            ax.set_title(_MEASURES[measure])
        handles, labels = axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
        return figure

    def _draw(self, ax: "Axes", measure: str) -> None:
        """The panel of one measure. An exact result is a dashed line."""
        ax.axhline(1, color=INK, linewidth=0.8)
        for method, colour in colours(self.gains[measure]).items():
            gains, errors = self.gains[measure][method], self.errors[measure][method]
            if errors.any():
                ax.errorbar(self.values, gains, errors, fmt="o-", ms=4, color=colour, label=method)
            else:
                ax.plot(self.values, gains, "--", color=INK, label=method, zorder=3)
        ax.set_xticks(self.values)
        ax.grid(axis="y", color=FAINT, linewidth=0.6)


def _cell(gain: float, error: float, decimals: int) -> str:
    """A gain with its error, which is never rounded down to zero. An exact gain has none."""
    if not np.isfinite(gain):
        return MISSING
    if not error > 0:
        return f"{gain:.{decimals}f}"
    return f"{gain:.{decimals}f} ± {max(error, 10**-decimals):.{decimals}f}"


def stack(points: Sequence[Point]) -> tuple[Figures, Figures]:
    """The gains and the errors of a scan, from those at each of its points."""

    def part(name: str) -> Figures:
        return {
            measure: {
                method: np.array([getattr(point[measure][method], name) for point in points])
                for method in methods
            }
            for measure, methods in points[0].items()
        }

    return part("value"), part("error")
