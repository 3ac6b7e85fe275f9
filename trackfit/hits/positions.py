"""The simple position estimates that least squares uses, in pitches from the seed's centre."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pdfs._algorithms import Algorithm, Branch, find_algorithm
from trackfit._kernels.jit import inline, kernel
from trackfit._kernels.simd import LANES, Lanes, Vector, lanes, maximum, minimum, where
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Sensor
from trackfit.detector.algorithms import ETA_KNOTS

from .clusters import UNKNOWN, Clusters, neighbour_cut

_ETA_LOW, _ETA_HIGH = -0.25, 0.5  # the range of the higher neighbour's share of the pair
_WHOLE_CLUSTER = ("cluster", "squared", "headtail", "capped")


@lru_cache(maxsize=64)
def seed_centred(algorithm: str | Algorithm) -> Algorithm:
    """The checked table in a standard scale, over five or more strips about the seed.

    Of an even number of strips, the seed is that middle one which no numerator counts.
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


@inline
def _edge(
    signal: Lanes, noise: Lanes, state: Lanes, half: int, side: int, cut: float
) -> tuple[Vector, ...]:
    """One side of the cluster: its length, last signal, and sums of s, s·x, s² and s²·x."""
    last = signal[half]
    joined = last > 0
    length = total = moment = squares = square_moment = 0 * last
    for step in range(1, half + 1):
        strip = half + side * step
        above = signal[strip] > cut * noise[strip]
        joined = joined & (above | (state[strip] >= UNKNOWN))
        value = where(joined & above, signal[strip], 0)
        length, last = where(joined & above, step, length), where(joined & above, value, last)
        total, moment = total + value, moment + step * value
        squares, square_moment = squares + value * value, square_moment + step * value * value
    return length, last, total, moment, squares, square_moment


@kernel
def _whole_cluster(
    signals: Array,
    noises: Array,
    states: Array,
    cut: float,
    charge: float,
    paths: Array,
    out: Array,
) -> None:
    half = len(signals) // 2
    for start in range(0, signals.shape[1], LANES):
        signal, noise, state = lanes(signals, start), lanes(noises, start), lanes(states, start)
        left = _edge(signal, noise, state, half, -1, cut)
        right = _edge(signal, noise, state, half, 1, cut)
        seed, result = signal[half], lanes(out, start)
        total = left[2] + seed + right[2]
        result[0] = (right[3] - left[3]) / total
        result[1] = (right[5] - left[5]) / (left[4] + seed * seed + right[4])
        # Head-tail: each edge strip is crossed in proportion to its share of a full strip's signal.
        inner = left[0] + right[0] - 1
        full = where(inner > 0, (total - left[1] - right[1]) / maximum(inner, 1), total)
        path = abs(lanes(paths, start)[0])
        usual = charge + 0 * total if charge > 0 else total
        for row, along_path in ((2, usual), (3, minimum(total, usual))):
            strip = maximum(where(path > 1, along_path / path, full), 0.01 * seed)
            crossed = (minimum(right[1], strip) - minimum(left[1], strip)) / strip
            result[row] = (right[0] - left[0] + crossed) / 2


def _higher_share(left: Array, seed: Array, right: Array) -> Array:
    """η: the higher neighbour's share of the sum of itself and the seed."""
    higher = np.maximum(left, right)
    return (higher / np.maximum(seed + higher, 1e-3 * seed)).clip(_ETA_LOW, _ETA_HIGH)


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
    order = np.sort(side * (1 + _higher_share(left, seed, right) + (higher == seed)))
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
