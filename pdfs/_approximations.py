"""Two closed-form approximations to the density of a position x = N/D, for Gaussian noise.

N and D are a branch's numerator and denominator. The signals are `mean + factor·z`, where z are
independent standard normal numbers, so that `factor·factorᵀ` is the signals' covariance.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ._algorithms import Algorithm
from ._basics import Array, normal_pdf


def small_error_pdf(algorithm: Algorithm, mean: Array, factor: Array, x: Array) -> Array:
    """Return the Gaussian density that linear error propagation gives.

    It is centred on the noise-free position x₀, and has the width RMS(N − x₀·D)/|D|. Only the
    branch that applies to the noise-free signals is used.
    """
    density = np.array(np.nan)
    for branch in algorithm.branches:
        denominator = mean @ branch.denominator
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            centre = mean @ branch.numerator / denominator
            error_form = branch.numerator - np.multiply.outer(centre, branch.denominator)
            rms = np.linalg.norm(_gradient(error_form, factor), axis=-1) / np.abs(denominator)
            density = np.where(branch.applies(mean), normal_pdf(x - centre, rms), density)
    return density[()]


def delta_pdf(algorithm: Algorithm, mean: Array, factor: Array, x: Array, gap: float) -> Array:
    """Return the Dirac-δ approximation to the density near a gap.

    With W = N − gap·D, the position is x = gap + W/D. Near the gap W is small, so x depends little
    on the noise of D. D is therefore replaced by its mean at the given W, which is d + b·W. Then x
    is a function of the Gaussian W alone. With y = x − gap, each branch contributes

        density of W at w  ×  P(conditions hold | W = w)  ×  |dw/dx|,    w = y·d / (1 − b·y).
    """
    density = np.array(0.0)
    y = x - gap
    for branch in algorithm.branches:
        w_form = np.subtract(branch.numerator, np.multiply(gap, branch.denominator))
        w_mean, w_gradient = mean @ w_form, _gradient(w_form, factor)
        b, _ = _regression(_gradient(branch.denominator, factor), w_gradient)
        d = mean @ branch.denominator - b * w_mean
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            stretch = 1 / (1 - b * y)
            w_deviation = y * d * stretch - w_mean
            term = normal_pdf(w_deviation, np.linalg.norm(w_gradient, axis=-1))
            for condition in branch.conditions:
                slope, rms = _regression(_gradient(condition, factor), w_gradient)
                term = term * ndtr((mean @ condition + slope * w_deviation) / rms)
            # |dw/dx| is |d|·stretch². It may be infinite where the term is 0.
            density = density + np.where(term > 0, term * np.abs(d) * stretch**2, 0)
    return np.where(np.isnan(x), np.nan, density)[()]


def _gradient(form: ArrayLike, factor: Array) -> Array:
    """Return the derivatives of `form · signals` by z. Their norm is the form's RMS."""
    return np.einsum("...i,...ij->...j", np.asarray(form), factor)


def _regression(gradient: Array, given: Array) -> tuple[Array, Array]:
    """Regress one linear form on another, both given by their gradients.

    Returns the slope, and the RMS that the first form keeps when the second is fixed.
    """
    slope = np.vecdot(gradient, given) / np.vecdot(given, given)
    return slope, np.linalg.norm(gradient - slope[..., None] * given, axis=-1)
