"""Look-up tables for the physical likelihoods. Lengths are in pitches."""

import math
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from pdfs import ALGORITHMS, Algorithm, Sharing
from trackfit._kernels.simd import LANES
from trackfit.common.types import Array
from trackfit.detector.noise import NoiseShape
from trackfit.hits.positions import seed_centred

Length = TypeVar("Length", float, Array)

# The numbers of nodes in a pitch that a likelihood's table may have. Each is whole, so that the
# next strip's shares are the same table, shifted.
_DENSITIES = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 38, 48, 60, 76, 100, 150])
MAX_PATH = 24.0  # a longer path is treated as this long
PATH_STEP = (
    0.06  # of asinh(path) between two tables: 0.06 pitch for a short path, 6% for a long one
)
_PATHS_AT_ONCE = 4  # tables are made in such groups, so that similar batches can share them
_LEAST_SHARE = 1e-6  # smaller ones are rounding errors, whose squares would be slow subnormals
NOISE_RANGE, NOISE_STEPS = 32.0, 32  # a noise table's reach in RMS, and its entries in one RMS
_PULLS = np.arange(-NOISE_RANGE, NOISE_RANGE, 1 / NOISE_STEPS) + 0.5 / NOISE_STEPS
# The height of an exponential tail under a noise, so that no signal is impossible. A stated shape
# gets more, as it may end abruptly.
_GAUSSIAN_TAIL, _SHAPED_TAIL = 1e-4, 1e-3
_DRAWS = 256  # of the noise, for a COG; the tests hold its likelihood's σ to 7%
# The prior of a saturated hit's charge, in units of its median: the peak, and each side's width.
LANDAU_PEAK, LANDAU_RISE, LANDAU_FALL = 0.92, 0.06, 0.14


class Shares(NamedTuple):
    """A strip's share of the charge, by its distance from the impact. All arrays are float32.

    Each row of `values` is for one path, and has a stretch for each density of nodes. `densities`
    and `zeros` are indexed by the highest density that is allowed.
    """

    values: Array  # (paths, entries)
    densities: Array  # the density to use
    zeros: Array  # the entry for the distance 0 in its stretch
    windows: Array  # by path: how far the impact can be from the seed


def cluster_extent(path: Length, diffusion: float) -> Length:
    """How far from the seed a strip can be, and still collect a noticeable share of the charge."""
    return 1 + abs(path) / 2 + 2 * diffusion


def share_tables(sharing: Sharing, reach: int, longest_path: float) -> Shares:
    """The tables for strips within `reach` of the seed, and for paths up to this length."""
    last = round(math.asinh(longest_path) / PATH_STEP + 0.01)  # the kernel may round upwards
    return _share_tables(sharing, reach, (last // _PATHS_AT_ONCE + 1) * _PATHS_AT_ONCE)


@lru_cache(maxsize=16)
def _share_tables(sharing: Sharing, reach: int, count: int) -> Shares:
    paths = np.sinh(np.arange(count) * PATH_STEP)
    windows = np.minimum(1.0 + paths / 2 + 1.5 * sharing.diffusion, LANES / 2 - 1)
    # Each stretch reaches from the window's edge to the last strip, and a vector of nodes further.
    ends = (reach + int(windows[-1]) + 2) * _DENSITIES + LANES
    distance = np.concatenate(
        [np.arange(-end, end + 1) / density for density, end in zip(_DENSITIES, ends, strict=True)]
    )
    values = np.array([sharing.share(distance, path) for path in paths], np.float32)
    values[abs(values) < _LEAST_SHARE] = 0
    zeros = np.cumsum(2 * ends + 1) - ends - 1
    allowed = np.arange(_DENSITIES[-1] + 1).clip(1)
    stretch = _DENSITIES.searchsorted(allowed, "right") - 1
    return Shares(
        values, *(x.astype(np.float32) for x in (_DENSITIES[stretch], zeros[stretch], windows))
    )


def charge_prior(charge: Array) -> Array:
    """p(Q) ∝ 1/(1 + |Q − peak|/width)², with Q in medians: a Landau's peak and its tail 1/Q²."""
    past = charge - LANDAU_PEAK
    return (1 + np.maximum(past / LANDAU_FALL, -past / LANDAU_RISE)) ** -2


@lru_cache(maxsize=16)
def branch_table(algorithm: str | Algorithm) -> Array:
    """A COG as a (branches, 2, forms, strips) array. `strips` has no branch.

    A branch's forms are its numerator, denominator and conditions, padded with rows of zeros. The
    first of its two sets has the conditions that select it. The second adds that the seed is higher
    than its neighbours, which confines the likelihood.
    """
    if algorithm == "strips":
        return np.zeros((0, 2, 2, 5), np.float32)
    centred, sets = seed_centred(algorithm), []
    left, seed, right = np.eye(centred.strips)[centred.strips // 2 - 1 :][:3]
    for branch in centred.branches:
        selecting = [*np.array([branch.numerator, branch.denominator, *branch.conditions])]
        tested = {tuple(sign * condition) for condition in selecting[2:] for sign in (1, -1)}
        seed_is_highest = [c for c in (seed - left, seed - right) if tuple(c) not in tested]
        sets.append((selecting, selecting + seed_is_highest))
    table = np.zeros((len(sets), 2, max(len(both[1]) for both in sets), centred.strips), np.float32)
    for rows, (selecting, complete) in zip(table, sets, strict=True):
        rows[0, : len(selecting)], rows[1, : len(complete)] = selecting, complete
    return table


def _noise_density(shape: NoiseShape | None) -> Array:
    """The density of a noise of RMS 1 at `_PULLS`. A shape's edges are softened by 0.2 RMS."""
    tail = np.exp(-abs(_PULLS))
    if shape is None:
        return np.exp(-0.5 * _PULLS**2) / np.sqrt(2 * np.pi) + _GAUSSIAN_TAIL * tail
    blur = np.exp(-0.5 * np.linspace(-5, 5, 2 * NOISE_STEPS + 1) ** 2)
    density = shape.scaled().pdf(_PULLS).clip(0, NOISE_STEPS)  # a pole has at most all the mass
    return np.convolve(density, blur / blur.sum(), "same") + _SHAPED_TAIL * tail


@lru_cache(maxsize=16)
def noise_table(shape: NoiseShape | None) -> Array:
    """The logarithms of a noise's density, its CDF and 1 − CDF at `_PULLS`, one after another."""
    mass = _noise_density(shape) / NOISE_STEPS
    below, above = mass.cumsum() - mass / 2, mass[::-1].cumsum()[::-1] - mass / 2
    return np.log([mass, below, above]).ravel().astype(np.float32)


@lru_cache(maxsize=16)
def noise_draws(algorithm: str | Algorithm, shape: NoiseShape | None) -> Array:
    """(draws, strips) of noises from a Sobol sequence. There are none if a closed form holds."""
    if algorithm == "strips" or (shape is None and _is_built_in(seed_centred(algorithm))):
        return np.empty((0, 5), np.float32)
    from scipy.stats import qmc

    levels = qmc.Sobol(seed_centred(algorithm).strips, scramble=False).random(_DRAWS) + 0.5 / _DRAWS
    mass = _noise_density(shape)
    return np.interp(levels, (mass.cumsum() - mass / 2) / mass.sum(), _PULLS).astype(np.float32)


def _is_built_in(algorithm: Algorithm) -> bool:
    return any(set(algorithm.branches) == set(known.branches) for known in ALGORITHMS.values())
