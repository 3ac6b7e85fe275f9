"""Sketches of the geometry. Directions and positions come from trackfit's own detector model."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

import trackfit
from trackfit.detector import Geometry

from .style import BLUE, GREEN, GREY, INK, LIGHT_BLUE, LIGHT_GREY, ORANGE, RED, new_figure, save

EXAMPLE_ANGLE = 25.0  # degrees
STRIPS = 7
X, Y, Z = np.eye(3)
# A view is a matrix that takes (x, y, z) to the page's (right, up).
OBLIQUE = np.array([[0.62, 0, 1], [0.42, 1, 0]])
FROM_DOWNSTREAM, FROM_ABOVE, FROM_THE_SIDE = np.array([[X, Y], [Z, X], [Z, Y]])


def plane_axes(**angles: float) -> np.ndarray:
    """Return the unit vectors u and v of a plane with these keys of the detector file."""
    detector = trackfit.Detector(
        sensor={"main": {"pitch": 0.1, "strips": STRIPS}},
        plane=[{"z": 0.0, "sensor": "main", **angles}],
    )
    return Geometry(detector).axes[0, :2]


def draw_coordinates(path: Path) -> None:
    figure = new_figure(10, 7)
    axes = figure.subplot_mosaic(
        [["whole"] * 3, ["angle", "tilt", "slant"]], height_ratios=[1.1, 1]
    )
    for ax in axes.values():
        ax.set(aspect="equal", xlim=(-1.9, 1.9), ylim=(-1.6, 1.9))
        ax.set_axis_off()
    _draw_overview(axes["whole"])
    _draw_angle(axes["angle"])
    _draw_edge_on(axes["tilt"], "tilt", FROM_ABOVE)
    _draw_edge_on(axes["slant"], "slant", FROM_THE_SIDE)
    figure.supxlabel(
        "The three rotations are applied in this order. Each is drawn with a positive value.",
        size="medium",
    )
    save(figure, path)


def _draw_overview(ax: Axes) -> None:
    """Draw the beam's axes, and two planes that measure x and y."""
    ax.set_title("A plane measures u, the coordinate across its strips", weight="bold")
    origin = -4.6 * Z
    for label, direction in ("x", 1.5 * X), ("y", 1.2 * Y), ("z, the beam", 9 * Z):
        _arrow(ax, OBLIQUE @ origin, OBLIQUE @ direction, label, INK)
    for angle, z, measured in (0, -1.6, "x"), (90, 1.9, "y"):
        u, v = plane_axes(angle=angle)
        centre, u, v = OBLIQUE @ (z * Z), OBLIQUE @ u, OBLIQUE @ v
        _strips(ax, centre, u, v)
        _arrow(ax, centre, 1.5 * u, "u", BLUE)
        _arrow(ax, centre, 1.5 * v, "v", GREEN)
        ax.text(z, -1.85, f"angle = {angle}°: measures {measured}", ha="center")
        first_strip = centre - (1 - 1 / STRIPS) * u - 0.6 * v
        away = np.array([-0.75, -0.3] if angle == 0 else [0.8, -0.25])
        line = {"arrowstyle": "-", "color": INK, "lw": 0.8}
        ax.annotate("strip 0", first_strip, first_strip + away, ha="center", arrowprops=line)
    ax.set(xlim=(-5, 5.8), ylim=(-2, 1.9))


def _draw_angle(ax: Axes) -> None:
    ax.set_title("angle: about z\n(the beam comes towards you)")
    u, v = plane_axes(angle=EXAMPLE_ANGLE) @ FROM_DOWNSTREAM.T
    _strips(ax, np.zeros(2), u, v)
    for label, direction, colour in [
        ("x", FROM_DOWNSTREAM @ X, INK),
        ("y", FROM_DOWNSTREAM @ Y, INK),
        ("u", u, BLUE),
        ("v", v, GREEN),
    ]:
        _arrow(ax, (0, 0), 1.6 * direction, label, colour)
    _arc(ax, FROM_DOWNSTREAM @ X, u, "angle")


def _draw_edge_on(ax: Axes, key: str, view: np.ndarray) -> None:
    """Draw a plane that is rotated by `tilt` or `slant`, seen along the axis of that rotation."""
    u, v = plane_axes(**{key: EXAMPLE_ANGLE}) @ view.T
    if key == "tilt":
        ax.set_title("tilt: about v\n(seen from above, along the strips)")
        along, label, colour, upward = u, "u", BLUE, "x"
        borders = np.linspace(-1, 1, STRIPS + 1)  # the strips are seen end on
    else:
        ax.set_title("slant: about u\n(seen from the side, across the strips)")
        along, label, colour, upward = v, "v", GREEN, "y"
        borders = np.array([-1, 1])  # one strip hides the others
    across = 0.1 * np.array([along[1], -along[0]])
    for low, high in pairwise(borders):
        corners = [low * along - across, high * along - across]
        corners += [high * along + across, low * along + across]
        ax.fill(*np.transpose(corners), facecolor=LIGHT_GREY, edgecolor=GREY)
    ax.plot([0, 0], [-1.2, 0], ":", color=GREY)
    _arrow(ax, (-1.5, 0), (3, 0), "z", INK)
    _arrow(ax, (0, 0), (0, 1.6), upward, INK)
    _arrow(ax, (0, 0), 1.6 * along, label, colour)
    _arc(ax, np.array([0, 1]), along, key)


def _strips(ax: Axes, centre: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
    """Draw a square sensor. `u` and `v` reach from its centre to its edges, on the page."""
    for strip in range(STRIPS):
        low, high = 2 * np.array([strip, strip + 1]) / STRIPS - 1
        corners = centre + np.array([low * u - v, high * u - v, high * u + v, low * u + v])
        ax.fill(*corners.T, facecolor=LIGHT_GREY, edgecolor=GREY, lw=0.8)


def _arrow(ax: Axes, start: ArrayLike, vector: ArrayLike, label: str, colour: str) -> None:
    """Draw an axis, with its label beyond the tip."""
    tip = np.add(start, vector)
    style = {"arrowstyle": "-|>", "color": colour, "lw": 1.6, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", tip, start, arrowprops=style)
    place = tip + 0.16 * np.divide(vector, np.linalg.norm(vector))
    alignment = "center" if len(label) == 1 else "left"
    ax.text(*place, label, color=colour, size="large", ha=alignment, va="center")


def _arc(ax: Axes, start: np.ndarray, end: np.ndarray, label: str) -> None:
    """Mark the rotation from one direction on the page to another."""
    angles = np.linspace(np.arctan2(start[1], start[0]), np.arctan2(end[1], end[0]), 20)
    points = 1.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    ax.plot(*points[:-2].T, color=RED)
    head = {"arrowstyle": "-|>", "color": RED, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", points[-1], points[-5], arrowprops=head)
    is_upright = abs(points[10, 1]) > abs(points[10, 0])
    place = points[-1] + [0.12, -0.05] if is_upright else points[10] + [0.1, 0]
    ax.text(*place, label, color=RED, weight="bold", va="center")


def draw_layouts(path: Path) -> None:
    figure = new_figure(10, 5)
    upper, lower = figure.subplots(2)
    _draw_spectrometer(upper, trackfit.load_detector("spectrometer"))
    _draw_target(lower, trackfit.load_detector("target"))
    figure.supxlabel("Seen from above. The deflections are greatly exaggerated.", size="small")
    save(figure, path)


def _draw_spectrometer(ax: Axes, detector: trackfit.Detector) -> None:
    (magnet,) = detector.magnets
    (start, end), field = magnet.z, magnet.field[1]
    z = _draw_planes(ax, detector)
    ax.set_title("spectrometer: the bend between the two arms gives the momentum", weight="bold")
    ax.fill_between([start, end], -1, 1, color=LIGHT_BLUE, lw=0)
    ax.text((start + end) / 2, -0.85, f"magnet: {field:g} T along y", ha="center")
    # In a field along +y, a positive particle bends towards −x.
    slope = -np.sign(field) * 1e-3 * np.clip((z - start) / (end - start), 0, 1)
    _draw_particle(ax, z, slope, "positive particle")


def _draw_target(ax: Axes, detector: trackfit.Detector) -> None:
    (target,) = (layer for layer in detector.passive if layer.target)
    z = _draw_planes(ax, detector)
    ax.set_title("target: the angle between the two arms is the scattering angle", weight="bold")
    ax.vlines(target.z, -0.55, 1, color=ORANGE, lw=8)
    ax.text(target.z, -0.85, "target", ha="center")
    _draw_particle(ax, z, np.where(z > target.z, -1.1e-3, 0), "particle")


def _draw_planes(ax: Axes, detector: trackfit.Detector) -> np.ndarray:
    """Draw each station, labelled with its planes' angles. Return a grid along the beam, in mm."""
    stations: list[list] = []
    for plane in sorted(detector.plane, key=lambda plane: plane.z):
        if not stations or plane.z - stations[-1][-1].z > 20:  # mm; closer planes form a station
            stations.append([])
        stations[-1].append(plane)
    for planes in stations:
        ax.vlines(planes[0].z + 9 * np.arange(len(planes)), -1, 1, color=INK, lw=1.2)
        angles = ", ".join(f"{plane.angle:g}°" for plane in planes).replace("-", "−")
        ax.text(planes[0].z + 5, 1.08, angles, ha="center", size="small")
    z = np.linspace(-250, stations[-1][-1].z + 80, 500)
    ax.text(z[0], 1.08, "planes' angles:", size="small")
    ax.set(xlim=z[[0, -1]], ylim=(-1.1, 1.4), yticks=[], xlabel="z (mm)", ylabel="x →")
    ax.spines[["top", "right", "left"]].set_visible(False)
    return z


def _draw_particle(ax: Axes, z: np.ndarray, slope: np.ndarray, label: str) -> None:
    """Draw a track with these slopes, and the straight line that it would otherwise follow."""
    entry = 0.35
    ax.plot(z[[0, -1]], [entry, entry], ":", color=GREY)
    ax.plot(z, entry + np.cumsum(slope) * (z[1] - z[0]), color=RED, lw=2)
    ax.text(z[0], entry - 0.08, label.replace(" ", "\n"), color=RED, va="top")
