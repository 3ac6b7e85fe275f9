"""Refining the sites while walking along the chain. This serves any detector.

It is used where `joint_sweeps` cannot be: for kinks with tails, whose sites are refined too, for
tracks that need float64, and for many planes. To keep the cost linear in the planes, a long chain
leaves out several distant hits in each run. At the end of the run they return as plain Gaussians,
to predict one another.
"""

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
    tailed_variance,
)
from .solution import Solution, record

# Up to this many planes get a run each. More planes share `_SHARED_RUNS` runs, so that hits that
# are left out together lie that many planes apart. That moves a prediction by 1% of its error.
_MOST_SEPARATE_RUNS = 8
_SHARED_RUNS = 6


@inline
def _refine_hit(
    size: int,
    plane: int,
    hits: HitBlock,
    degrees: float,
    damping: float,
    spare: Vector,
    s: Smoother,
) -> None:
    """Move one hit's site towards what its cavity asks for, and update the state to match."""
    mean, variance = project(size, plane, s)
    cavity_mean, cavity_variance = cavity(mean, variance, plane, s)
    position = hits.position[plane]
    residual, precision = single(position - cavity_mean), single(s.precision[plane])
    shift = single(s.shift[plane] - s.precision[plane] * position)  # with u counted from the hit
    precision, shift = refined_site(
        hits, plane, residual, single(cavity_variance), precision, shift, spare, degrees, damping
    )
    more_precision = precision - s.precision[plane]
    s.precision[plane] = precision
    more_shift = shift + s.precision[plane] * position - s.shift[plane]
    s.shift[plane] += more_shift
    absorb(size, mean, variance, more_precision, more_shift, s)


@inline
def _refine_kink(size: int, kink: int, usual: Vector, rules: Rules, s: Smoother) -> None:
    """Choose the variance of one kink between core and tail, and update the state to match."""
    mean, variance = project(size, kink, s)
    old_gain = gain(kink, s)
    fitted_precision = 1 / (old_gain + old_gain * old_gain * variance)
    # The kink's cavity: what the hits and the other kinks say of it.
    precision = single(maximum(fitted_precision - 1 / s.kink_variance[kink], 0))
    shift = single(old_gain * (s.shift[kink] - mean) * fitted_precision)
    core, tail = usual * rules.core_variance, usual * rules.tail_variance
    s.kink_variance[kink] = tailed_variance(precision, shift, core, tail, rules.tail_odds)
    # To the state before it, a kink is a site of precision -gain in row·θ.
    change = old_gain - gain(kink, s)
    absorb(size, mean, variance, change, change * s.shift[kink], s)


@subroutine
def _begin(
    chain: Chain, hits: HitBlock, kinks: Lanes, left_out: Array, widening: float, s: Smoother
) -> Vector:
    """Solve with each hit's own mean and variance. Returns the number of spare hits.

    The kinks get their variances `kinks` times `widening`.
    """
    for plane in chain.planes:
        s.precision[plane] = hits.used[plane] / hits.variance[plane]
    for plane in left_out:
        s.precision[plane] = 0
    spare = 0 * hits.used[0] - chain.parameters
    for plane in chain.planes:
        s.shift[plane] = s.precision[plane] * hits.position[plane]
        spare += where(s.precision[plane] > 0, 1, 0)
    for kink in chain.kinks:
        s.kink_variance[kink] = kinks[kink - chain.first_kink] * widening
    solve(chain, s)
    return spare


@subroutine
def _run(
    chain: Chain,
    hits: HitBlock,
    kinks: Lanes,
    rules: Rules,
    left_out: Array,
    may_have_outliers: bool,
    s: Smoother,
) -> None:
    """Refine all sites. Kinks start wide, so that a hard scatter does not pass for a wrong hit."""
    size = len(chain.prior)
    spare = _begin(chain, hits, kinks, left_out, rules.tail_variance, s)
    if may_have_outliers:
        walk(chain, s)
        eject_outliers(chain, s)
        solve(chain, s)
    for sweep in range(sweep_count(rules, len(left_out) > 0)):
        if sweep and len(chain.kinks):
            solve(chain, s)
        for node in chain.nodes:
            if node >= chain.first_kink:
                if rules.tail_odds:
                    _refine_kink(size, node, kinks[node - chain.first_kink], rules, s)
                cross(chain, node, s)
            elif any_lane(s.precision[node] > 0):
                _refine_hit(size, node, hits, rules.degrees, DAMPING[sweep], spare, s)


@subroutine
def _predict(
    chain: Chain, hits: HitBlock, left_out: Array, s: Smoother, out: Solution, start: int
) -> None:
    """After a run without the planes `left_out`, store their predictions."""
    if len(left_out) > 1:
        for plane in left_out:  # an outlier returns with the low precision of the whole fit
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
        mean, variance = cavity(fitted, fitted_variance, plane, s)
        residual = single(hits.position[plane] - mean)
        store_prediction(hits, plane, residual, single(variance), out, start)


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
    out: Solution,
) -> None:
    """Fill `out` for the planes and kinks of `chain`, a block of tracks at a time."""
    s, no_planes = smoother_in(work), chain.planes[:0:1]
    runs = len(chain.planes) if len(chain.planes) <= _MOST_SEPARATE_RUNS else _SHARED_RUNS
    for start in range(0, used.shape[1], LANES):
        load_block(chain, rows, kicks, kink_variance, start, s)
        hits = load_hits(chain.planes, mixtures, used, origin, hit_work, out, start)
        kinks = lanes(kink_variance, start)
        _begin(chain, hits, kinks, no_planes, 1.0, s)
        walk(chain, s)
        chi2 = chi_square(chain, s)
        lanes(out.chi2, start)[0] += chi2
        if rules.tail_odds and any_lane(chi2 > EJECT_ABOVE):  # wider kinks can only lower χ²
            _begin(chain, hits, kinks, no_planes, rules.tail_variance, s)
            walk(chain, s)
            chi2 = chi_square(chain, s)
        # No squared pull exceeds this χ², whichever hits are left out.
        may_have_outliers = any_lane(chi2 > EJECT_ABOVE)

        _run(chain, hits, kinks, rules, no_planes, may_have_outliers, s)
        solve(chain, s)
        record(chain, s, out, start, not rules.predict)
        for plane in chain.planes:
            lanes(out.precision, start)[plane] = s.precision[plane]
            lanes(out.shift, start)[plane] = s.shift[plane]
        for run in range(runs if rules.predict else 0):
            left_out = chain.planes[run::runs]
            _run(chain, hits, kinks, rules, left_out, may_have_outliers, s)
            _predict(chain, hits, left_out, s, out, start)


def refine_along_chain(chain: Chain, arrays: BatchArrays, rules: Rules, out: Solution) -> None:
    """Fit one chain's planes into `out`."""
    _refine(chain, *arrays, rules, workspace(chain), hit_memory(arrays[-1]), out)
