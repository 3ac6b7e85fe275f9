"""Sensors that share a layer, and planes that share a pixel sensor."""

import numpy as np

from trackfit.common.types import Array

from .geometry import Geometry, unit_vectors

_STEREO = 0.9  # the least cosine between the strips of one layer


def _cosines(geometry: Geometry) -> Array:
    across = unit_vectors(geometry.nominal_angle)
    return abs(across @ across.T)


def side_by_side(geometry: Geometry) -> Array:
    """(planes, planes): pairs at about one z and angle, of which neither hides the other's middle.

    They may be staggered, and overlap. "About one z" is within a quarter of the widest gap, or
    well short of the next plane that either does hide.
    """
    place = np.c_[geometry.offset, geometry.along]
    x, y = np.einsum("pa,pac->cp", place, geometry.axes[:, :2, :2])
    # Where a line along z through the middle of each sensor meets every plane.
    normal = geometry.axes[:, 2, :, None]
    dz = -(normal[:, 0] * x + normal[:, 1] * y) / normal[:, 2]
    u, v = np.einsum("pac,cpq->apq", geometry.axes[:, :2], np.broadcast_arrays(x, y, dz))
    hides = geometry.covers(u, v) & (abs(v - place[:, 1:]) <= geometry.length[:, None] / 2)
    alike, apart, z = _cosines(geometry) > _STEREO, ~hides & ~hides.T, geometry.nominal_z
    distance = abs(z[:, None] - z)
    behind = np.min(distance, axis=1, where=alike & ~apart & (distance > 0), initial=np.inf)
    reach = 0.6 * np.nan_to_num(np.minimum.outer(behind, behind), posinf=0)
    return alike & apart & (distance <= np.maximum(reach, np.diff(np.sort(z)).max(initial=0) / 4))


def may_be_missed(geometry: Geometry) -> Array:
    """(planes,): whether a track that passes beside the strips escapes the plane's material.

    Any other plane stands for its support as well, and acts on every particle.
    """
    return np.isfinite(geometry.length) | side_by_side(geometry).any(axis=0)


def pixel_sensors(geometry: Geometry) -> Array:
    """For each plane, the first view of its pixel sensor.

    Views share a nominal z. Where a direction repeats there, it belongs to the next sensor.
    """
    level = geometry.nominal_z[:, None] == geometry.nominal_z
    turn = np.tril(level & (_cosines(geometry) > 1 - 1e-12)).sum(axis=1)
    return np.argmax(level & (turn[:, None] == turn), axis=1)
