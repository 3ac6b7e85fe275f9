"""The search for the likelihood's global maximum, by short climbs from many starts.

For each track, one round of the search goes as follows.

1. `starts` places some dozens of starts around the best point so far.
2. They are put in a queue. A start comes early if its likelihood is high, and if it is far from
   those ahead of it, which would probably lead to the same maximum.
3. Newton steps climb from one start after the other. A climb is given up as soon as it cannot hope
   to beat the best point, and the round ends when the track's budget of steps is spent.

`search_plan` sets the rounds and the budgets. The tracks are sorted by budget, so that those that
share a vector end together. No result depends on that order.

The constants were tuned on the presets against far longer searches, as in `benchmarks/maxima.py`.
"""

from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import inline, kernel, subroutine
from trackfit._kernels.simd import (
    LANES,
    Lanes,
    Vector,
    any_lane,
    exp,
    lanes,
    load,
    lookup,
    minimum,
    padded,
    scratch,
    single,
    where,
)
from trackfit.common.types import Array

from .chain import Chain, Smoother, Workspace, smoother_in, workspace
from .newton import USUAL_DAMPING, newton_step, next_damping
from .starts import Starts, find_peaks, find_responses, place_start
from .surface import (
    VALUE,
    Hits,
    Maximum,
    Tracks,
    empty_points,
    evaluate,
    load_point,
    load_tracks,
    rough_log_likelihood,
    store_point,
)

# A start's priority is its likelihood to this power, times its squared distance from the others.
_LIKELIHOOD_POWER = 0.8
_LARGEST_EXPONENT = 40.0  # keeps a priority within float32
_STEPS_PER_START = 2.5  # a little under the mean length of a climb, so the queue seldom runs out
# A climb goes on while this many times the rise of its next step would beat the best point by
# `_LEAST_GAIN` in log L. The factor is large because steps along a plateau are short.
_OPTIMISM = 6.0
_LEAST_GAIN = 0.005
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)


class _Memory(NamedTuple):
    """The working memory of a round. The last axis is the lane."""

    points: Array  # three of them
    mixture: Array  # for `load_tracks`
    response: Array  # [moved plane, entry]
    peak: Array  # [moved plane, which of two]
    start: Array  # [start, entry]
    weight: Array  # [start]: the power of its likelihood
    distance: Array  # [start]: the squared distance from the nearest point in the queue
    queue: Array  # [place in the queue, entry]


def _memory(chain: Chain, tracks: Tracks, starts: Starts, dtype: type) -> _Memory:
    count = len(starts.pushes) + len(starts.pairs)
    entries = chain.all_nodes + len(chain.columns)
    return _Memory(
        points=empty_points(chain, 3, dtype),
        mixture=scratch(*tracks.mixtures.shape[:3]),
        response=scratch(len(starts.planes), entries, dtype=dtype),
        peak=scratch(len(starts.planes), 2, dtype=dtype),
        start=scratch(count, entries),
        weight=scratch(count),
        distance=scratch(count),
        queue=scratch(count, entries),
    )


@inline
def _pick(table: Array, row: Vector, entry: int) -> Vector:
    """table[row, entry], where the row may differ from lane to lane."""
    return lookup(table, (row * table.shape[1] + entry) * LANES + load(_LANE_NUMBERS, 0))


@subroutine
def _weigh_starts(
    chain: Chain, starts: Starts, hits: Hits, s: Smoother, centre: Lanes, memory: _Memory
) -> None:
    """Fill in `memory.start` and `memory.weight`."""
    point = lanes(memory.points[1], 0)
    response, peak = lanes(memory.response, 0), lanes(memory.peak, 0)
    start, weight = lanes(memory.start, 0), lanes(memory.weight, 0)
    find_responses(chain, starts, hits, s, point, response)
    find_peaks(starts, hits, centre, peak)
    centre_height = rough_log_likelihood(chain, hits, s, centre)
    for number in range(len(memory.start)):
        place_start(starts, number, centre, response, peak, point)
        rise = single(rough_log_likelihood(chain, hits, s, point) - centre_height)
        weight[number] = exp(minimum(_LARGEST_EXPONENT, _LIKELIHOOD_POWER * rise))
        for entry in starts.entries:
            start[number, entry] = point[VALUE, entry]


@subroutine
def _fill_queue(starts: Starts, centre: Lanes, wanted: Vector, memory: _Memory) -> None:
    """Put the centre into `memory.queue`, and then starts by priority, `wanted` points in all."""
    start, weight = lanes(memory.start, 0), lanes(memory.weight, 0)
    nearest, queue = lanes(memory.distance, 0), lanes(memory.queue, 0)
    for number in range(len(memory.start)):
        nearest[number] = np.inf
    for entry in starts.entries:
        queue[0, entry] = centre[VALUE, entry]
    place = 1
    while any_lane(wanted > place):
        chosen = top_priority = 0.0
        for number in range(len(memory.start)):
            distance = 0.0
            for plane in starts.probes:
                difference = start[number, plane] - queue[place - 1, plane]
                distance += difference * difference
            nearest[number] = minimum(nearest[number], distance)
            priority = weight[number] * nearest[number]
            is_better = priority > top_priority
            chosen = where(is_better, number, chosen)
            top_priority = where(is_better, priority, top_priority)
        for entry in starts.entries:
            queue[place, entry] = _pick(memory.start, chosen, entry)
        place += 1


@kernel
def _search(
    chain: Chain,
    tracks: Tracks,
    starts: Starts,
    budget: Array,
    work: Workspace,
    memory: _Memory,
    found: Maximum,
) -> None:
    """Move each track of `found` to the highest point that its `budget` of steps reaches."""
    s, best = smoother_in(work), lanes(memory.points[0], 0)
    point, top = lanes(memory.points[1], 0), lanes(memory.points[2], 0)
    for first in range(0, len(budget), LANES):
        hits = load_tracks(chain, tracks, first, memory.mixture, s)
        load_point(chain, found, first, s, best)
        steps_left = load(budget, first)
        queue_length = minimum(steps_left / _STEPS_PER_START, len(memory.queue))
        _weigh_starts(chain, starts, hits, s, best, memory)
        _fill_queue(starts, best, queue_length, memory)

        load_point(chain, found, first, s, point)
        place = 0 * steps_left  # in the queue, of the start of the present climb
        highest = last_height = -np.inf
        damping = USUAL_DAMPING
        while any_lane(steps_left > 0):
            height = evaluate(chain, hits, s, point)
            is_best = (height > highest) & (steps_left > 0)
            highest = where(is_best, height, highest)
            for entry in starts.entries:
                best[VALUE, entry] = where(is_best, point[VALUE, entry], best[VALUE, entry])

            is_first_step = height + last_height == -np.inf
            damping = next_damping(damping + 0 * height, height > last_height)
            damping = where(is_first_step, USUAL_DAMPING, damping)
            rise = newton_step(chain, hits, s, point, 0.0, damping, top)

            goes_on = height + _OPTIMISM * rise > highest + _LEAST_GAIN
            has_next_start = place + 1 < queue_length
            place = where(~goes_on & has_next_start, place + 1, place)
            for entry in starts.entries:
                next_start = _pick(memory.queue, place, entry)
                point[VALUE, entry] = where(goes_on, top[VALUE, entry], next_start)
            last_height = where(goes_on, height, -np.inf)
            steps_left = where(goes_on | has_next_start, steps_left - 1, 0)
        store_point(chain, best, found, first)


def _take(array: Array, places: Array, order: Array) -> Array:
    """`array[..., order]`, of which only these places along the first axis are filled in."""
    taken = np.empty((*array.shape[:-1], len(order)), array.dtype)
    for place in places:
        np.take(array[place], order, axis=-1, out=taken[place], mode="clip")
    return taken


def _take_tracks(chain: Chain, tracks: Tracks, order: Array) -> Tracks:
    """The tracks in this order, as far as the chain uses them."""
    kinks = chain.kinks - chain.first_kink
    rows, kicks = tracks.rows, tracks.kicks
    # Shared rows and kicks are a single block, which stands for all tracks.
    if not tracks.shares_rows:
        rows = _take(rows, chain.planes, order)
    if not tracks.shares_kicks:
        kicks = _take(kicks, kinks, order)
    return tracks._replace(
        rows=rows,
        kicks=kicks,
        kink_variance=_take(tracks.kink_variance, kinks, order),
        used=_take(tracks.used, chain.planes, order),
        origin=_take(tracks.origin, chain.planes, order),
        mixtures=_take(tracks.mixtures, chain.planes, order),
        scale=_take(tracks.scale, chain.planes, order),
        site_precision=_take(tracks.site_precision, chain.planes, order),
    )


def search(
    chain: Chain, tracks: Tracks, starts: Starts, budget: Array, found: Maximum, dtype: type
) -> None:
    """Improve the state and kinks in `found` by one round. `budget` is each track's Newton steps.

    The chain's algebra is done in `dtype`.
    """
    chosen = np.flatnonzero(budget)
    chosen = chosen[np.argsort(budget[chosen], kind="stable")]
    order = np.zeros(padded(len(chosen)), np.intp)
    order[: len(chosen)] = chosen
    steps = np.zeros(len(order), np.float32)
    steps[: len(chosen)] = budget[chosen]

    kinks = chain.kinks - chain.first_kink
    state, kink = _take(found.state, chain.columns, order), _take(found.kink, kinks, order)
    _search(
        chain,
        _take_tracks(chain, tracks, order),
        starts,
        steps,
        workspace(chain, dtype),
        _memory(chain, tracks, starts, dtype),
        found._replace(state=state, kink=kink),
    )
    for column in chain.columns:
        found.state[column, chosen] = state[column, : len(chosen)]
    for number in kinks:
        found.kink[number, chosen] = kink[number, : len(chosen)]
