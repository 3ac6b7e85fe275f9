"""Which planes belong together: sensors side by side in one layer, and views of one pixel sensor.

A detector file lists only planes, so both are recognised from the geometry.
"""

import numpy as np

from trackfit.common.types import Array

from .geometry import Geometry, unit_vectors

# Sensors of one layer have strips within 26° of each other. That is more than a small stereo angle,
# and less than the angle between different views.
_MIN_COSINE = 0.9
# They are also close in z: within this share of the widest gap between planes, or within this share
# of the distance to the next layer. The second is above 1/2, for sensors that are evenly staggered.
_SHARE_OF_WIDEST_GAP, _SHARE_OF_LAYER_DISTANCE = 0.25, 0.6


def _cosines(geometry: Geometry) -> Array:
    """(planes, planes): the |cosine| of the angle between two planes' strips."""
    across = unit_vectors(geometry.nominal_angle)
    return abs(across @ across.T)


def _covers_middle(geometry: Geometry) -> Array:
    """(planes, planes): whether the first sensor covers the second one's middle, seen along z."""
    middle = np.column_stack([geometry.offset, geometry.along])
    x, y = np.einsum("pa,pac->cp", middle, geometry.axes[:, :2, :2])
    # Where a line along z through the middle of each sensor meets every plane.
    normal = geometry.axes[:, 2, :, None]
    dz = -(normal[:, 0] * x + normal[:, 1] * y) / normal[:, 2]
    u, v = np.einsum("pac,cpq->apq", geometry.axes[:, :2], np.broadcast_arrays(x, y, dz))
    between_ends = abs(v - geometry.along[:, None]) <= geometry.length[:, None] / 2
    return geometry.covers(u, v) & between_ends


def side_by_side(geometry: Geometry) -> Array:
    """(planes, planes): whether two sensors are in one layer, so that a track needs only one.

    They are if they have about the same z and strip direction, and neither covers the other's
    middle. They may be staggered in z, and their edges may overlap.
    """
    covers_middle = _covers_middle(geometry)
    are_in_line = covers_middle | covers_middle.T
    are_parallel = _cosines(geometry) > _MIN_COSINE
    z = geometry.nominal_z
    distance = abs(z[:, None] - z)

    in_other_layer = are_parallel & are_in_line & (distance > 0)
    to_next_layer = np.min(distance, axis=1, where=in_other_layer, initial=np.inf)
    layer_distance = np.nan_to_num(np.minimum.outer(to_next_layer, to_next_layer), posinf=0)
    widest_gap = np.diff(np.sort(z)).max(initial=0)
    limit = np.maximum(_SHARE_OF_LAYER_DISTANCE * layer_distance, _SHARE_OF_WIDEST_GAP * widest_gap)
    return are_parallel & ~are_in_line & (distance <= limit)


def may_be_missed(geometry: Geometry) -> Array:
    """(planes,): whether a track that passes beside the strips escapes the plane's material.

    That is so for a sensor with a stated length, or with another beside it. Any other plane stands
    for its support as well, and scatters every particle.
    """
    return np.isfinite(geometry.length) | side_by_side(geometry).any(axis=0)


def pixel_sensors(geometry: Geometry) -> Array:
    """For each plane, the number of the first plane that is a view of the same pixel sensor.

    A sensor's views have the same nominal z and different directions. If several sensors share a z,
    the n-th plane with each direction belongs to the n-th sensor.
    """
    same_z = geometry.nominal_z[:, None] == geometry.nominal_z
    same_direction = _cosines(geometry) > 1 - 1e-12
    n = np.tril(same_z & same_direction).sum(axis=1)
    return np.argmax(same_z & (n[:, None] == n), axis=1)
