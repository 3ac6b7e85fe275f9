"""Two kinds of Gaussian hit: the smallest model in which unweighted least squares loses."""

from collections.abc import Callable

import numpy as np

from trackfit.common.statistics import Gain, gain
from trackfit.common.types import Array

from .lines import slope_weights
from .result import Point, Study, stack

PLANES = tuple(range(2, 14))
TRACKS = 1_000_000
MAX_TRACKS = 10_000_000
POOR, GOOD = 0.18, 0.018  # the σ of the two kinds of hit, in pitches
POOR_SHARE = 0.8
# The peak is read from this share of the tracks. It is sharp, so more would flatten it.
_PEAK_SHARE = 0.02
_BATCH = 8192  # tracks, whose hits stay in the cache


def toy_study(tracks: int, seed: int, advance: Callable[[int], None]) -> Study:
    """The simulated and the exact gains of the weighted fit, against the number of planes."""
    points: list[Point] = []
    for planes in PLANES:
        plain, weighted = slope_errors(np.random.default_rng([seed, planes]), planes, tracks)
        peak, rms = (Gain(value, 0.0) for value in exact_gains(planes))
        found = gain(plain, weighted, "peak_height", share=_PEAK_SHARE)
        points.append(
            {
                "peak_height": {"simulated": found, "exact": peak},
                "rms": {"simulated": gain(plain, weighted, "rms"), "exact": rms},
            }
        )
        advance(1)
    title = (
        f"Slope from weighted against plain least squares. Gaussian hits have σ = {POOR} with "
        f"probability {POOR_SHARE}, else {GOOD}; {tracks:,} tracks a point."
    )
    return Study(title, "planes", np.array(PLANES), *stack(points))


def slope_errors(rng: np.random.Generator, planes: int, tracks: int) -> Array:
    """(2, tracks): the errors of the plain fit, and of the weighted fit of the same hits."""
    z = np.linspace(0, 1, planes)
    unweighted = slope_weights(z, np.ones(planes))
    errors = np.empty((2, tracks))
    for start in range(0, tracks, _BATCH):
        shape = (min(_BATCH, tracks - start), planes)
        sigma = np.where(rng.random(shape) < POOR_SHARE, POOR, GOOD)
        hits = sigma * rng.standard_normal(shape)
        weighted = np.vecdot(hits, slope_weights(z, sigma**-2))
        errors[:, start : start + _BATCH] = hits @ unweighted, weighted
    return errors


def exact_gains(planes: int) -> tuple[float, float]:
    """The gains in peak height and in RMS, summed over every pattern of good and poor hits.

    For one pattern, each fit's slope is Gaussian with a known variance.
    """
    z = np.linspace(0, 1, planes)
    # The bits of the numbers below 2**planes list every pattern.
    poor = (np.arange(2**planes)[:, None] >> np.arange(planes)) & 1
    probability = np.where(poor, POOR_SHARE, 1 - POOR_SHARE).prod(axis=1)
    variance = np.where(poor, POOR, GOOD) ** 2
    plain, weighted = (
        np.vecdot(variance, slope_weights(z, weights) ** 2)
        for weights in (np.ones(planes), 1 / variance)
    )
    # A Gaussian's peak is proportional to 1/σ.
    peak = probability @ weighted**-0.5 / (probability @ plain**-0.5)
    return float(peak), float(np.sqrt(probability @ plain / (probability @ weighted)))
