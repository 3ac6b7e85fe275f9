"""The search for the likelihood's global maximum.

False maxima arise where some hits sit on their narrow peaks and the others on a plateau or a
tail. So short climbs start from the mean, from a point on each side of it for each plane, and from
the tracks through the highest peaks of each pair of hits. The best is then refined.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import inline, kernel, subroutine
from trackfit._kernels.simd import LANES, Lanes, lanes, maximum, scratch, sqrt, where
from trackfit.common.types import Array

from .chain import Chain, Smoother, Workspace, load_block, smoother_in, solve, walk, workspace
from .newton import POINT_ROWS, SLOPE, STATE, VALUE, Landscape, climb, copy_where, follow
from .solution import Solution

_ASIDE = 1.4  # standard deviations from the mean
_PINNED = 1e3  # the precision of a hit that is held on its peak, over that of its fitted position
_MOST_PLANES, _MOST_PAIRS = 12, 30  # more hits make the likelihood smoother, not rougher
_SHORT, _LONGER, _LONGEST = 3, 8, 40  # steps of a climb
# What is known of each plane: its two highest peaks, the shift of its site, and 1/σ of the fit.
_SHIFT, _SHARPNESS = 2, 3


class Maximum(NamedTuple):
    state: Array  # (columns, lanes) float64
    kink: Array  # (kinks, lanes) float32
    log_likelihood: Array  # (1, lanes) float64, of densities per pitch
    converged: Array  # (1, lanes) float32: 1 or 0


@subroutine
def _lay_out(chain: Chain, mixture: Lanes, origin: Lanes, hits: Landscape, known: Lanes) -> None:
    """Put the mixtures in the form that climbs use, and find each one's two highest components."""
    for plane in chain.planes:
        highest = second = 0 * origin[plane]
        for k in range(hits.components):
            precision, mean = 1 / mixture[plane, k, 2], mixture[plane, k, 1] + origin[plane]
            height = mixture[plane, k, 0] * sqrt(precision * (0.5 / math.pi))
            hits.mixture[plane, k, 0] = height
            hits.mixture[plane, k, 1] = mean
            hits.mixture[plane, k, 2] = precision
            runner_up = where(height > second, mean, known[plane, 1]) if k else mean
            known[plane, 1] = where((height > highest) & (highest > 0), known[plane, 0], runner_up)
            known[plane, 0] = where(height > highest, mean, known[plane, 0] if k else mean)
            second = where(height > highest, highest, maximum(height, second))
            highest = maximum(height, highest)


@inline
def _place(chain: Chain, start: Array, hits: Landscape, known: Lanes, s: Smoother) -> None:
    """Solve for a start: the sites of the mean, with one hit pushed or two held on their peaks."""
    one, other, choice = start[0], start[1], start[2]
    for plane in chain.planes:
        s.precision[plane], s.shift[plane] = hits.precision[plane], known[plane, _SHIFT]
    if other < 0:
        s.shift[one] += choice * _ASIDE * known[one, _SHARPNESS]
    else:
        for plane, peak in ((one, choice // 2), (other, choice % 2)):
            pin = _PINNED * hits.used[plane] * known[plane, _SHARPNESS] * known[plane, _SHARPNESS]
            s.precision[plane] += pin
            s.shift[plane] += pin * known[plane, peak]
    solve(chain, s)


@kernel
def _search(
    chain: Chain,
    rows: Array,
    kicks: Array,
    used: Array,
    origin: Array,
    mixtures: Array,
    mean: Solution,
    starts: Array,
    steps: int,
    work: Workspace,
    more_work: tuple[Array, Array, Array],
    out: Maximum,
) -> None:
    """Try the starts, then climb so many steps from the best of them and of `out` itself."""
    s, (points, landscape, facts) = smoother_in(work), more_work
    point, trial, best = lanes(points[0], 0), lanes(points[1], 0), lanes(points[2], 0)
    known, yes = lanes(facts, 0), steps >= 0  # a literal would compile the callees twice
    for first in range(0, used.shape[1], LANES):
        load_block(chain, rows, kicks, mean.kink_variance, first, s)
        precision = lanes(mean.precision, first)
        hits = Landscape(lanes(landscape, 0), mixtures.shape[1], lanes(used, first), precision)
        _lay_out(chain, lanes(mixtures, first), lanes(origin, first), hits, known)
        for plane in chain.planes:
            s.precision[plane] = precision[plane]
            s.shift[plane] = known[plane, _SHIFT] = lanes(mean.shift, first)[plane]
        solve(chain, s)
        walk(chain, s)
        for plane in chain.planes:
            known[plane, _SHARPNESS] = 1 / sqrt(s.fitted_variance[plane])
        for a, column in enumerate(chain.columns):
            s.mean[a] = lanes(out.state, first)[column]
        for kink in chain.kinks:
            best[VALUE, kink] = lanes(out.kink, first)[kink - chain.first_kink]
        follow(chain, s, best, yes)

        highest = climb(chain, hits, s, best, trial, _SHORT * bool(len(starts)), not yes)[0]
        # A pair of hits settles one view. The other gets its turn around the best of the first.
        for _ in range(max(chain.parameters // 2, 1)):
            for start in starts:
                _place(chain, start, hits, known, s)
                follow(chain, s, point, not yes)
                height = climb(chain, hits, s, point, trial, _SHORT * yes, not yes)[0]
                copy_where(chain, height > highest, point, best)
                highest = maximum(height, highest)
            for plane in chain.planes:
                known[plane, _SHIFT] = precision[plane] * best[VALUE, plane] + best[SLOPE, plane]
        highest, arrived = climb(chain, hits, s, best, trial, steps, steps == _LONGEST)
        for a, column in enumerate(chain.columns):
            lanes(out.state, first)[column] = best[STATE, a]
        for kink in chain.kinks:
            lanes(out.kink, first)[kink - chain.first_kink] = best[VALUE, kink]
        lanes(out.log_likelihood, first)[0] = highest
        lanes(out.converged, first)[0] = where(arrived, steps == _LONGEST, 0)


def _starts(planes: list[int], angle: Array) -> Array:
    """Rows of (plane, -1, side), and of (plane, another plane, which peak of each).

    Two second-highest peaks are not tried: they lead higher on only 0.2% of the tracks.
    """
    pairs = [(i, j) for i, j in combinations(planes, 2) if abs(np.cos(angle[i] - angle[j])) > 0.1]
    pairs = pairs[:: -(-len(pairs) // _MOST_PAIRS) or 1]
    planes = planes[:: -(-len(planes) // _MOST_PLANES)]
    aside = [(plane, -1, side) for plane in planes for side in (-1, 1)]
    return np.array([*aside, *((*pair, peaks) for pair in pairs for peaks in range(3))])


def search(
    chain: Chain,
    rows: Array,
    kicks: Array,
    used: Array,
    origin: Array,
    mixtures: Array,
    mean: Solution,
    found: Maximum,
    angle: Array | None = None,
) -> None:
    """Improve `found`: given the planes' angles by a search, and else by one long, exact climb."""
    starts = np.empty((0, 3), int) if angle is None else _starts(chain.planes.tolist(), angle)
    # Kinks can dwarf the hits' errors, and their algebra then needs float64. A line's does not.
    dtype = np.float32 if len(chain.prior) == 2 and not len(chain.kinks) else np.float64
    points = scratch(3, POINT_ROWS, max(chain.all_nodes, len(chain.columns)), dtype=dtype)
    work = points, scratch(*mixtures.shape[:3]), scratch(len(used), 4)
    steps = _LONGEST if angle is None else _LONGER
    hits = used, origin, mixtures
    _search(chain, rows, kicks, *hits, mean, starts, steps, workspace(chain, dtype), work, found)
