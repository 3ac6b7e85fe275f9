"""The iterative fit of tracks with few planes, on the joint Gaussian of their positions in them.

The terms, which the modules `chain` and `sites` explain more fully:

- u is the track's position in a plane, along the direction that the plane measures.
- The *chain* lists the planes and *kinks* (scattering angles) in the order the particle meets them.
- A *site* is the Gaussian factor exp(shift·u - precision·u²/2) that stands for a hit in the fit.
  Its *precision* is 1/variance, and its *shift* is mean/variance.
- A plane's *cavity* is the Gaussian of its u without its own site: what the other hits say.
- The *others' share* is the cavity's fraction of the fitted u's precision. It equals
  1 - (the site's precision)·(the fitted u's variance).
- A *sweep* refines each site in turn: it chooses the site anew, from the hit and its cavity.
- A hit is *left out* to predict it from the others, and stays out of that fit. A hit is *ejected*
  if it looks like an outlier. It then keeps a tiny precision, so that a sweep can take it back.

With Gaussian kinks, the u in n planes have one joint Gaussian, found by one Kalman filter and
smoother pass along the chain. After that, a change of one site is a rank-one update of an n × n
covariance (Rasmussen and Williams, Gaussian Processes for Machine Learning, 3.6). For few planes
that is much cheaper than another pass along the chain, which is what `chain_sweeps` does.

In the joint Gaussian, the planes are numbered 0 to `count` - 1 in the order of the chain, and each
u is measured from that plane's hit. The numbers are then small enough for float32 in the sweeps.
Leaving a hit out or ejecting it subtracts nearly equal numbers, so that is done in float64.

The code reads like the fit of one track, but fits a *block* of `LANES` tracks at once. A `Vector`
holds one number for each track, or *lane*, and `Lanes` is an array of vectors. `0 * x` makes a
vector of zeros.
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

# The least others' share that the sweeps divide by: `LEAST_OTHERS_SHARE` for single precision
# (float32). It is reached by a cavity 1/√share ≈ 300 times as wide as the site. So wide a cavity
# hardly affects the new site.
_SINGLE_LIMIT = 1e-5
# float32 is not enough for a track on which the others' share lies in this range in some plane: the
# cavity there is over 100 times as wide as the hit. Below the range, the other hits do not
# determine u at all, so there are no digits to lose.
_DELICATE_SHARE = 1e-10, 1e-4
_NO_PLANE = -1  # in place of a plane's number: leave no hit out


class _Joint(NamedTuple):
    """The Gaussian of u in all planes, and the sites that went into it."""

    mean: Lanes  # [plane]: of u
    precision: Lanes  # [plane]: of the site; 0 without a hit
    shift: Lanes  # [plane]: of the site
    column: Lanes  # [plane]: room for one column of the covariance
    covariance: Lanes  # [plane, plane]: of u; only the lower triangle is kept


@inline
def _joint_in(memory: Array) -> _Joint:
    """A `_Joint` made of views into `memory`, whose shape is (2, max(planes, 4), planes, lanes).

    `memory[0]` holds the four fields with one index, and `memory[1]` the covariance.
    """
    vectors, covariance = memory[0], lanes(memory[1], 0)
    mean, precision = lanes(vectors[0], 0), lanes(vectors[1], 0)
    return _Joint(mean, precision, lanes(vectors[2], 0), lanes(vectors[3], 0), covariance)


@inline
def _update(
    count: int, plane: int, precision: Vector, shift: Vector, limit: float, old: _Joint, new: _Joint
) -> None:
    """Make `new` the Gaussian `old`, with this `precision` and `shift` added in one plane.

    This is a Kalman update of the mean and covariance. The stored sites are not changed, and `new`
    may be `old`. A negative `precision` takes information away, so the variance in that plane
    grows. The factor is capped at 1/`limit`, since a larger one would be mostly rounding error.
    """
    column = old.column
    for a in range(count):
        column[a] = old.covariance[max(a, plane), min(a, plane)]
    ratio = 1 / maximum(1 + precision * column[plane], limit)  # new/old variance in that plane
    step, weight = (shift - precision * old.mean[plane]) * ratio, precision * ratio
    for a in range(count):
        new.mean[a] = old.mean[a] + column[a] * step
        scaled = column[a] * weight
        for b in range(a + 1):
            new.covariance[a, b] = old.covariance[a, b] - scaled * column[b]
    new.covariance[plane, plane] = column[plane] * ratio  # as in the loop, with less rounding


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
    """Make `joint` the Gaussian `with_all_hits` without one plane's hit, or a copy for `_NO_PLANE`.

    The sites must not have been refined yet. Each is then centred on its hit, so its shift is 0.
    """
    for a in range(count):
        joint.precision[a], joint.shift[a] = with_all_hits.precision[a], 0
    zero = removed = 0 * with_all_hits.precision[0]
    if plane >= 0:
        removed, joint.precision[plane] = with_all_hits.precision[plane], 0
    _update(count, max(plane, 0), -removed, zero, LEAST_OTHERS_SHARE, with_all_hits, joint)


@subroutine
def _walk_jointly(chain: Chain, hits: HitBlock, s: Smoother, links: Lanes, joint: _Joint) -> None:
    """After `solve`, fill `joint`: like `chain.walk`, but with the covariance between the planes.

    The walk visits each *node* (plane or kink), carrying the *state* θ: the track's parameters at
    that point, whose `size` entries are called columns. A plane measures u = row·θ. A kink of angle
    κ adds kick·κ to θ, and given the hits, κ is -gain·row·θ plus a term independent of θ.

    `passed` counts the planes so far. `links[b]` is the covariance of θ with u in such a plane b.
    """
    size, passed = len(chain.prior), 0
    for node in chain.nodes:
        if node >= chain.first_kink:  # kinks are numbered after all the planes
            for b in range(passed):
                with_kink = -gain(node, s) * _row_times_link(size, node, s, links, b)  # cov(κ, u)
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
    """The covariance of this node's row·θ with u in an earlier `plane`."""
    total = 0.0
    for column in range(size):
        total += s.row[node, column] * links[plane, column]
    return total


@inline
def _needs_float64(count: int, joint: _Joint) -> Vector:
    """1 for the tracks whose sweeps would lose too many digits in float32, else 0."""
    flag = 0 * joint.mean[0]
    for a in range(count):
        share = 1 - joint.precision[a] * joint.covariance[a, a]  # the others' share
        flag = where((share > _DELICATE_SHARE[0]) & (share < _DELICATE_SHARE[1]), 1, flag)
    return flag


@subroutine
def _eject_outliers(count: int, spare: Vector, joint: _Joint) -> None:
    """Eject the hit with the largest squared pull above `EJECT_ABOVE`, update `joint`, and repeat.

    This is the rule of `chain.eject_outliers`. A hit's *pull* is its distance from its cavity's
    mean, divided by the error of that distance. `spare` is the number of hits minus the number of
    track parameters. One spare hit shows that a hit is wrong, but it takes two to tell which.
    """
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
    """Refine each site once.

    `planes` gives the detector's number for each plane of `joint`. `spare` is as in
    `_eject_outliers`. `degrees` is the degrees of freedom of Student-t weights, or 0 for
    expectation propagation (see `sites`). The latter moves a site only the fraction `damping` of
    the way to its new value.
    """
    for a in range(len(planes)):
        precision, shift, variance = joint.precision[a], joint.shift[a], joint.covariance[a, a]
        if not any_lane(precision > 0):
            continue
        # Take the site out. The cavity has the mean -residual and the variance variance·widening.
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
    """Fill `out` for the planes and kinks of `chain`, a block of tracks at a time.

    `rows`, `kicks` and `kink_variance` are the track model (see `chain`). `used`, `origin` and
    `mixtures` are the hits (see `propagation.propagate`). `work`, `hit_work` and `memory` are
    working memory. `inexact` receives the flags of `_needs_float64`.
    """
    # The three Gaussians: with every hit, after ejecting outliers (both float64), and the one that
    # the sweeps refine (float32).
    s, links = smoother_in(work), lanes(memory[0], 0)
    with_all_hits, cleaned, joint = _joint_in(memory[1]), _joint_in(memory[2]), _joint_in(memory[3])
    planes, count = chain.planes, len(chain.planes)
    for start in range(0, used.shape[1], LANES):
        load_block(chain, rows, kicks, kink_variance, start, s)
        hits = load_hits(planes, mixtures, used, origin, hit_work, out, start)
        # Start with a least-squares fit: each site has its hit's own mean and variance.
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

        # First comes the fit itself, with no hit left out. Each further turn leaves out the hit of
        # one plane, and predicts u there from the other hits.
        for omitted in range(_NO_PLANE, count if rules.predict else 0):
            spare = all_spare - hits.used[planes[omitted]] if omitted >= 0 else all_spare
            # No squared pull exceeds χ², even with hits left out. So a small χ² rules out ejection.
            if any_lane(chi2 > EJECT_ABOVE):
                _leave_out(count, omitted, with_all_hits, cleaned)
                _eject_outliers(count, spare, cleaned)
                _leave_out(count, _NO_PLANE, cleaned, joint)  # only a copy, into float32
            else:
                _leave_out(count, omitted, with_all_hits, joint)
            for sweep in range(sweep_count(rules, omitted >= 0)):
                _sweep(planes, hits, spare, rules.degrees, DAMPING[sweep], joint)
            if omitted >= 0:
                prefetch_block(mixtures[planes[omitted]], start + LANES)
                residual, variance = -joint.mean[omitted], joint.covariance[omitted, omitted]
                store_prediction(hits, planes[omitted], residual, variance, out, start)
                continue
            # Keep the fit's sites, with u measured from the reference track, as `chain` has it.
            for a, plane in enumerate(planes):
                s.precision[plane] = joint.precision[a]
                s.shift[plane] = joint.shift[a] + s.precision[plane] * hits.position[plane]
                lanes(out.precision, start)[plane] = s.precision[plane]
                lanes(out.shift, start)[plane] = s.shift[plane]
        # Find the track's parameters and kinks from those sites. The kinks' errors are stored only
        # if no predictions are wanted.
        solve(chain, s)
        record(chain, s, out, start, not rules.predict)


def refine_jointly(chain: Chain, arrays: BatchArrays, rules: Rules, out: Solution) -> Array:
    """Fit a batch of tracks to their hits in the planes of `chain`, and store the results in `out`.

    Returns a boolean for each lane: true if float32 was not enough, so that the result cannot be
    trusted. `propagation.propagate` fits those tracks again with `chain_sweeps`.
    """
    count = len(chain.planes)
    links = scratch(count, len(chain.columns), dtype=float)
    shape = 2, max(count, 4), count  # see `_joint_in`; `scratch` is float32 by default
    memory = links, scratch(*shape, dtype=float), scratch(*shape, dtype=float), scratch(*shape)
    inexact = np.empty((1, out.chi2.shape[1]), np.float32)
    _refine(chain, *arrays, rules, workspace(chain), hit_memory(arrays[-1]), memory, out, inexact)
    return inexact[0] > 0
