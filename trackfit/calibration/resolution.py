"""The hit errors that make the tracks' unbiased residuals as wide as they are."""

from functools import partial

import numpy as np

from trackfit.common.types import Array
from trackfit.estimators.batch import TrackBatch
from trackfit.hits.given import BINARY_VARIANCE
from trackfit.likelihood.methods import AlgorithmLike

from .residuals import predictions_of, residuals_per_degree
from .variance_components import Score, fit_components, residual_score

_MANY_RESIDUALS = 2000  # with fewer, the hits' likelihoods serve as a prior
# The prior's weight, in hits of known error. With many residuals it only decides for a group that
# has none.
_PRIOR_HITS, _TOKEN_PRIOR_HITS = 10.0, 0.01
_LEAST_VARIANCE = 1e-6  # pitch²; no sensor is better than a thousandth of its pitch
_MOST_STEPS = 12
# A track has a wrong hit if its χ² per degree of freedom exceeds both 25 times the median and 5
# times the 85% quantile. The median alone will not do, as binary readout can make it exactly 0.
_QUANTILES, _LIMITS = (0.5, 0.85), np.array([25, 5])
_ONE_RESIDUAL_ROOM = 4  # on those limits for a single squared residual, which scatters more


def _is_usual(squares: Array, among: Array, room: float = 1) -> Array:
    """Which of these squares are no outliers, compared with those `among`."""
    quantiles = np.quantile(squares[among], _QUANTILES) if among.any() else np.zeros(2)
    return squares <= room * max(quantiles * _LIMITS)


def _prior(
    batch: TrackBatch, algorithm: AlgorithmLike, groups: list[list[int]]
) -> tuple[Array, float]:
    """The variance that is expected of each group, and the weight of that in hits."""
    expected = np.full(len(groups), BINARY_VARIANCE)
    if np.count_nonzero(batch.checked & (batch.used > 0)) >= _MANY_RESIDUALS:
        return expected, _TOKEN_PRIOR_HITS
    variance = batch.hits.effective_variance(algorithm)
    for number, planes in enumerate(groups):
        if batch.present[planes].any():
            expected[number] = variance[planes][batch.present[planes]].mean()
    return expected, _PRIOR_HITS


def position_variance(
    batch: TrackBatch, algorithm: AlgorithmLike, groups: list[list[int]]
) -> Array:
    """One variance, in pitch², for each group of planes, by restricted maximum likelihood.

    Every plane must be in a group. Tracks with a wrong hit are left out.
    """
    checked, used, uses = batch.checked, batch.used > 0, residuals_per_degree(batch)
    position, (expected, prior_hits) = (
        batch.hits.positions(algorithm),
        _prior(batch, algorithm, groups),
    )
    group_of = np.empty(len(used), int)  # each plane
    for number, planes in enumerate(groups):
        group_of[planes] = number
    is_fitted = np.array([used[planes].any() for planes in groups])

    def score(variances: Array, free: Array) -> Score:
        variances = np.maximum(variances, _LEAST_VARIANCE)
        fit = batch.least_squares(algorithm, variances[group_of, None])
        predictions = predictions_of(batch, fit)
        square = (position - predictions.impact) ** 2
        chi2_per_degree = fit.chi2[0] / batch.support.ndof.clip(1)
        kept = checked & _is_usual(chi2_per_degree, np.any(checked & used, axis=0))
        for planes, fitted in zip(groups, is_fitted, strict=True):
            if not fitted:  # the χ² does not show the wrong hits of planes under test
                kept[planes] &= _is_usual(square[planes], kept[planes], _ONE_RESIDUAL_ROOM)
        group = group_of[np.nonzero(kept)[0]]
        total = variances[group] + predictions.variance[kept]
        data = residual_score(square[kept], total, 1.0, group, len(groups), uses)
        prior = residual_score(expected, variances, 1.0, np.arange(len(groups)), len(groups))
        gradient = data.gradient + prior_hits * prior.gradient
        information = data.information + prior_hits * prior.information
        return Score(free * gradient, free * information)

    # Planes under test are measured afterwards, so they have no say in when the others stop.
    variances = expected
    for free in (is_fitted, ~is_fitted):
        if free.any():
            variances = fit_components(
                partial(score, free=free), variances, steps=_MOST_STEPS
            ).amounts
    return np.maximum(variances, _LEAST_VARIANCE)
