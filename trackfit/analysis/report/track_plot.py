"""One track's fits, over the likelihood of each of its hits."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from trackfit.analysis.comparison.units import MICROMETRE
from trackfit.common.types import Array
from trackfit.detector import Geometry

from .style import FAINT, colours, legend, literal, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHAPE_FILL, _SHAPE_EDGE = "#f8dfa6", "#c98500"
_VISIBLE = 0.02  # of a likelihood's peak; anything lower would be thinner than its outline
_SHAPE_WIDTH = 0.42  # of the smallest gap between planes, to each side, so that no shapes touch
_SEARCH_POINTS, _DRAWN_POINTS = 24_001, 120  # of a likelihood, over six pitches


class DrawnHit(NamedTuple):
    plane: int
    centre: float  # of the nearest strip, in mm
    likelihood: Callable[[int, Array], Array]  # of the plane and u


def _layout(geometry: Geometry) -> tuple[Array, Array, bool]:
    """Each plane's place along the axis, the sign of its u, and whether the axis is z."""
    facing = np.cos(geometry.nominal_angle - geometry.nominal_angle[0])
    gaps = np.diff(np.sort(geometry.z))
    all_parallel = np.allclose(abs(facing), 1)
    well_spaced = len(gaps) > 0 and gaps.min() > gaps.mean() / 4
    if all_parallel and well_spaced:
        return geometry.z, np.sign(facing), True
    return np.arange(len(facing)), np.ones(len(facing)), False


def _outline(hit: DrawnHit, pitch: float) -> tuple[Array, Array]:
    """The visible part of a likelihood, with a peak of 1, in points that miss no narrow spike."""
    u = hit.centre + pitch * np.linspace(-3, 3, _SEARCH_POINTS)
    density = hit.likelihood(hit.plane, u)
    density = density / density.max()
    shown = np.flatnonzero(density >= _VISIBLE)
    visible = slice(max(shown[0] - 1, 0), shown[-1] + 2)
    u, density = u[visible], density[visible]
    # Even steps along the curve put most points where it is steep.
    length = np.cumsum(np.hypot(np.gradient(u) / np.ptp(u), np.gradient(density) / 4))
    kept = np.unique(np.searchsorted(length, np.linspace(0, length[-1], _DRAWN_POINTS)))
    return u[kept], density[kept]


def _draw_line(
    ax: "Axes", places: Array, heights: Array, along_z: bool, is_reference: bool, **style: Any
) -> None:
    """One method's track: a line if the axis is z, and else a marker at each plane."""
    if is_reference:
        shape, zorder, markersize = "-" if along_z else "_", 2, 14
    else:
        shape, zorder, markersize = "--" if along_z else "x", 3, 5
    order = np.argsort(places)
    ax.plot(places[order], heights[order], shape, zorder=zorder, ms=markersize, mew=1.4, **style)


def draw_track(
    ax: "Axes | None", geometry: Geometry, event: int, hits: list[DrawnHit], lines: dict[str, Array]
) -> "Axes":
    """`lines` has each method's u at every plane. All heights are measured from the last line."""
    places, signs, along_z = _layout(geometry)
    reference_name, reference = list(lines.items())[-1]
    ax = prepare(ax, "z (mm)" if along_z else "plane", f"u − track of {reference_name} (µm)")
    smallest_gap = np.diff(np.sort(places)).min() if len(places) > 1 else 1.0
    shape_width = _SHAPE_WIDTH * smallest_gap

    def height(u: Array, plane: int | slice) -> Array:
        return MICROMETRE.scale * signs[plane] * (u - reference[plane])

    drawn = []  # every height that must be in view
    for method, colour in colours(lines).items():
        heights = height(lines[method], slice(None))
        is_reference = method == reference_name
        _draw_line(ax, places, heights, along_z, is_reference, color=colour, label=literal(method))
        drawn.append(heights)
    for hit in hits:
        pitch, place = geometry.pitch[hit.plane], places[hit.plane]
        u, outline = _outline(hit, pitch)
        heights, half = height(u, hit.plane), shape_width * outline
        ax.fill_betweenx(
            heights, place - half, place + half, fc=_SHAPE_FILL, ec=_SHAPE_EDGE, lw=0.7
        )
        drawn.append(heights)
        borders = height(hit.centre + pitch * np.arange(-4.5, 5), hit.plane)
        ax.axvline(place, color=FAINT, linewidth=0.8, zorder=0)
        ax.plot(np.full(len(borders), place), borders, "_", color="#999999", markersize=6, zorder=1)

    reach = 1.1 * np.abs(np.concatenate(drawn)).max()
    ax.set_ylim(-reach, reach)
    ax.set_xlim(places.min() - 1.2 * shape_width, places.max() + 1.2 * shape_width)
    if not along_z:
        ax.locator_params(axis="x", integer=True)
    ax.set_title(f"event {event}", loc="left", fontsize="medium")
    legend(ax, above=True)
    return ax
