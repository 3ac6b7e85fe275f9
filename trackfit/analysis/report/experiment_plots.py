"""Plots of the momentum's resolution, and of the kink across a target."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from trackfit.analysis.comparison.experiment_tables import RESOLUTION_SOURCES, momentum_bins
from trackfit.analysis.comparison.ranking import Figures
from trackfit.analysis.comparison.units import unit_of
from trackfit.common.statistics import width
from trackfit.common.types import Array

from .binned import bin_edges, cell_values, groups_by_bin
from .style import BLUE, colours, legend, literal, prepare, say_empty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINK_STATISTICS: dict[str, Callable[[Array], float]] = {"width": width, "median": np.median}
_TRACKS_PER_CELL = 60  # on average; they give a width to 13%
_LEAST_IN_A_CELL = 10
_MOST_BINS = 40  # along each axis
_LOG_RANGE = 5.0  # an axis that spans more than this factor is logarithmic


def draw_momentum_resolution(ax: "Axes | None", methods: Figures) -> "Axes":
    """The relative error of q/p against the momentum, for these methods of a summary."""
    ax = prepare(ax, "momentum (GeV/c)", "relative error of q/p (%)")
    bins, source = momentum_bins(methods)
    if source is None:
        return say_empty(ax, "no momenta to show")
    resolutions = []
    for method, colour in colours(bins).items():
        momenta = np.array([entry["momentum"] for entry in bins[method]], float)
        tracks = np.array([entry["tracks"] for entry in bins[method]])
        values = 100 * np.array([entry[source] for entry in bins[method]], float)
        errors = values / np.sqrt(tracks)  # about that of a Gaussian's 68% width
        ax.errorbar(momenta, values, errors, fmt="o-", ms=3, color=colour, label=literal(method))
        resolutions += values[values > 0].tolist()
    if momenta.max() > _LOG_RANGE * momenta.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    if max(resolutions) > _LOG_RANGE * min(resolutions):
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    else:
        ax.set_ylim(0, 1.15 * max(resolutions))
    ax.set_title(RESOLUTION_SOURCES[source], loc="left", fontsize="small")
    legend(ax, corner="lower right")
    return ax


def draw_kink_map(
    ax: "Axes | None", name: str, kinks: Array, places: dict[str, Array], statistic: str
) -> "Axes":
    """The width or the median of a kink across the target.

    `places` holds "x", "y" or both, as far as they are measured. With one, the map is a profile.
    """
    unit, measure = unit_of(name), KINK_STATISTICS[statistic]
    label = f"{'68% width' if statistic == 'width' else statistic} of {name} ({unit.name})"
    axis_labels = [f"{axis} at the target (mm)" for axis in places]
    ax = prepare(ax, axis_labels[0], axis_labels[1] if len(places) == 2 else label)
    known = np.isfinite([kinks, *places.values()]).all(axis=0)
    kinks, coordinates = kinks[known] * unit.scale, [own[known] for own in places.values()]
    if len(kinks) < 2 * _TRACKS_PER_CELL:
        return say_empty(ax, "too few tracks")
    cells = len(kinks) / _TRACKS_PER_CELL
    bins = min(int(cells ** (1 / len(places))), _MOST_BINS)
    edges = [bin_edges(own, bins) for own in coordinates]

    if len(places) == 1:
        centres, groups = groups_by_bin(coordinates[0], kinks, edges[0], _LEAST_IN_A_CELL)
        values = [measure(group) if len(group) else np.nan for group in groups]
        ax.plot(centres, values, "o-", color=BLUE, markersize=3)
        if statistic == "width":
            ax.set_ylim(bottom=0)
        return ax
    image = cell_values(coordinates, kinks, edges, measure, _LEAST_IN_A_CELL)
    # A scale from zero keeps the noise of an even target from looking like structure.
    highest = np.nanmax(abs(image), initial=1e-3)
    colour_map, lowest = ("viridis", 0.0) if statistic == "width" else ("RdBu_r", -highest)
    mesh = ax.pcolormesh(*edges, image, cmap=colour_map, vmin=lowest, vmax=highest, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax
