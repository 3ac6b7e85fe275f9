"""The simulated beam: drawing particles, and following them through the planes.

A plane measures the coordinate u across its strips; v runs along them. T is the number of
particles, and is the last axis of every array.
"""

from dataclasses import dataclass

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.geometry import unit_vectors
from trackfit.detector.layers import may_be_missed
from trackfit.detector.parameters import curvature_per_q_over_p

from .layers import Layers
from .stepper import Flight, fly, fly_to_plane

# The defaults of `[beam]`, which are those of a typical test beam.
_WIDTH = 16.0  # mm
_DIVERGENCE = 0.004  # RMS of a slope
_MOMENTUM = 1.0  # GeV/c
# A default is changed where it would send particles past the smallest sensor. That sensor must be
# this many times larger than the beam, than its RMS spreading, and than the field's deflection.
_SIZE_OVER_WIDTH, _SIZE_OVER_SPREADING, _SIZE_OVER_DEFLECTION = 3, 30, 10
# The most that the field may turn a default particle between z = 0 and the first plane, in rad. A
# particle that curls up on that way has no track parameters.
_MAX_TURN = 0.1
_OFF_SENSOR = 1e12  # mm: the u of a particle that misses a plane


@dataclass(frozen=True)
class Particles:
    """Simulated particles, and how each crosses each plane."""

    truth: dict[str, Array]  # the columns of /truth: the track at z = 0, before its first kink
    position: Array  # (planes, T): u at half the sensor's depth, in mm
    slope: Array  # (planes, T): du/d(depth in the sensor)
    slope_along: Array  # (planes, T): dv/d(depth)


class Source:
    """The detector's `[beam]`, with defaults that keep it within the smallest sensor."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.beam = beam = geometry.detector.beam
        self.magnets = geometry.detector.magnets
        # (2, 1), for x and y. A coordinate that no plane measures stays at 0. Otherwise the truth,
        # which lacks it, would not tell where the hits are.
        self.measures_position = np.array([[name in geometry.names] for name in ("x0", "y0")])
        self.measures_slope = np.array([[name in geometry.names] for name in ("tx", "ty")])
        self.may_be_missed = may_be_missed(geometry)

        size = float(np.min(geometry.width * np.cos(geometry.tilt)))
        if geometry.measures_both:
            size = min(size, np.min(geometry.length * np.cos(geometry.slant)))
        tracker_length = float(np.ptp(geometry.z)) or 1e-9
        default_width = min(_WIDTH, size / _SIZE_OVER_WIDTH)
        default_divergence = min(_DIVERGENCE, size / _SIZE_OVER_SPREADING / tracker_length)
        self.centre = self._centre()
        self.width = default_width if beam.width is None else beam.width
        self.divergence = default_divergence if beam.divergence is None else beam.divergence
        self.momentum = beam.momentum or max(_MOMENTUM, self._least_momentum(size))

    def _least_momentum(self, size: float) -> float:
        """The lowest default momentum, in GeV/c, that the field allows on sensors of this size."""
        first, last, step = self.geometry.z.min(), self.geometry.z.max(), 0.01
        # All of these are for q/p = 1, and fall as 1/p.
        start, just_after, end = self.geometry.deflection(np.array([first, first + step, last]))
        turn = (just_after - start) / step
        deflection = end - start - turn * (last - first)
        to_stay_on_sensor = np.linalg.norm(deflection) / (size / _SIZE_OVER_DEFLECTION)
        return float(max(to_stay_on_sensor, np.linalg.norm(turn) / _MAX_TURN))

    def _centre(self) -> Array:
        """(2, 1): the beam's x and y at the first plane.

        Unless they are stated, the beam's axis passes as close as it can to all sensors' middles.
        """
        geometry, beam = self.geometry, self.beam
        has_ends = np.isfinite(geometry.length)
        middle = np.column_stack([geometry.offset, np.where(has_ends, geometry.along, 0.0)])
        middle_dz = np.sum(middle * geometry.axes[:, :2, 2], axis=1)  # not 0 on a tilted plane
        distance = geometry.z - geometry.z.min() + middle_dz

        # Least squares, with one equation for each plane's u, and for v where the strips have ends.
        has_equation = np.column_stack([np.ones_like(has_ends), has_ends & geometry.measures_both])
        plane, axis = np.nonzero(has_equation)
        axis_xy, axis_z = geometry.axes[plane, axis, :2], geometry.axes[plane, axis, 2]
        from_slopes = axis_xy @ [beam.tx, beam.ty] * distance[plane]
        wanted = middle[plane, axis] - axis_z * middle_dz[plane] - from_slopes
        x, y = np.linalg.lstsq(np.where(self.measures_position.T, axis_xy, 0.0), wanted)[0]
        return np.array([[x if beam.x is None else beam.x], [y if beam.y is None else beam.y]])

    def draw(self, rng: np.random.Generator, count: int) -> Particles:
        """Draw particles from the beam, and follow them through the detector."""
        beam = self.beam
        point = self.centre + self.width * rng.uniform(-0.5, 0.5, (2, count))
        slope = rng.normal([[beam.tx], [beam.ty]], self.divergence, (2, count))
        point, slope = (np.where(self.measures_position, drawn, 0.0) for drawn in (point, slope))
        momentum = self.momentum * rng.lognormal(0.0, beam.momentum_spread, count)
        charge = np.where(rng.random(count) < beam.positive_fraction, 1.0, -1.0)
        height, height_slope = self._draw_height(rng, count)

        # The beam is described at the first plane, and the truth at z = 0.
        first = self.geometry.z.min()
        flight = _flight(point, slope, first, charge / momentum)
        truth = self._truth(self._fly(flight, first, 0.0))
        point, slope = point + height + height_slope * first, slope + height_slope
        flight = _flight(point, slope, first, charge / momentum)
        crossings, at_target = self._follow(Layers(self.geometry, rng, count), flight)
        return Particles(truth | at_target, *crossings)

    def _draw_height(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """The particles' offset at z = 0 and their slope along the strips, as (2, T) in x and y.

        This is for detectors whose planes all measure one coordinate. The other is the beam's
        *height*. It is no part of the truth, but moves the hits of planes that are turned a little.
        """
        geometry, beam = self.geometry, self.beam
        if geometry.measures_both or not (beam.height or beam.height_divergence):
            return np.zeros((2, 1)), np.zeros((2, 1))
        along_strips = unit_vectors(geometry.nominal_angle[:1] + np.pi / 2).T
        at_mean_z, slope = rng.normal(0.0, [[beam.height], [beam.height_divergence]], (2, count))
        return along_strips * (at_mean_z - slope * geometry.z.mean()), along_strips * slope

    def _truth(self, flight: Flight) -> dict[str, Array]:
        """The track parameters that the detector measures, of particles that are at z = 0."""
        x0, y0, _ = flight.position
        tx, ty = _slopes(flight)
        line = {"x0": x0, "tx": tx, "y0": y0, "ty": ty}
        truth = {name: values for name, values in line.items() if name in self.geometry.names}
        if "curvature" in self.geometry.names:
            per_q_over_p = curvature_per_q_over_p(self.geometry.detector.field)
            truth["curvature"] = per_q_over_p * flight.q_over_p
        if self.magnets:
            truth["q_over_p"], truth["momentum"] = flight.q_over_p, 1 / abs(flight.q_over_p)
        return truth

    def _follow(self, layers: Layers, flight: Flight) -> tuple[Array, dict[str, Array]]:
        """Take particles from the first plane through all planes and all material.

        Returns:
            The u and the two slopes of each crossing, as (3, planes, T); and the columns of /truth
            for the target, if there is one.
        """
        geometry, scatterers = self.geometry, self.geometry.scatterers
        planes, count = len(geometry.z), len(flight.q_over_p)
        crossings, at_target = np.empty((3, planes, count)), {}
        last_z = geometry.z.min()
        for z in np.unique(scatterers.z):
            flight = self._fly(flight, last_z, z)
            last_z = z
            arriving = flight  # all planes at one z see the track before any of them kinks it
            for layer in np.flatnonzero(scatterers.z == z).tolist():
                path, dz = 1 / arriving.direction[2], np.zeros(count)
                if layer < planes:  # the planes come first among the scatterers
                    crossings[:, layer], path, dz = self._cross_plane(layer, arriving)
                before = flight
                flight = layers.scatter(layer, flight, path)
                flight = layers.slow_down(layer, flight, path)
                kink = _slopes(flight) - _slopes(before)
                # On a tilted plane the kink lies a distance dz from the plane's own z.
                shift = np.vstack([np.where(self.measures_slope, kink * dz, 0.0), np.zeros(count)])
                flight = flight._replace(position=flight.position - shift)
                if scatterers.is_target[layer]:
                    x, y, _ = before.position
                    at_target = {"kink_x": kink[0], "kink_y": kink[1], "target_x": x, "target_y": y}
        return crossings, at_target

    def _fly(self, flight: Flight, start: float, end: float) -> Flight:
        """Move particles from z = `start` to z = `end`.

        A slope that the planes cannot measure is no part of the truth, so it must not move the
        hits. It still shapes the clusters.
        """
        moved = fly(flight, self.magnets, start, end)
        is_unmeasured = self.measures_position & ~self.measures_slope
        if is_unmeasured.any():
            slopes = np.where(is_unmeasured, _slopes(flight), 0.0)
            drift = np.vstack([slopes, np.zeros(len(flight.q_over_p))]) * (end - start)
            moved = moved._replace(position=moved.position - drift)
        return moved

    def _cross_plane(self, plane: int, flight: Flight) -> tuple[Array, Array, Array]:
        """Where particles that are at the z of a plane cross it.

        Returns:
            u and the two slopes, as (3, T); the path through the plane's material, relative to that
            of a particle along z; and the distance in z to the crossing.
        """
        geometry, axes, z = self.geometry, self.geometry.axes[plane], self.geometry.z[plane]
        if geometry.tilt[plane] or geometry.slant[plane]:
            flight = fly_to_plane(flight, self.magnets, z, normal=axes[2, :, None])
        from_centre = flight.position - np.array([[0], [0], [z]])
        u, v, _ = axes @ from_centre
        along_u, along_v, along_normal = axes @ flight.direction
        between_ends = abs(v - geometry.along[plane]) <= geometry.length[plane] / 2

        path = axes[2, 2] / abs(along_normal)
        slopes = np.where(between_ends, [along_u, along_v] / along_normal, 0.0)
        if self.may_be_missed[plane]:
            middle = geometry.offset[plane] - geometry.lorentz_shift[plane]
            on_sensor = between_ends & (abs(u - middle) <= geometry.width[plane] / 2)
            path = np.where(on_sensor, path, 0.0)
        crossing = np.vstack([np.where(between_ends, u, _OFF_SENSOR), slopes])
        return crossing, path, np.nan_to_num(from_centre[2])


def _flight(point: Array, slope: Array, z: float, q_over_p: Array) -> Flight:
    """Particles with these (2, T) positions and slopes at z."""
    direction = np.vstack([slope, np.ones(len(q_over_p))])
    position = np.vstack([point, np.full(len(q_over_p), z)])
    return Flight(position, direction / np.linalg.norm(direction, axis=0), q_over_p)


def _slopes(flight: Flight) -> Array:
    """(2, T): dx/dz and dy/dz, or NaN for a particle that is lost."""
    is_lost = np.isnan(flight.position[0])
    return np.where(is_lost, np.nan, flight.direction[:2] / flight.direction[2])
