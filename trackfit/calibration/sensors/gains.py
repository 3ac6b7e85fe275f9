"""The gains of a plane's strips, from two relations that are linear in the log-gains γ.

A cluster's charge Q does not depend on where the particle came. So if strip i has the share f_i of
it, log Q = common + Σ f_i·γ_i. And the share η of the right of two strips depends only on where
the other planes say that the particle passed between them: η = usual + η(1 − η)·(γ_right − γ_left).
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import ndtri

from trackfit.common.types import Array
from trackfit.detector import Sensor
from trackfit.detector.gains import Gains
from trackfit.hits.clusters import Clusters, neighbour_cut

_FEWEST_HITS = 300
_CHIPS = (128, 32)  # strips: every common chip is a whole number of one of these
_SIGNIFICANCE = 4.0
_OUTLIER = 2.5  # errors: a delta ray must not pass for a gain
_ROUNDS = 3
_PHASES = 16  # bins within a strip


def _groupings(strip: Array) -> Iterator[sparse.csr_array]:
    """(strips, groups) designs: odd against even strips, then chips, then single strips."""
    yield sparse.csr_array((strip % 2 * 2 - 1.0)[:, None])
    for size in (*_CHIPS, 1):
        group = strip // size - strip[0] // size
        yield sparse.csr_array((np.ones(len(strip)), (strip - strip[0], group)))


def _by_bin(values: Array, bins: Array) -> Array:
    """For each value, the mean of those in its bin."""
    return (np.bincount(bins, values) / np.bincount(bins).clip(1))[bins]


def _charge_equations(signal: Array) -> tuple[Array, Array]:
    """Each hit's (W, hits) factors on the log-gains, and what they add up to, in its own errors.

    Ranks tame the Landau tail. Floating strips lose charge, so the usual one follows the share.
    """
    seed = signal[len(signal) // 2]
    charge = np.maximum(signal.sum(0), seed / 2)
    bins = np.searchsorted(np.quantile(seed / charge, np.linspace(0, 1, 9)[1:-1]), seed / charge)
    usual = np.array([np.median(charge[bins == b]) if b in bins else 0 for b in range(8)])
    excess = np.log(charge / usual[bins])
    order, step = np.sort(excess), 0.02 + 0.1 * excess.std()

    def score(values: Array) -> Array:
        rank = order.searchsorted(values, "left") + order.searchsorted(values, "right")
        return ndtri((rank / (2 * len(order))).clip(0.002, 0.998))

    slope = (score(order + step) - score(order - step)).mean() / (2 * step)
    return slope * (signal / charge).clip(0, 1), score(excess)


def _eta_equations(signal: Array, impact: Array) -> tuple[Array, Array]:
    """The same from η. A hit whose seed is not beside its `impact` gets factors of 0."""
    factors, excess = np.zeros_like(signal), np.zeros(len(impact))
    hit = np.flatnonzero(abs(impact) < 1)
    # Rounded before the seed's row is added, so that the pair always holds the seed's signal.
    left, phase = np.divmod(impact[hit], 1)
    left, bins = left.astype(int) + len(signal) // 2, (phase * _PHASES).astype(int)
    pair = signal[[left, left + 1], hit].clip(0)
    eta = pair[1] / pair.sum(0)
    miss = eta - _by_bin(eta, bins)
    error = np.sqrt(_by_bin(miss**2, bins) + 1e-4)
    slope = _by_bin(eta * (1 - eta), bins) / error
    factors[left, hit], factors[left + 1, hit], excess[hit] = -slope, slope, miss / error
    return factors, excess.clip(-_OUTLIER, _OUTLIER)


def _shrunk(design: sparse.csr_array, excess: Array) -> Array:
    """The posterior mean (AᵀA + 1/τ²)⁻¹·Aᵀy of effects whose spread τ the data also give.

    τ is 0 unless the groups differ beyond doubt. One that stands out alone gets a τ of its own.
    """
    normal, pull = design.T @ design, design.T @ excess
    weight = normal.diagonal() + 1e-9
    chi2, seen = pull**2 / weight, weight > 50
    alone = (_SIGNIFICANCE + 0.5) ** 2
    surplus = (chi2[seen].clip(max=alone) - 1).sum()
    spread = np.maximum(chi2 - alone, 0) / weight
    if surplus > _SIGNIFICANCE * np.sqrt(2 * seen.sum()) + _SIGNIFICANCE:
        spread += surplus / ((normal * normal).sum(1) / weight)[seen].sum()
    if not spread.any():
        return spread
    prior = sparse.diags_array(1 / (spread + 1e-12))
    return np.atleast_1d(spsolve((normal + prior).tocsc(), pull))


def fit_gains(
    clusters: Clusters, seed: Array, impact: Array, sensor: Sensor, given: Gains | None
) -> Gains | None:
    """A plane's gains, from hits that were read with the `given` ones and have these seeds.

    `impact` is the other planes' prediction in pitches from the seed, or NaN.
    """
    half, whole = len(clusters.signal) // 2, ~clusters.have_gaps()
    if whole.sum() < _FEWEST_HITS:
        return given
    steps = np.arange(-half, half + 1)[:, None]
    lit = (abs(steps) <= 1) | (clusters.signal > neighbour_cut(sensor) * clusters.noise)
    signal = np.where(lit, clusters.signal, 0)[:, whole].astype(float)
    first = int(seed.min()) // _CHIPS[0] * _CHIPS[0]
    strip = np.arange(first, min((seed.max() // _CHIPS[0] + 1) * _CHIPS[0], sensor.strips))
    column = (seed[whole] + steps - first).clip(0, len(strip) - 1)
    columns = np.tile(column, 2).ravel()
    rows = np.tile(np.arange(2 * whole.sum()), len(column))
    groupings = list(_groupings(strip))
    effects = np.zeros((len(groupings), len(strip)))  # log-gains
    for _ in range(_ROUNDS):
        corrected = signal / np.exp(effects.sum(0))[column]
        equations = _charge_equations(corrected), _eta_equations(corrected, impact[whole])
        factors, excess = (np.hstack(parts) for parts in zip(*equations, strict=True))
        design = sparse.csr_array((factors.ravel(), (rows, columns)), (len(excess), len(strip)))
        design.eliminate_zeros()
        of_charge = excess[: whole.sum()]
        for effect, grouping in zip(effects, groupings, strict=True):
            excess += design @ effect
            of_charge -= of_charge.mean()
            effect[:] = grouping @ _shrunk(design @ grouping, excess)
            excess -= design @ effect
        if not effects.any():
            return given
    gains = (given or Gains()).replace(odd_even=0).of(sensor.strips)
    gains[strip] *= np.exp(effects[1:].sum(0))
    gains = gains.round(3).clip(0.01, 100)
    odd_even = np.tanh(np.arctanh(given.odd_even if given else 0) - effects[0, 0])
    found = Gains(odd_even=round(float(odd_even.clip(-0.9, 0.9)), 4))
    if len(unequal := np.flatnonzero(gains != 1)):
        listed = gains[unequal[0] : unequal[-1] + 1].tolist()
        return found.replace(first=int(unequal[0]), strips=listed)
    return found
