"""The six keys that place a plane, and the derivatives of its residuals in them."""

from collections import deque

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.geometry import unit_vectors
from trackfit.trajectory import Crossing

KEYS = ("offset", "z_shift", "rotation", "tilt", "slant", "scale")
OFFSET, Z_SHIFT, ROTATION, TILT, SLANT, SCALE = range(len(KEYS))

_recent_geometries: deque[Geometry] = deque(maxlen=4)


def geometry_of(detector: Detector) -> Geometry:
    """The detector's `Geometry`, which is made only once for the last few detectors.

    Many steps look at the same detector, and a geometry and its track model cost as much to make as
    a fit of thousands of tracks.
    """
    for geometry in tuple(_recent_geometries):
        if geometry.detector is detector:
            return geometry
    geometry = Geometry(detector)
    _recent_geometries.append(geometry)
    return geometry


def placement(detector: Detector) -> Array:
    """The (planes, keys) table of their values, in the units of the detector file."""
    return np.array([[getattr(plane, key) for key in KEYS] for plane in detector.plane])


def placed(detector: Detector, values: Array) -> Detector:
    """The detector with this `placement`. Only the keys that change are written."""
    if np.array_equal(values, placement(detector)):
        return detector
    planes = []
    for plane, row in zip(detector.plane, values.tolist(), strict=True):
        pairs = zip(KEYS, row, strict=True)
        changes = {key: value for key, value in pairs if value != getattr(plane, key)}
        planes.append(plane.replace(**changes))
    return detector.replace(plane=tuple(planes))


def residual_derivatives(geometry: Geometry, crossing: Crossing) -> Array:
    """(tracks, planes, keys): the derivatives of the residual r = offset + scale·m − u.

    Here m is what the sensor reads. In the plane's own axes, a track with the slope s meets it at
    (u, v). Moving the plane by the vector d and rotating it by the small vector ω changes r by

        d_u − s·d_n − ω_n·v − s·(ω_u·v − ω_v·u),

    where n is the plane's normal. Every derivative is computed from the track, and none from m.
    Otherwise a smaller `scale` would seem to fit better, only because it shrinks the hits' errors.
    """
    u, v, slope = crossing.u.T, crossing.v.T, crossing.slope.T

    def per_degree_about(axis: Array) -> Array:
        about_u, about_v, about_normal = np.vecdot(geometry.axes, axis[..., None, :]).T
        return np.radians(-about_normal * v - slope * (about_u * v - about_v * u))

    u_axis, normal = geometry.axes[:, 0], geometry.axes[:, 2]
    along_strips = np.pad(unit_vectors(geometry.angle + np.pi / 2), ((0, 0), (0, 1)))
    by_key = {
        "offset": np.ones_like(u),
        "z_shift": u_axis[:, 2] - slope * normal[:, 2],
        "rotation": per_degree_about(np.array([0.0, 0.0, 1.0])),
        "tilt": per_degree_about(-along_strips),
        "slant": per_degree_about(u_axis),
        "scale": (u - geometry.offset) / geometry.scale,
    }
    return np.stack([by_key[key] for key in KEYS], axis=-1)
