"""Sweeps along the chain that refine its sites, for `mean` and `robust`.

A cavity still remembers its own hit through the other sites. So each unbiased prediction comes
from a separate run that never sees the hit. A long chain leaves out several distant hits in each
run, which keeps the cost linear; they return as plain Gaussians to predict one another.
"""

from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import inline, kernel, subroutine
from trackfit._kernels.simd import (
    LANES,
    Lanes,
    Vector,
    any_lane,
    lanes,
    maximum,
    minimum,
    single,
    where,
)
from trackfit.common.types import Array

from .chain import (
    EJECT_ABOVE,
    Chain,
    Smoother,
    Workspace,
    absorb,
    cavity,
    chi_square,
    cross,
    eject_outliers,
    gain,
    load_block,
    project,
    smoother_in,
    solve,
    walk,
    workspace,
)
from .linearisation import Linearisation
from .model import TrackModel
from .sites import (
    matched_precision,
    outlier_floor,
    own_moments,
    student_precision,
    tailed_variance,
    tilted_moments,
)
from .solution import Solution, empty_solution, record

_DAMPING = (0.9, 0.7, 0.7)  # one a sweep; further sweeps change the resolution by under 0.5%
_PREDICTION_SWEEPS = 2
_ONE_BY_ONE, _RUNS = 8, 6  # up to so many planes get a run each, and more share so many


class Rules(NamedTuple):
    """How sites are refined. Without further rules, by expectation propagation."""

    degrees: float = 0.0  # of Student-t weights; with infinity, hits are only kept or set aside
    tail_odds: float = 0.0  # of a kink
    core_variance: float = 1.0  # relative to the whole kink's
    tail_variance: float = 1.0
    predict: bool = True  # whether unbiased predictions are wanted


class _Block(NamedTuple):
    """The hits and kinks of `LANES` tracks."""

    mixture: Lanes
    components: int
    origin: Lanes
    used: Lanes
    position: Lanes
    variance: Lanes
    kink_variance: Lanes


@inline
def _refine_hit(
    size: int, plane: int, hits: _Block, degrees: float, damping: float, spare: Vector, s: Smoother
) -> None:
    mean, variance = project(size, plane, s)
    others, others_variance = cavity(mean, variance, plane, s)
    spread, own_variance = single(others_variance), hits.variance[plane]
    active = s.precision[plane] > 0
    if degrees:
        distance, now = hits.position[plane] - single(others), single(s.precision[plane])
        precision = student_precision(distance, spread, own_variance, now, degrees)
        shift, share = precision * (distance + others), where(active, 1, 0)
    else:
        # With one spare hit an outlier shows, but not which hit it is.
        floor = where(spare >= 2, outlier_floor(own_variance, spread), 0)
        inverse, move, narrowed = tilted_moments(
            hits.mixture, hits.components, plane, single(others) - hits.origin[plane], spread, floor
        )
        precision = matched_precision(narrowed, spread, own_variance, floor * inverse)
        shift = others * precision + move * (precision + 1 / spread)
        share = where(active & (inverse < 1e15), damping, 0)
    more_precision = share * (precision - s.precision[plane])
    more_shift = share * (shift - s.shift[plane])
    s.precision[plane] += more_precision
    s.shift[plane] += more_shift
    absorb(size, mean, variance, more_precision, more_shift, s)


@inline
def _refine_kink(size: int, kink: int, usual: Vector, rules: Rules, s: Smoother) -> None:
    mean, variance = project(size, kink, s)
    before = gain(kink, s)
    certainty = 1 / (before + before * before * variance)
    precision = single(maximum(certainty - 1 / s.kink_variance[kink], 0))
    shift = single(before * (s.shift[kink] - mean) * certainty)
    core, tail = usual * rules.core_variance, usual * rules.tail_variance
    s.kink_variance[kink] = tailed_variance(precision, shift, core, tail, rules.tail_odds)
    # To the state before it, a kink is a site of precision -r in row·θ.
    change = before - gain(kink, s)
    absorb(size, mean, variance, change, change * s.shift[kink], s)


@subroutine
def _begin(chain: Chain, hits: _Block, left_out: Array, widening: float, s: Smoother) -> Vector:
    """Solve with each hit's own mean and variance. Returns the number of spare hits."""
    for plane in chain.planes:
        s.precision[plane] = hits.used[plane] / hits.variance[plane]
    for plane in left_out:
        s.precision[plane] = 0
    spare = 0 * hits.used[0] - chain.parameters
    for plane in chain.planes:
        s.shift[plane] = s.precision[plane] * hits.position[plane]
        spare += where(s.precision[plane] > 0, 1, 0)
    for kink in chain.kinks:
        s.kink_variance[kink] = hits.kink_variance[kink - chain.first_kink] * widening
    solve(chain, s)
    return spare


@subroutine
def _run(
    chain: Chain, hits: _Block, rules: Rules, left_out: Array, suspect: bool, s: Smoother
) -> None:
    """Refine all sites. Kinks start wide, so that a hard scatter does not pass for a wrong hit."""
    spare, size = _begin(chain, hits, left_out, rules.tail_variance, s), len(chain.prior)
    if suspect:
        walk(chain, s)
        eject_outliers(chain, s)
        solve(chain, s)
    sweeps = _PREDICTION_SWEEPS if len(left_out) else len(_DAMPING)
    for sweep in range(sweeps if rules.degrees < 1e9 else 0):
        if sweep and len(chain.kinks):
            solve(chain, s)
        for node in chain.nodes:
            if node >= chain.first_kink:
                if rules.tail_odds:
                    _refine_kink(size, node, hits.kink_variance[node - chain.first_kink], rules, s)
                cross(chain, node, s)
            elif any_lane(s.precision[node] > 0):
                _refine_hit(size, node, hits, rules.degrees, _DAMPING[sweep], spare, s)


@subroutine
def _predict(
    chain: Chain, hits: _Block, left_out: Array, s: Smoother, out: Solution, start: int
) -> None:
    """After a run without the planes `left_out`, store their predictions."""
    for plane in left_out[: len(left_out) * (len(left_out) > 1)]:
        own = hits.used[plane] / hits.variance[plane]
        s.precision[plane] = minimum(own, lanes(out.precision, start)[plane])
        s.shift[plane] = s.precision[plane] * hits.position[plane]
    if len(chain.kinks) or len(left_out) > 1:
        solve(chain, s)
    step = 0
    for plane in left_out:
        while chain.nodes[step] != plane:
            if chain.nodes[step] >= chain.first_kink:
                cross(chain, chain.nodes[step], s)
            step += 1
        fitted, fitted_variance = project(len(chain.prior), plane, s)
        others, others_variance = cavity(fitted, fitted_variance, plane, s)
        mean, spread = single(others), single(others_variance)
        floor = outlier_floor(hits.variance[plane], spread)
        inverse = tilted_moments(
            hits.mixture, hits.components, plane, mean - hits.origin[plane], spread, floor
        )[0]
        lanes(out.prediction, start)[plane] = mean
        lanes(out.prediction_variance, start)[plane] = spread
        lanes(out.outlier, start)[plane] = floor * inverse


@kernel
def _propagate(
    chain: Chain,
    rows: Array,
    kicks: Array,
    kink_variance: Array,
    used: Array,
    origin: Array,
    mixtures: Array,
    rules: Rules,
    work: Workspace,
    out: Solution,
) -> None:
    s, nobody = smoother_in(work), chain.planes[:0:1]
    runs = len(chain.planes) if len(chain.planes) <= _ONE_BY_ONE else _RUNS
    for start in range(0, used.shape[1], LANES):
        load_block(chain, rows, kicks, kink_variance, start, s)
        hits = _Block(
            lanes(mixtures, start),
            mixtures.shape[1],
            lanes(origin, start),
            lanes(used, start),
            lanes(out.position, start),
            lanes(out.variance, start),
            lanes(kink_variance, start),
        )
        for plane in chain.planes:
            mean, hits.variance[plane] = own_moments(hits.mixture, hits.components, plane)
            hits.position[plane] = hits.origin[plane] + mean
        _begin(chain, hits, nobody, 1.0, s)
        walk(chain, s)
        chi2 = chi_square(chain, s)
        lanes(out.chi2, start)[0] += chi2
        if rules.tail_odds:
            _begin(chain, hits, nobody, rules.tail_variance, s)
            walk(chain, s)
            chi2 = chi_square(chain, s)
        # No squared pull exceeds this χ², with or without any hits.
        suspect = any_lane(chi2 > EJECT_ABOVE)

        _run(chain, hits, rules, nobody, suspect, s)
        solve(chain, s)
        record(chain, s, out, start)
        for plane in chain.planes:
            lanes(out.precision, start)[plane] = s.precision[plane]
            lanes(out.shift, start)[plane] = s.shift[plane]
        for run in range(runs * rules.predict):
            _run(chain, hits, rules, chain.planes[run::runs], suspect, s)
            _predict(chain, hits, chain.planes[run::runs], s, out, start)


def propagate(
    model: TrackModel,
    line: Linearisation,
    used: Array,
    origin: Array,
    mixtures: Array,
    rules: Rules,
) -> Solution:
    """Fit (planes, components, 3, lanes) mixtures about `origin`, one view after the other."""
    out = empty_solution(model.whole, used.shape[1])
    out.kink_variance[:] = out.kink_error[:] = line.kink_variance  # some are in neither view
    origin = origin if line.leak is None else origin - line.leak
    for view in model.views:
        arrays = line.rows, line.kicks, line.kink_variance, used, origin, mixtures
        _propagate(view, *arrays, rules, workspace(view), out)
    if line.leak is not None:
        np.add(out.position, line.leak, out=out.position)
        np.add(out.prediction, line.leak, out=out.prediction, where=rules.predict)  # else unfilled
        np.add(out.shift, out.precision * line.leak, out=out.shift)
    return out
