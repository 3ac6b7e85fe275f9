"""The points from which the search for the global maximum may start.

Local maxima arise where some hits sit on a narrow peak of their likelihood, and the others on a
plateau or a tail. So each start is the best track so far, the *centre*, with one hit pushed aside
or with two hits moved onto peaks. The rest of the track follows as in the Gaussian fit of `mean`.
That makes a start a sum of the centre and of two planes' *responses*, and it needs no fit.
"""

import math
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np

from trackfit._kernels.jit import subroutine
from trackfit._kernels.simd import Lanes, maximum, sqrt, where
from trackfit.common.types import Array

from .chain import Chain, Smoother, solve
from .surface import CENTRE, HEIGHT, PRECISION, VALUE, Hits, entries_of, follow

Item = TypeVar("Item")

_PUSH = 1.4  # standard deviations of the fitted position; 1 and 2 find fewer maxima
# Two hits are moved as if measured with this share of their fitted positions' variance. With none,
# two planes at nearly the same z would ask for a huge slope.
_SLACK = 1e-3
# These keep the cost linear in the planes. More hits make the likelihood smoother, not rougher.
_MOST_PLANES, _MOST_PAIRS = 16, 30
_LEAST_COSINE = 0.1  # strips at a right angle measure separate things, and do not form a pair
# A pair's peaks, where 0 is the first in rank. Two second peaks rarely lead to the global maximum.
_PEAKS_OF_A_PAIR = ((0, 0), (0, 1), (1, 0))


class Starts(NamedTuple):
    """Which starts are tried. Planes are given by their place in `planes`."""

    planes: Array  # those whose hits are moved
    pushes: Array  # rows of (plane, -1 or 1)
    pairs: Array  # rows of (plane, its peak, another plane, its peak)
    entries: Array  # of a point
    probes: Array  # the planes in which the distance between two starts is measured
    by_sharpness: bool  # whether a hit's components are ranked by that, or by their height


def _evenly(items: list[Item], most: int) -> list[Item]:
    """At most so many of the items, evenly spread."""
    places = np.linspace(0, len(items) - 1, min(len(items), most))
    return [items[round(place)] for place in places]


def plan_starts(chain: Chain, angle: Array, round_number: int, probes: int) -> Starts:
    """The starts for a chain whose strips have these angles, with so many probes.

    Where there are too many pairs of planes, each round of the search gets other ones. The rounds
    also take turns in how they rank the peaks.
    """
    planes = _evenly(chain.planes.tolist(), _MOST_PLANES)
    pairs = [
        (i, j)
        for i, j in combinations(range(len(planes)), 2)
        if abs(math.cos(angle[planes[i]] - angle[planes[j]])) > _LEAST_COSINE
    ]
    pairs = _evenly(pairs[round_number:] + pairs[:round_number], _MOST_PAIRS)
    on_peaks = [(i, one, j, other) for i, j in pairs for one, other in _PEAKS_OF_A_PAIR]
    pushes = [(i, side) for i in range(len(planes)) for side in (-1, 1)]
    return Starts(
        np.array(planes),
        np.array(pushes),
        np.array(on_peaks, int).reshape(-1, 4),
        entries_of(chain),
        np.array(_evenly(planes, probes)),
        round_number % 2 == 0,
    )


@subroutine
def find_responses(
    chain: Chain, starts: Starts, hits: Hits, s: Smoother, point: Lanes, response: Lanes
) -> None:
    """Set response[i, entry], the covariance of each entry with the position in plane i.

    It equals the change of the Gaussian fit when 1 is added to the shift of that plane's site.
    """
    for i, moved in enumerate(starts.planes):
        for plane in chain.planes:
            s.precision[plane], s.shift[plane] = hits.site_precision[plane], 0
        s.shift[moved] = 1
        solve(chain, s)
        follow(chain, s, point, False)
        for entry in starts.entries:
            response[i, entry] = point[VALUE, entry]


@subroutine
def find_peaks(starts: Starts, hits: Hits, centre: Lanes, peak: Lanes) -> None:
    """Set peak[i, 0] and peak[i, 1]: the offsets of a hit's two first components from `centre`.

    Sharpness is height over width. On a plateau it picks the two edges, where maxima tend to lie.
    Height picks its middle, which matters where scattering leaves each hit to itself.
    """
    for i, plane in enumerate(starts.planes):
        first = second = peak[i, 0] = peak[i, 1] = 0.0
        for k in range(hits.components):
            rank = hits.mixture[plane, k, HEIGHT] * hits.used[plane]
            if starts.by_sharpness:
                rank *= sqrt(hits.mixture[plane, k, PRECISION])
            offset = hits.mixture[plane, k, CENTRE] - centre[VALUE, plane]
            is_first, is_second = rank > first, rank > second
            peak[i, 1] = where(is_first, peak[i, 0], where(is_second, offset, peak[i, 1]))
            peak[i, 0] = where(is_first, offset, peak[i, 0])
            second = where(is_first, first, maximum(rank, second))
            first = maximum(rank, first)


@subroutine
def place_start(
    starts: Starts, number: int, centre: Lanes, response: Lanes, peak: Lanes, point: Lanes
) -> None:
    """Make `point` the start of this number. The pushes come first, and then the pairs."""
    if number < len(starts.pushes):
        i = j = starts.pushes[number, 0]
        variance = response[i, starts.planes[i]]
        amount_i = starts.pushes[number, 1] * _PUSH / sqrt(variance)
        amount_j = 0 * amount_i
    else:
        row = number - len(starts.pushes)
        i, j = starts.pairs[row, 0], starts.pairs[row, 2]
        offset_i, offset_j = peak[i, starts.pairs[row, 1]], peak[j, starts.pairs[row, 3]]
        # Solve the two equations that bring both planes onto their peaks.
        variance_i = response[i, starts.planes[i]] * (1 + _SLACK)
        variance_j = response[j, starts.planes[j]] * (1 + _SLACK)
        covariance = response[i, starts.planes[j]]
        inverse = 1 / (variance_i * variance_j - covariance * covariance)
        amount_i = (variance_j * offset_i - covariance * offset_j) * inverse
        amount_j = (variance_i * offset_j - covariance * offset_i) * inverse
    for entry in starts.entries:
        move = amount_i * response[i, entry] + amount_j * response[j, entry]
        point[VALUE, entry] = centre[VALUE, entry] + move
