"""The six keys that place a plane, and how each one moves its residuals."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.geometry import unit_vectors
from trackfit.trajectory import Crossing

KEYS = ("offset", "z_shift", "rotation", "tilt", "slant", "scale")
OFFSET, Z_SHIFT, ROTATION, TILT, SLANT, SCALE = range(len(KEYS))


def placement(detector: Detector) -> Array:
    """(planes, keys), in the units of the detector file."""
    return np.array([[getattr(plane, key) for key in KEYS] for plane in detector.plane])


def placed(detector: Detector, values: Array) -> Detector:
    """The detector with this `placement`. Only the keys that change are written."""
    planes = [
        plane.replace(**{k: v for k, v in zip(KEYS, row, strict=True) if v != getattr(plane, k)})
        for plane, row in zip(detector.plane, values.tolist(), strict=True)
    ]
    return detector.replace(plane=tuple(planes))


def levers(geometry: Geometry, crossing: Crossing) -> Array:
    """(tracks, planes, keys): the derivatives of the residual r = offset + scale·m − u.

    In the plane's own axes, a track with slope s meets it at (u, v). Moving the plane by d and
    turning it by ω changes r by d_u − s·d_n − ω_n·v − s·(ω_u·v − ω_v·u).

    All come from the track and none from the hit m. Otherwise a smaller `scale` would be taken
    for a better one, since it shrinks the hits' errors.
    """
    u, v, slope = crossing.u.T, crossing.v.T, crossing.slope.T

    def turn(axis: Array) -> Array:
        about_u, about_v, about_normal = np.vecdot(geometry.axes, axis[..., None, :]).T
        return np.radians(-about_normal * v - slope * (about_u * v - about_v * u))

    strips = np.pad(unit_vectors(geometry.angle + np.pi / 2), ((0, 0), (0, 1)))
    columns = (
        np.ones_like(u),
        geometry.axes[:, 0, 2] - slope * geometry.axes[:, 2, 2],
        turn(np.array([0.0, 0.0, 1.0])),
        turn(-strips),
        turn(geometry.axes[:, 0]),
        (u - geometry.offset) / geometry.scale,
    )
    return np.stack(columns, axis=-1)
