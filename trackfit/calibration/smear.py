"""A quick estimate of the two keys of a response that the η distribution cannot show.

They are the *smear*, which widens each hit's likelihood, and the share of its delta-ray *tail*.
Both come from how well the hits agree with the other planes' predictions.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.response import Response
from trackfit.estimators.batch import TrackBatch

from .rounding import rounded

# The values that are tried, and the places among them from which a search may start. The smear, in
# pitches, reaches so far because it also has to take up a misalignment.
_SMEARS, _SMEAR_STARTS = 0.004 * 2.0 ** np.arange(14), (2, 6, 10)
_TAIL_FRACTIONS, _TAIL_STARTS = 0.001 * 3.0 ** np.arange(6), (2,)
_USUAL_TAIL_FRACTION = 0.01  # while the smear is searched


def _maximum_on_grid(
    score: Callable[[float], float], grid: Array, starts: tuple[int, ...]
) -> float:
    """The value with the highest score, from few trials on a geometric grid.

    The search goes uphill from the best start. It ends at the top of the parabola through the best
    point and its two neighbours.
    """

    @cache
    def height(place: int) -> float:
        return score(grid[place]) if 0 <= place < len(grid) else -np.inf

    place = max(starts, key=height)
    while (higher := max((place, place - 1, place + 1), key=height)) != place:
        place = higher
    left, middle, right = (height(place + step) for step in (-1, 0, 1))
    offset = 0.0
    if left + right > -np.inf:  # the best point is not at an end of the grid
        offset = 0.5 * (right - left) / max(2 * middle - left - right, 1e-9)
    return rounded(grid[place] * (grid[1] / grid[0]) ** offset, figures=3)


def smear_and_tail(batch: TrackBatch, planes: list[int]) -> dict[str, float]:
    """The `smear` and `tail_fraction` with which these planes agree best with the others.

    In `batch`, both keys must have their defaults. The mixtures are then adjusted, not made anew.
    """
    mixtures, default = batch.hits.mixtures("strips"), Response()
    scored_planes = np.union1d(planes, np.flatnonzero(batch.used.any(1)))

    def score(smear: float, tail_fraction: float) -> float:
        trial = mixtures.copy()
        odds_ratio = tail_fraction / (1 - tail_fraction) * (1 / default.tail_fraction - 1)
        for plane in planes:
            weight, variance = trial[plane, :, 0], trial[plane, :, 2]
            variance += np.float32(smear**2 - default.smear**2)
            weight[-1] *= odds_ratio  # the last Gaussian is the tail
            weight /= weight.sum(0)
        return float(batch.scores(trial)[scored_planes].sum())

    smear = _maximum_on_grid(lambda x: score(x, _USUAL_TAIL_FRACTION), _SMEARS, _SMEAR_STARTS)
    tail_fraction = _maximum_on_grid(lambda x: score(smear, x), _TAIL_FRACTIONS, _TAIL_STARTS)
    return {"smear": smear, "tail_fraction": tail_fraction}
