"""A plane's efficiency and residuals over the sensor, within a strip and over the run."""

from typing import TYPE_CHECKING, Any

import numpy as np

from trackfit.analysis.comparison.crossings import Crossings
from trackfit.analysis.comparison.scan import Scan
from trackfit.analysis.comparison.under_test import clopper_pearson
from trackfit.analysis.comparison.units import MICROMETRE
from trackfit.common.errors import InputError
from trackfit.common.statistics import ONE_SIGMA
from trackfit.common.types import Array
from trackfit.detector import Geometry

from .binned import LEAST_IN_A_BIN, bin_edges, cell_values, groups_by_bin
from .style import BLUE, FAINT, INK, prepare, say_empty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

X_LABELS = {
    "sensor": "u, across the strips (mm)",
    "strip": "track from the strip's centre (pitches)",
    "run": "event",
}
_BAND = (0.5 - ONE_SIGMA / 2, 0.5, 0.5 + ONE_SIGMA / 2)  # its quantiles
# So many tracks keep a point's scatter small, and more bins than this would not show on a page.
_TRACKS_PER_BIN, _MOST_BINS = 100, 40
_TRACKS_PER_BIN_IN_STRIP, _MOST_BINS_IN_STRIP = 150, 16
_TRACKS_PER_CELL, _MOST_CELLS_ACROSS = 15, 48


def place_in_strip(geometry: Geometry, plane: int, u: Array) -> Array:
    """Where the charge arrives, in strip widths from the nearest strip's centre."""
    strips = geometry.strip_at(plane, u + geometry.lorentz_shift[plane])
    return geometry.strip_sign[plane] * (strips - np.round(strips))


def strip_edges(tracks: int) -> Array:
    """The edges of the bins across one strip."""
    bins = int(np.clip(tracks // _TRACKS_PER_BIN_IN_STRIP, 4, _MOST_BINS_IN_STRIP))
    return np.linspace(-0.5, 0.5, bins + 1)


def draw_band(ax: "Axes", x: Array, y: Array, edges: Array, colour: str, label: str = "") -> None:
    """The median of `y` in bins of `x`, and the band that holds 68%."""
    centres, groups = groups_by_bin(x, y, edges)
    quantiles = [np.quantile(group, _BAND) if len(group) else [np.nan] * 3 for group in groups]
    low, median, high = np.array(quantiles).T
    if np.isfinite(median).any():
        ax.fill_between(centres, low, high, color=colour, alpha=0.13, linewidth=0)
        ax.plot(centres, np.column_stack([low, high]), color=colour, linewidth=0.6)
        ax.plot(centres, median, "o-", color=colour, markersize=3, label=label)


def _draw_efficiencies(ax: "Axes", x: Array, has_hit: Array, edges: Array) -> None:
    """The percentage of tracks with a hit in bins of `x`, with its 68% interval."""
    centres, groups = groups_by_bin(x, has_hit, edges)
    share = np.array([group.mean() if len(group) else np.nan for group in groups])
    limits = np.array([clopper_pearson(int(group.sum()), len(group)) for group in groups]).T
    errors = abs(limits - share)
    ax.errorbar(centres, 100 * share, 100 * errors, fmt="o", color=BLUE, ms=3, elinewidth=0.8)


def _draw_surface(ax: "Axes", u: Array, v: Array, y: Array, label: str, efficiency: bool) -> None:
    """The efficiency, or the median residual, in cells of the sensor."""
    bins = min(int(np.sqrt(len(y) / _TRACKS_PER_CELL)), _MOST_CELLS_ACROSS)
    edges = [bin_edges(u, bins), bin_edges(v, bins)]
    if efficiency:
        cells = 100 * cell_values([u, v], y, edges, np.mean)
        colour_map, lowest, highest = "viridis", min(np.nanmin(cells), 90), 100
    else:
        cells = cell_values([u, v], y, edges, np.median)
        highest = np.nanmax(abs(cells), initial=1e-3)
        colour_map, lowest = "RdBu_r", -highest
    mesh = ax.pcolormesh(*edges, cells, cmap=colour_map, vmin=lowest, vmax=highest, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set_ylabel("v, along the strips (mm)")


def _time_axis(
    ax: "Axes", crossings: Crossings, tracks: int, changes: list[dict[str, Any]]
) -> Array:
    """Mark the changes, and return each track's place in the run.

    That is its event number, unless the numbers start afresh in some file.
    """
    event = time = crossings.event
    if (event[1:] < event[:-1]).any():
        time = np.linspace(0, tracks, len(event))
        ax.set_xlabel("track")
    for change in changes:
        after = (crossings.file == change["file"]) & (event >= change["event"])
        ax.axvline(time[after.argmax()], color=INK, linestyle=":", linewidth=1)
    ax.locator_params(axis="x", nbins=5)
    return time.astype(float)


def draw_map(
    ax: "Axes | None",
    scan: Scan,
    plane: int,
    over: str,
    efficiency: bool,
    changes: list[dict[str, Any]],
) -> "Axes":
    """A plane's efficiency, or else its residuals, over the "sensor", a "strip" or the "run"."""
    if not (scan.crossings and scan.geometry):
        raise InputError(f"{scan.path}: this plot needs the detector that `trackfit fit` stores")
    crossings, geometry = scan.crossings, scan.geometry
    if efficiency:
        y, label = crossings.has_hit[plane].astype(float), f"efficiency, plane {plane} (%)"
    else:
        y, label = MICROMETRE.scale * crossings.residual[plane], f"residual, plane {plane} (µm)"
    ax = prepare(ax, X_LABELS[over], label)

    x = u = crossings.u[plane]
    if over == "run":
        own_changes = [change for change in changes if change["plane"] == plane]
        x = _time_axis(ax, crossings, scan.tracks, own_changes)
    elif over == "strip":
        x = place_in_strip(geometry, plane, u)
    shown = crossings.expected[plane] & np.isfinite(x) & np.isfinite(y)
    if over != "sensor" and plane in scan.dut:
        shown &= scan.under_test[scan.dut.index(plane)].counts_at(u)
    x, y = x[shown], y[shown]
    if len(x) < 4 * LEAST_IN_A_BIN:
        return say_empty(ax, "too few tracks")

    if over == "sensor" and geometry.measures_both:
        _draw_surface(ax, x, crossings.v[plane, shown], y, label, efficiency)
        return ax
    if over == "strip":
        edges = strip_edges(len(x))
    else:
        edges = bin_edges(x, min(len(x) // _TRACKS_PER_BIN, _MOST_BINS))
    if efficiency:
        _draw_efficiencies(ax, x, y, edges)
    else:
        ax.axhline(0, color=FAINT, linewidth=0.8, zorder=0)
        draw_band(ax, x, y, edges, BLUE)
    return ax
