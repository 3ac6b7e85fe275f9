"""Unbiased residuals, from which the hits' errors are measured.

A hit's unbiased residual is its position minus the prediction of the track's other hits. Its
variance is the sum of the hit's and the prediction's.
"""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.estimators.batch import TrackBatch
from trackfit.estimators.solution import Solution


class Predictions(NamedTuple):
    """Where the other planes expect each hit, as (planes, lanes) arrays in pitches."""

    impact: Array  # from the hit's own centre, as its position is
    variance: Array


def predictions_of(batch: TrackBatch, fit: Solution) -> Predictions:
    """A fit's predictions. A hit that the others cannot predict gets 0, with a variance of 1."""
    checked = batch.checked
    impact = np.where(checked, fit.prediction - batch.origin, 0)
    return Predictions(impact, np.where(checked, abs(fit.prediction_variance), 1))


def residuals_per_degree(batch: TrackBatch) -> float:
    """How many unbiased residuals the fitted planes have for each degree of freedom."""
    residuals = np.count_nonzero(batch.checked & (batch.used > 0))
    degrees = batch.support.ndof[batch.support.determined].sum()
    return float(residuals / degrees) if residuals and degrees > 0 else 1.0
