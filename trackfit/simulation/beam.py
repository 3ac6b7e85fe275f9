"""Particles, and where and how steeply they cross each plane."""

from dataclasses import dataclass

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.geometry import GEV_PER_TESLA_MM, Crossing, unit_vectors
from trackfit.detector.layers import side_by_side

_WIDTH = 16.0  # mm
_DIVERGENCE = 0.004
_MOMENTUM = 1.0  # GeV/c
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
        # Any other plane stands for its support as well, and kinks every particle.
        self.can_be_missed = self.has_ends | side_by_side(geometry).any(axis=1)
        self.planes = [
            Geometry(detector.model_copy(update={"plane": (plane,)})) for plane in detector.plane
        ]

        span = float(np.min(geometry.width * np.cos(geometry.tilt)))
        if geometry.measures_both:
            span = min(span, np.min(geometry.length * np.cos(geometry.slant)))
        length = float(np.ptp(geometry.z)) or 1e-9
        self.centre = self._centre()
        self.width = min(_WIDTH, span / 3) if beam.width is None else beam.width
        narrow = min(_DIVERGENCE, span / 30 / length)
        self.divergence = narrow if beam.divergence is None else beam.divergence
        self.bending = GEV_PER_TESLA_MM * detector.field
        stiff = abs(self.bending) * length**2 / 2 / (span / 10)
        self.momentum = beam.momentum or max(_MOMENTUM, stiff)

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
        bend = np.stack([-charge * self.bending / momentum, np.zeros(count)])

        (x0, y0), (tx, ty) = self._advance(point, slope, bend, -self.geometry.z.min())
        known = {"x0": x0, "tx": tx, "y0": y0, "ty": ty, "curvature": bend[0]}
        truth = {name: known[name] for name in self.geometry.names}
        if self.bending:
            truth["momentum"] = momentum
        return Particles(truth, *self._follow(rng, point, slope, bend, momentum))

    def _follow(
        self, rng: np.random.Generator, point: Array, slope: Array, bend: Array, momentum: Array
    ) -> Array:
        """(3, planes, T): each crossing's u and slopes, of tracks that start at the first plane."""
        geometry, scatterers = self.geometry, self.geometry.scatterers
        height, climb = self._hidden(rng, len(momentum))
        sizes = self._kink_sizes(rng, momentum)
        crossings = np.empty((3, len(self.planes), len(momentum)))
        here = geometry.z.min()
        for level in np.unique(scatterers.z):
            point, slope = self._advance(point, slope, bend, level - here)
            # All planes at one z see the track before any of them kinks it.
            here, seen_at, heading = level, point + height + climb * level, slope + climb
            for layer in np.flatnonzero(scatterers.z == level).tolist():
                kink, dz = self._kink(rng, sizes[layer]), np.zeros(1)
                if layer < len(self.planes):
                    crossing, inside = self._meet(layer, seen_at, heading, bend[0])
                    crossings[:, layer] = crossing.u, crossing.slope, crossing.slope_along
                    kink, dz = kink * (inside | ~self.can_be_missed[layer]), crossing.dz
                point, slope = point - self.has_lever_arm * kink * dz, slope + kink
        return crossings

    def _advance(self, point: Array, slope: Array, bend: Array, dz: float) -> tuple[Array, Array]:
        # A slope that the planes cannot measure only shapes the clusters.
        return point + self.has_lever_arm * slope * dz + bend * dz**2 / 2, slope + bend * dz

    def _meet(self, plane: int, point: Array, slope: Array, bend: Array) -> tuple[Crossing, Array]:
        """The (T,) crossings with one plane, and which of them lie on its sensor."""
        alone = self.planes[plane]
        crossing = alone.meet(point[:1], point[1:], slope[:1], slope[1:], bend)
        on_strips = abs(crossing.v - alone.along)[0] <= alone.length / 2
        inside = on_strips & alone.covers(crossing.u, crossing.v)[0]
        u, *rest = np.nan_to_num(crossing)[:, 0]
        return Crossing(np.where(on_strips, u, _NOWHERE), *rest), inside

    def _hidden(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """The (2, T) place at z = 0 and slope along strips that all measure one coordinate."""
        geometry, beam = self.geometry, self.beam
        if geometry.measures_both or not (beam.height or beam.height_divergence):
            return np.zeros((2, 1)), np.zeros((2, 1))
        along = unit_vectors(geometry.nominal_angle[:1] + np.pi / 2).T
        height, climb = rng.normal(0.0, [[beam.height], [beam.height_divergence]], (2, count))
        return along * (height - climb * geometry.z.mean()), along * climb

    def _kink_sizes(self, rng: np.random.Generator, momentum: Array) -> Array:
        """(scatterers, T): the RMS kinks. A track's common factor has a mean square of 1."""
        scatterers, spread = self.geometry.scatterers, self.geometry.detector.kinks.spread
        sizes = np.hypot(scatterers.fixed[:, None], scatterers.material_kink(momentum))
        return sizes * rng.lognormal(-(spread**2), spread, len(momentum)) if spread else sizes

    def _kink(self, rng: np.random.Generator, size: Array) -> Array:
        """(2, T). A kink from the tail is wide in both projections."""
        kinks = self.geometry.detector.kinks
        if not size.any():
            return np.zeros((2, 1))
        if kinks.tail_fraction:
            is_hard = rng.random(len(size)) < kinks.tail_fraction
            size = size * np.sqrt(np.where(is_hard, kinks.tail_variance, kinks.core_variance))
        return size * rng.standard_normal((2, len(size)))
