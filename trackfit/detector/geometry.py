"""Where the planes are, and where a track meets them.

A track is x = x0 + tx·z + curvature·z²/2 and y = y0 + ty·z, plus its kinks. A plane passes through
(0, 0, z), and measures the coordinate u of the crossing along its own first axis.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from trackfit.common.types import Array

from .scattering import Scatterers
from .schema import Detector
from .strips import StripLayout

PARAMETERS = ("x0", "tx", "y0", "ty", "curvature")
# A unit charge has curvature -GEV_PER_TESLA_MM * field / momentum, for a field along +y.
GEV_PER_TESLA_MM = 0.299792458e-3

Number = TypeVar("Number", float, Array)


def signed_momentum(curvature: Array, field: float) -> Array:
    """Momentum in GeV/c, times the sign of a unit charge."""
    with np.errstate(divide="ignore", over="ignore"):
        return -GEV_PER_TESLA_MM * field / curvature


def unit_vectors(angle: Array) -> Array:
    """(n, 2). Rounding makes cos(90°) the zero that it is."""
    return np.column_stack([np.cos(angle), np.sin(angle)]).round(15)


def design_matrix(z: Array, direction: Array, names: Sequence[str] = PARAMETERS) -> Array:
    """(..., P): the derivatives of `direction · (x, y)` at `z` in the track's parameters."""
    x, y = direction[..., 0], direction[..., 1]
    columns = dict(zip(PARAMETERS, (x, x * z, y, y * z, x * z**2 / 2), strict=True))
    return np.stack(np.broadcast_arrays(*(columns[name] for name in names)), axis=-1)


def _measurable(z: Array, angle: Array, field: float) -> tuple[str, ...]:
    """Parameters that add a dimension; of two that cannot be told apart, the earlier one."""
    z, direction = (z - z.mean()) / (np.ptp(z) or 1.0), unit_vectors(angle)
    kept: list[str] = []
    for name in ("x0", "y0", "tx", "ty", *(["curvature"] if field else [])):
        if np.linalg.matrix_rank(design_matrix(z, direction, [*kept, name]), tol=1e-7) > len(kept):
            kept.append(name)
    return tuple(name for name in PARAMETERS if name in kept)


def _axes(angle: Array, tilt: Array, slant: Array) -> Array:
    """(planes, 3, 3): the unit vectors u, v and the normal."""

    def turned(axis: Array, normal: Array, by: Array) -> tuple[Array, Array]:
        cos, sin = np.cos(by)[:, None], np.sin(by)[:, None]
        return cos * axis + sin * normal, cos * normal - sin * axis

    u = np.pad(unit_vectors(angle), ((0, 0), (0, 1)))
    v, normal = u[:, [1, 0, 2]] * [-1, 1, 0], np.tile([0.0, 0.0, 1.0], (len(u), 1))
    u, normal = turned(u, normal, tilt)
    v, normal = turned(v, normal, slant)
    return np.stack([u, v, normal], axis=1)


def meet_plane(
    axes: Array, x: Number, y: Number, tx: Number, ty: Number, curvature: Number
) -> tuple[Number, Number, Number, Number, Number]:
    """The fields of `Crossing`, for a track that has these values at the plane's own z.

    It solves normal·(x(dz), y(dz), dz) = 0 for a line, and takes one Newton step for a parabola.
    This is plain arithmetic, so that the fit's kernels compile the same function.
    """
    rise = axes[2, 0] * tx + axes[2, 1] * ty + axes[2, 2]
    bend = axes[2, 0] * curvature
    dz = -(axes[2, 0] * x + axes[2, 1] * y) / rise
    dz = dz - 0.5 * bend * dz * dz / (rise + bend * dz)
    x, y, tx = x + (tx + 0.5 * curvature * dz) * dz, y + ty * dz, tx + curvature * dz
    per_depth = 1 / (rise + bend * dz)
    return (
        axes[0, 0] * x + axes[0, 1] * y + axes[0, 2] * dz,
        axes[1, 0] * x + axes[1, 1] * y + axes[1, 2] * dz,
        (axes[0, 0] * tx + axes[0, 1] * ty + axes[0, 2]) * per_depth,
        (axes[1, 0] * tx + axes[1, 1] * ty + axes[1, 2]) * per_depth,
        dz,
    )


class Crossing(NamedTuple):
    """Where tracks meet the planes. Arrays are (planes, tracks)."""

    u: Array  # mm, across the strips
    v: Array  # mm, along them
    slope: Array  # of u against the depth in the sensor
    slope_along: Array  # the same of v
    dz: Array  # from the plane's own z to the crossing


class Geometry:
    """A detector as arrays with one entry a plane. Angles are in rad."""

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self.sensors = [detector.sensor[plane.sensor] for plane in detector.plane]

        def of_planes(key: str) -> Array:
            return np.array([getattr(plane, key) for plane in detector.plane])

        def of_sensors(key: str, unstated: float = 0) -> Array:
            return np.array([getattr(sensor, key) or unstated for sensor in self.sensors])

        self.nominal_z, self.nominal_angle = of_planes("z"), np.radians(of_planes("angle"))
        self.z = self.nominal_z + of_planes("z_shift")
        self.angle = self.nominal_angle + np.radians(of_planes("rotation"))
        self.tilt, self.slant = np.radians(of_planes("tilt")), np.radians(of_planes("slant"))
        self.axes = _axes(self.angle, self.tilt, self.slant)
        self.is_flat = not (self.tilt.any() or self.slant.any())  # then u is linear in the track
        self.offset, self.scale, self.along = map(of_planes, ("offset", "scale", "along"))
        self.pitch = of_sensors("pitch") * self.scale
        self.strips, self.length = of_sensors("strips"), of_sensors("length", np.inf)
        self.layouts = [StripLayout(sensor) for sensor in self.sensors]
        self.strip_sign = np.where(of_planes("reverse_strips"), -1, 1)  # of du / d(strip number)
        self.width = np.array([layout.width for layout in self.layouts]) * self.scale
        # The u of strip 0's centre, if no strip is odd or reversed. `strip_u` holds for all planes.
        self.first_strip = self.offset - (self.strips - 1) / 2 * self.pitch
        self.thickness = of_sensors("thickness", 0.0)
        self.lorentz_slope = np.tan(np.radians(of_sensors("lorentz_angle", 0.0)))
        self.lorentz_shift = self.lorentz_slope * self.thickness / 2  # mean drift along u

        self.names = _measurable(self.nominal_z, self.nominal_angle, detector.field)
        self.measures_both = {"x0", "y0"} <= set(self.names)
        # (planes, 2) and (planes, P): the derivatives of u for a track along the z axis.
        self.direction = self.gradient(self.axes[:, 0, 2:] / self.axes[:, 2, 2:])[:, 0]
        self.design = design_matrix(self.z, self.direction, self.names)
        self.scatterers = Scatterers(detector, self.z, self.axes[:, 2, 2])

    def is_regular(self, plane: int) -> bool:
        """Whether all strips of a plane are one pitch wide, and their numbers rise with u."""
        return self.layouts[plane].is_regular and bool(self.strip_sign[plane] > 0)

    def strip_u(self, plane: int, strip: Array) -> Array:
        """The u of strip numbers, which may have a fraction. A whole number is a strip's centre."""
        position = self.strip_sign[plane] * self.layouts[plane].position(strip)
        return self.offset[plane] + self.scale[plane] * position

    def strip_at(self, plane: int, u: Array) -> Array:
        """The strip number at each u, with its fraction: the inverse of `strip_u`."""
        position = (u - self.offset[plane]) / self.scale[plane]
        return self.layouts[plane].strip_at(self.strip_sign[plane] * position)

    def gradient(self, slope: Array) -> Array:
        """(planes, tracks, 2): how u moves with x and y, given `Crossing.slope`."""
        return self.axes[:, None, 0, :2] - slope[..., None] * self.axes[:, None, 2, :2]

    def meet(self, x: Array, y: Array, tx: Array, ty: Array, curvature: Array) -> Crossing:
        """The crossings of tracks that have these (planes, tracks) values at each plane's z."""
        with np.errstate(invalid="ignore", divide="ignore"):  # a track may never meet a plane
            axes = self.axes.transpose(1, 2, 0)[..., None]
            return Crossing(*meet_plane(axes, x, y, tx, ty, curvature))

    def cross(self, parameters: Array) -> Crossing:
        """The crossings of tracks without kinks, from their (P, tracks) parameters."""
        given, z = dict(zip(self.names, parameters, strict=True)), self.z[:, None]
        x0, tx, y0, ty, curvature = (given.get(name, 0 * parameters[0]) for name in PARAMETERS)
        x = x0 + (tx + curvature * z / 2) * z
        return self.meet(x, y0 + ty * z, tx + curvature * z, ty, curvature)

    def covers(self, u: Array, v: Array, margin: Array | float = 0.0) -> Array:
        """Which (planes, tracks) crossings lie on the strips, at least `margin` mm from an edge.

        The strips' ends count only where the planes measure both coordinates.
        """
        middle, half = self.offset - self.lorentz_shift, self.width / 2
        inside = abs(u - middle[:, None]) <= half[:, None] - margin
        if self.measures_both:
            inside &= abs(v - self.along[:, None]) <= self.length[:, None] / 2 - margin
        return inside

    def hidden_design(self) -> Array:
        """(planes, 0 to 2): how u moves with the beam's height and its slope, each of RMS 1.

        That is the coordinate along the strips, where no plane is meant to measure it.
        """
        beam, strips = self.detector.beam, unit_vectors(self.nominal_angle[:1] + np.pi / 2)[0]
        leak = (self.direction @ strips).round(12) * (not self.measures_both)
        heights = np.column_stack(
            [np.full(len(leak), beam.height), beam.height_divergence * (self.z - self.z.mean())]
        )
        columns = leak[:, None] * heights
        return columns[:, columns.any(axis=0)]

    def lever_arms(self) -> Array:
        """(planes, scatterers, 2): how far u moves for a unit kink in x or in y."""
        distance = np.maximum(self.z[:, None] - self.scatterers.z, 0.0)
        return distance[:, :, None] * self.direction[:, None, :]

    def scattering_covariance(self) -> Array:
        """(planes, planes): what the kinks and the hidden height add to the covariance of u."""
        kinks = (self.lever_arms() * self.scatterers.kink[:, None]).reshape(len(self.z), -1)
        shifts = np.hstack([kinks, self.hidden_design()])
        return shifts @ shifts.T
