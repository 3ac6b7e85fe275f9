"""Finds the channels that fire far more often than their neighbours, or next to never."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..readings import channel_code, look_up, split_code
from .selection import Readings

# What to add to a `channel_code` to get those of its neighbours: four strips, or eight pixels.
_STRIP_NEIGHBOURS = channel_code(0, np.array([-2, -1, 1, 2]))
_PIXEL_NEIGHBOURS = channel_code(0, *np.delete(np.indices((3, 3)).reshape(2, -1) - 1, 4, axis=1))
# A channel stands out if it fires this many times as often as its neighbours, plus a margin that
# keeps small counts from doing so by chance.
_HOT_FACTOR, _HOT_MARGIN = 10, 20
_LEAST_REST = 0.25  # of a hot channel's count; a plane that sees particles has more elsewhere
_LEAST_COINCIDENCE = 0.5  # of the expected number of events with a hit elsewhere in the plane
_BEAM_SIGNAL = 1.5  # times the plane's other signals; if those are noise, a particle's is higher

_SIDE = 9  # strips on each side that set a strip's expected count
_SURE_COUNT = 15  # a live strip that expects this many stays silent with probability 3e-7
_DEAD_SHARE = 0.02  # of the expected count, which crosstalk and noise can give a dead strip
_MOST_DEAD = 0.2  # of a plane's lit strips; more silent ones are a pattern, such as every other


class Occupancy:
    """Counts how often each channel fires."""

    def __init__(self, pixels: bool) -> None:
        self._neighbours = _PIXEL_NEIGHBOURS if pixels else _STRIP_NEIGHBOURS
        self._codes = np.empty(0, np.int64)
        self._counts = np.empty(0, np.int64)

    def add(self, fired: Readings) -> None:
        new, counts = np.unique(fired.codes(), return_counts=True)
        self._codes, slot = np.unique(np.append(self._codes, new), return_inverse=True)
        self._counts = np.bincount(slot, np.append(self._counts, counts)).astype(np.int64)

    def _count_of(self, codes: Array) -> Array:
        slot, has_fired = look_up(self._codes, codes)
        return np.where(has_fired, self._counts[slot], 0)

    def hot(self, batches: Iterable[Readings]) -> Array:
        """The codes of noisy channels. `batches` are the fired readings again, in event order.

        A channel, or a pair, that stands out from its neighbours is either noisy, or is where a
        laser or a narrow beam is. Noise comes in addition to the particles, which fire the rest of
        the plane. A narrow beam comes in their place.
        """
        busy = self._counts > _HOT_MARGIN
        codes, counts = self._codes[busy], self._counts[busy]
        second_busiest = np.sort(self._count_of(codes[:, None] + self._neighbours))[:, -2]
        codes = codes[counts > _HOT_FACTOR * second_busiest + _HOT_MARGIN]
        if not len(codes):
            return codes
        spots = _Spots(codes, np.union1d(codes, codes[:, None] + self._neighbours))
        for fired in batches:
            spots.add(fired)
        return codes[~spots.are_beam()]

    def silent(self) -> Array:
        """The codes of strips that next to never fire, amid strips that often do."""
        planes, strips, _ = split_code(self._codes)
        found = [np.empty(0, np.int64)]
        for plane in np.unique(planes):
            counts = np.bincount(strips[planes == plane], self._counts[planes == plane])
            medians = np.median(sliding_window_view(np.pad(counts, _SIDE), _SIDE), axis=1)
            to_the_left, to_the_right = medians[: len(counts)], medians[_SIDE + 1 :]
            expected = np.minimum(to_the_left, to_the_right)
            is_lit = expected >= _SURE_COUNT
            is_silent = is_lit & (counts <= _DEAD_SHARE * expected)
            if np.count_nonzero(is_silent) <= _MOST_DEAD * np.count_nonzero(is_lit):
                found.append(channel_code(int(plane), np.flatnonzero(is_silent)))
        return np.concatenate(found)


class _Spots:
    """Compares the channels `codes` with the rest of their planes: all that is not `nearby`."""

    def __init__(self, codes: Array, nearby: Array) -> None:
        self._codes, self._nearby = codes, nearby
        # For each channel: its readings, their summed signal, and those with a hit in the rest.
        self._count, self._signal, self._with_rest = np.zeros((3, len(codes)))
        # For the rest of each plane: its readings, their summed signal, and its events.
        self._rest_count, self._rest_signal, self._rest_events = np.zeros((3, MAX_PLANES))
        self._first_event, self._last_event = 2**63, 0

    def add(self, fired: Readings) -> None:
        if not len(fired.key):
            return
        self._first_event = min(self._first_event, int(fired.event[0]))
        self._last_event = int(fired.event[-1])
        image, code = fired.images(), fired.codes()
        in_rest = ~look_up(self._nearby, code)[1]
        rest, has_rest = fired.take(in_rest), np.bincount(image, in_rest) > 0
        self._rest_count += np.bincount(rest.plane, minlength=MAX_PLANES)
        self._rest_signal += np.bincount(rest.plane, rest.signal, MAX_PLANES)
        one_an_event = np.unique(image[in_rest], return_index=True)[1]
        self._rest_events += np.bincount(rest.plane[one_an_event], minlength=MAX_PLANES)
        channel, is_own = look_up(self._codes, code)
        channel, count = channel[is_own], len(self._codes)
        self._count += np.bincount(channel, minlength=count)
        self._signal += np.bincount(channel, fired.signal[is_own], count)
        self._with_rest += np.bincount(channel, has_rest[image[is_own]], count)

    def are_beam(self) -> Array:
        """Which of the channels see the particles."""
        plane, events = split_code(self._codes)[0], self._last_event - self._first_event + 1
        rest_count = self._rest_count[plane]
        little_else_fires = rest_count < _LEAST_REST * self._count
        if_independent = self._count * self._rest_events[plane] / events
        excludes_the_rest = self._with_rest < _LEAST_COINCIDENCE * if_independent
        rest_signal = self._rest_signal[plane] / np.maximum(rest_count, 1)
        is_mostly_alone = self._with_rest < self._count / 2
        rest_is_noise = is_mostly_alone & (self._signal / self._count > _BEAM_SIGNAL * rest_signal)
        return little_else_fires | excludes_the_rest | rest_is_noise
