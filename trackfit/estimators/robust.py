"""`robust`: the conventional fit, as a careful experiment would make it.

Each hit's error σ comes from a table, by the track's angle and the cluster's size and charge. With
the algorithm `best`, the table also names the position algorithm for each angle and size. Least
squares is then repeated with Student-t weights against outliers,

    precision = (ν + 1)/(ν·σ² + residual²),    ν = 4,

or with only a cut at 5σ, or with neither: whichever suits the detector.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.robust import CHARGES, CLASSES, ErrorTable, Outliers
from trackfit.likelihood.methods import BEST, AlgorithmLike, resolution_key, resolutions
from trackfit.likelihood.track_hits import TrackHits

from .batch import TrackBatch
from .propagation import Rules, propagate
from .solution import Solution

STUDENT_DEGREES = 4.0  # the usual choice, which loses little where errors are Gaussian


def plain_variance(hits: TrackHits, algorithm: AlgorithmLike) -> Array:
    """The (planes, lanes) variances that the table's errors multiply, in pitch².

    Each is what the hit states, or else its sensor's resolution, or else 1.
    """
    resolution = resolutions(hits.sensors, algorithm, 1.0).astype(np.float32)
    usual = np.broadcast_to(resolution[:, None] ** 2, hits.path.shape)
    stated = hits.stated_variance()
    return usual if stated is None else np.where(np.isnan(stated), usual, stated)


def weighted_fit(
    batch: TrackBatch, position: Array, variance: Array, outliers: Outliers
) -> Solution:
    """Fit the hits' (planes, lanes) positions and variances, with this treatment of outliers."""
    if outliers == "keep":
        return batch.gaussian(batch.origin + position, variance)
    gaussians = np.ones((len(variance), 1, 3, variance.shape[1]), np.float32)  # of weight 1
    gaussians[:, 0, 1], gaussians[:, 0, 2] = position, variance
    rules = Rules(degrees=STUDENT_DEGREES if outliers == "weight" else np.inf)
    return propagate(batch.model, batch.line, batch.used, batch.origin, gaussians, rules)


def _plane_positions(
    hits: TrackHits, plane: int, algorithm: AlgorithmLike, table: ErrorTable, classes: Array
) -> Array:
    """The positions of one plane's hits, which have these classes in its table."""

    def positions_by(name: AlgorithmLike) -> Array:
        if name == "eta" and table.eta:
            return hits.eta_positions(plane, table.eta, classes // CLASSES)
        return hits.positions(name)[plane]

    if algorithm != BEST:
        return positions_by(algorithm)
    names, numbers = np.unique(table.algorithms, return_inverse=True)
    candidates = [positions_by(name) for name in names.tolist()]
    return np.choose(numbers.take(classes // CHARGES), candidates)


def fit_robust(batch: TrackBatch, algorithm: AlgorithmLike) -> Solution:
    """The conventional fit. An algorithm without a table gets its resolution for every hit."""
    hits, tables = batch.hits, []
    for sensor in hits.sensors:
        stored = sensor.least_squares.robust if sensor.least_squares else {}
        tables.append(stored.get(resolution_key(algorithm), ErrorTable()))
    size, charge = hits.size_and_charge()
    position, factor = np.empty((2, *size.shape), np.float32)
    for plane, table in enumerate(tables):
        classes = table.classes(hits.path[plane], size[plane], charge[plane])
        position[plane] = _plane_positions(hits, plane, algorithm, table, classes)
        factor[plane] = np.take(table.errors, classes)
    variance = hits.with_odd_strips(plain_variance(hits, algorithm) * factor**2)
    return weighted_fit(batch, position, variance, tables[0].outliers)
