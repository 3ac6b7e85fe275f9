"""Multiple scattering and energy loss of simulated particles in thin layers of material.

The layers are those of `Geometry.scatterers`: the planes, the passive layers and the air.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.scattering import highland_angle
from trackfit.trajectory.energy_loss import SLOWEST, relative_loss

from .stepper import Flight

# The share of its kinetic energy that a particle may lose in one step. The rate of the loss then
# changes by about as little within the step.
_LOSS_SHARE = 0.01
_ELECTRON_MASS = 0.000511  # GeV/c²; a lighter particle loses energy as an electron does
_GEV_PER_MEV = 1e-3


class Layers:
    """The material, as one batch of particles crosses it layer by layer, in the order of z.

    In both methods, `path` is each particle's path through the layer, relative to that of a
    particle along z. It is 0 for one that passes beside the layer.
    """

    def __init__(self, geometry: Geometry, rng: np.random.Generator, count: int) -> None:
        self._scatterers, self._rng = geometry.scatterers, rng
        self._kinks, self._mass = geometry.detector.kinks, geometry.detector.beam.mass
        self._crossed = np.zeros(count)  # radiation lengths so far
        # `spread` asks for a random factor on all the kinks of one track. Its mean square is 1.
        spread = self._kinks.spread
        self._kink_factor = rng.lognormal(-(spread**2), spread, count) if spread else 1.0

    def scatter(self, layer: int, flight: Flight, path: Array) -> Flight:
        """Turn each particle by a random angle. One that is turned backwards is lost."""
        layers, kinks, count = self._scatterers, self._kinks, len(path)
        if not (layers.fixed[layer] or layers.material[layer]):
            return flight

        # Highland's formula holds for all the material crossed so far, so a layer adds the increase
        # of its squared angle. A target is counted by itself, as it is in the fit.
        before = np.zeros(count) if layers.is_target[layer] else self._crossed
        after = before + layers.material[layer] * path
        if not layers.is_target[layer]:
            self._crossed = after
        momentum = 1 / abs(flight.q_over_p)
        angle_before = highland_angle(before, momentum, self._mass)
        angle_after = highland_angle(after, momentum, self._mass)
        variance = layers.fixed[layer] ** 2 * path + np.maximum(angle_after**2 - angle_before**2, 0)
        if kinks.tail_fraction:  # a hard scatter is wide in both projections
            is_hard = self._rng.random(count) < kinks.tail_fraction
            variance *= np.where(is_hard, kinks.tail_variance, kinks.core_variance)
        angles = self._kink_factor * np.sqrt(variance) * self._rng.standard_normal((2, count))

        # Two unit vectors across the flight, which are x and y for a particle along z.
        x, _, z = flight.direction
        first = np.array([z, np.zeros(count), -x]) / np.hypot(x, z)
        second = np.cross(flight.direction, first, axis=0)
        direction = flight.direction + angles[0] * first + angles[1] * second
        scattered = flight._replace(direction=direction / np.linalg.norm(direction, axis=0))
        return scattered.lose(direction[2] <= 0)

    def slow_down(self, layer: int, flight: Flight, path: Array) -> Flight:
        """Subtract the mean energy loss, in small steps. A particle that stops is lost."""
        if not self._scatterers.energy_loss[layer]:
            return flight
        mass = max(self._mass, _ELECTRON_MASS)
        # The material ahead is measured by what a minimum-ionising particle would lose in it.
        ahead = np.nan_to_num(_GEV_PER_MEV * self._scatterers.energy_loss[layer] * path)
        momentum, stopping_momentum = 1 / abs(flight.q_over_p), SLOWEST * mass
        while (is_inside := (ahead > 0) & (momentum > stopping_momentum)).any():
            energy = np.hypot(momentum, mass)
            rate = relative_loss(momentum / mass, mass)
            longest_step = _LOSS_SHARE * (energy - mass) / rate
            step = np.where(is_inside, np.minimum(ahead, longest_step), 0)
            momentum = np.sqrt((energy - step * rate) ** 2 - mass**2)
            ahead -= step
        slowed = flight._replace(q_over_p=np.sign(flight.q_over_p) / momentum)
        return slowed.lose(momentum <= stopping_momentum)
