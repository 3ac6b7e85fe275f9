"""Elementary functions of float32 vectors, good to a few parts in a million."""

import math
from typing import Any

from trackfit._kernels.jit import inline

from .annotations import Vector
from .vectors import INTEGERS, LANES, SINGLE, floor, intrinsic, llvm_type, maximum, where

_LN2 = math.log(2)
GAUSSIAN = -0.5 / _LN2  # exp(-z²/2) = exp2(GAUSSIAN·z²)
_MANTISSA_BITS = INTEGERS([23] * LANES)
# Adding this to a small float32 rounds it to a whole number, which lands in the lowest bits.
_ROUNDER = 1.5 * 2**23
_ROOT_HALF_BITS = 0x3F3504F3  # √½ as a float32
_INVERSE_SQRT_BITS = 0x5F375A86  # the well-known constant of the "fast inverse square root"


@intrinsic
def _times_power_of_two(typing: Any, x: Any, rounded: Any) -> Any:
    """x·2**n, by adding n to the exponent of x. `rounded` is n + `_ROUNDER`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits, power = (builder.bitcast(value, INTEGERS) for value in values)
        return builder.bitcast(
            builder.add(bits, builder.shl(power, _MANTISSA_BITS)), llvm_type(SINGLE)
        )

    return SINGLE(SINGLE, SINGLE), lower


@intrinsic
def _nearest_power_of_two(typing: Any, x: Any) -> Any:
    """The whole number n for which x/2**n lies between √½ and √2."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.sub(
            builder.bitcast(values[0], INTEGERS), INTEGERS([_ROOT_HALF_BITS] * LANES)
        )
        return builder.sitofp(builder.ashr(bits, _MANTISSA_BITS), llvm_type(SINGLE))

    return SINGLE(SINGLE), lower


@intrinsic
def _bits_as_number(typing: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(builder.bitcast(values[0], INTEGERS), llvm_type(SINGLE))

    return SINGLE(SINGLE), lower


@intrinsic
def _rough_inverse_sqrt(typing: Any, x: Any) -> Any:
    """1/√x within 4%, by halving and negating the exponent of x."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halved = builder.lshr(builder.bitcast(values[0], INTEGERS), INTEGERS([1] * LANES))
        return builder.bitcast(
            builder.sub(INTEGERS([_INVERSE_SQRT_BITS] * LANES), halved), llvm_type(SINGLE)
        )

    return SINGLE(SINGLE), lower


@inline
def inverse_sqrt(x: Vector) -> Vector:
    """1/√x of a positive number, by two Newton steps: the divider is several times slower."""
    y, half = _rough_inverse_sqrt(x), 0.5 * x
    y *= 1.5 - half * y * y
    return y * (1.5 - half * y * y)


@inline
def exp2(x: Vector) -> Vector:
    """2**x for x below 127. It stops at 2**-60, so that products do not turn subnormal and slow."""
    x = maximum(x, -60.0)
    rounded = x + _ROUNDER
    r = x - (rounded - _ROUNDER)
    # The Chebyshev interpolant of 2**r between -1/2 and 1/2.
    series = 1 + r * (0.69312105 + r * (0.24022349 + r * (0.05592198 + r * 0.00966637)))
    return _times_power_of_two(series, rounded)


@inline
def exp(x: Vector) -> Vector:
    """e**x for x below 88, and at least 2**-60."""
    return exp2(x * (1 / _LN2))


@inline
def log(x: Vector) -> Vector:
    """The logarithm of a positive, normal number."""
    power = _nearest_power_of_two(x)
    mantissa = _times_power_of_two(x, _ROUNDER - power)
    # log(mantissa) = 2·artanh(t), whose series converges quickly.
    t = (mantissa - 1) / (mantissa + 1)
    return power * _LN2 + t * (2 + t * t * (2 / 3 + t * t * (2 / 5 + t * t * (2 / 7))))


@inline
def rough_log(x: Vector) -> Vector:
    """The logarithm of a positive, normal number, within 0.006.

    A float's bits, read as a whole number, follow its logarithm in straight pieces between the
    powers of two. A parabola bends each piece.
    """
    straight = _bits_as_number(x) * 2.0**-23 - 127
    part = straight - floor(straight)
    return _LN2 * (straight + 0.3466 * part * (1 - part))


@inline
def log_normal_cdf(z: Vector) -> tuple[Vector, Vector]:
    """log Φ(z), within 0.1%, and its derivative φ(z)/Φ(z)."""
    # Abramowitz and Stegun 26.2.17 has Φ(-|z|) = φ(z)·ratio.
    t = 1 / (1 + 0.2316419 * abs(z))
    ratio = 1.781477937 + t * (-1.821255978 + t * 1.330274429)
    ratio = t * (0.319381530 + t * (-0.356563782 + t * ratio)) * (1 / math.sqrt(2 * math.pi))
    exponent, below = -0.5 * z * z, z < 0
    gaussian = where(below, 1, exp(exponent))
    probability = where(below, ratio, 1 - ratio * gaussian)
    return log(probability) + where(below, exponent, 0), gaussian / (
        math.sqrt(2 * math.pi) * probability
    )
