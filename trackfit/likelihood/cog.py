"""The log-likelihood of one hit's centre of gravity (COG) x = N/D, and of the branch that it took.

The numerator N, the denominator D and the branch's conditions C > 0 are linear *forms* in the
signals. So is U = N − x·D, which is 0 for the signals that were seen. The density of x is

    f_U(0)·E[|D|·1{C > 0} | U = 0],

as in `pdfs.Distribution` and `reference.cog_likelihood`. `forms[row, j, hit]` holds U, D and the
conditions, each as one coefficient a strip and then a constant.
"""

import numpy as np

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import (
    Lanes,
    Vector,
    any_lane,
    lanes,
    log,
    log_normal_cdf,
    maximum,
    minimum,
    sqrt,
    where,
)
from trackfit.common.types import Array
from trackfit.hits.clusters import BELOW, READ

from .block import GAPS, IN_CHARGE, INVERSE_SIGMA, SIGMA, SIGNAL, STATE, WEIGHT, Tables, Work
from .strips import NO_SUM, Share, add_exp, log_chance_below, log_noise, pull_of, share_of

EXCESS, DENOMINATOR, FIRST_CONDITION = range(3)  # the rows of `forms`: U, D, and then each C
_TINY = 1e-12  # keeps a form with no read strip from dividing by zero
_LEAST_DENOMINATOR = 1e-3  # in seed signals, for the same reason
_LEAST_COLLECTED = 0.01  # the share of the charge in a cluster, for the same reason
_MEAN_OF_ABS = 0.8  # E|z| = √(2/π) of a standard normal z
_BUILT_IN_WIDTH = 5  # strips, of every built-in COG's table
_CERTAIN = 4.0  # σ; a condition that holds by so much has the chance 1
# Of the draws, for a coarse table that only locates the peak, and for one that is kept.
_LOCATING_DRAWS, _ROUGH_DRAWS = 32, 128


@inline
def _value(forms: Lanes | Array, row: int, strips: Lanes, first: int, width: int) -> Vector:
    """A form's value for the signals seen."""
    total = 0.0
    for j in range(width):
        total += strips[SIGNAL, first + j] * forms[row, j]
    return total


@subroutine
def _covariance(forms: Lanes, a: int, b: int, strips: Lanes, first: int, width: int) -> Vector:
    """The covariance of two forms, from the strips' errors."""
    total = 0.0
    for j in range(width):
        total += forms[a, j] * forms[b, j] * strips[SIGMA, first + j] * strips[SIGMA, first + j]
    return total


@inline
def _copy_own_branch(branches: Array, strips: Lanes, first: int, forms: Lanes) -> None:
    """Give each hit N, D and the conditions of its branch, less the strips that were not read."""
    rows, width = branches.shape[2:]
    for number in range(len(branches)):
        selecting, complete = branches[number, 0], branches[number, 1]
        applies = strips[SIGNAL, first + width // 2] > 0  # true: the first branch is the default
        if number > 0:
            for row in range(FIRST_CONDITION, rows):
                applies = applies & (_value(selecting, row, strips, first, width) >= 0)
        for row in range(rows):
            for j in range(width):
                coefficient = where(strips[WEIGHT, first + j] > 0, complete[row, j], 0)
                forms[row, j] = where(applies, coefficient, forms[row, j])


@subroutine
def prepare_forms(branches: Array, work: Work) -> None:
    """Fill `work.forms` for a block of hits. A lane is a hit here.

    D and the conditions lose the part of them that follows U, so that their means are those at
    U = 0. U and the conditions get unit variance. D's constant is the least that E|D| can be. A
    condition's constant is its covariance with D, or exactly 0 if the condition says nothing.
    """
    strips, forms = lanes(work.strips, 0), lanes(work.forms, 0)
    rows, width = branches.shape[2:]
    first = (work.strips.shape[1] - width) // 2
    _copy_own_branch(branches, strips, first, forms)

    denominator = _value(forms, DENOMINATOR, strips, first, width)
    denominator = where(abs(denominator) > _LEAST_DENOMINATOR, denominator, _LEAST_DENOMINATOR)
    cog = _value(forms, EXCESS, strips, first, width) / denominator
    for j in range(width):  # from N to U
        forms[EXCESS, j] -= cog * forms[DENOMINATOR, j]

    for row in range(rows):
        # A seed that is not the highest strip breaks a condition, which is then dropped.
        least = 0.0 if row >= FIRST_CONDITION else -np.inf
        holds = _value(forms, row, strips, first, width) >= least
        along_excess = _covariance(forms, row, EXCESS, strips, first, width) * (row != EXCESS)
        for j in range(width):
            forms[row, j] = where(holds, forms[row, j] - along_excess * forms[EXCESS, j], 0)
        sigma = sqrt(_covariance(forms, row, row, strips, first, width) + _TINY)
        if row == DENOMINATOR:
            forms[row, width] = _MEAN_OF_ABS * sigma
            continue
        scale = 1 / sigma
        for j in range(width):
            forms[row, j] *= scale
        with_denominator = _covariance(forms, row, DENOMINATOR, strips, first, width)
        with_denominator = where(with_denominator == 0, _TINY, with_denominator)
        forms[row, width] = where(sigma > 2 * _TINY**0.5, with_denominator, 0)


@inline
def _charge(share: Share, strips: Array, hit: int) -> Vector:
    """At each node, the charge that gives the cluster's sum."""
    collected = 0.0
    for j in range(strips.shape[1]):
        collected += share_of(share, j) * strips[IN_CHARGE, j, hit]
    return 1 / maximum(collected, _LEAST_COLLECTED)


@inline
def _mean(share: Share, first: int, width: int, forms: Array, row: int, hit: int) -> Vector:
    """At each node, a form's mean for a charge of 1."""
    total = 0.0
    for j in range(width):
        total += share_of(share, first + j) * forms[row, j, hit]
    return total


@inline
def gaussian_cog(share: Share, hit: int, tables: Tables, work: Work, rough: bool) -> Vector:
    """The closed form f_U(0)·Π Φ(t)·(E[D] + Σ cov(D, C)·φ(t)/Φ(t)), where C has the mean t.

    It needs Gaussian noise, D well above it, and conditions that are nearly independent.
    """
    strips, forms, width = work.strips, work.forms, _BUILT_IN_WIDTH
    charge, first = _charge(share, strips, hit), (strips.shape[1] - width) // 2
    excess = charge * _mean(share, first, width, forms, EXCESS, hit)
    value = -0.5 * excess * excess
    if work.hits[GAPS, hit] > 0:
        value += log_chance_below(share, strips, hit, charge)
    denominator = charge * _mean(share, first, width, forms, DENOMINATOR, hit)
    for row in range(FIRST_CONDITION, len(forms)):
        with_denominator = forms[row, width, hit]
        if with_denominator == 0:
            continue
        t = charge * _mean(share, first, width, forms, row, hit)
        if rough:
            value -= 0.5 * t * minimum(t, 0)
        elif any_lane(t < _CERTAIN):
            log_chance, density_over_chance = log_normal_cdf(t)
            denominator += with_denominator * density_over_chance
            value += log_chance
    if rough:
        return value
    return value + log(maximum(denominator, forms[DENOMINATOR, width, hit]))


@inline
def _pivot(forms: Array, strips: Array, first: int, width: int, hit: int) -> int:
    """The strip whose error adds most to U, or −1 if none adds anything."""
    pivot, widest = -1, 0.0
    for j in range(width):
        term = abs(forms[EXCESS, j, hit]) * strips[SIGMA, first + j, hit]
        if term > widest:
            pivot, widest = j, term
    return pivot


@subroutine
def sampled_cog(share: Share, hit: int, tables: Tables, work: Work, rough: bool) -> Vector:
    """For any table and any noise f: the average of f(pivot's noise)·|D|·1{C > 0} over fixed draws.

    A draw gives each strip its noise. That of one strip, the *pivot*, is then shifted until U = 0.
    Gaussian noise needs no pivot, since the other forms are then independent of U.
    """
    strips, forms, means, draws = work.strips, work.forms, lanes(work.means, 0), tables.draws
    width = draws.shape[1]
    charge, first = _charge(share, strips, hit), (strips.shape[1] - width) // 2
    for row in range(len(forms)):
        means[row] = charge * _mean(share, first, width, forms, row, hit)
    pivot, shift_per_excess = _pivot(forms, strips, first, width, hit), 0.0
    if pivot >= 0 and not tables.gaussian:
        shift_per_excess = -1 / forms[EXCESS, pivot, hit]
    pivot = max(pivot, 0)

    shift = value = denominator = 0.0 * charge
    total = NO_SUM + shift, shift
    count = len(draws)
    if rough:
        count = _LOCATING_DRAWS if tables.gaussian else _ROUGH_DRAWS
    for k in range(count):
        for row in range(len(forms)):
            if row >= FIRST_CONDITION and forms[row, width, hit] == 0:
                continue
            drawn = 0.0
            for j in range(width):
                drawn += forms[row, j, hit] * draws[k, j] * strips[SIGMA, first + j, hit]
            if row == EXCESS:
                shift = (means[row] + drawn) * shift_per_excess
                if tables.gaussian:
                    value = -0.5 * means[row] * means[row]
                else:
                    pull = draws[k, pivot] + shift * strips[INVERSE_SIGMA, first + pivot, hit]
                    value = log_noise(tables.noise, READ, pull)
                continue
            form = means[row] + drawn + shift * forms[row, pivot, hit]
            if row == DENOMINATOR:
                denominator = abs(form) + 1e-6
            else:
                # log 1{C > 0}, as a soft edge of the same area and a faint tail. A sharp edge would
                # give a likelihood of exactly 0 wherever no draw happens to fulfil the condition.
                value += minimum(maximum(8 * form - 1, 2 * form - 7), 0)
        total = add_exp(total, value, denominator)
    value = total[0] + log(total[1] / count)
    for j in range(strips.shape[1]):
        if strips[STATE, j, hit] == BELOW:
            value += log_noise(tables.noise, BELOW, pull_of(share, strips, j, hit, charge))
    return value
