"""Signs of a magnetic field that the detector file does not state.

A field bends every track into a parabola, in one direction. With one momentum, the alignment takes
that for offsets. With many, it looks like scattering, except that scattering has no direction.
"""

import numpy as np

from trackfit.common.statistics import width
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.geometry import unit_vectors

from .common_shifts import visible_part
from .placement import geometry_of
from .readings import Readings
from .scattering import estimate_scattering

_MIN_TRACKS = 200  # the ratio of two widths is then good to 10%
_ANISOTROPY = 1.6  # the ratio of the bends in two directions that neither chance nor a sensor gives
_TOO_WIDE = 1.2  # pulls: narrower bends are what the stated errors allow
_DIRECTIONS = np.radians([0, 45, 90, 135])  # each is at a right angle to the next but one
_PARABOLA_MISFIT = 0.1  # relative; random offsets with two spare planes come so close once in 200


def _parabolas(geometry: Geometry, directions: Array) -> Array:
    """(planes, directions): the shift of the hits for a curvature of 1 in each direction."""
    return geometry.direction @ directions.T * (geometry.z - geometry.z.mean())[:, None] ** 2 / 2


def is_parabola(geometry: Geometry, shifts: Array, planes: Array, spare: int = 0) -> bool:
    """Whether a curvature would move the hits of the flagged planes by these shifts.

    It is False unless there are so many `spare` planes, beyond those that fix the parabola.
    """
    directions = np.eye(2) if geometry.measures_both else geometry.direction[:1]
    if planes.sum() < len(geometry.names) + len(directions) + spare:
        return False
    parabolas = _parabolas(geometry, directions)
    patterns = np.column_stack([visible_part(geometry, each, planes) for each in parabolas.T])
    visible = visible_part(geometry, shifts, planes)
    misfit = visible - patterns @ np.linalg.lstsq(patterns, visible)[0]
    return bool(np.linalg.norm(misfit) < _PARABOLA_MISFIT * np.linalg.norm(visible))


def _direction_of_bend(geometry: Geometry, tracks: Readings) -> float | None:
    """The angle in which the tracks' curvatures are too wide, and much wider than across it."""
    fit = tracks.fit(geometry)
    parabolas = _parabolas(geometry, unit_vectors(_DIRECTIONS))
    information = np.sum(parabolas * (fit.weight_matrices() @ parabolas), axis=1)
    # Holes can leave a track no way to measure a curvature. It then has only rounding errors.
    without_track = np.where(fit.present, 1 / tracks.variance, 0) @ parabolas**2
    measured = fit.determined & np.all(information > 1e-7 * without_track, axis=1)
    if measured.sum() < _MIN_TRACKS:
        return None
    pulls = (fit.weighted_residuals @ parabolas)[measured] / np.sqrt(information[measured])
    widths = np.array([width(column) for column in pulls.T])
    widest = widths.argmax()
    across = widths[(widest + 2) % len(widths)]
    if widths[widest] < max(_TOO_WIDE, _ANISOTROPY * across):
        return None
    return float(np.degrees(_DIRECTIONS[widest]))


def direction_of_unstated_bend(detector: Detector, tracks: Readings) -> float | None:
    """The angle from x, in degrees, in which tracks bend each by its own amount, or None.

    It takes planes that measure both coordinates. Scattering shows more clearly in the direction
    with the finer strips, so it is fitted before the verdict.
    """
    geometry = geometry_of(detector)
    if not geometry.measures_both or _direction_of_bend(geometry, tracks) is None:
        return None
    return _direction_of_bend(Geometry(estimate_scattering(detector, tracks, detector)), tracks)
