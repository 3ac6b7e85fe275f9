"""Notices when planes stop seeing the same particles, as they do when event numbers slip.

Within a stretch of events, each cluster scores by the rank of its strip in its plane, and an
event's score in a plane is the sum. That needs no geometry or alignment, and it survives several
particles and noise clusters.
"""

from collections import defaultdict

import numpy as np

from trackfit.common.types import Array

from ..readings import look_up

# In events. A short stretch places a slip well; a long one sees it in a weak correlation.
STRETCHES = (2000, 200)
_SURE = 5.0  # standard deviations
_LAGS = (1, -1, 2, -2, 3, -3)
_LEAD_IN = 5  # stretches in which to look for planes that are out of step from the start


def _scores(slot: Array, plane: Array, strip: Array, planes: int) -> Array:
    """(events, planes), with 0 where a plane has no cluster."""
    key = (plane.astype(np.int64) << 32) + strip
    ordered = np.sort(key)
    rank = (np.searchsorted(ordered, key) + np.searchsorted(ordered, key, "right")) / 2
    count = np.bincount(plane, minlength=planes)
    score = (rank - (np.cumsum(count) - count)[plane]) / count[plane] - 0.5
    score *= 1 - 4 * score**2  # the outermost clusters are the likeliest to be noise
    return np.bincount(slot * planes + plane, score, (slot[-1] + 1) * planes).reshape(-1, planes)


def _correlation(first: Array, second: Array) -> tuple[Array, Array]:
    """For each pair of planes, the coefficient and the number of events behind it."""
    seen_first, seen_second = (first != 0).astype(float), (second != 0).astype(float)
    norm = np.sqrt((first.T**2 @ seen_second) * (seen_first.T @ second**2))
    return first.T @ second / np.maximum(norm, 1e-12), seen_first.T @ seen_second


def _lags(events: Array, scores: Array, planes: int) -> Array:
    """(planes, planes): what to add to the first's event numbers to match the second, or 0."""
    best, found = np.full((planes, planes), _SURE), np.zeros((planes, planes), int)
    for lag in _LAGS:
        later, exists = look_up(events, events + lag)
        coefficient, count = _correlation(scores[exists], scores[later[exists]])
        significance = np.abs(coefficient) * np.sqrt(count)
        found[significance > best], best = lag, np.maximum(best, significance)
    return found


class _Watch:
    """Compares each stretch of events with those before it."""

    def __init__(self, planes: int, stretch: int) -> None:
        self._planes = planes
        self._stretch = stretch
        self._rest = np.empty((3, 0), np.int64)
        self._stretches = 0
        self._sum = np.zeros((planes, planes))  # of count × coefficient, while in step
        self._count = np.zeros((planes, planes))
        self._doubts: dict[tuple[int, int], int] = {}  # the first event in doubt
        self._lost: dict[tuple[int, int], tuple[int | None, int]] = {}

    def add(self, event: Array, plane: Array, strip: Array) -> None:
        columns = np.hstack([self._rest, np.stack([event, plane, strip])])
        starts = np.flatnonzero(np.diff(columns[0], prepend=-1))[:: self._stretch]
        *stretches, self._rest = np.split(columns, starts[1:], axis=1)
        for stretch in stretches:
            self._check(*stretch)

    def _check(self, event: Array, plane: Array, strip: Array) -> None:
        events, slot = np.unique(event, return_inverse=True)
        scores = _scores(slot, plane, strip, self._planes)
        coefficient, count = _correlation(scores, scores)
        usual = self._sum / np.maximum(self._count, 1)
        testable = np.abs(usual) * np.sqrt(np.minimum(count, self._count)) > _SURE
        fallen = testable & (coefficient * np.sign(usual) < np.abs(usual) / 3)
        early = self._stretches < _LEAD_IN
        unrelated = early & ~testable & (np.abs(coefficient) * np.sqrt(count) < _SURE / 2)
        suspects = {(a, b) for a, b in np.argwhere(np.triu(fallen | unrelated, 1)).tolist()}
        self._doubts = {pair: doubt for pair, doubt in self._doubts.items() if pair in suspects}
        if suspects := suspects - self._lost.keys():
            lags = _lags(events, scores, self._planes)
        for pair in suspects:
            lag = int(lags[pair])
            if not fallen[pair]:
                if lag:
                    self._lost[pair] = None, lag
            # One poor stretch can be chance, unless it is the last or matches at another lag.
            elif lag or pair in self._doubts or len(events) < self._stretch:
                self._lost[pair] = self._doubts.get(pair, int(events[0])), lag
            else:
                self._doubts[pair] = int(events[0])
        self._sum += np.where(fallen, 0, count * coefficient)
        self._count += np.where(fallen, 0, count)
        self._stretches += 1

    def finish(self) -> dict[tuple[int, int], tuple[int | None, int]]:
        """For each pair that is out of step: since which event, and by what lag if known."""
        if self._rest.size:
            self._check(*self._rest)
        return self._lost


class CorrelationWatch:
    """Takes the clusters in event order. `strip` is their place in any unit, below 2^31."""

    def __init__(self, planes: int) -> None:
        self._watches = [_Watch(planes, stretch) for stretch in STRETCHES if planes > 1]

    def add(self, event: Array, plane: Array, strip: Array) -> None:
        for watch in self._watches:
            watch.add(event, plane, strip)

    def finish(self) -> list[str]:
        """A message for each place where planes fell out of step."""
        lost = {pair: how for watch in self._watches for pair, how in watch.finish().items()}
        places = defaultdict(list)
        seen = sorted({event for event, _ in lost.values() if event is not None})
        for pair, (event, lag) in sorted(lost.items()):
            if event is not None:  # pairs notice the same slip a stretch or two apart
                event = next(first for first in seen if event - first <= 2 * max(STRETCHES))
            places[event].append((*pair, lag))
        return [_message(event, pairs) for event, pairs in places.items()]


def _message(event: int | None, pairs: list[tuple[int, int, int]]) -> str:
    names = ", ".join(f"{first} and {second}" for first, second, _ in pairs[:8])
    what = "do not correlate" if event is None else f"stop correlating near event {event}"
    lagged = next((pair for pair in pairs if pair[2]), None)
    cause = "their event numbers may have slipped"
    if lagged:
        first, second, lag = lagged
        cause = f"their event numbers have slipped: event n of plane {first} "
        cause += f"matches n{lag:+d} of plane {second}"
    return f"planes {names}{' and more' * (len(pairs) > 8)} {what}; {cause}"
