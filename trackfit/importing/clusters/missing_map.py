"""Notices when the input numbers electronics channels, and not strips.

Neighbouring strips share a particle's charge. If their channels are not neighbours, the channels
that fire together lie a fixed distance apart, or are scattered at random.
"""

import numpy as np

from trackfit.common.types import Array

from .selection import Readings

_WIDEST_GAP = 4096  # strips; wider gaps are counted together
_BACKGROUND_REACH = 5  # the gaps within so many strips of a peak show its background
_PEAK_OVER_BACKGROUND, _LEAST_PEAK = 5, 20  # a peak has this multiple of it, plus this many
_LEAST_PEAK_SHARE = 1 / 20  # of all gaps
_FEWEST_GAPS = 500  # to tell that touching strips are rare
_RARE_SHARE = 1 / 25  # of all gaps; real clusters have far more touching strips
_CHANCE_MARGIN = 5  # counts, above twice the background, within which touching is mere chance


class GapCounts:
    """How often two successive fired strips of one plane and event lie each distance apart."""

    def __init__(self) -> None:
        self._counts: Array = np.zeros(_WIDEST_GAP + 2, int)

    def add(self, fired: Readings) -> None:
        gaps = np.diff(fired.strip)[np.diff(fired.images()) == 0]
        self._counts += np.bincount(gaps.clip(0, _WIDEST_GAP + 1), minlength=len(self._counts))

    def warning(self) -> str | None:
        counts, total, touching = self._counts, self._counts.sum(), self._counts[1]
        peak = 2 + int(np.argmax(counts[2:-1]))
        background = np.median(
            counts[max(peak - _BACKGROUND_REACH, 2) : peak + _BACKGROUND_REACH + 1]
        )
        stands_out = counts[peak] >= _PEAK_OVER_BACKGROUND * background + _LEAST_PEAK
        is_common = counts[peak] >= max(touching / 2, _LEAST_PEAK_SHARE * total)
        by_chance = 2 * np.median(counts[2 : 2 + _BACKGROUND_REACH]) + _CHANCE_MARGIN
        if stands_out and is_common:
            tally = f"{counts[peak]:,} times, against {touching:,} side by side"
            sign = f"often lie {peak} apart ({tally})"
        elif total >= _FEWEST_GAPS and touching < min(by_chance, _RARE_SHARE * total):
            sign = f"seldom touch ({touching:,} times in {total:,})"
        else:
            return None
        return (
            f"strips that fire together {sign}, as if they were channels; unless the "
            "clusters are single strips among noise, give the channel map with --map"
        )
