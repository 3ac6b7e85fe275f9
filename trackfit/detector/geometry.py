"""Where the planes are, and what they measure.

A plane passes through (0, 0, z). It measures the coordinate u, along its own first axis, of the
point at which a track meets it. `trackfit.trajectory` finds that point.
"""

from collections.abc import Sequence

import numpy as np

from trackfit.common.types import Array

from .parameters import KINK_PARAMETERS, Deflection, design_matrix, measurable
from .scattering import Scatterers
from .schema import Detector
from .strips import StripLayout


def unit_vectors(angle: Array) -> Array:
    """(n, 2). Rounding makes cos(90°) the zero that it is."""
    return np.column_stack([np.cos(angle), np.sin(angle)]).round(15)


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

        self.deflection = Deflection(detector, self.nominal_z)
        across = unit_vectors(self.nominal_angle)
        self.names = measurable(
            detector, lambda names: self.design_at(self.nominal_z, across, names)
        )
        self.measures_both = {"x0", "y0"} <= set(self.names)
        # (planes, 2): how u moves with x and y, for a track along the z axis.
        self.direction = self.gradient(self.axes[:, 0, 2:] / self.axes[:, 2, 2:])[:, 0]
        # (planes, P): how u moves with the parameters, in the linear model.
        self.design = self.design_at(self.z, self.direction)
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

    def design_at(self, z: Array, direction: Array, names: Sequence[str] | None = None) -> Array:
        """(..., P): how `direction · (x, y)` at `z` moves with the parameters, to first order."""
        return design_matrix(self.detector, self.deflection, z, direction, names or self.names)

    def linear_transport(self, z: float) -> Array:
        """(P, P): takes the parameters from z = 0 to this z, in the linear model.

        As in `Propagator.transport`, the kink at a target stays a parameter of its own.
        """
        here, ahead, behind = (
            self.design_at(np.full(2, z + dz), np.eye(2)) for dz in (0, 0.5, -0.5)
        )
        slope = ahead - behind
        rows = {"x0": here[0], "y0": here[1], "tx": slope[0], "ty": slope[1]}
        unit = np.eye(len(self.names))
        matrix = np.array([rows.get(name, unit[k]) for k, name in enumerate(self.names)])
        return np.where(np.isin(self.names, KINK_PARAMETERS), unit, matrix)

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

    def scattering_covariance(self, rms: Array | None = None) -> Array:
        """(planes, planes): what the kinks and the hidden height add to the covariance of u.

        `rms` is each scatterer's kink. By default it is that of a beam track along the z axis.
        """
        rms = self.scatterers.kink if rms is None else rms
        kinks = (self.lever_arms() * rms[:, None]).reshape(len(self.z), -1)
        shifts = np.hstack([kinks, self.hidden_design()])
        return shifts @ shifts.T
