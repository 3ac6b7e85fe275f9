"""The mean energy that a particle loses by ionisation, from Bethe's formula.

A layer's `energy_loss` is that of a minimum-ionising particle. The formula only says how many
times more a slower or a faster one loses. That ratio hardly depends on the material, so the
constants are those of silicon (Particle Data Group, "Passage of particles through matter").
"""

import math

import numpy as np

from trackfit._kernels.jit import inline, subroutine
from trackfit.common.types import Array

_ELECTRON_MASS = 0.51099895e-3  # GeV/c²
_EXCITATION = 173e-9  # GeV: the mean excitation energy I
# Sternheimer's constants of the density effect: C, a, x1 and k.
_DENSITY_OFFSET, _DENSITY_FACTOR, _DENSITY_END, _DENSITY_POWER = 4.4355, 0.14921, 2.8716, 3.2546
_AT_MINIMUM = 10.87  # the value of the formula's bracket over β² at βγ = 3.3
# Below this βγ the formula fails. A proton then has only about 1 MeV left, and counts as stopped.
SLOWEST = 0.05
_FASTEST = 1e5  # βγ; nothing changes much beyond, and a straight track has an infinite one
_SHARE_PER_STEP = 0.05  # of its kinetic energy, that a particle may lose in one step


def relative_loss(beta_gamma: Array, mass: float) -> Array:
    """The loss per length at this βγ, over that at minimum ionisation. `mass` is in GeV/c²."""
    beta_gamma = np.minimum(np.maximum(beta_gamma, SLOWEST), _FASTEST)
    gamma = np.sqrt(1 + beta_gamma**2)
    beta_squared = (beta_gamma / gamma) ** 2
    ratio = _ELECTRON_MASS / max(mass, _ELECTRON_MASS)
    transfer_at_rest = 2 * _ELECTRON_MASS * beta_gamma**2
    largest_transfer = transfer_at_rest / (1 + 2 * gamma * ratio + ratio**2)

    # The fit to the density effect holds from βγ = 1.6, and is close to 0 there.
    x = np.maximum(np.log10(beta_gamma), 0.2)
    approach = _DENSITY_FACTOR * np.maximum(_DENSITY_END - x, 0.0) ** _DENSITY_POWER
    density_effect = 2 * math.log(10) * x - _DENSITY_OFFSET + approach

    logarithm = np.log(transfer_at_rest * largest_transfer / _EXCITATION**2)
    bracket = logarithm / 2 - beta_squared - density_effect / 2
    return bracket / beta_squared / _AT_MINIMUM


_relative_loss = inline(relative_loss)


@inline
def _loss_at(energy: float, mass: float) -> float:
    momentum = math.sqrt(max(energy * energy - mass * mass, 0.0))
    return _relative_loss(momentum / max(mass, _ELECTRON_MASS), mass)  # type: ignore[arg-type, return-value]


@subroutine
def slow_down(momentum: float, mass: float, loss: float) -> tuple[float, float]:
    """The momentum behind a layer and its derivative in the momentum before, or (0, 0) if it stops.

    `loss` is the layer's loss in GeV at minimum ionisation, along this particle's path.
    """
    first_energy = energy = math.hypot(momentum, mass)
    first_rate = rate = _loss_at(energy, mass)
    least_energy = max(mass, _ELECTRON_MASS) * math.hypot(1, SLOWEST)
    while loss > 0 and energy > least_energy:
        step = min(loss, _SHARE_PER_STEP * (energy - mass) / rate)
        energy -= step * _loss_at(energy - step * rate / 2, mass)
        rate = _loss_at(energy, mass)
        loss -= step
    if energy <= least_energy:
        return 0.0, 0.0
    # The layer shortens every particle's range by the same length. So a small difference in energy
    # grows as the rate of loss does. The other two factors convert between energy and momentum.
    after = math.sqrt(energy * energy - mass * mass)
    return after, rate / first_rate * (momentum / first_energy) * (energy / after)
