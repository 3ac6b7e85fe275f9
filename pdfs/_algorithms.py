"""Centre-of-gravity algorithms, written as tables.

An algorithm such as cog2 has several cases, its branches: "if the right neighbour is higher than
the left one, the position is R/(S + R)". The numerator, the denominator and each condition of a
branch are weighted sums of the strips' signals. Such a sum is called a linear form, and is stored
as its coefficients, one for each strip.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._basics import Array

Form = tuple[float, ...]

# The number of random clusters on which a user's algorithm is checked. It finds, nearly always, an
# overlap or a hole between branches that takes 0.3% of all clusters.
_TRIAL_CLUSTERS = 2000


def _evaluate_forms(forms: tuple[Form, ...], signals: Array) -> Array:
    """Return each form's value, along a new first axis. 32-bit signals give 32-bit values."""
    precision = np.result_type(signals, np.float32)
    matrix = np.array(forms, precision).reshape(-1, signals.shape[-1])
    return np.tensordot(matrix, signals, (1, -1))


@dataclass(frozen=True, init=False)
class Branch:
    """One case of a position algorithm.

    For the strips' signals s, the branch gives the position

        x = (numerator · s) / (denominator · s)

    and it applies when c · s > 0 for every c in `conditions`. The numerator, the denominator and
    each condition have one coefficient for each strip, from left to right.

    Examples:
        The case of `cog2` in which the right neighbour is higher than the left one:

        >>> L, S, R = np.eye(3)
        >>> right = Branch(numerator=R, denominator=S + R, conditions=[R - L])
        >>> bool(right.applies([5, 60, 20]))
        True
    """

    numerator: Form
    denominator: Form
    conditions: tuple[Form, ...]

    def __init__(
        self, numerator: ArrayLike, denominator: ArrayLike, conditions: Iterable[ArrayLike] = ()
    ) -> None:
        forms = [np.asarray(form, float) for form in (numerator, denominator, *conditions)]
        if any(form.ndim != 1 or form.shape != forms[0].shape for form in forms):
            raise ValueError("each form of a branch needs one coefficient a strip")
        all_finite = np.isfinite(forms).all()
        none_is_zero = np.any(forms, axis=1).all()
        if not (all_finite and none_is_zero):
            raise ValueError("each form of a branch must be finite and not all zero")
        if np.linalg.matrix_rank(np.array(forms[:2])) < 2:
            raise ValueError("the numerator is a multiple of the denominator, so x is a constant")
        # Tuples make a branch hashable. A frozen dataclass can only be filled through `object`.
        stored = [tuple(form.tolist()) for form in forms]
        object.__setattr__(self, "numerator", stored[0])
        object.__setattr__(self, "denominator", stored[1])
        object.__setattr__(self, "conditions", tuple(stored[2:]))

    def applies(self, signals: ArrayLike) -> NDArray[np.bool_]:
        """Return whether all conditions hold. A condition that is exactly 0 counts as holding.

        The strips are along the last axis of `signals`.
        """
        values = _evaluate_forms(self.conditions, np.asarray(signals))
        return np.asarray((values >= 0).all(axis=0))


@dataclass(frozen=True, init=False)
class Algorithm:
    """A rule that turns the signals of a few strips into a position.

    It is a list of `Branch`es, of which exactly one must apply to any signals. Call it on signals,
    with the strips along the last axis, to get positions in pitches. `ALGORITHMS` holds the
    standard ones by name.

    Examples:
        `cog2` uses the middle strip and its higher neighbour, so here x = 20 / (60 + 20):

        >>> float(ALGORITHMS["cog2"]([0, 5, 60, 20, 0]))
        0.25
    """

    name: str
    branches: tuple[Branch, ...]

    def __init__(self, name: str, branches: Iterable[Branch]) -> None:
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "branches", tuple(branches))
        if len({len(branch.numerator) for branch in self.branches}) != 1:
            raise ValueError(f"{name} needs one or more branches, all over the same strips")

    @property
    def strips(self) -> int:
        """The number of strips that the algorithm reads."""
        return len(self.branches[0].numerator)

    def __call__(self, signals: ArrayLike) -> Array:
        """Return the position.

        If two branches tie, the later one is used. A zero denominator gives NaN or ±inf.
        """
        numerator, denominator = self.terms(np.asarray(signals, float))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(numerator / denominator)

    def terms(self, signals: Array) -> Array:
        """Return the applying branch's numerator and denominator, along a new first axis."""
        terms = np.full((2, *signals.shape[:-1]), np.nan, np.result_type(signals, np.float32))
        for branch in self.branches:
            of_branch = _evaluate_forms((branch.numerator, branch.denominator), signals)
            terms = np.where(branch.applies(signals), of_branch, terms)
        return terms


# The forms that pick out one strip each: the seed S in the middle, and its neighbours.
_LL, _L, _S, _R, _RR = np.eye(5)
_STRIP_POSITIONS = np.arange(-2, 3)


def _centre_of(strips: Array, *conditions: Array) -> Branch:
    """Return the branch that takes the centre of gravity of these strips."""
    numerator = strips * _STRIP_POSITIONS + 0.0  # adding 0.0 turns −0.0 into 0.0
    return Branch(numerator, strips, conditions)


# The three strips around the left neighbour, around the seed, and around the right neighbour.
_LEFT, _MIDDLE, _RIGHT = _LL + _L + _S, _L + _S + _R, _S + _R + _RR
_TABLE = {
    "cog2": [_centre_of(_S + _R, _R - _L), _centre_of(_L + _S, _L - _R)],
    "cog3": [
        _centre_of(_LEFT, _L - _S, _L - _R),
        _centre_of(_RIGHT, _R - _S, _R - _L),
        _centre_of(_MIDDLE, _S - _L, _S - _R),
    ],
    "cog3-right": [_centre_of(_RIGHT, _R - _S), _centre_of(_MIDDLE, _S - _R)],
    "cog3-left": [_centre_of(_LEFT, _L - _S), _centre_of(_MIDDLE, _S - _L)],
    "cog4": [_centre_of(_MIDDLE + _RR, _RR - _LL), _centre_of(_LL + _MIDDLE, _LL - _RR)],
    "cog4-right": [_centre_of(_MIDDLE + _RR)],
    "cog4-left": [_centre_of(_LL + _MIDDLE)],
    "cog5": [_centre_of(_LL + _MIDDLE + _RR)],
}
ALGORITHMS: dict[str, Algorithm] = {name: Algorithm(name, rows) for name, rows in _TABLE.items()}


def find_algorithm(algorithm: str | Algorithm) -> Algorithm:
    """Return the algorithm with this name, or check an `Algorithm` and return it.

    Raises:
        ValueError: the name is unknown, or the branches overlap or leave some signals uncovered.
    """
    if isinstance(algorithm, Algorithm):
        trials = np.random.default_rng(0).standard_normal((_TRIAL_CLUSTERS, algorithm.strips))
        applying = np.sum([branch.applies(trials) for branch in algorithm.branches], axis=0)
        if (applying != 1).any():
            raise ValueError(f"{algorithm.name}: exactly one branch must apply to any signals")
        return algorithm
    name = str(algorithm).strip().lower().replace("_", "-")
    if name not in ALGORITHMS:
        raise ValueError(f"unknown algorithm '{algorithm}'; choose from {', '.join(ALGORITHMS)}")
    return ALGORITHMS[name]
