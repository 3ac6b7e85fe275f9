"""Energy left in silicon by a fast particle and its delta rays. Energies in keV, lengths in mm.

The energy lost in a thin layer follows Landau's distribution. In its standard variable λ, the loss
is (the peak) + ξ·(λ − the λ of the peak), and the width ξ grows with the path. The far tail comes
from single hard collisions. Their electrons, the delta rays, carry the energy sideways. See the
Particle Data Group's review "Passage of particles through matter".
"""

from dataclasses import dataclass

import numpy as np

from trackfit.common.types import Array

_XI_PER_MM = 17.83  # Landau's width parameter: (K/2)·(Z/A)·density, for a speed near c
_PLASMA_ENERGY = 0.03105  # of silicon
_ELECTRON_MASS = 511.0
_LANDAU_MODE = -0.22278  # the λ at which Landau's density peaks
# Atomic binding widens the spectrum by a Gaussian, of 5.7 keV in 0.3 mm.
_BINDING_VARIANCE_PER_MM = 5.7**2 / 0.3

_DELTA_STEPS = 12  # in a delta ray's random walk; at 100 keV, each is a fraction of a strip
_MAX_DELTA_ENERGY = 1000.0  # a faster electron leaves a sensor with little more deposited
# An electron forgets its direction within about this share of its remaining range.
_TRANSPORT_LENGTH = 0.4


@dataclass(frozen=True)
class Deposits:
    """Small clouds of ionisation, along the trails of particles or of their delta rays.

    Positions count from the point at which the particle crosses half the sensor's depth. All arrays
    except `owner` broadcast to (clouds of a trail, trails).
    """

    owner: Array  # (trails,): the index of the particle that caused the trail
    across: Array  # the position across the strips
    height: Array  # the position along the normal; the strips lie at +thickness/2
    length: Array  # of the cloud's piece of the trail, across the strips
    energy: Array


def _landau_peak(path: Array | float) -> Array:
    """The most probable loss on this path in Landau's theory, for a very fast particle."""
    xi = _XI_PER_MM * path
    return xi * (np.log(2 * _ELECTRON_MASS * xi / _PLASMA_ENERGY**2) + 0.2)


def most_probable_loss(path: float) -> float:
    """The most probable loss on this path. Atomic binding puts it a little above Landau's."""
    xi = _XI_PER_MM * path
    blur = np.sqrt(_BINDING_VARIANCE_PER_MM * path) / xi  # the Gaussian's RMS, in units of λ
    # The density of λ plus the Gaussian, from the product of their characteristic functions.
    # The integrand has died out at the last t, and the peak lies among the candidates.
    t = np.linspace(1e-9, 8 / (1 + blur), 400)
    candidates = np.linspace(_LANDAU_MODE, 2 + np.log1p(blur), 400)
    waves = np.cos(t * (np.log(t) + candidates[:, None]))
    density = waves @ np.exp(-np.pi / 2 * t - (blur * t) ** 2 / 2)
    return float(_landau_peak(path) + xi * (candidates[density.argmax()] - _LANDAU_MODE))


def draw_landau(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Draw Landau's λ, by the Chambers–Mallows–Stuck method for stable distributions."""
    # Single precision is several times faster; the clips keep it off the poles.
    angle = np.float32(np.pi) * rng.random(shape, np.float32).clip(1e-6, 1 - 1e-6)
    weight = rng.standard_exponential(shape, np.float32).clip(1e-12)
    ratio = angle / np.sin(angle)
    return np.log(ratio / weight) - ratio * np.cos(angle)


def ionise(
    rng: np.random.Generator,
    slope: Array,
    slope_along: Array,
    *,
    thickness: float,
    slices: int,
    delta_rays: float,
) -> tuple[Deposits, Deposits]:
    """The deposits along each particle's path, and those along its delta rays.

    Each slice of the path loses a Landau-distributed energy, so their sum does too. The far tail
    of that spectrum comes from single collisions: those hard enough to occur `delta_rays` times a
    crossing give their energy to an electron, which carries it away.

    Args:
        rng: The source of random numbers.
        slope, slope_along: Each particle's slope to the normal, across and along the strips.
        thickness: That of the sensor.
        slices: How many pieces a path is cut into.
        delta_rays: Their mean number for a particle at normal incidence.
    """
    direction = np.stack([slope, slope_along, np.ones(len(slope))])
    path_per_depth = np.linalg.norm(direction, axis=0)
    path = (path_per_depth * thickness / slices).astype(np.float32)
    shape = (slices, len(slope))
    excess = _XI_PER_MM * path * (draw_landau(rng, shape) - _LANDAU_MODE)
    binding = np.sqrt(_BINDING_VARIANCE_PER_MM * path) * rng.standard_normal(shape, np.float32)

    # On average, a crossing has ξ/E collisions that transfer more than the energy E.
    cut = _XI_PER_MM * thickness / delta_rays if delta_rays else np.inf
    parent_slice, parent = np.divmod(np.flatnonzero(excess > cut), len(slope))
    delta_energy = excess[parent_slice, parent]
    excess[parent_slice, parent] = 0.0
    energy = _landau_peak(path) + np.minimum(excess, _MAX_DELTA_ENERGY) + binding

    height = thickness * ((np.arange(slices) + 0.5) / slices - 0.5)
    primary = Deposits(
        owner=np.arange(len(slope)),
        across=np.outer(height, slope),
        height=height[:, None],
        length=slope * thickness / slices,
        energy=np.maximum(energy, 0.0),
    )
    start = direction[:, parent] * height[parent_slice]
    heading = _emission_direction(rng, direction[:, parent] / path_per_depth[parent], delta_energy)
    return primary, _walk_delta_rays(rng, parent, start, heading, delta_energy, thickness)


def electron_range(energy: Array) -> Array:
    """The path length after which an electron stops: a power law through 0.078 mm at 100 keV."""
    return 0.078 * (energy / 100) ** 1.6


def _emission_direction(rng: np.random.Generator, forward: Array, energy: Array) -> Array:
    """(3, N): the directions of delta rays, by the kinematics. Slow ones leave at right angles."""
    return _deflect(rng, forward, np.sqrt(energy / (energy + 2 * _ELECTRON_MASS)))


def _deflect(rng: np.random.Generator, direction: Array, cosine: Array) -> Array:
    """Turn unit vectors by the angle of that cosine, towards a random side."""
    side = rng.standard_normal(direction.shape)
    side -= direction * np.sum(side * direction, axis=0)
    side /= np.linalg.norm(side, axis=0)
    return cosine * direction + np.sqrt(1 - cosine**2) * side


def _walk_delta_rays(
    rng: np.random.Generator,
    parent: Array,
    point: Array,
    heading: Array,
    energy: Array,
    thickness: float,
) -> Deposits:
    """The deposits of electrons that start at these (3, N) points with these headings.

    Each walks at random, in steps of equal energy loss, until it stops or leaves the sensor.
    """
    energy = np.minimum(energy, _MAX_DELTA_ENERGY)
    loss = energy / _DELTA_STEPS
    steps = []
    escaped = np.zeros(len(parent), bool)
    for steps_left in range(_DELTA_STEPS, 0, -1):
        remaining = electron_range(steps_left * loss)
        length = remaining - electron_range((steps_left - 1) * loss)
        middle, point = point + heading * length / 2, point + heading * length
        inside = ~escaped & (np.abs(middle[2]) < thickness / 2)
        cloud = np.stack([middle[0], middle[2], heading[0] * length, loss])  # as in `Deposits`
        steps.append(np.where(inside, cloud, 0.0))
        escaped |= np.abs(point[2]) > thickness / 2
        mean_cosine = np.exp(-length / (_TRANSPORT_LENGTH * remaining))
        heading = _deflect(rng, heading, mean_cosine)
    return Deposits(parent, *np.stack(steps, axis=1))
