"""Effective hits: Gaussian hits with which any least-squares fitter finds the track of `mean`."""

import numpy as np

from trackfit.common.types import Array

from .batch import TrackBatch
from .solution import Solution


def effective_hits(batch: TrackBatch, mean: Solution) -> tuple[Array, Array]:
    """(planes, lanes) positions and variances, in pitches from the reference track.

    They are the sites of expectation propagation. Another fitter's kinks have no tails, so it would
    find a slightly different track. All hits are therefore moved by the difference of the two.
    """
    variance = 1 / np.where(mean.precision > 0, mean.precision, 1)
    position, count = mean.shift * variance, batch.model.count
    difference = (mean.state - batch.gaussian(position, variance).state)[:count]
    rows = batch.line.rows[:, :count]
    if batch.model.shares_rows:
        rows = rows[..., :1]
    return position + (rows * difference).sum(axis=1), variance
