"""The gains of a plane's strips, from two relations that are linear in the log-gains γ.

A cluster's charge Q does not depend on where the particle came. So if strip i has the share f_i of
it, log Q = common + Σ f_i·γ_i. And the share η of the right of two strips depends only on where
the other planes say that the particle passed between them: η = usual + η(1 − η)·(γ_right − γ_left).

Each hit gives one equation of each kind, divided by its error. They are solved by least squares,
with a prior that keeps a gain at 1 unless the data clearly say otherwise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import ndtri

from trackfit.common.types import Array
from trackfit.detector import Sensor
from trackfit.detector.gains import Gains
from trackfit.hits.clusters import Clusters, neighbour_cut

_FEWEST_HITS = 300  # in a plane; fewer cannot even show that odd and even strips differ
_CHIPS = (128, 32)  # strips: every common chip is a whole number of one of these
_ROUNDS = 3  # of solving the equations anew, since they are linear only for gains near 1
_SHARE_BINS, _PHASE_BINS = 8, 16  # of the seed's share of the charge, and of the place in a strip
_LARGEST_PULL = (
    2.5  # of η; a larger one counts as this, so that a delta ray is not taken for a gain
)
_EXTREME_RANK = 0.002  # the same for charges, whose pulls it keeps within 2.9
_LEAST_ETA_ERROR = 0.01  # where all clusters have one strip, η shows no spread at all
# In statistical errors: for a spread among all groups, and for one group alone, of which there are
# many more to exceed it by chance.
_SIGNIFICANCE, _LONE_SIGNIFICANCE = 4.0, 4.5
_LEAST_WEIGHT = 50  # 1/error² of a log-gain; a group that is known worse than to 14% tests nothing


class _Equations(NamedTuple):
    """One equation a hit: Σ over its strips of factor·γ = excess, with an error of 1."""

    factors: Array  # (W, hits)
    excess: Array  # (hits,)


def _groupings(strip: Array) -> Iterator[sparse.csr_array]:
    """(strips, groups) matrices from the groups' log-gains to the strips'.

    They are for odd against even strips, then for chips, and then for single strips.
    """
    yield sparse.csr_array((strip % 2 * 2 - 1.0)[:, None])
    for size in (*_CHIPS, 1):
        group = strip // size - strip[0] // size
        yield sparse.csr_array((np.ones(len(strip)), (strip - strip[0], group)))


def _mean_in_bin(values: Array, bins: Array) -> Array:
    """For each value, the mean of those in its bin."""
    return (np.bincount(bins, values) / np.bincount(bins).clip(1))[bins]


def _charge_equations(signal: Array) -> _Equations:
    """The equations from the clusters' charges, for (W, hits) signals.

    Floating strips lose charge, so each charge is compared with those of a like seed share. The
    excess has a Landau's long tail, so it is replaced by the Gaussian value of the same rank.
    """
    seed = signal[len(signal) // 2]
    charge = np.maximum(signal.sum(0), seed / 2)
    borders = np.quantile(seed / charge, np.linspace(0, 1, _SHARE_BINS + 1)[1:-1])
    bins, usual = np.searchsorted(borders, seed / charge), np.zeros(_SHARE_BINS)
    for number in np.unique(bins):
        usual[number] = np.median(charge[bins == number])
    excess = np.log(charge / usual[bins])
    ordered = np.sort(excess)

    def gaussian_of(values: Array) -> Array:
        twice_rank = ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")
        return ndtri((twice_rank / (2 * len(ordered))).clip(_EXTREME_RANK, 1 - _EXTREME_RANK))

    step = 0.02 + 0.1 * excess.std()  # small beside the spread, and never 0
    slope = (gaussian_of(ordered + step) - gaussian_of(ordered - step)).mean() / (2 * step)
    return _Equations(slope * (signal / charge).clip(0, 1), gaussian_of(excess))


def _eta_equations(signal: Array, impact: Array) -> _Equations:
    """The equations from η. A hit whose seed is not beside its `impact` gets factors of 0."""
    factors, excess = np.zeros_like(signal), np.zeros(len(impact))
    hit = np.flatnonzero(abs(impact) < 1)
    # Rounded before the seed's row is added, so that the pair always holds the seed's signal.
    left, phase = np.divmod(impact[hit], 1)
    left, bins = left.astype(int) + len(signal) // 2, (phase * _PHASE_BINS).astype(int)
    pair = signal[[left, left + 1], hit].clip(0)
    eta = pair[1] / pair.sum(0)
    residual = eta - _mean_in_bin(eta, bins)
    error = np.sqrt(_mean_in_bin(residual**2, bins) + _LEAST_ETA_ERROR**2)
    slope = _mean_in_bin(eta * (1 - eta), bins) / error
    factors[left, hit], factors[left + 1, hit], excess[hit] = -slope, slope, residual / error
    return _Equations(factors, excess.clip(-_LARGEST_PULL, _LARGEST_PULL))


def _significant_log_gains(design: sparse.csr_array, excess: Array) -> Array:
    """The groups' log-gains (AᵀA + 1/τ²)⁻¹·Aᵀy, for the design A and a prior of width τ.

    The data give τ too. It is 0 unless the groups differ significantly. A group that stands out
    alone gets a τ of its own.
    """
    normal, right_side = design.T @ design, design.T @ excess
    weight = normal.diagonal() + 1e-9
    chi2, tested = right_side**2 / weight, weight > _LEAST_WEIGHT
    prior_variance = np.maximum(chi2 - _LONE_SIGNIFICANCE**2, 0) / weight
    # Among equal groups, each χ² has the mean 1 and the variance 2.
    surplus = (chi2[tested].clip(max=_LONE_SIGNIFICANCE**2) - 1).sum()
    if surplus > _SIGNIFICANCE * np.sqrt(2 * tested.sum()) + _SIGNIFICANCE:
        surplus_per_variance = ((normal * normal).sum(1) / weight)[tested].sum()
        prior_variance += surplus / surplus_per_variance
    if not prior_variance.any():
        return np.zeros(len(weight))
    prior = sparse.diags_array(1 / (prior_variance + 1e-12))
    return np.atleast_1d(spsolve((normal + prior).tocsc(), right_side))


def _log_gains(signal: Array, column: Array, impact: Array, strip: Array) -> Array:
    """The (groupings, strips) log-gains. `column` is each signal's place among the `strip`s."""
    hits, groupings = len(impact), list(_groupings(strip))
    entries = np.tile(np.arange(2 * hits), len(column)), np.tile(column, 2).ravel()
    log_gains = np.zeros((len(groupings), len(strip)))
    for _ in range(_ROUNDS):
        corrected = signal / np.exp(log_gains.sum(0))[column]
        equations = _charge_equations(corrected), _eta_equations(corrected, impact)
        factors, excess = (np.hstack(parts) for parts in zip(*equations, strict=True))
        design = sparse.csr_array((factors.ravel(), entries), (2 * hits, len(strip)))
        design.eliminate_zeros()
        # Each grouping is fitted in turn, to what the others leave unexplained.
        for own, grouping in zip(log_gains, groupings, strict=True):
            excess += design @ own
            excess[:hits] -= excess[:hits].mean()  # the common charge is unknown
            own[:] = grouping @ _significant_log_gains(design @ grouping, excess)
            excess -= design @ own
        if not log_gains.any():
            break
    return log_gains


def _combined(given: Gains, log_gains: Array, strip: Array, sensor: Sensor) -> Gains:
    """The `given` gains times the new ones. Strips at either end that have 1 are not listed."""
    odd_even = np.tanh(np.arctanh(given.odd_even) - log_gains[0, 0])  # the first strip is even
    found = Gains(odd_even=round(float(odd_even.clip(-0.9, 0.9)), 4))
    gains = given.replace(odd_even=0).of(sensor.strips)
    gains[strip] *= np.exp(log_gains[1:].sum(0))
    gains = gains.round(3).clip(0.01, 100)
    unequal = np.flatnonzero(gains != 1)
    if not len(unequal):
        return found
    return found.replace(first=int(unequal[0]), strips=gains[unequal[0] : unequal[-1] + 1].tolist())


def fit_gains(
    clusters: Clusters, seed: Array, impact: Array, sensor: Sensor, given: Gains | None
) -> Gains | None:
    """A plane's gains, from hits that were read with the `given` ones and have these seeds.

    `impact` is the other planes' prediction in pitches from the seed, or NaN.
    """
    half, complete = len(clusters.signal) // 2, ~clusters.have_gaps()
    if complete.sum() < _FEWEST_HITS:
        return given
    from_seed = np.arange(-half, half + 1)[:, None]
    above_noise = clusters.signal > neighbour_cut(sensor) * clusters.noise
    signal = np.where((abs(from_seed) <= 1) | above_noise, clusters.signal, 0)[:, complete]

    chip = _CHIPS[0]  # only the chips that the beam reaches are fitted
    first, end = int(seed.min()) // chip * chip, (int(seed.max()) // chip + 1) * chip
    strip = np.arange(first, min(end, sensor.strips))
    column = (seed[complete] + from_seed - first).clip(0, len(strip) - 1)
    log_gains = _log_gains(signal.astype(float), column, impact[complete], strip)
    if not log_gains.any():
        return given
    return _combined(given or Gains(), log_gains, strip, sensor)
