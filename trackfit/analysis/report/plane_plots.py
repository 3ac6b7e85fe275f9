"""A plane's efficiency and residuals over the sensor, within a strip and over the run."""

from typing import TYPE_CHECKING, Any

import numpy as np

from trackfit.analysis.comparison.crossings import Crossings
from trackfit.analysis.comparison.scan import Scan
from trackfit.analysis.comparison.under_test import clopper_pearson
from trackfit.common.errors import InputError
from trackfit.common.statistics import ONE_SIGMA
from trackfit.common.types import Array
from trackfit.detector import Geometry

from .style import FAINT, INK, prepare, say_empty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOUR = "#0072b2"
_LEAST_IN_A_BIN = 5
_BAND = (0.5 - ONE_SIGMA / 2, 0.5, 0.5 + ONE_SIGMA / 2)


def place_in_strip(geometry: Geometry, plane: int | slice, u: Array) -> Array:
    """Where the charge arrives, in strip widths from the nearest strip's centre."""
    if isinstance(plane, slice):
        planes = range(len(geometry.z))[plane]
        return np.array([place_in_strip(geometry, *own) for own in zip(planes, u, strict=True)])
    strips = geometry.strip_at(plane, u + geometry.lorentz_shift[plane])
    return geometry.strip_sign[plane] * (strips - np.round(strips))


def strip_edges(tracks: int) -> Array:
    return np.linspace(-0.5, 0.5, 1 + int(np.clip(tracks // 150, 4, 16)))


def _edges(x: Array, bins: int) -> Array:
    """Over all but the furthest strays."""
    return np.histogram_bin_edges(x, max(bins, 4), tuple(np.quantile(x, [0.001, 0.999])))


def _binned(x: Array, y: Array, edges: Array) -> tuple[Array, list[Array]]:
    """The bins' centres, and the finite `y` in each; none where there are too few."""
    place = np.where(np.isfinite(y), np.digitize(x, edges), 0)
    groups = [y[place == index] for index in range(1, len(edges))]
    return (edges[1:] + edges[:-1]) / 2, [g if len(g) >= _LEAST_IN_A_BIN else g[:0] for g in groups]


def draw_band(ax: "Axes", x: Array, y: Array, edges: Array, colour: str, label: str = "") -> None:
    """The median of `y` in bins of `x`, and the band that holds 68%."""
    x, groups = _binned(x, y, edges)
    band = np.array([np.quantile(y, _BAND) if len(y) else [np.nan] * 3 for y in groups]).T
    if np.isfinite(band).any():
        ax.fill_between(x, band[0], band[2], color=colour, alpha=0.13, linewidth=0)
        ax.plot(x, band[::2].T, color=colour, linewidth=0.6)
        ax.plot(x, band[1], "o-", color=colour, markersize=3, label=label)


def _draw_shares(ax: "Axes", x: Array, seen: Array, edges: Array) -> None:
    x, groups = _binned(x, seen, edges)
    share = np.array([group.mean() if len(group) else np.nan for group in groups])
    limits = np.array([clopper_pearson(int(group.sum()), len(group)) for group in groups]).T
    style: dict[str, Any] = {"fmt": "o", "color": _COLOUR, "markersize": 3, "elinewidth": 0.8}
    ax.errorbar(x, 100 * share, 100 * abs(limits - share), **style)


def _draw_surface(ax: "Axes", u: Array, v: Array, y: Array, label: str, efficiency: bool) -> None:
    from scipy.stats import binned_statistic_2d

    edges = [_edges(x, min(int((len(x) / 15) ** 0.5), 48)) for x in (u, v)]
    cells = binned_statistic_2d(u, v, y, "mean" if efficiency else "median", edges).statistic.T
    reach = np.nanmax(abs(cells), initial=1e-3)
    scale = ("viridis", min(np.nanmin(cells), 90), 100) if efficiency else ("RdBu_r", -reach, reach)
    mesh = ax.pcolormesh(
        *edges, cells, cmap=scale[0], vmin=scale[1], vmax=scale[2], rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set_ylabel("v, along the strips (mm)")


def _time(ax: "Axes", crossings: Crossings, tracks: int, changes: list[dict[str, Any]]) -> Array:
    """Each track's place in the run: its event, unless the numbers start afresh in some file."""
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
    if not (scan.crossings and scan.geometry):
        raise InputError(f"{scan.path}: this plot needs the detector that `trackfit fit` stores")
    crossings, geometry = scan.crossings, scan.geometry
    label = f"efficiency, plane {plane} (%)" if efficiency else f"residual, plane {plane} (µm)"
    axis = {
        "sensor": "u, across the strips (mm)",
        "strip": "track from the strip's centre (pitches)",
    }
    ax = prepare(ax, axis.get(over, "event"), label)
    x = u = crossings.u[plane]
    y = crossings.seen[plane].astype(float) if efficiency else 1e3 * crossings.residual[plane]
    shown = crossings.expected[plane] & np.isfinite(y)
    if over == "run":
        x = _time(ax, crossings, scan.tracks, [c for c in changes if c["plane"] == plane])
    elif over == "strip":
        x = place_in_strip(geometry, plane, u)
    if over != "sensor" and plane in scan.dut:
        shown &= scan.under_test[scan.dut.index(plane)].counts_at(u)
    shown &= np.isfinite(x)
    if len(x := x[shown]) < 4 * _LEAST_IN_A_BIN:
        return say_empty(ax, "too few tracks")
    edges = strip_edges(len(x)) if over == "strip" else _edges(x, min(len(x) // 100, 40))
    if over == "sensor" and geometry.measures_both:
        y = y[shown] * (100 if efficiency else 1)
        _draw_surface(ax, x, crossings.v[plane, shown], y, label, efficiency)
    elif efficiency:
        _draw_shares(ax, x, y[shown], edges)
    else:
        ax.axhline(0, color=FAINT, linewidth=0.8, zorder=0)
        draw_band(ax, x, y[shown], edges, _COLOUR)
    return ax
