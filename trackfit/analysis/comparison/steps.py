"""Finding the steps in a binned series, by binary segmentation.

The most significant step cuts the series in two, and each part is searched again. A short dip
hardly shows when all that lies before a place is compared with all that lies after it. So each
place is also tested with windows of 1, 2, 4, … bins on either side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array

SIGNIFICANT = 36.0  # χ² of a step: 6σ, since it is sought at so many places and with many windows
MIN_ENTRIES = 16  # on either side of a step, so that no single bad event makes one
MAX_STEPS = 200  # bounds the time for a series that never settles

Statistic = Callable[[Array, Array], Array]  # χ² from the sums before and after each place


class _Candidate(NamedTuple):
    """A step before the bin `place`, as the window from `start` up to `stop` shows it."""

    chi2: float
    place: int
    start: int
    stop: int


def find_steps(sums: Array, statistic: Statistic) -> list[int]:
    """The bins, along the last axis, with which a new level begins."""
    cumulative = np.insert(sums.cumsum(axis=-1), 0, 0, axis=-1)

    def strongest(places: Array, starts: Array, stops: Array) -> _Candidate:
        before = cumulative[..., places] - cumulative[..., starts]
        after = cumulative[..., stops] - cumulative[..., places]
        chi2 = np.nan_to_num(statistic(before, after))
        best = chi2.argmax()
        return _Candidate(chi2[best], int(places[best]), int(starts[best]), int(stops[best]))

    steps: list[int] = []
    stretches = [(0, sums.shape[-1])]
    while stretches and len(steps) < MAX_STEPS:
        low, high = stretches.pop(0)
        places = np.arange(low + 1, high)
        if not len(places):
            continue
        windows = [2**power for power in range(len(places).bit_length() + 1)]
        found = max(
            strongest(places, np.maximum(places - size, low), np.minimum(places + size, high))
            for size in windows
        )
        if found.chi2 > SIGNIFICANT:
            # With the window held fixed, the step can be placed more exactly.
            places = np.arange(found.start + 1, found.stop)
            starts, stops = np.full_like(places, found.start), np.full_like(places, found.stop)
            step = strongest(places, starts, stops).place
            steps.append(step)
            stretches += [(low, step - 1), (step + 1, high)]
    return sorted(steps)


def levels(steps: list[int], bins: int) -> list[slice]:
    """The stretches between the steps.

    A step falls somewhere within one of the two bins beside it, so those are left out, unless
    nothing would remain.
    """
    stretches = []
    for low, high in zip([-1, *steps], [*steps, bins + 1], strict=True):
        has_interior = high - low > 2
        stretches.append(slice(low + 1, high - 1) if has_interior else slice(max(low, 0), high))
    return stretches
