"""The simple position estimates that least squares uses, in pitches from the seed's centre."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pdfs._algorithms import Algorithm, Branch, find_algorithm
from trackfit._kernels.jit import inline, kernel
from trackfit._kernels.simd import LANES, Lanes, Vector, lanes, maximum, minimum, where
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Sensor
from trackfit.detector.algorithms import ETA_KNOTS

from .clusters import UNKNOWN, Clusters, neighbour_cut

_ETA_LOW, _ETA_HIGH = -0.25, 0.5  # the range of η; noise can make it negative
_WHOLE_CLUSTER = ("cluster", "squared", "headtail", "capped")  # one kernel gives them all
# In seed signals. These keep two divisors positive: a fully crossed strip, and the sum of a pair.
_LEAST_FULL_STRIP, _LEAST_PAIR = 0.01, 1e-3


@lru_cache(maxsize=64)
def seed_centred(algorithm: str | Algorithm) -> Algorithm:
    """The checked table in a standard scale, over five or more strips about the seed.

    If the table has an even number of strips, the seed is that one of the middle two which has no
    weight in any numerator.
    """
    try:
        table = find_algorithm(algorithm)
    except ValueError as error:
        raise InputError(str(error)) from None
    seeds = {(table.strips - 1) // 2, table.strips // 2}
    if len(seeds) > 1:
        seeds = {j for j in seeds if not any(branch.numerator[j] for branch in table.branches)}
    if len(seeds) != 1:
        raise InputError(f"{table.name}: give it an odd number of strips, the seed in the middle")
    before, after = min(seeds), table.strips - 1 - min(seeds)
    margins = max(2, before, after) - np.array([before, after])
    branches = []
    for branch in table.branches:
        unit = max(branch.denominator, key=abs)
        top, bottom = (np.pad(f, margins) / unit for f in (branch.numerator, branch.denominator))
        tests = [np.pad(test, margins) / max(map(abs, test)) for test in branch.conditions]
        branches.append(Branch(top, bottom, tests))
    return Algorithm(table.name, branches)


def widened(clusters: Clusters, width: int) -> Clusters:
    """The clusters, with unknown strips added where their window is narrower than `width`."""
    if (margin := (width - len(clusters.signal)) // 2) <= 0:
        return clusters
    sides = (margin, margin), (0, 0)
    return replace(
        clusters,
        signal=np.pad(clusters.signal, sides),
        noise=np.pad(clusters.noise, sides, "edge"),
        state=np.pad(clusters.state, sides, constant_values=UNKNOWN),
    )


def cog_position(signal: Array, algorithm: Algorithm) -> Array:
    """x = N/D of (W, hits) signals. Where noise cancels the charge, it stays in the window."""
    half, reach = len(signal) // 2, algorithm.strips // 2
    numerator, denominator = algorithm.terms(signal[half - reach : half + reach + 1].T)
    position = numerator / np.where(denominator > 0, denominator, np.inf)
    return position.clip(-reach - 0.5, reach + 0.5)


class _Side(NamedTuple):
    """The strips of a cluster on one side of its seed, with signals s at distances x from it."""

    length: Vector  # the distance of the outermost one
    edge: Vector  # its signal, or the seed's if there is none
    total: Vector  # Σ s
    moment: Vector  # Σ s·x
    squares: Vector  # Σ s²
    square_moment: Vector  # Σ s²·x


@inline
def _side(signal: Lanes, noise: Lanes, state: Lanes, seed: int, side: int, cut: float) -> _Side:
    """Follow a cluster outwards while strips exceed `cut` times their noise, or were not read."""
    edge = signal[seed]
    joined = edge > 0
    length = total = moment = squares = square_moment = 0 * edge
    for step in range(1, seed + 1):
        strip = seed + side * step
        above = signal[strip] > cut * noise[strip]
        joined = joined & (above | (state[strip] >= UNKNOWN))
        value = where(joined & above, signal[strip], 0)
        length, edge = where(joined & above, step, length), where(joined & above, value, edge)
        total, moment = total + value, moment + step * value
        squares, square_moment = squares + value * value, square_moment + step * value * value
    return _Side(length, edge, total, moment, squares, square_moment)


@inline
def _head_tail(left: _Side, right: _Side, seed: Vector, charge: Vector, path: Vector) -> Vector:
    """The middle of the track, if it crosses each edge strip in proportion to that strip's signal.

    A fully crossed strip gets `charge` over the path or, for a short path, the inner strips' mean.
    """
    total, inner = left.total + seed + right.total, left.length + right.length - 1
    inner_mean = where(inner > 0, (total - left.edge - right.edge) / maximum(inner, 1), total)
    full = maximum(where(path > 1, charge / path, inner_mean), _LEAST_FULL_STRIP * seed)
    crossed = (minimum(right.edge, full) - minimum(left.edge, full)) / full
    return (right.length - left.length + crossed) / 2


@kernel
def _whole_cluster(
    signals: Array,
    noises: Array,
    states: Array,
    cut: float,
    median_charge: float,
    paths: Array,
    out: Array,
) -> None:
    """Fill a row of `out` for each of `_WHOLE_CLUSTER`. A `median_charge` of 0 means unknown."""
    half = len(signals) // 2
    for start in range(0, signals.shape[1], LANES):
        signal, noise, state = lanes(signals, start), lanes(noises, start), lanes(states, start)
        left = _side(signal, noise, state, half, -1, cut)
        right = _side(signal, noise, state, half, 1, cut)
        seed, path, result = signal[half], abs(lanes(paths, start)[0]), lanes(out, start)
        total, squares = left.total + seed + right.total, left.squares + seed * seed + right.squares
        usual = median_charge + 0 * total if median_charge > 0 else total
        result[0] = (right.moment - left.moment) / total
        result[1] = (right.square_moment - left.square_moment) / squares
        result[2] = _head_tail(left, right, seed, usual, path)
        result[3] = _head_tail(left, right, seed, minimum(total, usual), path)


def _higher_share(left: Array, seed: Array, right: Array) -> Array:
    """η: the higher neighbour's share of the sum of itself and the seed."""
    higher = np.maximum(left, right)
    return (higher / np.maximum(seed + higher, _LEAST_PAIR * seed)).clip(_ETA_LOW, _ETA_HIGH)


def eta_position(
    clusters: Clusters, sensor: Sensor, tables: Sequence[Sequence[float]], chosen: Array | int = 0
) -> Array:
    """Each hit's position by the η algorithm, from its `chosen` one of several `eta_table`s."""
    signal = _bridged(clusters, neighbour_cut(sensor))
    left, seed, right = signal[len(signal) // 2 - 1 :][:3]
    knots_per_share = (ETA_KNOTS - 1) / (_ETA_HIGH - _ETA_LOW)
    knot = (_higher_share(left, seed, right) - _ETA_LOW) * knots_per_share
    below = np.minimum(np.floor(knot), ETA_KNOTS - 2)
    entry = below.astype(np.intp) + 2 * ETA_KNOTS * np.asarray(chosen, np.intp)

    # A table's first half is for a higher left neighbour, and its second for a higher right one.
    values = np.array(tables, np.float32).ravel()
    slopes, beyond = np.diff(values), knot - below
    if_left = values.take(entry) + slopes.take(entry) * beyond
    if_right = values[ETA_KNOTS:].take(entry) + slopes[ETA_KNOTS:].take(entry) * beyond
    right_weight = (1 + np.sign(right - left)) / 2  # 0 or 1, and a half for equal neighbours
    return if_left + right_weight * (if_right - if_left)


def eta_table(signal: Array) -> tuple[float, ...]:
    """The η correction from (W, hits) signals of evenly spread impacts.

    The hits are ranked from the left border to the right one, by the higher neighbour's share of
    the pair. Each knot gets its rank, as a position.
    """
    left, seed, right = signal[len(signal) // 2 - 1 :][:3].astype(float)
    higher = np.maximum(left, right)
    side = np.sign(right - left)
    # Two equal strips, as binary readout gives, mean the border, whichever was called the seed.
    tied = np.flatnonzero(higher == seed)
    side[tied] = abs(side[tied]) * (-1) ** np.arange(len(tied))
    # This key rises from the left border to the right one. Ties lie beyond all the knots.
    key = 1 + _higher_share(left, seed, right)
    key[tied] += 1
    order = np.sort(side * key)
    knots = 1 + np.linspace(_ETA_LOW, _ETA_HIGH, ETA_KNOTS)
    knots = np.concatenate([-knots, knots])
    rank = (order.searchsorted(knots, "left") + order.searchsorted(knots, "right")) / 2
    rank[[ETA_KNOTS - 1, -1]] = 0, len(order)
    return tuple((rank / len(order) - 0.5).round(5).tolist())


def _bridged(clusters: Clusters, cut: float) -> Array:
    """The signals, with each dead strip inside a cluster set to the mean of its neighbours."""
    signal, unknown = clusters.signal, clusters.state[1:-1] >= UNKNOWN
    if not unknown.any():
        return signal
    lit, bridged = signal > cut * clusters.noise, signal.copy()
    np.copyto(bridged[1:-1], (signal[:-2] + signal[2:]) / 2, where=unknown & lit[:-2] & lit[2:])
    return bridged


def positions(
    clusters: Clusters, path: Array, sensor: Sensor, algorithm: str | Algorithm
) -> dict[str | Algorithm, Array]:
    """The positions by `algorithm`, and by the others that come free with it.

    `path` is each track's length across the strips, in pitches.
    """
    cut = neighbour_cut(sensor)
    if algorithm in _WHOLE_CLUSTER:
        signal = _bridged(clusters, cut)
        out = np.empty((len(_WHOLE_CLUSTER), len(path)), np.float32)
        charge = (sensor.response and sensor.response.charge) or 0.0
        _whole_cluster(signal, clusters.noise, clusters.state, cut, charge, path[None], out)
        return dict(zip(_WHOLE_CLUSTER, out, strict=True))
    if algorithm == "eta":
        assert sensor.least_squares is not None
        return {algorithm: eta_position(clusters, sensor, [sensor.least_squares.eta])}
    table = seed_centred(algorithm)
    return {algorithm: cog_position(_bridged(widened(clusters, table.strips), cut), table)}
