"""`robust`: the conventional fit. Errors come from a table by cluster size and charge, and
least squares is repeated with Student-t weights against outliers,

    precision = (ν + 1)/(ν·σ² + residual²),    ν = 4,

or with only a cut at 5σ, or with neither: whichever suits the detector.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.robust import ErrorTable, Outliers
from trackfit.likelihood.methods import AlgorithmLike, resolution_key, resolutions
from trackfit.likelihood.track_hits import TrackHits

from .batch import TrackBatch
from .propagation import Rules, propagate
from .solution import Solution

_DEGREES = {"weight": 4.0, "cut": np.inf}


def plain_variance(hits: TrackHits, algorithm: AlgorithmLike) -> Array:
    """(planes, lanes): what a hit states, or else its sensor's resolution."""
    usual = resolutions(hits.sensors, algorithm, 1.0)[:, None].astype(np.float32) ** 2
    stated = hits.stated_variance()
    return usual + 0 * hits.path if stated is None else np.where(np.isnan(stated), usual, stated)


def weighted_fit(
    batch: TrackBatch, algorithm: AlgorithmLike, variance: Array, outliers: Outliers
) -> Solution:
    if outliers == "keep":
        return batch.least_squares(algorithm, variance)
    gaussians = np.ones((len(variance), 1, 3, variance.shape[1]), np.float32)
    gaussians[:, 0, 1], gaussians[:, 0, 2] = batch.hits.positions(algorithm), variance
    rules = Rules(degrees=_DEGREES[outliers])
    return propagate(batch.model, batch.line, batch.used, batch.origin, gaussians, rules)


def fit_robust(batch: TrackBatch, algorithm: AlgorithmLike) -> Solution:
    known = [sensor.least_squares and sensor.least_squares.robust for sensor in batch.hits.sensors]
    tables = [(each or {}).get(resolution_key(algorithm), ErrorTable()) for each in known]
    variance = plain_variance(batch.hits, algorithm)
    for row, table, *cluster in zip(variance, tables, *batch.hits.size_and_charge(), strict=True):
        row *= np.square(table.errors, dtype=np.float32).take(table.classes(*cluster))
    return weighted_fit(batch, algorithm, batch.hits.with_odd_strips(variance), tables[0].outliers)
