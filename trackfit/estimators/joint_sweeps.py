"""Refining the sites of a few planes, on the joint Gaussian of the track's positions in them.

With Gaussian kinks, the positions u in n planes have one joint Gaussian, which the chain gives.
After that, the kinks and the parameters play no part: a change of one site is a rank-one update
of an n × n covariance (Rasmussen and Williams, Gaussian Processes for Machine Learning, 3.6). For
few planes that is much cheaper than to walk the chain again.

Here the planes are numbered in the order of the chain, and each u counts from its hit's own
position. The numbers are then small enough for float32 in the sweeps. Leaving a hit out or ejecting
it must erase every trace of it, so that is done in float64.
"""

from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import inline, kernel, subroutine
from trackfit._kernels.prefetching import prefetch_block
from trackfit._kernels.simd import LANES, Lanes, Vector, any_lane, lanes, maximum, scratch, where
from trackfit.common.types import Array

from .chain import (
    EJECT_ABOVE,
    EJECTED,
    LEAST_OTHERS_SHARE,
    Chain,
    Smoother,
    Workspace,
    chi_square,
    cross,
    gain,
    load_block,
    most_ejected,
    project,
    smoother_in,
    solve,
    squared_pull,
    workspace,
)
from .sites import (
    DAMPING,
    BatchArrays,
    HitBlock,
    HitMemory,
    Rules,
    hit_memory,
    load_hits,
    refined_site,
    store_prediction,
    sweep_count,
)
from .solution import Solution, record

# `LEAST_OTHERS_SHARE` for float32. A cavity 300 times as wide as its hit hardly shapes the site.
_SINGLE_LIMIT = 1e-5
# float32 is not enough for a track on which the others' share lies in this range in some plane: the
# prediction there is over 100 times as wide as the hit. Below the range, there is no prediction.
_DELICATE_SHARE = 1e-10, 1e-4
_NO_PLANE = -1


class _Joint(NamedTuple):
    """The Gaussian of u in all planes, and the sites that it holds."""

    mean: Lanes  # [plane]
    precision: Lanes  # [plane]
    shift: Lanes  # [plane]
    column: Lanes  # [plane]: room for one column of the covariance
    covariance: Lanes  # [plane, plane]: the lower triangle


@inline
def _joint_in(memory: Array) -> _Joint:
    """The `_Joint` that lives in a (2, at least 4, planes, lanes) array."""
    vectors, covariance = memory[0], lanes(memory[1], 0)
    mean, precision = lanes(vectors[0], 0), lanes(vectors[1], 0)
    return _Joint(mean, precision, lanes(vectors[2], 0), lanes(vectors[3], 0), covariance)


@inline
def _update(
    count: int, plane: int, precision: Vector, shift: Vector, limit: float, old: _Joint, new: _Joint
) -> None:
    """Make `new` the Gaussian `old`, with this `precision` and `shift` added in one plane.

    The variance in that plane grows by at most 1/`limit`, beyond which rounding would decide.
    """
    column = old.column
    for a in range(count):
        column[a] = old.covariance[max(a, plane), min(a, plane)]
    narrowing = 1 / maximum(1 + precision * column[plane], limit)
    pull, weight = (shift - precision * old.mean[plane]) * narrowing, precision * narrowing
    for a in range(count):
        new.mean[a] = old.mean[a] + column[a] * pull
        scaled = column[a] * weight
        for b in range(a + 1):
            new.covariance[a, b] = old.covariance[a, b] - scaled * column[b]
    new.covariance[plane, plane] = column[plane] * narrowing  # the same, with less rounding


@inline
def _set_site(
    count: int, plane: int, precision: Vector, shift: Vector, limit: float, joint: _Joint
) -> None:
    """Replace one site, and update the Gaussian to match."""
    more_precision, more_shift = precision - joint.precision[plane], shift - joint.shift[plane]
    joint.precision[plane], joint.shift[plane] = precision, shift
    _update(count, plane, more_precision, more_shift, limit, joint, joint)


@subroutine
def _leave_out(count: int, plane: int, with_all_hits: _Joint, joint: _Joint) -> None:
    """Make `joint` the Gaussian without the hit of one plane, or a copy for `_NO_PLANE`."""
    for a in range(count):
        joint.precision[a], joint.shift[a] = with_all_hits.precision[a], 0
    zero = removed = 0 * with_all_hits.precision[0]
    if plane >= 0:
        removed, joint.precision[plane] = with_all_hits.precision[plane], 0
    _update(count, max(plane, 0), -removed, zero, LEAST_OTHERS_SHARE, with_all_hits, joint)


@subroutine
def _walk_jointly(chain: Chain, hits: HitBlock, s: Smoother, links: Lanes, joint: _Joint) -> None:
    """Like `chain.walk`, but also find the covariance between the planes.

    `links[b]` is the covariance of the state with u in an earlier plane b. At a kink the state
    changes by kick·κ, where κ depends on the state through -gain·row.
    """
    size, passed = len(chain.prior), 0
    for node in chain.nodes:
        if node >= chain.first_kink:
            for b in range(passed):
                with_kink = -gain(node, s) * _row_times_link(size, node, s, links, b)
                for column in range(size):
                    links[b, column] += s.kick[node, column] * with_kink
            cross(chain, node, s)
            continue
        s.fitted[node], joint.covariance[passed, passed] = project(size, node, s)
        for b in range(passed):
            joint.covariance[passed, b] = _row_times_link(size, node, s, links, b)
        for column in range(size):
            links[passed, column] = s.column[column]
        joint.mean[passed] = s.fitted[node] - hits.position[node]
        joint.precision[passed] = s.precision[node]
        passed += 1


@inline
def _row_times_link(size: int, node: int, s: Smoother, links: Lanes, plane: int) -> Vector:
    total = 0.0
    for column in range(size):
        total += s.row[node, column] * links[plane, column]
    return total


@inline
def _needs_float64(count: int, joint: _Joint) -> Vector:
    """1 for the tracks whose sweeps would lose too many digits in float32, else 0."""
    flag = 0 * joint.mean[0]
    for a in range(count):
        share = 1 - joint.precision[a] * joint.covariance[a, a]
        flag = where((share > _DELICATE_SHARE[0]) & (share < _DELICATE_SHARE[1]), 1, flag)
    return flag


@subroutine
def _eject_outliers(count: int, spare: Vector, joint: _Joint) -> None:
    """The rule of `chain.eject_outliers`, on the joint Gaussian."""
    for ejected in range(most_ejected(count)):
        worst, worst_plane = EJECT_ABOVE + 0 * spare, -1 + 0 * spare
        for a in range(count):
            square = squared_pull(joint.precision[a], joint.mean[a], joint.covariance[a, a])
            is_worse = (square > worst) & (spare - ejected >= 2)
            worst = where(is_worse, square, worst)
            worst_plane = where(is_worse, a, worst_plane)
        if not any_lane(worst_plane >= 0):
            return
        for a in range(count):
            if any_lane(worst_plane == a):
                precision = where(worst_plane == a, EJECTED, joint.precision[a])
                _set_site(count, a, precision, joint.shift[a], LEAST_OTHERS_SHARE, joint)


@subroutine
def _sweep(
    planes: Array, hits: HitBlock, spare: Vector, degrees: float, damping: float, joint: _Joint
) -> None:
    """Refine each site once."""
    for a in range(len(planes)):
        precision, shift, variance = joint.precision[a], joint.shift[a], joint.covariance[a, a]
        if not any_lane(precision > 0):
            continue
        widening = 1 / maximum(1 - precision * variance, _SINGLE_LIMIT)
        residual = (shift * variance - joint.mean[a]) * widening
        precision, shift = refined_site(
            hits,
            planes[a],
            residual,
            variance * widening,
            precision,
            shift,
            spare,
            degrees,
            damping,
        )
        _set_site(len(planes), a, precision, shift, _SINGLE_LIMIT, joint)


@kernel
def _refine(
    chain: Chain,
    rows: Array,
    kicks: Array,
    kink_variance: Array,
    used: Array,
    origin: Array,
    mixtures: Array,
    rules: Rules,
    work: Workspace,
    hit_work: HitMemory,
    memory: tuple[Array, Array, Array, Array],
    out: Solution,
    inexact: Array,
) -> None:
    """Fill `out` for the planes and kinks of `chain`, a block of tracks at a time."""
    s, links = smoother_in(work), lanes(memory[0], 0)
    with_all_hits, cleaned, joint = _joint_in(memory[1]), _joint_in(memory[2]), _joint_in(memory[3])
    planes, count = chain.planes, len(chain.planes)
    for start in range(0, used.shape[1], LANES):
        load_block(chain, rows, kicks, kink_variance, start, s)
        hits = load_hits(planes, mixtures, used, origin, hit_work, out, start)
        all_spare = 0 * hits.used[0] - chain.parameters
        for plane in planes:
            s.precision[plane] = hits.used[plane] / hits.variance[plane]
            s.shift[plane] = s.precision[plane] * hits.position[plane]
            all_spare += hits.used[plane]
        solve(chain, s)
        _walk_jointly(chain, hits, s, links, with_all_hits)
        chi2 = chi_square(chain, s)
        lanes(out.chi2, start)[0] += chi2
        lanes(inexact, start)[0] = _needs_float64(count, with_all_hits)

        # The first run is the fit itself. Each of the others leaves out one plane, and predicts it.
        for run in range(_NO_PLANE, count if rules.predict else 0):
            spare = all_spare - hits.used[planes[run]] if run >= 0 else all_spare
            if any_lane(chi2 > EJECT_ABOVE):  # no squared pull exceeds χ², with any hits left out
                _leave_out(count, run, with_all_hits, cleaned)
                _eject_outliers(count, spare, cleaned)
                _leave_out(count, _NO_PLANE, cleaned, joint)
            else:
                _leave_out(count, run, with_all_hits, joint)
            for sweep in range(sweep_count(rules, run >= 0)):
                _sweep(planes, hits, spare, rules.degrees, DAMPING[sweep], joint)
            if run >= 0:
                prefetch_block(mixtures[planes[run]], start + LANES)
                residual, variance = -joint.mean[run], joint.covariance[run, run]
                store_prediction(hits, planes[run], residual, variance, out, start)
                continue
            for a, plane in enumerate(planes):
                s.precision[plane] = joint.precision[a]
                s.shift[plane] = joint.shift[a] + s.precision[plane] * hits.position[plane]
                lanes(out.precision, start)[plane] = s.precision[plane]
                lanes(out.shift, start)[plane] = s.shift[plane]
        solve(chain, s)
        record(chain, s, out, start, not rules.predict)


def refine_jointly(chain: Chain, arrays: BatchArrays, rules: Rules, out: Solution) -> Array:
    """Fit one chain's planes into `out`.

    Returns a flag for each lane whose result cannot be trusted, since float32 was not enough.
    """
    count = len(chain.planes)
    links = scratch(count, len(chain.columns), dtype=float)
    shape = 2, max(count, 4), count  # four vectors, and the covariance
    memory = links, scratch(*shape, dtype=float), scratch(*shape, dtype=float), scratch(*shape)
    inexact = np.empty((1, out.chi2.shape[1]), np.float32)
    _refine(chain, *arrays, rules, workspace(chain), hit_memory(arrays[-1]), memory, out, inexact)
    return inexact[0] > 0
