"""The Gaussian that stands for a hit or a kink, given what the rest of the track says.

That Gaussian is called the *site*, and is written exp(shift·u - precision·u²/2). What the rest of
the track says about u is another Gaussian, the *cavity*. Expectation propagation (Minka, 2001)
chooses the site so that cavity × site has the same mean and variance as cavity × likelihood. One
*sweep* does that for each site in turn.

Lengths are in pitches.
"""

import math
from typing import NamedTuple

from trackfit._kernels.jit import inline
from trackfit._kernels.simd import (
    GAUSSIAN,
    Lanes,
    Vector,
    exp2,
    inverse_sqrt,
    lanes,
    maximum,
    minimum,
    scratch,
    sqrt,
    where,
)
from trackfit.common.types import Array
from trackfit.likelihood.outliers import OUTLIER_DENSITY

from .solution import Solution

# How far each sweep moves a site towards its new value. Full steps can oscillate, and further
# sweeps change the resolution by under 0.5%.
DAMPING = (0.9, 0.7, 0.7)
# The sweeps behind an unbiased prediction. With only one, its error would be 4% larger.
PREDICTION_SWEEPS = 2

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# A likelihood that widens the cavity asks for a negative precision, which can run away. So a site
# keeps at least this share of the precision that its hit has alone.
_LEAST_SHARE = 0.5
# A certain outlier keeps this share of its own or of the cavity's precision, whichever is less.
# That is too little to pull the track, but not the 0 that marks a plane without a hit.
_OUTLIER_SHARE = 1e-7
# A wide cavity cannot tell an outlier from a good hit. So the outlier floor is at most this times
# (the hit's variance)/(the cavity's width)³, which fades faster than a good hit's density does.
_FLOOR_OF_WIDE_CAVITY = 0.005
# Added to the evidence, per pitch, so that it can be inverted for a hit far from its cavity.
_LEAST_EVIDENCE = 1e-20
# Below this, that addition would distort the moments, and the site is left as it is.
_USABLE_EVIDENCE = 1e-15
_FAR_WIDER = 100.0  # a ratio of variances; up to it, float32 keeps three digits even at 5σ
_ROUNDING = 1e-5  # the relative error of a sum of exponentials in float32, with a margin
_LEAST_VARIANCE = 1e-12  # pitch²; it keeps a variance from being 0
_REWEIGHTINGS = 3  # of a Student-t weight in each sweep
_HEIGHT, _EXPONENT, _MOVE, _SQUARE = range(4)  # the terms of one component in `tilted_moments`


class Rules(NamedTuple):
    """How sites are refined. The defaults mean expectation propagation with Gaussian kinks."""

    degrees: float = 0.0  # of Student-t weights; with infinity, hits are only kept or set aside
    tail_odds: float = 0.0  # that a kink comes from the tail and not from the core
    core_variance: float = 1.0  # relative to the whole kink's
    tail_variance: float = 1.0
    predict: bool = True  # whether unbiased predictions are wanted, or else the kinks' errors


class HitBlock(NamedTuple):
    """The hits of `LANES` tracks."""

    used: Lanes  # [plane]: 1 for a hit in the fit, else 0
    position: Lanes  # [plane]: the mean of the hit's likelihood, from the reference track
    variance: Lanes  # [plane]: its variance
    floor: Lanes  # [plane]: `outlier_density` times √2π
    mixture: Lanes  # [plane, component, weight or mean or variance], with u from `position`
    components: int
    terms: Lanes  # [component, 4]: room for `tilted_moments`


HitMemory = tuple[Array, Array, Array]
# What the sweeps take of a batch: rows, kicks, kink_variance, used, origin and mixtures.
BatchArrays = tuple[Array, Array, Array, Array, Array, Array]


def hit_memory(mixtures: Array) -> HitMemory:
    """Memory for one `HitBlock` of these (planes, components, 3, lanes) mixtures."""
    planes, components = mixtures.shape[:2]
    return scratch(planes), scratch(planes, components, 3), scratch(components, 4)


@inline
def load_hits(
    planes: Array,
    mixtures: Array,
    used: Array,
    origin: Array,
    memory: HitMemory,
    out: Solution,
    start: int,
) -> HitBlock:
    """The hits of the tracks from `start` on. Their means and variances are stored in `out`."""
    hits = HitBlock(
        lanes(used, start),
        lanes(out.position, start),
        lanes(out.variance, start),
        lanes(memory[0], 0),
        lanes(memory[1], 0),
        mixtures.shape[1],
        lanes(memory[2], 0),
    )
    mixture = lanes(mixtures, start)
    for plane in planes:
        mean = variance = 0.0
        for k in range(hits.components):
            mean += mixture[plane, k, 0] * mixture[plane, k, 1]
        for k in range(hits.components):
            weight = hits.mixture[plane, k, 0] = mixture[plane, k, 0]
            distance = hits.mixture[plane, k, 1] = mixture[plane, k, 1] - mean
            hits.mixture[plane, k, 2] = mixture[plane, k, 2]
            variance += weight * (mixture[plane, k, 2] + distance * distance)
        hits.position[plane], hits.variance[plane] = lanes(origin, start)[plane] + mean, variance
        hits.floor[plane] = _ROOT_TWO_PI * OUTLIER_DENSITY / maximum(2 * sqrt(variance), 1)
    return hits


@inline
def sweep_count(rules: Rules, is_prediction: bool) -> int:
    """How many sweeps a fit gets."""
    if math.isinf(rules.degrees):
        return 0
    return PREDICTION_SWEEPS if is_prediction else len(DAMPING)


@inline
def _outlier_floor(hits: HitBlock, plane: int, cavity_precision: Vector) -> Vector:
    """The hit's floor, lowered where the other hits say too little to judge by."""
    inverse_cube = cavity_precision * sqrt(cavity_precision)
    most = _ROOT_TWO_PI * _FLOOR_OF_WIDE_CAVITY * hits.variance[plane] * inverse_cube
    return minimum(most, hits.floor[plane])


@inline
def tilted_moments(
    hits: HitBlock, plane: int, residual: Vector, variance: Vector, floor: Vector
) -> tuple[Vector, Vector, Vector]:
    """Integrate cavity × (mixture + floor), where the hit lies `residual` from the cavity's mean.

    Component k has the weight w·N(μ - mean; variance + σ²), and moves the mean by
    (μ - mean)·variance/(variance + σ²).

    Returns:
        1/(√2π·evidence), where the evidence is the integral itself; how far the mean moves from
        the cavity's; and the new variance.
    """
    mixture, terms = hits.mixture, hits.terms
    # The variance is a difference of moments, which loses digits unless they are taken about a
    # point near the new mean. That is the cavity's mean, or the hit if the cavity is far wider.
    centre = where(variance > _FAR_WIDER * hits.variance[plane], residual, 0)
    # Two short loops run faster than one long one, since the processor overlaps their turns.
    for k in range(hits.components):
        inverse = 1 / (variance + mixture[plane, k, 2])
        distance, gain = mixture[plane, k, 1] + residual, variance * inverse
        terms[k, _HEIGHT] = mixture[plane, k, 0] * sqrt(inverse)
        terms[k, _EXPONENT] = GAUSSIAN * distance * distance * inverse
        move = terms[k, _MOVE] = distance * gain - centre
        terms[k, _SQUARE] = mixture[plane, k, 2] * gain + move * move
    evidence = floor + _LEAST_EVIDENCE
    first, second = -evidence * centre, evidence * (variance + centre * centre)
    for k in range(hits.components):
        weight = terms[k, _HEIGHT] * exp2(terms[k, _EXPONENT])
        evidence += weight
        first += weight * terms[k, _MOVE]
        second += weight * terms[k, _SQUARE]
    inverse = 1 / evidence
    move = first * inverse
    rounding = _ROUNDING * move * move + _LEAST_VARIANCE
    return inverse, centre + move, maximum(second * inverse - move * move, rounding)


@inline
def store_prediction(
    hits: HitBlock, plane: int, residual: Vector, variance: Vector, out: Solution, start: int
) -> None:
    """Store a plane's unbiased prediction, and the probability that its hit is an outlier."""
    floor = _outlier_floor(hits, plane, 1 / variance)
    inverse_evidence = tilted_moments(hits, plane, residual, variance, floor)[0]
    lanes(out.prediction, start)[plane] = hits.position[plane] - residual
    lanes(out.prediction_variance, start)[plane] = variance
    lanes(out.outlier, start)[plane] = floor * inverse_evidence


@inline
def refined_site(
    hits: HitBlock,
    plane: int,
    residual: Vector,
    cavity_variance: Vector,
    precision: Vector,
    shift: Vector,
    spare: Vector,
    degrees: float,
    damping: float,
) -> tuple[Vector, Vector]:
    """The new precision and shift of a hit's site, which so far has `precision` and `shift`.

    Here u counts from the hit's own position, so the cavity's mean is -`residual`. `spare` is the
    number of hits beyond those that the parameters need. A site of precision 0 has no hit in the
    fit, and stays as it is.
    """
    own_variance, is_used = hits.variance[plane], precision > 0
    if degrees:
        weight = _student_precision(residual, cavity_variance, own_variance, precision, degrees)
        return where(is_used, weight, 0), 0 * shift

    cavity_precision = 1 / cavity_variance
    # With one spare hit an outlier shows, but not which hit it is.
    floor = where(spare >= 2, _outlier_floor(hits, plane, cavity_precision), 0)
    inverse_evidence, move, variance = tilted_moments(hits, plane, residual, cavity_variance, floor)
    is_good = maximum(1 - _ROUNDING - floor * inverse_evidence, 0)  # as a probability
    own_precision = 1 / own_variance
    least = _LEAST_SHARE * is_good * own_precision
    least += _OUTLIER_SHARE * minimum(own_precision, cavity_precision)
    new_precision = maximum(1 / variance - cavity_precision, least)
    new_shift = (move - residual) * new_precision + move * cavity_precision
    step = where(is_used & (inverse_evidence < 1 / _USABLE_EVIDENCE), damping, 0)
    return precision + step * (new_precision - precision), shift + step * (new_shift - shift)


@inline
def _student_precision(
    residual: Vector, variance: Vector, own_variance: Vector, precision: Vector, degrees: float
) -> Vector:
    """The weight (ν + 1)/(ν·σ² + r²) of a hit, where r is its distance from the fitted track.

    The hit lies `residual` from a cavity of this `variance`. Since r depends on the weight, the
    formula is repeated, starting from `precision`.
    """
    for _ in range(_REWEIGHTINGS):
        distance = residual / (1 + precision * variance)
        precision = (degrees + 1) / (degrees * own_variance + distance * distance)
    return precision


@inline
def tailed_variance(
    precision: Vector, shift: Vector, core: Vector, tail: Vector, odds: float
) -> Vector:
    """The variance of the one Gaussian about 0 that gives a kink the same mean as core and tail.

    In a cavity exp(shift·κ - precision·κ²/2), a component of variance q has the evidence
    √c·exp(shift²·q·c/2) and the mean shift·q·c, with c = 1/(1 + q·precision).
    """
    core_root, tail_root = inverse_sqrt(1 + core * precision), inverse_sqrt(1 + tail * precision)
    core_c, tail_c = core_root * core_root, tail_root * tail_root
    in_core = core_c * core_root * exp2(GAUSSIAN * shift * shift * (tail * tail_c - core * core_c))
    in_tail = tail_c * tail_root * odds
    return (in_core * core + in_tail * tail) / (in_core + in_tail)
