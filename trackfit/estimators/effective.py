"""Effective hits: Gaussian hits with which any least-squares fitter finds the track of `mean`."""

import numpy as np

from trackfit.common.types import Array

from .batch import TrackBatch
from .solution import Solution


def effective_hits(batch: TrackBatch, mean: Solution) -> tuple[Array, Array]:
    """(planes, lanes) positions and variances, in pitches from the reference track.

    They are the sites of expectation propagation. The other fitter's kinks have no tails, so the
    hits are then moved along a track by what it would miss.
    """
    variance = 1 / np.where(mean.precision > 0, mean.precision, 1)
    position, count = mean.shift * variance, batch.model.count
    missed = (mean.state - batch.gaussian(position, variance).state)[:count]
    rows = batch.line.rows[:, :count, : 1 if batch.model.shares_rows else None]
    return position + (rows * missed).sum(1), variance
