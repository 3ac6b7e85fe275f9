"""Notices when planes stop seeing the same particles, as they do when event numbers slip.

The run is cut into stretches of events. In each, a cluster scores by the rank of its place among
those of its plane, and the planes' scores are correlated event by event. Ranks need no geometry
or alignment, and the correlation survives several particles and noise clusters in an event.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array

from ..readings import look_up

# In events. A short stretch places a slip well; a long one sees it in a weak correlation.
STRETCHES = (2000, 200)
_SIGNIFICANCE = 5.0  # standard deviations, for a correlation to count as seen
_LOST_BELOW = 1 / 3  # of a pair's usual correlation
_MAX_LAG = 10  # events; each further lag costs one more correlation of the first stretches
_FIRST_STRETCHES = 5  # in which to look for planes that are out of step from the start
_KEPT_STRETCHES = 3  # a slip is noticed at the latest in the second stretch after its own
_PLACE_STEPS = 1000  # places are ranked in steps of 1/1000 of a strip or of a mm
_MAX_STEPS = 10**9  # so that a place fits below the plane in one int64
# Two ranks, from 0 to 1, differ by 1/3 on average if they are unrelated. A larger difference says
# no more, and an event without a partner counts as somewhat less than that.
_MAX_MISMATCH, _MISMATCH_IF_ABSENT = 0.3, 0.2
_LEAST_EVIDENCE = 1.0  # in summed mismatch, for the first events of a run to count as in step


class LostPair(NamedTuple):
    """Two planes that are out of step. Event n of the first matches n + `lag` of the second."""

    first: int
    second: int
    lag: int  # 0 if it is unknown
    near_event: int | None  # the start of the stretch where it began; None if they never correlated
    from_event: int | None  # the second plane's first event with this lag; None for the whole run


class Slip(NamedTuple):
    """The pairs that fell out of step at one place in the run."""

    near_event: int | None
    pairs: list[LostPair]


def _scores(slot: Array, plane: Array, place: Array, planes: int) -> Array:
    """(events, planes): the sum of the clusters' centred ranks, or 0 where a plane has none."""
    key = (plane.astype(np.int64) << 32) + place
    ordered = np.sort(key)
    rank = (np.searchsorted(ordered, key) + np.searchsorted(ordered, key, "right")) / 2
    count = np.bincount(plane, minlength=planes)
    in_earlier_planes = np.cumsum(count) - count
    score = (rank - in_earlier_planes[plane]) / count[plane] - 0.5
    score *= 1 - 4 * score**2  # the outermost clusters are the likeliest to be noise
    return np.bincount(slot * planes + plane, score, (slot[-1] + 1) * planes).reshape(-1, planes)


def _correlation(first: Array, second: Array) -> tuple[Array, Array]:
    """For each pair of planes, the correlation coefficient and the number of events behind it."""
    seen_first, seen_second = (first != 0).astype(float), (second != 0).astype(float)
    norm = np.sqrt((first.T**2 @ seen_second) * (seen_first.T @ second**2))
    return first.T @ second / np.maximum(norm, 1e-12), seen_first.T @ seen_second


def _best_lags(events: Array, scores: Array) -> tuple[Array, Array]:
    """For each pair of planes, the lag at which it correlates best, or 0; the correlation's sign.

    The significance Σxy / √Σx²y² cannot be made by a few bursts of noise that happen to line up.
    """
    planes = scores.shape[1]
    best, lags = np.full((planes, planes), _SIGNIFICANCE), np.zeros((planes, planes), int)
    for lag in (sign * size for size in range(1, _MAX_LAG + 1) for sign in (1, -1)):
        later, exists = look_up(events, events + lag)
        first, second = scores[exists], scores[later[exists]]
        significance = first.T @ second / np.maximum(np.sqrt(first.T**2 @ second**2), 1e-12)
        is_better = np.abs(significance) > np.abs(best)
        lags[is_better], best[is_better] = lag, significance[is_better]
    return lags, np.sign(best)


def _ranks(event: Array, place: Array, reference_events: Array) -> Array:
    """Each place's rank, from 0 to 1, among the places in the reference events."""
    reference = np.sort(place[np.isin(event, reference_events)])
    return np.interp(place, reference, np.linspace(0, 1, len(reference)))


def _start_of_lag(
    stretches: Sequence[Array], pair: tuple[int, int], lag: int, sign: float, starts_run: bool
) -> int | None:
    """The second plane's event that best divides the events in step from those with the lag.

    Each stretch holds the rows event, plane and place. In the last one, the lag has been seen.
    """
    clusters = np.hstack(stretches)
    (first_event, _, first_place), (event, _, place) = (clusters[:, clusters[1] == k] for k in pair)
    # Ranks among the latest matched events put both planes on one scale, whatever each one covers.
    matched = np.intersect1d(event[event >= stretches[-1][0, 0]], first_event + lag)
    first_rank, rank = (
        _ranks(first_event, first_place, matched - lag),
        _ranks(event, sign * place, matched),
    )
    first_events, first_slot = np.unique(first_event, return_inverse=True)
    first_keys = np.sort(2 * first_slot + first_rank)  # two events' keys are at least 1 apart

    def mismatch(trial_lag: int) -> Array:
        """How far each cluster's rank is from the nearest one in the first plane."""
        slot, exists = look_up(first_events, event - trial_lag)
        above = np.searchsorted(first_keys, 2 * slot + rank)
        neighbours = first_keys.take([above - 1, above], mode="clip")
        distance = np.abs(neighbours - (2 * slot + rank)).min(axis=0)
        return np.where(exists, np.minimum(distance, _MAX_MISMATCH), _MISMATCH_IF_ABSENT)

    events, slot = np.unique(event, return_inverse=True)
    # Entry k is the gain from taking the first k events as in step.
    gain = np.append(0, np.cumsum(np.bincount(slot, mismatch(lag) - mismatch(0))))[:-1]
    if starts_run and gain.max() < _LEAST_EVIDENCE:
        return None
    return int(events[np.argmax(gain)])


class _StretchWatch:
    """Compares each stretch of so many events with the stretches before it."""

    def __init__(self, planes: int, length: int) -> None:
        self._planes, self._length = planes, length
        self._waiting = np.empty((3, 0), np.int64)  # the clusters of an unfinished stretch
        self._recent: deque[Array] = deque(maxlen=_KEPT_STRETCHES)
        self._stretches = 0
        # Over the stretches in which a pair was in step: Σ events × coefficient, and Σ events.
        self._weighted_sum, self._events = np.zeros((2, planes, planes))
        self._first_poor_event: dict[tuple[int, int], int] = {}
        self._lost: dict[tuple[int, int], LostPair] = {}

    def add(self, clusters: Array) -> None:
        clusters = np.hstack([self._waiting, clusters])
        event_starts = np.flatnonzero(np.diff(clusters[0], prepend=-1))
        *stretches, self._waiting = np.split(clusters, event_starts[:: self._length][1:], axis=1)
        for stretch in stretches:
            self._check(stretch)

    def finish(self) -> dict[tuple[int, int], LostPair]:
        if self._waiting.size:
            self._check(self._waiting)
        return self._lost

    def _check(self, stretch: Array) -> None:
        self._recent.append(stretch)
        events, slot = np.unique(stretch[0], return_inverse=True)
        scores = _scores(slot, stretch[1], stretch[2], self._planes)
        coefficient, count = _correlation(scores, scores)
        usual = self._weighted_sum / np.maximum(self._events, 1)
        used_to_correlate = np.abs(usual) * np.sqrt(np.minimum(count, self._events)) > _SIGNIFICANCE
        has_fallen = used_to_correlate & (
            coefficient * np.sign(usual) < _LOST_BELOW * np.abs(usual)
        )
        suspect = has_fallen
        if self._stretches < _FIRST_STRETCHES:
            is_unrelated = np.abs(coefficient) * np.sqrt(count) < _SIGNIFICANCE / 2
            suspect = has_fallen | (is_unrelated & ~used_to_correlate)
        pairs = {(first, second) for first, second in np.argwhere(np.triu(suspect, 1)).tolist()}
        self._first_poor_event = {p: e for p, e in self._first_poor_event.items() if p in pairs}
        if new_pairs := pairs - self._lost.keys():
            lags, signs = _best_lags(events, scores)
            for pair in new_pairs:
                self._judge(pair, int(lags[pair]), signs[pair], bool(has_fallen[pair]), events)
        self._weighted_sum += np.where(has_fallen, 0, count * coefficient)
        self._events += np.where(has_fallen, 0, count)
        self._stretches += 1

    def _judge(
        self, pair: tuple[int, int], lag: int, sign: float, has_fallen: bool, events: Array
    ) -> None:
        """Decide whether a pair that does not correlate in this stretch is out of step."""
        near_event = None
        if has_fallen:
            # One poor stretch can be chance, unless it is the last one or matches at another lag.
            is_certain = lag or pair in self._first_poor_event or len(events) < self._length
            near_event = self._first_poor_event.setdefault(pair, int(events[0]))
            if not is_certain:
                return
        elif not lag:  # planes that measure different coordinates never correlate
            return
        from_event = None
        if lag:
            starts_run = self._stretches < _KEPT_STRETCHES or not has_fallen
            from_event = _start_of_lag(self._recent, pair, lag, sign, starts_run)
        if near_event is None:
            near_event = from_event
        self._lost[pair] = LostPair(*pair, lag, near_event, from_event)


class SlipFinder:
    """Takes the clusters in event order. `place` is where each lies, in strips or in mm."""

    def __init__(self, planes: int) -> None:
        self._watches = [_StretchWatch(planes, length) for length in STRETCHES if planes > 1]

    def add(self, event: Array, plane: Array, place: Array) -> None:
        steps = np.clip(float(_PLACE_STEPS) * place, -_MAX_STEPS, _MAX_STEPS).astype(np.int64)
        for watch in self._watches:
            watch.add(np.stack([event, plane, steps]))

    def finish(self) -> list[Slip]:
        """Each place where planes fell out of step."""
        lost: dict[tuple[int, int], LostPair] = {}
        for watch in self._watches:
            for pair, found in watch.finish().items():
                # The short stretches place a slip better, unless they could not find its lag.
                if found.lag or not (pair in lost and lost[pair].lag):
                    lost[pair] = found
        events = sorted({pair.near_event for pair in lost.values() if pair.near_event is not None})
        places: dict[int | None, list[LostPair]] = {}
        for _, found in sorted(lost.items()):
            event = found.near_event
            if event is not None:  # pairs notice the same slip a stretch or two apart
                event = next(first for first in events if event - first <= 2 * max(STRETCHES))
            places.setdefault(event, []).append(found)
        return [Slip(event, pairs) for event, pairs in places.items()]
