"""Channels that fire far more often than their neighbours, or never."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trackfit.common.types import Array

from ..readings import channel_code, look_up, split_code

_STRIP_STEPS = channel_code(0, np.array([-2, -1, 1, 2]))
_PIXEL_STEPS = channel_code(0, *np.delete(np.indices((3, 3)).reshape(2, -1) - 1, 4, axis=1))
_SIDE = 9  # strips on each side that set the expected count
_SURE_COUNT = 15  # a live strip that expects this many stays silent with probability 3e-7


class Occupancy:
    """How often each channel has fired."""

    def __init__(self) -> None:
        self._codes = np.empty(0, np.int64)
        self._counts = np.empty(0, np.int64)

    def add(self, codes: Array) -> None:
        new, counts = np.unique(codes, return_counts=True)
        self._codes, slot = np.unique(np.append(self._codes, new), return_inverse=True)
        self._counts = np.bincount(slot, np.append(self._counts, counts)).astype(np.int64)

    def _count_of(self, codes: Array) -> Array:
        slot, fired = look_up(self._codes, codes)
        return self._counts[slot] * fired

    def hot(self, pixels: bool) -> Array:
        """Codes of single channels, or pairs, that fire ten times as often as those around them."""
        busy = self._counts > 20
        codes, counts = self._codes[busy], self._counts[busy]
        around = np.sort(
            self._count_of(codes[:, None] + (_PIXEL_STEPS if pixels else _STRIP_STEPS))
        )
        hot = counts > 10 * around[:, -2] + 20
        codes, counts, around = codes[hot], counts[hot], around[hot]
        # If little else fires in its plane, the channel is where a laser or a narrow beam is.
        plane = split_code(codes)[0]
        totals = np.bincount(split_code(self._codes)[0], self._counts)
        spots = np.bincount(plane, counts + around[:, :-1].sum(axis=1), len(totals))
        return codes[(totals - spots)[plane] >= counts / 4]

    def silent(self) -> Array:
        """Codes of strips that (almost) never fire, amid strips that often do."""
        planes, strips, _ = split_code(self._codes)
        found = [np.empty(0, np.int64)]
        for plane in np.unique(planes):
            counts = np.bincount(strips[planes == plane], self._counts[planes == plane])
            side = np.median(sliding_window_view(np.pad(counts, _SIDE), _SIDE), axis=1)
            expected = np.minimum(side[: len(counts)], side[_SIDE + 1 :])
            lit = expected >= _SURE_COUNT
            silent = lit & (counts <= 0.02 * expected)
            if np.count_nonzero(silent) <= 0.2 * np.count_nonzero(lit):  # else it is a pattern
                found.append(channel_code(int(plane), np.flatnonzero(silent)))
        return np.concatenate(found)
