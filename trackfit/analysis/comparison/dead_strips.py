"""Blocks of dead strips that the detector file does not list.

Each strip gives a log-likelihood ratio of "dead" against "as efficient as the others". A block is a
run of strips over which those add up to much.
"""

import math
from collections.abc import Iterator

import numpy as np

from trackfit.common.statistics import ratio
from trackfit.common.types import Array

_DEAD_SHARE = 0.2  # of the other strips' efficiency, at most; noise gives a dead strip some hits
_SIGNIFICANT = 16.0  # in log-likelihood; large, since a block is sought at every strip
# A higher efficiency counts as this. Otherwise the few misses of a good plane would make a block.
_HIGHEST_EFFICIENCY = 0.95
_ROUNDS = 3  # since the efficiency of the live strips depends on which are dead


def dead_blocks(tracks: Array, hits: Array) -> list[list[int]]:
    """The first and last strip of each dead block, from the tracks and the hits on each strip."""
    blocks: list[list[int]] = []
    in_beam, live = np.flatnonzero(tracks), np.ones(len(tracks), bool)
    for _ in range(_ROUNDS):
        efficiency = min(ratio(hits[live].sum(), tracks[live].sum()), _HIGHEST_EFFICIENCY)
        if not efficiency > 0:
            break
        if_dead = efficiency * _DEAD_SHARE / 2
        per_hit = math.log(if_dead / efficiency)
        per_miss = math.log((1 - if_dead) / (1 - efficiency))
        log_ratio = hits * per_hit + (tracks - hits) * per_miss

        blocks, live[:] = [], True
        for first, last in _significant_runs(log_ratio[in_beam]):
            block = slice(in_beam[first], in_beam[last] + 1)
            # The strips at its ends still share charge with live ones.
            inner = in_beam[first + 1 : last] if last > first + 1 else block
            if hits[inner].sum() <= _DEAD_SHARE * efficiency * tracks[inner].sum():
                blocks.append([int(in_beam[first]), int(in_beam[last])])
                live[block] = False
    return blocks


def _significant_runs(values: Array) -> Iterator[tuple[int, int]]:
    """The first and last index of each run with a significant sum, and no significant dip in it."""
    first, last, total, highest = 0, 0, 0.0, 0.0
    for index, value in enumerate([*values.tolist(), -math.inf]):  # the last one ends any run
        total += value
        if total > highest:
            highest, last = total, index
        has_ended = total <= max(highest - _SIGNIFICANT, 0)
        if has_ended:
            if highest > _SIGNIFICANT:
                yield first, last
            first, total, highest = index + 1, 0.0, 0.0
