"""An optimiser for the few, bounded parameters of a sensor's response.

The fits to position histograms, to the η distribution and to tracks all use it. Their likelihoods
are costly and not perfectly smooth, so it takes few steps, with coarse finite differences.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ._basics import Array

Values = dict[str, float]


class Parameter(NamedTuple):
    """A parameter's range and scale.

    Attributes:
        low, high: its limits.
        unit: a change that visibly alters the response. The optimiser measures its steps in these.
        logarithmic: whether the steps, and `unit`, apply to the parameter's logarithm.
    """

    low: float
    high: float
    unit: float
    logarithmic: bool = False


# The parameters of `Sharing`. At a coupling of 1/3, a neighbour would get as much as the strip.
SHARING = {
    "diffusion": Parameter(0.01, 4.5, 0.25, logarithmic=True),
    "coupling": Parameter(-0.1, 0.32, 0.03),
    "floating": Parameter(0.0, 1.0, 0.2),
    "linear": Parameter(0.0, 1.0, 0.2),
}
# The steps that a round may try, as (damping λ, factor on the step). The first is nearly the plain
# Gauss-Newton step. The others, which turn more towards the gradient, are tried if it disappoints.
_TRIAL_STEPS = ((1, 1), (10, 2.5), (30, 0.7), (500, 0.4))
# The first step is accepted alone if the log-likelihood rises by this range of multiples of the
# predicted rise. The quadratic model is then good, and another step would gain little.
_AS_PREDICTED = (0.5, 1.3)
# In each parameter's `unit`. The linear model of the terms does not hold much further.
_LONGEST_STEP = 1.5
# In standard deviations. A larger derivative comes from a track whose fit jumped to another
# solution, which says nothing about the optimum.
_MAX_DERIVATIVE = 10
# Values that agree this closely differ only by rounding.
_ROUNDING = 1e-9


class _Trial(NamedTuple):
    """A point in the parameter space, with the terms and the log-likelihood there."""

    values: Values
    terms: Array
    log_likelihood: float


def fit_response(
    terms: Callable[[Values], Array],
    starts: Iterable[Values],
    parameters: Mapping[str, Parameter],
    *,
    scores: bool = False,
    rounds: int = 12,
    step: float = 0.03,
    enough: float = 1.0,
) -> tuple[Values, bool]:
    """Maximise a log-likelihood by damped Gauss-Newton steps.

    Each step solves (JᵀJ + λ)·step = gradient, where J holds the derivatives of the terms.

    Args:
        terms: a function of the values. It returns residuals r, and the log-likelihood is −Σr²/2.
        starts: the search begins at the best of these. Keys that are not in `parameters` are held.
        parameters: the free parameters.
        scores: if true, `terms` returns log-likelihoods instead, such as one for each track, and
            their sum is maximised.
        rounds: the largest number of steps.
        step: the size of the finite differences, in each parameter's `unit`.
        enough: the search has converged when a step raises the log-likelihood by less than this.

    Returns:
        The best values, rounded to four significant figures, and whether the search converged.
    """

    def evaluate(origin: Values, move: Array) -> _Trial:
        values = _moved(origin, parameters, move)
        found = terms(values)
        log_likelihood = found.sum() if scores else -found @ found / 2
        return _Trial(values, found, float(log_likelihood))

    identity = np.eye(len(parameters))
    current = _best(evaluate(start, np.zeros(len(parameters))) for start in starts)
    rise = np.inf
    for _ in range(rounds):
        # The derivative of the log-likelihood by each term.
        by_term = np.ones(len(current.terms)) if scores else -current.terms
        jacobian = _jacobian(terms, current, parameters, step, by_term)
        if scores:
            limit = _MAX_DERIVATIVE * jacobian.std(axis=1, keepdims=True)
            jacobian = jacobian.clip(-limit, limit)
        gradient, curvature = jacobian @ by_term, jacobian @ jacobian.T
        first_move, *other_moves = (
            factor * np.linalg.solve(curvature + damping * identity, gradient)
            for damping, factor in _TRIAL_STEPS
        )

        best = evaluate(current.values, first_move)
        predicted_rise = gradient @ first_move / 2
        lowest, highest = (multiple * predicted_rise for multiple in _AS_PREDICTED)
        if not lowest < best.log_likelihood - current.log_likelihood < highest:
            best_other = _best([evaluate(current.values, move) for move in other_moves])
            best = _best([best, best_other])

        rise = best.log_likelihood - current.log_likelihood
        if rise > 0:
            current = best
        if rise < enough:
            break
    rounded = {name: float(f"{current.values[name]:.4g}") for name in parameters}
    return _with_valid_fractions(current.values | rounded, parameters), bool(rise < enough)


def _best(trials: Iterable[_Trial]) -> _Trial:
    return max(trials, key=lambda trial: trial.log_likelihood)


def _jacobian(
    terms: Callable[[Values], Array],
    current: _Trial,
    parameters: Mapping[str, Parameter],
    step: float,
    by_term: Array,
) -> Array:
    """Return the derivatives of the terms, as (parameters, terms), by one-sided differences.

    A parameter that sits on a limit, and would do better beyond it, gets zeros so that it stays.
    `by_term` is the derivative of the log-likelihood by each term.
    """
    identity = np.eye(len(parameters))
    jacobian = np.zeros((len(parameters), len(current.terms)))
    for row, name in enumerate(parameters):
        below = _moved(current.values, parameters, -step * identity[row])
        above = _moved(current.values, parameters, step * identity[row])
        if above[name] > current.values[name]:
            jacobian[row] = (terms(above) - current.terms) / step
        else:  # it is at its upper limit
            jacobian[row] = (current.terms - terms(below)) / step
        uphill = above if jacobian[row] @ by_term > 0 else below
        if np.isclose(current.values[name], uphill[name], _ROUNDING):
            jacobian[row] = 0
    return jacobian


def _moved(values: Values, parameters: Mapping[str, Parameter], move: Array) -> Values:
    """Return the values after a move, which is in each parameter's `unit`, within the limits."""
    moved = dict(values)
    steps = move.clip(-_LONGEST_STEP, _LONGEST_STEP)
    for (name, parameter), step in zip(parameters.items(), steps, strict=True):
        value = max(values[name], parameter.low)
        if parameter.logarithmic:
            value = value * np.exp(parameter.unit * step)
        else:
            value = value + parameter.unit * step
        moved[name] = float(np.clip(value, parameter.low, parameter.high))
    return _with_valid_fractions(moved, parameters)


def _with_valid_fractions(values: Values, parameters: Mapping[str, Parameter]) -> Values:
    """Return the values, with `floating` and `linear` lowered if they add up to more than 1."""
    free = [name for name in ("floating", "linear") if name in parameters]
    excess = values.get("floating", 0) + values.get("linear", 0) - 1
    if excess < _ROUNDING or not free:
        return values
    # Both are lowered by the same amount, so that a search can slide along the limit. Lowering
    # them in proportion would undo most of each step.
    allowed_sum = max(sum(values[name] for name in free) - excess, 0)
    lowered = {name: np.clip(values[name] - excess / len(free), 0, allowed_sum) for name in free}
    return values | {name: round(float(value), 7) for name, value in lowered.items()}
