"""Particles, and where and how steeply they cross each plane."""

from dataclasses import dataclass

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.geometry import unit_vectors
from trackfit.detector.layers import may_be_missed
from trackfit.detector.parameters import curvature_per_q_over_p

from .layers import Layers
from .stepper import Flight, fly, fly_to_plane

_WIDTH = 16.0  # mm
_DIVERGENCE = 0.004
_MOMENTUM = 1.0  # GeV/c
_TURN = 0.1  # rad, between z = 0 and the first plane
_NOWHERE = 1e12  # mm: a u that lies on no sensor


@dataclass(frozen=True)
class Particles:
    truth: dict[str, Array]  # (T,) each: the track at z = 0, before its first kink
    position: Array  # (planes, T): u in the middle of the sensor, mm
    slope: Array  # (planes, T): of u against the depth in the sensor
    slope_along: Array  # (planes, T): the same along the strips


class Source:
    """The detector's beam, with defaults that keep it within the narrowest sensor."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, detector = geometry, geometry.detector
        self.beam = beam = detector.beam
        # A coordinate that no plane measures stays at 0, or the truth would not fix the hits.
        self.measured = np.array([[name in geometry.names] for name in ("x0", "y0")])
        self.has_lever_arm = np.array([[name in geometry.names] for name in ("tx", "ty")])
        self.has_ends = np.isfinite(geometry.length)
        self.may_be_missed = may_be_missed(geometry)

        span = float(np.min(geometry.width * np.cos(geometry.tilt)))
        if geometry.measures_both:
            span = min(span, np.min(geometry.length * np.cos(geometry.slant)))
        length = float(np.ptp(geometry.z)) or 1e-9
        self.centre = self._centre()
        self.width = min(_WIDTH, span / 3) if beam.width is None else beam.width
        narrow = min(_DIVERGENCE, span / 30 / length)
        self.divergence = narrow if beam.divergence is None else beam.divergence
        self.magnets = detector.magnets
        self.momentum = beam.momentum or max(_MOMENTUM, self._least_momentum(span))

    def _least_momentum(self, span: float) -> float:
        """The one that the field keeps on sensors of this size, and turns little before them."""
        first, last = self.geometry.z.min(), self.geometry.z.max()
        start, just_after, end = self.geometry.deflection(np.array([first, first + 0.01, last]))
        turn = (just_after - start) / 0.01
        aside = end - start - turn * (last - first)
        return float(max(np.linalg.norm(aside) / (span / 10), np.linalg.norm(turn) / _TURN))

    def _centre(self) -> Array:
        """(2, 1): the start of the line that passes closest to the middle of every sensor."""
        geometry, beam = self.geometry, self.beam
        middle = np.c_[geometry.offset, geometry.along * self.has_ends]
        rise = np.sum(middle * geometry.axes[:, :2, 2], axis=1)
        # One equation for u in each plane, and one for v where the strips have ends.
        plane, axis = np.nonzero(np.c_[geometry.strips, self.has_ends & geometry.measures_both])
        sideways, forwards = geometry.axes[plane, axis, :2], geometry.axes[plane, axis, 2]
        travel = sideways @ [beam.tx, beam.ty] * (geometry.z - geometry.z.min() + rise)[plane]
        aim = middle[plane, axis] - forwards * rise[plane] - travel
        x, y = np.linalg.lstsq(sideways * self.measured.T, aim)[0]
        return np.array([[x if beam.x is None else beam.x], [y if beam.y is None else beam.y]])

    def draw(self, rng: np.random.Generator, count: int) -> Particles:
        beam = self.beam
        point = self.measured * (self.centre + self.width * rng.uniform(-0.5, 0.5, (2, count)))
        slope = self.measured * rng.normal([[beam.tx], [beam.ty]], self.divergence, (2, count))
        momentum = self.momentum * rng.lognormal(0.0, beam.momentum_spread, count)
        charge = np.where(rng.random(count) < beam.positive_fraction, 1.0, -1.0)
        height, climb = self._hidden(rng, count)

        # The beam is described at the first plane, and the truth at z = 0.
        geometry, first = self.geometry, self.geometry.z.min()
        flight = _flight(point, slope, first, charge / momentum)
        truth = self._truth(self._fly(flight, first, 0.0))
        flight = _flight(point + height + climb * first, slope + climb, first, charge / momentum)
        crossings, at_target = self._follow(Layers(geometry, rng, count), flight)
        return Particles(truth | at_target, *crossings)

    def _truth(self, flight: Flight) -> dict[str, Array]:
        """The parameters of particles at z = 0."""
        x0, y0, _ = flight.position
        tx, ty = _slopes(flight)
        known = {"x0": x0, "tx": tx, "y0": y0, "ty": ty}
        truth = {name: values for name, values in known.items() if name in self.geometry.names}
        if "curvature" in self.geometry.names:
            per_q_over_p = curvature_per_q_over_p(self.geometry.detector.field)
            truth["curvature"] = per_q_over_p * flight.q_over_p
        if self.magnets:
            truth["q_over_p"], truth["momentum"] = flight.q_over_p, 1 / abs(flight.q_over_p)
        return truth

    def _follow(self, layers: Layers, flight: Flight) -> tuple[Array, dict[str, Array]]:
        """Each crossing's u and slopes as (3, planes, T), and the truth at the target."""
        geometry, scatterers = self.geometry, self.geometry.scatterers
        planes, count = len(geometry.z), len(flight.q_over_p)
        crossings, at_target = np.empty((3, planes, count)), {}
        here = geometry.z.min()
        for level in np.unique(scatterers.z):
            flight, here = self._fly(flight, here, level), level
            arriving = flight  # all planes at one z see the track before any of them kinks it
            for layer in np.flatnonzero(scatterers.z == level).tolist():
                path, dz = 1 / arriving.direction[2], np.zeros(count)
                if layer < planes:
                    crossings[:, layer], path, dz = self._meet(layer, arriving)
                before = flight
                flight = layers.slow(layer, layers.scatter(layer, flight, path), path)
                # On a tilted plane the kink lies a distance dz from the plane's own z.
                kink = _slopes(flight) - _slopes(before)
                shift = np.vstack([self.has_lever_arm * kink * dz, np.zeros(count)])
                flight = flight._replace(position=flight.position - shift)
                if scatterers.is_target[layer]:
                    names = ("kink_x", "kink_y", "target_x", "target_y")
                    at_target = dict(zip(names, [*kink, *before.position[:2]], strict=True))
        return crossings, at_target

    def _fly(self, flight: Flight, start: float, end: float) -> Flight:
        """A slope that the planes cannot measure only shapes the clusters, and moves no hit."""
        moved = fly(flight, self.magnets, start, end)
        unmeasured = self.measured & ~self.has_lever_arm
        if unmeasured.any():
            drift = np.vstack([unmeasured * _slopes(flight), np.zeros(len(flight.q_over_p))])
            moved = moved._replace(position=moved.position - drift * (end - start))
        return moved

    def _meet(self, plane: int, flight: Flight) -> tuple[Array, Array, Array]:
        """Where particles at the z of a plane cross it.

        Returns:
            u and the two slopes, as (3, T); the path through the plane's material over that of a
            particle along z; and the distance in z to the crossing.
        """
        geometry, axes, z = self.geometry, self.geometry.axes[plane], self.geometry.z[plane]
        if geometry.tilt[plane] or geometry.slant[plane]:
            flight = fly_to_plane(flight, self.magnets, z, axes[2, :, None])
        from_centre = flight.position - np.array([[0], [0], [z]])
        (u, v, _), (along_u, along_v, cosine) = axes @ from_centre, axes @ flight.direction
        on_strips = abs(v - geometry.along[plane]) <= geometry.length[plane] / 2
        middle = geometry.offset[plane] - geometry.lorentz_shift[plane]
        on_sensor = on_strips & (abs(u - middle) <= geometry.width[plane] / 2)

        cosine = np.where(on_strips | ~self.may_be_missed[plane], cosine, 1.0)
        path = axes[2, 2] / abs(cosine)
        if self.may_be_missed[plane]:
            path = np.where(on_sensor, path, 0.0)
        slopes = np.where(on_strips, [along_u, along_v] / cosine, 0.0)
        crossing = np.vstack([np.where(on_strips, u, _NOWHERE), slopes])
        return crossing, path, np.nan_to_num(from_centre[2])

    def _hidden(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """The (2, T) place at z = 0 and slope along strips that all measure one coordinate."""
        geometry, beam = self.geometry, self.beam
        if geometry.measures_both or not (beam.height or beam.height_divergence):
            return np.zeros((2, 1)), np.zeros((2, 1))
        along = unit_vectors(geometry.nominal_angle[:1] + np.pi / 2).T
        height, climb = rng.normal(0.0, [[beam.height], [beam.height_divergence]], (2, count))
        return along * (height - climb * geometry.z.mean()), along * climb


def _flight(point: Array, slope: Array, z: float, q_over_p: Array) -> Flight:
    """Particles with these (2, T) positions and slopes at z."""
    direction = np.vstack([slope, np.ones(len(q_over_p))])
    position = np.vstack([point, np.full(len(q_over_p), z)])
    return Flight(position, direction / np.linalg.norm(direction, axis=0), q_over_p)


def _slopes(flight: Flight) -> Array:
    return flight.direction[:2] / flight.direction[2]
