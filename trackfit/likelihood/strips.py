"""The log-likelihood of one hit's raw signals, at `LANES` impact positions: a lane is a node.

`share_of(share, j)` is strip j's share a of the charge Q at each node, and `strips[row, j, hit]` is
what `block.py` has stored of that strip. A `rough` value is for the coarse table.
`reference.strips_likelihood` is the same in plain numpy.
"""

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import (
    Vector,
    exp,
    load,
    log,
    log_normal_cdf,
    lookup,
    maximum,
    minimum,
    rough_log,
    sqrt,
    where,
)
from trackfit.common.types import Array
from trackfit.hits.clusters import BELOW, READ, SATURATED

from .block import (
    GAPS,
    INVERSE_SIGMA,
    LEAST_CHARGE,
    LIMIT,
    MEDIAN_CHARGE,
    SIGNAL,
    STATE,
    WEIGHT,
    Tables,
    Work,
)
from .tables import LANDAU_FALL, LANDAU_PEAK, LANDAU_RISE, NOISE_RANGE, NOISE_STEPS

Share = tuple[Array, int, int]  # a table, the first strip's entry, and the entries in a pitch

# The integral over the charge covers so many σ on each side, which leaves out 0.02% of a Gaussian.
_CHARGE_REACH = 3.7
_CHARGE_LIMITS = 0.4, 1e6  # in seed signals: the lowest that noise allows, and as good as none
_CHARGE_NODES, _ROUGH_CHARGE_NODES = 20, 6  # even six are only 1.2σ apart
_NEWTON_STEPS = 4  # towards the best charge; each can bring one more broken limit into play
_TINY = 1e-6  # keeps a sum over no strips from dividing by zero
NO_SUM = -1e30  # the exponent with which `add_exp` starts


@inline
def share_of(share: Share, j: int) -> Vector:
    """Strip j's share of the charge, at each node."""
    table, first_entry, entries_in_pitch = share
    return load(table, first_entry - j * entries_in_pitch)


@inline
def log_noise(noise: Array, state: float, pull: Vector) -> Vector:
    """The log-chance of a strip's state, if its noise must be `pull` times the RMS.

    For READ that is the density there, for BELOW the chance of less, and for SATURATED of more.
    `noise` is a `tables.noise_table`. Beyond its end, a small chance goes on falling exponentially.
    """
    inside = minimum(maximum(pull, 0.1 - NOISE_RANGE), NOISE_RANGE - 0.1)
    value = lookup(noise, (inside + NOISE_RANGE * (1 + 2 * state)) * NOISE_STEPS)
    return value - where(value < -1, abs(pull - inside), 0)


@inline
def pull_of(share: Share, strips: Array, j: int, hit: int, charge: Vector) -> Vector:
    """(s − Q·a)/σ of strip j, where s is its signal, threshold or saturation."""
    return (strips[LIMIT, j, hit] - charge * share_of(share, j)) * strips[INVERSE_SIGMA, j, hit]


@inline
def add_exp(total: tuple[Vector, Vector], value: Vector, factor: Vector) -> tuple[Vector, Vector]:
    """Add factor·exp(value) to a sum. That is kept as (a, b) for exp(a)·b, and cannot overflow."""
    highest = maximum(total[0], value)
    return highest, total[1] * exp(total[0] - highest) + factor * exp(value - highest)


@subroutine
def log_chance_below(share: Share, strips: Array, hit: int, charge: Vector) -> Vector:
    """Σ log Φ((T − Q·a)/σ): that Gaussian noise left the unread strips below the threshold T."""
    total = 0.0 * charge
    for j in range(strips.shape[1]):
        if strips[STATE, j, hit] == BELOW:
            total += log_normal_cdf(pull_of(share, strips, j, hit, charge))[0]
    return total


@inline
def gaussian_strips(share: Share, hit: int, tables: Tables, work: Work, rough: bool) -> Vector:
    """log L = Q·B − Q²·A/2 − log(Q²·√A), at Q = B/A, with A = Σa²/σ² and B = Σa·s/σ².

    This is the integral over the charge Q, with the prior 1/Q², by Laplace's method. It holds for
    Gaussian noise, if no strip is saturated.
    """
    strips = work.strips
    overlap, norm = 0.0, _TINY  # B and A
    for j in range(strips.shape[1]):
        weighted = share_of(share, j) * strips[WEIGHT, j, hit]
        overlap += weighted * strips[SIGNAL, j, hit]
        norm += weighted * share_of(share, j)
    charge = maximum(overlap / norm, LEAST_CHARGE)
    value = charge * (overlap - 0.5 * charge * norm)
    if work.hits[GAPS, hit] > 0:
        value += log_chance_below(share, strips, hit, charge)
    if rough:
        return value
    square = charge * charge
    return value - 0.5 * rough_log(norm * square * square)


@inline
def _charge_range(share: Share, strips: Array, hit: int) -> tuple[Vector, Vector]:
    """The lowest and the highest charge that matter at each node.

    Newton steps find the best charge by least squares. In them, a threshold or a saturation that
    the charge would violate counts as a signal. Each also bounds the range on one side.
    """
    zero = 0.0 * share_of(share, 0)
    charge = low = high = read_curvature = 1.0 + zero
    for _ in range(_NEWTON_STEPS):
        gradient = curvature = read_curvature = _TINY + zero
        low, high = _CHARGE_LIMITS[0] + zero, _CHARGE_LIMITS[1] + zero
        for j in range(strips.shape[1]):
            state, pull = strips[STATE, j, hit], pull_of(share, strips, j, hit, charge)
            slope = maximum(share_of(share, j), 1e-4) * strips[INVERSE_SIGMA, j, hit]  # −d pull/dQ
            if state == READ:
                read_curvature += slope * slope
            elif state == BELOW:
                high = minimum(high, charge + (maximum(pull, 0) + _CHARGE_REACH) / slope)
                slope = where(pull < 0, slope, 0)
            elif state == SATURATED:
                low = maximum(low, charge + (minimum(pull, 0) - _CHARGE_REACH) / slope)
                slope = where(pull > 0, slope, 0)
            else:
                continue
            gradient += slope * pull
            curvature += slope * slope
        charge += gradient / curvature
    margin = _CHARGE_REACH / sqrt(read_curvature)
    low = maximum(low, charge - margin)
    return low, maximum(minimum(high, charge + margin), 1.001 * low)


@inline
def _prior_above(charge: Vector) -> Vector:
    """The integral of `tables.charge_prior` from this charge up, in units of the median."""
    past = charge - LANDAU_PEAK
    before_peak = LANDAU_FALL + LANDAU_RISE - LANDAU_RISE**2 / (LANDAU_RISE - past)
    return where(past > 0, LANDAU_FALL**2 / (LANDAU_FALL + past), before_peak)


@inline
def _prior_quantile(above: Vector) -> Vector:
    """The inverse of `_prior_above`."""
    before_peak = LANDAU_RISE - LANDAU_RISE**2 / (LANDAU_FALL + LANDAU_RISE - above)
    after_peak = LANDAU_FALL**2 / above - LANDAU_FALL
    return LANDAU_PEAK + where(above < LANDAU_FALL, after_peak, before_peak)


@subroutine
def integrated_strips(share: Share, hit: int, tables: Tables, work: Work, rough: bool) -> Vector:
    """log ∫ dQ p(Q) Π f(s − Q·a) Π F(T − Q·a) Π (1 − F(S − Q·a)), for any noise f with the CDF F.

    The products run over the strips that were read, below the threshold T, and at the saturation
    S. The charges of the sum are evenly spaced in the quantiles of the prior p.
    """
    strips, median = work.strips, work.hits[MEDIAN_CHARGE, hit]
    low, high = _charge_range(share, strips, hit)
    first, charges = _prior_above(high / median), _ROUGH_CHARGE_NODES if rough else _CHARGE_NODES
    step = maximum(_prior_above(low / median) - first, 1e-4 * first) / charges
    total = NO_SUM + 0.0 * step, 0.0 * step
    for number in range(charges):
        charge, value = median * _prior_quantile(first + (number + 0.5) * step), 0.0 * step
        for j in range(strips.shape[1]):
            state = strips[STATE, j, hit]
            if READ <= state <= SATURATED:
                value += log_noise(tables.noise, state, pull_of(share, strips, j, hit, charge))
        total = add_exp(total, value, step)
    return total[0] + log(total[1])
