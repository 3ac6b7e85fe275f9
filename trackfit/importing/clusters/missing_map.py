"""Notices when the input numbers electronics channels, and not strips.

Neighbouring strips share a particle's charge. If their channels are not neighbours, the channels
that fire together lie a fixed distance apart, or are scattered at random. Noise is
scattered too, but it picks a new partner each time, while a channel always has the same partners.
"""

import numpy as np

from trackfit.common.types import Array

from ..readings import channel_code
from .selection import Readings

_WIDEST_GAP = 4096  # strips; wider gaps are counted together
_BACKGROUND_REACH = 5  # the gaps within so many strips of a peak show its background
_PEAK_OVER_BACKGROUND, _LEAST_PEAK = 5, 20  # a peak has this multiple of it, plus this many
_LEAST_PEAK_SHARE = 1 / 20  # of all gaps
_FEWEST_GAPS = 500  # to tell that touching strips are rare
_RARE_SHARE = 1 / 25  # of all gaps; real clusters have far more touching strips
_CHANCE_MARGIN = 5  # counts, above twice the background, within which touching is mere chance
_KEPT_PAIRS = 20_000  # of successive fired strips; enough to see the same pairs recur
_RECURRENCE_OVER_CHANCE = 3  # pairs of unrelated strips give a ratio of about 1
_MIXING_STEP = 101  # pairs; those so far apart are nearly always of different events


def _count_equal(keys: Array) -> int:
    """In how many ways two equal keys can be picked."""
    counts = np.unique(keys, return_counts=True)[1]
    return int(np.sum(counts * (counts - 1) // 2))


class GapCounts:
    """How often two successive fired strips of one plane and event lie each distance apart."""

    def __init__(self) -> None:
        self._counts: Array = np.zeros(_WIDEST_GAP + 2, int)
        self._pairs: Array = np.empty((3, 0), np.int64)  # rows: plane, lower strip, upper strip

    def add(self, fired: Readings) -> None:
        lower = np.flatnonzero(np.diff(fired.images()) == 0)
        gaps = np.diff(fired.strip)[lower]
        self._counts += np.bincount(gaps.clip(0, _WIDEST_GAP + 1), minlength=len(self._counts))
        kept = lower[: _KEPT_PAIRS - self._pairs.shape[1]]
        pairs = [fired.plane[kept], fired.strip[kept], fired.strip[kept + 1]]
        self._pairs = np.hstack([self._pairs, pairs])

    def _have_fixed_partners(self) -> bool:
        """Whether the same two strips fire together more often than in a mix of the events."""
        plane, lower, upper = self._pairs[:, np.argsort(self._pairs[0], kind="stable")]
        found = _count_equal(channel_code(plane, lower, upper))
        by_chance = _count_equal(channel_code(plane, lower, np.roll(upper, _MIXING_STEP)))
        return found > _RECURRENCE_OVER_CHANCE * by_chance + _CHANCE_MARGIN

    def warning(self) -> str | None:
        counts, total, touching = self._counts, self._counts.sum(), self._counts[1]
        peak = 2 + int(np.argmax(counts[2:-1]))
        background = np.median(
            counts[max(peak - _BACKGROUND_REACH, 2) : peak + _BACKGROUND_REACH + 1]
        )
        stands_out = counts[peak] >= _PEAK_OVER_BACKGROUND * background + _LEAST_PEAK
        is_common = counts[peak] >= max(touching / 2, _LEAST_PEAK_SHARE * total)
        by_chance = 2 * np.median(counts[2 : 2 + _BACKGROUND_REACH]) + _CHANCE_MARGIN
        seldom_touch = total >= _FEWEST_GAPS and touching < min(by_chance, _RARE_SHARE * total)
        if stands_out and is_common:
            tally = f"{counts[peak]:,} times, against {touching:,} side by side"
            sign = f"often lie {peak} apart ({tally})"
        elif seldom_touch and self._have_fixed_partners():
            sign = f"seldom touch ({touching:,} times in {total:,})"
        else:
            return None
        return (
            f"strips that fire together {sign}, as if they were channels; "
            "give the channel map with --map"
        )
