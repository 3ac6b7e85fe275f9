"""Finds planes whose event numbers have slipped against those of the other planes.

When a plane's readout misses a trigger or counts one too many, the same particle gets different
event numbers in different planes. The difference is the lag, and such planes are out of step.

A cluster is a group of neighbouring strips or pixels that fired, and its place is its position
across the plane. Places in two planes are correlated as long as they come from the same particles.
So the run is cut into stretches of consecutive events, and a slip shows as a stretch in which the
correlation falls. Other lags are then tried, to find the one that restores it.

The correlation uses the ranks of the places, that is their order within each plane. Ranks need no
geometry or alignment, and the correlation survives several particles and noise in an event.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array

from ..readings import look_up

# Stretch lengths, in events. A long stretch can see a weak correlation; a short one tells better
# when the slip happened.
STRETCHES = (2000, 200)
_SIGNIFICANCE = 5.0  # standard deviations, for a correlation to count as seen
_LOST_BELOW = 1 / 3  # a correlation has fallen if it is below this share of its mean so far
_MAX_LAG = 10  # events; each further lag costs one more correlation of the first stretches
_FIRST_STRETCHES = 5  # in which to look for planes that are out of step from the start
_KEPT_STRETCHES = 3  # a slip is noticed at the latest in the second stretch after its own
_PLACE_STEPS = 1000  # places are ranked in steps of 1/1000 of a strip or of a mm
_MAX_STEPS = 10**9  # so that a place fits in the lower 32 bits of the sort key in `_scores`
# The mismatch of two clusters is the difference of their ranks, scaled from 0 to 1. Unrelated ranks
# differ by 1/3 on average, so the mismatch is capped near that. A cluster gets the second value if
# the other plane has no cluster in the event.
_MAX_MISMATCH, _MISMATCH_IF_ABSENT = 0.3, 0.2
# The first events of a run count as in step only if that lowers the summed mismatch by this much.
_LEAST_EVIDENCE = 1.0


class LostPair(NamedTuple):
    """Two planes that are out of step. Event n of the first matches n + `lag` of the second."""

    first: int
    second: int
    lag: int  # 0 if it is unknown
    # The first event of the stretch in which the correlation fell. If no stretch showed a
    # correlation before, this equals `from_event`.
    near_event: int | None
    # The second plane's first event with this lag. None if the lag is unknown, or if it holds from
    # the start of the run.
    from_event: int | None


class Slip(NamedTuple):
    """The pairs that fell out of step at about the same event."""

    near_event: int | None  # None if they are out of step from the start of the run
    pairs: list[LostPair]


def _scores(slot: Array, plane: Array, place: Array, planes: int) -> Array:
    """The numbers to correlate: one score for each event and plane, in an (events, planes) table.

    The arrays have one entry per cluster; `slot` is the index of its event within the stretch.
    Each cluster's rank in its plane is scaled to run from -0.5 to 0.5, and damped towards both
    ends. The score is the sum of these over the clusters, so it is 0 where there are none.
    """
    key = (plane.astype(np.int64) << 32) + place  # sorts by plane, then by place
    ordered = np.sort(key)
    rank = (np.searchsorted(ordered, key) + np.searchsorted(ordered, key, "right")) / 2
    count = np.bincount(plane, minlength=planes)
    in_earlier_planes = np.cumsum(count) - count
    score = (rank - in_earlier_planes[plane]) / count[plane] - 0.5
    score *= 1 - 4 * score**2  # the outermost clusters are the likeliest to be noise
    return np.bincount(slot * planes + plane, score, (slot[-1] + 1) * planes).reshape(-1, planes)


def _correlation(first: Array, second: Array) -> tuple[Array, Array]:
    """For each pair of planes, the correlation coefficient and the number of events behind it.

    Both arguments are tables from `_scores`. An event counts if both planes have a non-zero score.
    """
    seen_first, seen_second = (first != 0).astype(float), (second != 0).astype(float)
    norm = np.sqrt((first.T**2 @ seen_second) * (seen_first.T @ second**2))
    return first.T @ second / np.maximum(norm, 1e-12), seen_first.T @ seen_second


def _best_lags(events: Array, scores: Array) -> tuple[Array, Array]:
    """For each pair of planes, the non-zero lag that correlates best, and that correlation's sign.

    The lag is 0 if none is significant. The sign is negative if the planes measure in opposite
    directions. With the two planes' scores x and y, the significance is Σxy / √Σx²y². From n events
    it is at most √n, so a few bursts of noise that happen to line up cannot make it large.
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
    """The second plane's first event with the lag.

    It is chosen to give the least summed mismatch, with lag 0 before it and `lag` from it on.
    Each stretch is a (3, clusters) array with the rows event, plane and place. `lag` and `sign` are
    what `_best_lags` found in the last one. `starts_run` says that the lag may hold from the start
    of the run; the result is then None unless the first events are clearly in step.
    """
    clusters = np.hstack(stretches)
    (first_event, _, first_place), (event, _, place) = (clusters[:, clusters[1] == k] for k in pair)
    # Names without `first_` belong to the second plane. Both planes are ranked against the last
    # stretch's events that both saw, so the ranks agree even if one plane covers more of the beam.
    matched = np.intersect1d(event[event >= stretches[-1][0, 0]], first_event + lag)
    first_rank, rank = (
        _ranks(first_event, first_place, matched - lag),
        _ranks(event, sign * place, matched),
    )
    first_events, first_slot = np.unique(first_event, return_inverse=True)
    # These keys sort by event, then by rank. Keys of different events are at least 1 apart.
    first_keys = np.sort(2 * first_slot + first_rank)

    def mismatch(trial_lag: int) -> Array:
        """How far each cluster's rank is from the nearest in the first plane's matching event."""
        slot, exists = look_up(first_events, event - trial_lag)
        above = np.searchsorted(first_keys, 2 * slot + rank)
        neighbours = first_keys.take([above - 1, above], mode="clip")
        distance = np.abs(neighbours - (2 * slot + rank)).min(axis=0)
        return np.where(exists, np.minimum(distance, _MAX_MISMATCH), _MISMATCH_IF_ABSENT)

    events, slot = np.unique(event, return_inverse=True)
    # Entry k is how much the summed mismatch drops if the first k events are taken as in step.
    gain = np.append(0, np.cumsum(np.bincount(slot, mismatch(lag) - mismatch(0))))[:-1]
    if starts_run and gain.max() < _LEAST_EVIDENCE:
        return None
    return int(events[np.argmax(gain)])


class _StretchWatch:
    """Compares the correlations in each stretch of `length` events with their means so far."""

    def __init__(self, planes: int, length: int) -> None:
        self._planes, self.length = planes, length
        self._waiting = np.empty((3, 0), np.int64)  # the clusters of an unfinished stretch
        self._recent: deque[Array] = deque(maxlen=_KEPT_STRETCHES)
        self._stretches = 0
        # For each pair's mean correlation coefficient: Σ events × coefficient, and Σ events.
        # Stretches in which the correlation had fallen are left out.
        self._weighted_sum, self._events = np.zeros((2, planes, planes))
        # For each pair whose correlation has fallen, the first event of the stretch where it fell.
        self._first_poor_event: dict[tuple[int, int], int] = {}
        self._lost: dict[tuple[int, int], LostPair] = {}

    def add(self, clusters: Array) -> None:
        clusters = np.hstack([self._waiting, clusters])
        event_starts = np.flatnonzero(np.diff(clusters[0], prepend=-1))
        *stretches, self._waiting = np.split(clusters, event_starts[:: self.length][1:], axis=1)
        for stretch in stretches:
            self._check(stretch)

    def finish(self) -> dict[tuple[int, int], LostPair]:
        if self._waiting.size:
            self._check(self._waiting)
        return self._lost

    def _check(self, stretch: Array) -> None:
        """Judge the pairs that do not correlate in this stretch, and update the means."""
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
            # One fall can be chance. It is believed if a lag restores the correlation, if the
            # stretch before had fallen too, or if the run ends before this stretch is full.
            is_believed = lag or pair in self._first_poor_event or len(events) < self.length
            near_event = self._first_poor_event.setdefault(pair, int(events[0]))
            if not is_believed:
                return
        elif not lag:  # no sign of a slip: an x plane and a y plane, say, never correlate
            return
        from_event = None
        if lag:
            starts_run = self._stretches < _KEPT_STRETCHES or not has_fallen
            from_event = _start_of_lag(self._recent, pair, lag, sign, starts_run)
        if near_event is None:
            near_event = from_event
        self._lost[pair] = LostPair(*pair, lag, near_event, from_event)


class SlipFinder:
    """Finds the slips of a run. Call `add` with each batch of clusters, and then `finish`."""

    def __init__(self, planes: int) -> None:
        self._watches = [_StretchWatch(planes, length) for length in STRETCHES if planes > 1]

    def add(self, event: Array, plane: Array, place: Array) -> None:
        """Take the next clusters, in event order. `place` is in strips or in mm."""
        steps = np.clip(float(_PLACE_STEPS) * place, -_MAX_STEPS, _MAX_STEPS).astype(np.int64)
        for watch in self._watches:
            watch.add(np.stack([event, plane, steps]))

    def finish(self) -> list[Slip]:
        """The slips that were found, earliest first. Each pair of planes is in at most one."""
        lost: dict[tuple[int, int], LostPair] = {}
        stretch_of: dict[tuple[int, int], int] = {}  # the length that gave each pair's result
        for watch in self._watches:
            for pair, found in watch.finish().items():
                # The short stretches come last and tell better when the slip happened. Their result
                # replaces that of the long ones, unless only the long ones found the lag.
                if found.lag or not (pair in lost and lost[pair].lag):
                    lost[pair], stretch_of[pair] = found, watch.length
        from_start = [found for _, found in sorted(lost.items()) if found.near_event is None]
        # The pairs whose time is known best come first, and the others join their slips.
        later = sorted(
            (stretch_of[pair], found.near_event, found)
            for pair, found in lost.items()
            if found.near_event is not None
        )
        pairs_near: dict[int, list[LostPair]] = {}
        for stretch, event, found in later:
            distance, nearest = min(((abs(event - e), e) for e in pairs_near), default=(np.inf, 0))
            is_same_slip = distance <= (_KEPT_STRETCHES - 1) * stretch
            pairs_near.setdefault(nearest if is_same_slip else event, []).append(found)
        slips = [Slip(event, sorted(pairs)) for event, pairs in sorted(pairs_near.items())]
        return [Slip(None, from_start), *slips] if from_start else slips
