"""Fitting variance components: the sizes of several sources of error, from residuals.

A residual's variance is a sum of parts: the errors of hits, the kinks of scattering, and so on.
Each part has an unknown amount. `fit_components` finds the amounts of greatest likelihood by Fisher
scoring, which is Newton's method with the expected curvature in place of the observed one:

    step = information⁻¹ · gradient

The caller supplies those two as a `Score`. If amount i adds Cᵢ to the covariance of the residuals
r, whose inverse is W, then

    gradientᵢ = (rᵀW·Cᵢ·Wr − tr WCᵢ)/2,    informationᵢⱼ = tr(WCᵢWCⱼ)/2.

With the residuals of a fit in place of the true errors, this is restricted maximum likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array

_MOST_STEPS = 25  # a limit for a fit that does not converge
_LARGEST_FALL = 0.9  # of an amount that must stay positive, in one step
_RIDGE = 1e-9  # on the scaled information, so that two amounts which act alike can still be solved


@dataclass(frozen=True)
class Score:
    """The gradient of a log-likelihood in the amounts, and its Fisher information.

    The information is a matrix or, if the amounts are fitted one by one, only its diagonal. The
    scores of independent data, or of data and a prior, are added with `+`.
    """

    gradient: Array
    information: Array

    def __add__(self, other: "Score") -> "Score":
        parts = [self.information, other.information]
        if parts[0].ndim != parts[1].ndim:
            parts = [np.diag(part) if part.ndim == 1 else part for part in parts]
        return Score(self.gradient + other.gradient, parts[0] + parts[1])


class Components(NamedTuple):
    """The fitted amounts, and their statistical errors."""

    amounts: Array
    errors: Array


def fit_components(
    score: Callable[[Array], Score],
    start: Array,
    *,
    positive: Array | bool = True,
    steps: int = _MOST_STEPS,
    tolerance: float = 1.0,
) -> Components:
    """The amounts of greatest likelihood, none of which is negative.

    Args:
        score: Gives the `Score` at any amounts.
        start: The first guess.
        positive: Which amounts must stay above 0, as a hit's variance must. The others may reach 0.
        steps: The most steps to take.
        tolerance: The fit ends after a step whose χ², in the amounts' errors, is below this.
    """
    amounts = np.array(start, float)
    for _ in range(steps):
        here = score(amounts)
        if here.information.ndim == 1:
            target, errors = _separate_step(amounts, here)
        else:
            target, errors = _joint_step(amounts, here)
        target = np.where(positive, np.maximum(target, (1 - _LARGEST_FALL) * amounts), target)
        step, amounts = target - amounts, target
        if here.information.ndim == 1:
            chi2 = here.information @ step**2
        else:
            chi2 = step @ here.information @ step
        if chi2 < tolerance:
            break
    return Components(amounts, errors)


def _separate_step(amounts: Array, score: Score) -> Components:
    """A step of each amount by itself. One of which nothing is known stays as it is."""
    known = score.information > 0
    variance = np.divide(1, score.information, out=np.zeros(len(amounts)), where=known)
    target = np.maximum(amounts + variance * score.gradient, 0)
    return Components(target, np.where(known, np.sqrt(variance), np.inf))


def _joint_step(amounts: Array, score: Score) -> Components:
    """The top of the log-likelihood's parabola among amounts ≥ 0, by non-negative least squares."""
    from scipy.optimize import nnls

    # The amounts may differ by many powers of ten, so each is measured in its own error.
    diagonal = score.information.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    information = score.information / np.outer(scale, scale) + _RIDGE * np.eye(len(scale))
    root = np.linalg.cholesky(information)
    right_side = information @ (amounts * scale) + score.gradient / scale
    target = nnls(root.T, np.linalg.solve(root, right_side), maxiter=100 * len(scale))[0]
    return Components(target / scale, np.linalg.norm(np.linalg.inv(root), axis=0) / scale)


def gaussian_prior(amounts: Array, centre: Array, width: Array) -> Score:
    """The score of a Gaussian prior on each amount."""
    return Score((centre - amounts) / width**2, np.broadcast_to(width**-2.0, amounts.shape))


def log_normal_prior(amounts: Array, centre: Array, width: Array | float) -> Score:
    """The score of a Gaussian prior, of this `width`, on the logarithm of each amount."""
    information = (width * amounts) ** -2
    return Score(information * amounts * np.log(centre / amounts), information)


def residual_score(
    square: Array, variance: Array, part: Array | float, group: Array, groups: int, uses: float = 1
) -> Score:
    """The score of one amount for each group of residuals, such as a class of hits.

    Args:
        square: Each residual, squared.
        variance: Its expected square, at the present amounts.
        part: What an amount of 1 adds to that variance.
        group: The number of its group, from 0.
        groups: How many groups there are.
        uses: Residuals per degree of freedom. A track's unbiased residuals are made of the same
            hits, so a change of the amounts moves them about this much more than if they were
            independent. Steps are shortened by this factor, and so do not overshoot.
    """
    weight = part / variance
    gradient = np.bincount(group, weight * (square / variance - 1), groups) / 2
    information = np.bincount(group, weight**2, groups) / 2
    return Score(gradient, uses * information)
