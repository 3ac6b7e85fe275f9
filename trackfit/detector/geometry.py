"""Where the planes are, and what they measure.

A plane passes through (0, 0, z). It measures the coordinate u, along its own first axis, of the
point at which a track meets it. `trackfit.trajectory` finds that point. The second axis, v, runs
along the strips. Lengths are in mm, and P is the number of track parameters.
"""

from collections.abc import Sequence

import numpy as np

from trackfit.common.types import Array

from .parameters import KINK_PARAMETERS, Deflection, design_matrix, measurable
from .scattering import Scatterers
from .schema import Detector
from .strips import StripLayout


def unit_vectors(angle: Array) -> Array:
    """(n, 2): the cosine and the sine of each angle, rounded so that cos(90°) is exactly 0."""
    return np.column_stack([np.cos(angle), np.sin(angle)]).round(15)


def _axes(angle: Array, tilt: Array, slant: Array) -> Array:
    """(planes, 3, 3): each plane's unit vectors along u, along v and along its normal.

    A plane is rotated by `angle` about z, then by `tilt` about v, and then by `slant` about u.
    """

    def rotated(axis: Array, normal: Array, by: Array) -> tuple[Array, Array]:
        """Both vectors, after a rotation that moves `axis` towards `normal`."""
        cos, sin = np.cos(by)[:, None], np.sin(by)[:, None]
        return cos * axis + sin * normal, cos * normal - sin * axis

    u = np.pad(unit_vectors(angle), ((0, 0), (0, 1)))
    v = np.column_stack([-u[:, 1], u[:, 0], u[:, 2]])
    normal = np.tile([0.0, 0.0, 1.0], (len(u), 1))
    u, normal = rotated(u, normal, tilt)
    v, normal = rotated(v, normal, slant)
    return np.stack([u, v, normal], axis=1)


class Geometry:
    """A detector as arrays with one entry a plane. Angles are in rad.

    Attributes:
        nominal_z, nominal_angle: As designed. They decide which parameters a track has.
        z, angle: The same with the alignment's corrections, `z_shift` and `rotation`.
        tilt, slant: The rotations about the strips, and about the u axis.
        axes: (planes, 3, 3): the unit vectors along u, along v and along the normal.
        is_flat: Whether no plane is tilted or slanted.
        offset, along: The u and the v of the sensor's centre.
        scale: The alignment's factor on the pitch. `pitch` and `width` include it.
        width, length: The sensor's size across and along its strips. The length may be infinite.
        strip_sign: 1 if the strip numbers rise with u, or else -1.
        first_strip: The u of strip 0's centre, on a plane that `is_regular`.
        lorentz_slope: How far charge drifts along u, for each mm of depth.
        lorentz_shift: The mean of that drift, by which a hit lies beside its track.
        names: The track parameters that the planes can measure.
        measures_both: Whether those include both x and y.
        direction: (planes, 2): du/dx and du/dy, for a track along the z axis.
        design: (planes, P): the derivatives of u in the parameters, in the linear model.
        deflection: The field's part of that model; see `parameters`.
        scatterers: All material, as thin layers.
    """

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
        self.is_flat = not (self.tilt.any() or self.slant.any())
        self.offset, self.scale, self.along = map(of_planes, ("offset", "scale", "along"))
        self.pitch = of_sensors("pitch") * self.scale
        self.strips, self.length = of_sensors("strips"), of_sensors("length", np.inf)
        self.layouts = [StripLayout(sensor) for sensor in self.sensors]
        self.strip_sign = np.where(of_planes("reverse_strips"), -1, 1)
        self.width = np.array([layout.width for layout in self.layouts]) * self.scale
        self.first_strip = self.offset - (self.strips - 1) / 2 * self.pitch
        self.thickness = of_sensors("thickness", 0.0)
        self.lorentz_slope = np.tan(np.radians(of_sensors("lorentz_angle", 0.0)))
        self.lorentz_shift = self.lorentz_slope * self.thickness / 2

        self.deflection = Deflection(detector, self.nominal_z)
        across = unit_vectors(self.nominal_angle)
        self.names = measurable(
            detector, lambda names: self.design_at(self.nominal_z, across, names)
        )
        self.measures_both = {"x0", "y0"} <= set(self.names)
        slope_of_z_axis = self.axes[:, 0, 2:] / self.axes[:, 2, 2:]
        self.direction = self.gradient(slope_of_z_axis)[:, 0]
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
        """(planes, tracks, 2): du/dx and du/dy, for tracks that are moved sideways.

        `slope` is (planes, tracks): each track's du/d(depth in the sensor), as in `Crossing.slope`.
        """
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
        slope = ahead - behind  # over 1 mm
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
        """(planes, 0 to 2): how far u moves for one RMS of the beam's height, and of its slope.

        If all planes measure one coordinate, the other is the beam's *height*. No track parameter
        describes it, yet it moves the hits of planes that are rotated or slanted. Columns that
        would be 0 are left out.
        """
        if self.measures_both:
            return np.empty((len(self.z), 0))
        beam = self.detector.beam
        along_strips = unit_vectors(self.nominal_angle[:1] + np.pi / 2)[0]
        du_dheight = (self.direction @ along_strips).round(12)
        heights = np.column_stack(
            [np.full(len(self.z), beam.height), beam.height_divergence * (self.z - self.z.mean())]
        )
        columns = du_dheight[:, None] * heights
        return columns[:, columns.any(axis=0)]

    def lever_arms(self) -> Array:
        """(planes, scatterers, 2): how far u moves for a unit kink in x or in y."""
        distance = np.maximum(self.z[:, None] - self.scatterers.z, 0.0)
        return distance[:, :, None] * self.direction[:, None, :]

    def scattering_covariance(self, rms: Array | None = None) -> Array:
        """(planes, planes): what the kinks and the beam's height add to the covariance of u.

        `rms` is each scatterer's kink. By default it is that of a beam track along the z axis.
        """
        rms = self.scatterers.kink if rms is None else rms
        kinks = (self.lever_arms() * rms[:, None]).reshape(len(self.z), -1)
        shifts = np.hstack([kinks, self.hidden_design()])
        return shifts @ shifts.T
