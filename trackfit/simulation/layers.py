"""What the material of a detector does to simulated particles."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.scattering import highland_angle
from trackfit.trajectory.energy_loss import SLOWEST, relative_loss

from .stepper import Flight

_LOSS_SHARE = 0.01  # of its kinetic energy, that a particle loses in one step at most
_ELECTRON_MASS = 0.000511  # GeV/c²; a lighter particle loses energy as an electron does


class Layers:
    """The thin layers of a geometry, as one batch of particles crosses them in order."""

    def __init__(self, geometry: Geometry, rng: np.random.Generator, count: int) -> None:
        self._scatterers, self._rng = geometry.scatterers, rng
        self._kinks, self._mass = geometry.detector.kinks, geometry.detector.beam.mass
        self._crossed = np.zeros(count)  # radiation lengths so far
        # The common factor on the kinks of one track has a mean square of 1.
        spread = self._kinks.spread
        self._factor = rng.lognormal(-(spread**2), spread, count) if spread else 1.0

    def scatter(self, layer: int, flight: Flight, path: Array) -> Flight:
        """Turn the particles. `path` is their path in the layer over that of one along z."""
        layers, kinks, count = self._scatterers, self._kinks, len(path)
        if not (layers.fixed[layer] or layers.material[layer]):
            return flight
        before = np.zeros(count) if layers.is_target[layer] else self._crossed
        after = before + layers.material[layer] * path
        momentum = 1 / abs(flight.q_over_p)
        old, new = (highland_angle(crossed, momentum, self._mass) for crossed in (before, after))
        if not layers.is_target[layer]:
            self._crossed = after
        variance = layers.fixed[layer] ** 2 * path + np.maximum(new**2 - old**2, 0)
        if kinks.tail_fraction:  # a kink from the tail is wide in both projections
            is_hard = self._rng.random(count) < kinks.tail_fraction
            variance *= np.where(is_hard, kinks.tail_variance, kinks.core_variance)
        angles = self._factor * np.sqrt(variance) * self._rng.standard_normal((2, count))

        # Two unit vectors across the flight, which are x and y for a particle along z.
        x, _, z = flight.direction
        first = np.array([z, np.zeros(count), -x]) / np.hypot(x, z)
        second = np.cross(flight.direction, first, axis=0)
        direction = flight.direction + angles[0] * first + angles[1] * second
        return flight._replace(direction=direction / np.linalg.norm(direction, axis=0))

    def slow(self, layer: int, flight: Flight, path: Array) -> Flight:
        """Take the mean energy loss from the particles, in small steps. Some may stop."""
        if not self._scatterers.energy_loss[layer]:
            return flight
        mass = max(self._mass, _ELECTRON_MASS)
        left = np.nan_to_num(1e-3 * self._scatterers.energy_loss[layer] * path)
        momentum = 1 / abs(flight.q_over_p)
        while (moving := (left > 0) & (momentum > SLOWEST * mass)).any():
            energy, rate = np.hypot(momentum, mass), relative_loss(momentum / mass, mass)
            step = np.where(moving, np.minimum(left, _LOSS_SHARE * (energy - mass) / rate), 0)
            momentum = np.sqrt((energy - step * rate) ** 2 - mass**2)
            left -= step
        position = np.where(momentum > SLOWEST * mass, flight.position, np.nan)
        return Flight(position, flight.direction, np.sign(flight.q_over_p) / momentum)
