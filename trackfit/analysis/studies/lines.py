"""Weighted straight-line fits, and two cheap weights named after the Landis' lucky models."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.hits.columns import Hits

_BINS = np.linspace(-0.5, 0.5, 51)  # of cog2, in pitches


def slope_weights(z: Array, weights: Array) -> Array:
    """What each hit adds to the fitted slope, for a unit position. The last axis is the plane."""
    lever = z - (weights @ z / weights.sum(axis=-1))[..., None]
    return weights * lever / np.vecdot(weights, lever**2)[..., None]


def cog2_and_noise(signal: Array, noise: Array) -> tuple[Array, Array]:
    """Each hit's two-strip COG, and the σ that the noise of its two strips gives it."""
    middle = signal.shape[1] // 2
    signal, rows = np.nan_to_num(signal), np.arange(len(signal))
    side = np.where(signal[:, middle + 1] > signal[:, middle - 1], 1, -1)
    seed, neighbour = signal[:, middle], signal[rows, middle + side]
    # Noise can make the neighbour negative, and must not bring the sum near zero.
    total = np.maximum(seed + neighbour, seed / 2)
    share = neighbour / total
    sigma = np.hypot((1 - share) * noise[rows, middle + side], share * noise[:, middle]) / total
    return side * share, sigma


def lucky_slopes(geometry: Geometry, hits: Hits, index: Array) -> dict[str, Array]:
    """The slopes of the tracks whose hits are `index` (tracks, planes), by the two cheap models.

    Both place a hit by η, the integral of the COG histogram. The histogram's height is then the
    factor by which η stretches an error of the COG. "lucky" takes that height as the hit's σ;
    "super-lucky" multiplies it by the noise of the COG.
    """
    assert hits.signal is not None
    assert hits.noise is not None
    cog, sigma = cog2_and_noise(hits.signal, hits.noise)
    counts, _ = np.histogram(cog, _BINS)
    height = np.interp(cog, (_BINS[1:] + _BINS[:-1]) / 2, counts + 1)
    eta = np.interp(cog, _BINS, np.append(0, counts.cumsum()) / counts.sum()) - 0.5
    u = np.empty(len(hits))
    for plane in np.unique(hits.plane):
        u[hits.plane == plane] = geometry.strip_u(plane, (hits.seed + eta)[hits.plane == plane])

    enough = np.sum(index >= 0, axis=1) >= 2
    index = index[enough]
    slopes = {}
    for name, error in (("lucky", height), ("super-lucky", height * sigma)):
        weights = slope_weights(geometry.z, (index >= 0) / error[index] ** 2)
        slopes[name] = np.full(len(enough), np.nan)
        slopes[name][enough] = np.vecdot(u[index], weights)
    return slopes
