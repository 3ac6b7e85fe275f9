"""Measures of a sample of errors that fits in memory. Non-finite values are left out."""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple, SupportsFloat

import numpy as np

from .types import Array

ONE_SIGMA = math.erf(math.sqrt(0.5))  # 68.27%, so that a Gaussian's width is its σ
PEAK_SHARE = 0.1  # of the values, from which the height of their peak is read

Measure = Literal["rms", "width68", "peak_height"]


class Gain(NamedTuple):
    """How many times better than a baseline, and the statistical error of that."""

    value: float
    error: float


def ratio(numerator: SupportsFloat, denominator: SupportsFloat) -> float:
    """A quotient that is NaN, without a warning, where it is undefined."""
    return float(numerator) / float(denominator) if denominator else math.nan


def finite(values: Array) -> Array:
    """The finite values, as one row of floats."""
    values = np.asarray(values, dtype=float)
    return values[np.isfinite(values)]


def finite_mean(values: Array) -> Array:
    """The mean of the finite values along the last axis; NaN where there are none."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=-1, dtype=float) / known.sum(axis=-1)


def quadrature_difference(total: float, part: float) -> float:
    """√(total² − part²), or NaN if the part is not the smaller."""
    return math.sqrt(total * total - part * part) if total > part else math.nan


def rms(errors: Array) -> float:
    """The root mean square about zero, which includes any bias."""
    errors = finite(errors)
    return math.sqrt(ratio(np.square(errors).sum(), len(errors)))


def _quantile(values: Array, share: float) -> float:
    """`np.quantile` of finite values. A partition at one place alone is several times faster."""
    place = share * (len(values) - 1)
    below = int(place)
    parted = np.partition(values, below)
    if below + 1 == len(values):
        return float(parted[below])
    lower, upper = parted[below], parted[below + 1 :].min()
    return float(lower + (place - below) * (upper - lower))


def width(errors: Array, share: float = ONE_SIGMA) -> float:
    """The half-width of the interval about the median that holds `share` of the errors."""
    errors = finite(errors)
    if not len(errors):
        return math.nan
    return _quantile(np.abs(errors - _quantile(errors, 0.5)), share)


def peak_height(errors: Array, share: float = PEAK_SHARE) -> float:
    """The mean probability density of the `share` of the errors that lie nearest the median."""
    return ratio(share / 2, width(errors, share))


def coverage(errors: Array, sigmas: Array) -> float:
    """The share of errors within their own stated σ. Honest Gaussian errors give 0.683."""
    known = np.isfinite(errors) & np.isfinite(sigmas)
    return ratio(np.count_nonzero(known & (np.abs(errors) <= sigmas)), np.count_nonzero(known))


def gain(
    baseline: Array, errors: Array, measure: Measure = "rms", *, share: float | None = None
) -> Gain:
    """How many times better `errors` are than the `baseline` errors of the same tracks.

    Only tracks that are finite in both count. The error comes from each track's influence on the
    ratio (the delta method), so it allows for the correlation between the two. `share` replaces
    the 68% of the width, or the 10% of the peak height.
    """
    both = np.isfinite(baseline) & np.isfinite(errors)
    pair = [np.asarray(values, dtype=float)[both] for values in (baseline, errors)]
    if measure == "rms":
        value = ratio(*map(rms, pair))
    else:
        share = share or (PEAK_SHARE if measure == "peak_height" else ONE_SIGMA)
        value = ratio(*(width(values, share) for values in pair))
    if not 0 < value < math.inf:
        return Gain(math.nan, math.nan)
    if len(pair[0]) < 2:
        return Gain(value, math.nan)
    first, second = (
        _rms_influence(values) if measure == "rms" else _width_influence(values, share or 0.0)
        for values in pair
    )
    return Gain(value, value * float(np.std(first - second, ddof=1)) / math.sqrt(len(first)))


def gain_over_best(baselines: Iterable[Array], errors: Array, measure: Measure = "rms") -> Gain:
    """The gain over whichever of the baselines is hardest to beat."""
    gains = [gain(baseline, errors, measure) for baseline in baselines]
    return min((g for g in gains if math.isfinite(g.value)), default=Gain(math.nan, math.nan))


def _rms_influence(errors: Array) -> Array:
    """n times the change in log(RMS) that each value causes, up to a constant."""
    squares = np.square(errors)
    return squares / (2 * squares.mean())


def _width_influence(errors: Array, share: float) -> Array:
    """n times the change in log(width) that each value causes, up to a constant."""
    offsets = errors - _quantile(errors, 0.5)
    distances = np.abs(offsets)
    # The density at the interval's ends is read from a band that narrows as the sample grows.
    band = min(len(errors) ** (-1 / 3), share, 1 - share)
    shares = band, share - band, share, share + band
    centre, inner, edge, outer = (_quantile(distances, each) for each in shares)
    slope = (outer - inner) / (2 * band)
    # Where one end is denser than the other, a shift of the median changes the width too.
    skew = np.sign(offsets[(distances >= inner) & (distances <= outer)]).mean()
    return -(slope * (distances <= edge) + skew * np.sign(offsets) * centre / band) / edge
