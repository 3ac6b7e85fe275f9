"""The Gaussian site that stands for a hit or a kink, given what the rest of the track says.

What the rest says is the *cavity*, a Gaussian. Expectation propagation (Minka, 2001) chooses the
site so that cavity × site has the mean and variance of cavity × likelihood.
"""

import math

from trackfit._kernels.jit import inline
from trackfit._kernels.simd import GAUSSIAN, Lanes, Vector, exp2, inverse_sqrt, maximum, minimum
from trackfit.likelihood.outliers import OUTLIER_DENSITY

from .chain import EJECTED

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# A likelihood that widens the cavity asks for a negative precision, which can run away. A site
# keeps its mean instead, and this part of the precision that its hit has alone.
_LEAST_PRECISION = 0.5


@inline
def own_moments(mixture: Lanes, components: int, plane: int) -> tuple[Vector, Vector]:
    """The mean and variance of a hit's likelihood alone."""
    mean = variance = 0.0
    for k in range(components):
        mean += mixture[plane, k, 0] * mixture[plane, k, 1]
    for k in range(components):
        distance = mixture[plane, k, 1] - mean
        variance += mixture[plane, k, 0] * (mixture[plane, k, 2] + distance * distance)
    return mean, variance


@inline
def outlier_floor(own_variance: Vector, variance: Vector) -> Vector:
    """The outlier density times √2π, lowered where the other hits say too little to judge by."""
    root = inverse_sqrt(variance)
    floor = OUTLIER_DENSITY * minimum(0.5 * inverse_sqrt(own_variance), 1)  # `outlier_density`
    return _ROOT_TWO_PI * minimum(floor, 0.005 * own_variance * root * root * root)


@inline
def tilted_moments(
    mixture: Lanes, components: int, plane: int, mean: Vector, variance: Vector, floor: Vector
) -> tuple[Vector, Vector, Vector]:
    """Of cavity × (mixture + floor): 1/(√2π·evidence), the move of the mean, and the variance.

    Component k has the weight w·N(mean - μ; variance + σ²), and moves the mean by
    (μ - mean)·variance/(variance + σ²).
    """
    evidence, first, second = floor + 1e-20, 0 * floor, (floor + 1e-20) * variance
    for k in range(components):
        root = inverse_sqrt(variance + mixture[plane, k, 2])
        distance, inverse = mixture[plane, k, 1] - mean, root * root
        weight = mixture[plane, k, 0] * root * exp2(GAUSSIAN * distance * distance * inverse)
        gain = variance * inverse
        move = distance * gain
        evidence += weight
        first += weight * move
        second += weight * (mixture[plane, k, 2] * gain + move * move)
    inverse = 1 / evidence
    move = first * inverse
    return inverse, move, maximum(second * inverse - move * move, 1e-5 * move * move + 1e-12)


@inline
def matched_precision(
    narrowed: Vector, variance: Vector, own_variance: Vector, outlier: Vector
) -> Vector:
    """The precision that takes the cavity's variance to the tilted one, `narrowed`."""
    least = EJECTED + _LEAST_PRECISION * (1 - outlier) / own_variance
    return maximum(1 / narrowed - 1 / variance, least)


@inline
def student_precision(
    distance: Vector, variance: Vector, own_variance: Vector, precision: Vector, degrees: float
) -> Vector:
    """Reweight a hit at a `distance` from the cavity: (ν + 1)/(ν·σ² + residual²)."""
    for _ in range(3):
        residual = distance / (1 + precision * variance)
        precision = (degrees + 1) / (degrees * own_variance + residual * residual)
    return precision


@inline
def tailed_variance(
    precision: Vector, shift: Vector, core: Vector, tail: Vector, odds: float
) -> Vector:
    """The variance of the Gaussian about 0 that gives a kink the mean that two Gaussians do.

    In a cavity exp(shift·κ - precision·κ²/2), a component of variance q has the evidence
    √c·exp(shift²·q·c/2) and the mean shift·q·c, with c = 1/(1 + q·precision).
    """
    core_root, tail_root = inverse_sqrt(1 + core * precision), inverse_sqrt(1 + tail * precision)
    core_c, tail_c = core_root * core_root, tail_root * tail_root
    in_core = core_c * core_root * exp2(GAUSSIAN * shift * shift * (tail * tail_c - core * core_c))
    in_tail = tail_c * tail_root * odds
    return (in_core * core + in_tail * tail) / (in_core + in_tail)
