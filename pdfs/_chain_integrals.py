"""The integral that `_polyhedra` needs for each chain of faces.

A chain is a path of perpendicular steps with the positive lengths a₁, a₂, ... Its integral is

    I(a₁, a₂, ...) = exp(Σa²/2) · P(1 < Z₁/a₁ < Z₂/a₂ < ...)

for independent standard normal Z. The exponential cancels the probability's rapid fall, so I does
not underflow. One step has a closed form, and two steps have one in Owen's T function. Longer
chains are integrated numerically. Their integrands are smooth, so a fixed Gauss-Legendre rule
reaches the rounding error.
"""

import numpy as np
from scipy.special import erfcx, owens_t

from ._basics import ROOT_2PI, Array

# In σ². A point that is this much further out weighs exp(−36) ≈ 2·10⁻¹⁶, which rounding loses.
NEGLIGIBLE = 72.0
# 22 nodes integrate a Gaussian's tail over that range to the rounding error.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(22)
# Chains that are integrated at once. It keeps the temporary arrays small.
_BLOCK = 4096
# In σ². The form with Owen's T subtracts nearly equal numbers, and so loses a factor exp(a²/2) of
# its accuracy, where a is the shorter step. This limit keeps the factor below 150.
_OWEN_MAX_SHORT_STEP = 10
# In σ². That form also multiplies by exp(Σa²/2), which this limit keeps far from overflow.
_OWEN_MAX_DISTANCE = 600


def chain_integrals(steps: Array, slack: Array) -> Array:
    """Return I for each row of `steps`, which has the shape (chains, steps in a chain).

    `slack` is how much further out a chain ends than the nearest one, in σ². Such a chain weighs
    exp(−slack/2) in the caller's sum, so it may be less accurate by that factor.
    """
    length = steps.shape[1]
    if length < 2:
        return _integral(steps, use_owen=False)
    # Owen's T is quicker than the Gauss rule, so it serves for the last two steps where it can.
    accurate = steps[:, -2:].min(axis=1) ** 2 < _OWEN_MAX_SHORT_STEP + slack
    in_range = (steps**2).sum(axis=1) < _OWEN_MAX_DISTANCE
    suits_owen = accurate & in_range
    nested_rules = length // 2 - 1
    block_size = max(1, _BLOCK // len(_NODES) ** nested_rules)
    result = np.empty(len(steps))
    for use_owen in True, False:
        rows = np.flatnonzero(suits_owen == use_owen)
        for start in range(0, len(rows), block_size):
            block = rows[start : start + block_size]
            result[block] = _integral(steps[block], use_owen)
    return result


def _one_step(step: Array) -> Array:
    """Return I(a) = exp(a²/2) · P(Z > a)."""
    return erfcx(step / np.sqrt(2)) / 2


def _two_steps(first: Array, second: Array) -> Array:
    """Return I(first, second), by Owen's T function."""
    long, short = np.maximum(first, second), np.minimum(first, second)
    long_alone = _one_step(long)
    wedge = owens_t(long, short / long) * np.exp(long**2 / 2)
    long_first = (long_alone / 2 - wedge) * np.exp(short**2 / 2)
    # The two orders of the ratios together make up I(long)·I(short).
    short_first = long_alone * _one_step(short) - long_first
    return np.where(first > second, long_first, short_first)


def _integral(steps: Array, use_owen: bool) -> Array:
    """Return I for the steps along the last axis, by recursion on the chain's length."""
    length = steps.shape[-1]
    if length == 0:
        return np.ones(steps.shape[:-1])
    if length == 1:
        return _one_step(steps[..., 0])
    if length == 2 and use_owen:
        return _two_steps(steps[..., 0], steps[..., 1])

    # Stretch the whole chain, from its own distance from the origin to where it is negligible.
    distance = np.sqrt((steps**2).sum(axis=-1, keepdims=True))
    half_span = NEGLIGIBLE / (np.sqrt(distance**2 + NEGLIGIBLE) + distance) / 2
    extra_distance = half_span * (1 + _NODES)
    falloff = np.exp(-extra_distance * (distance + extra_distance / 2))
    weight = half_span * _WEIGHTS * falloff / ROOT_2PI
    direction = steps / distance
    stretched = (distance + extra_distance)[..., None] * direction[..., None, :]
    if length == 2:
        return direction[..., 0] * (weight * _one_step(stretched[..., 1])).sum(axis=-1)

    # Let the first ratio be anywhere above 1, and subtract the cases in which it exceeds the
    # second. That removes two steps with one numerical integral.
    first_anywhere = _one_step(steps[..., 0]) * _integral(steps[..., 1:], use_owen)
    first_too_large = _one_step(stretched[..., 0]) * _integral(stretched[..., 2:], use_owen)
    return first_anywhere - direction[..., 1] * (weight * first_too_large).sum(axis=-1)
