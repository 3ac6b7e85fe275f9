"""The errors that `mean` states for its predictions at the planes.

A tracks file holds only the error of each residual, which includes the hit's own. The part that
belongs to the prediction is found by fitting the stored sample of hits again.
"""

from typing import NamedTuple

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.statistics import finite_mean
from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.finding.tracker import Tracker
from trackfit.likelihood.methods import choose_algorithm
from trackfit.trajectory import cross

from .scan import Scan


class PredictionErrors(NamedTuple):
    """All are NaN if the sample is missing or cannot be fitted."""

    variance: Array  # (planes,) in mm²: the mean over the tracks that cross the plane
    variance_error: Array  # (planes,): the statistical error of that mean
    share_of_residual: float  # the prediction's mean share in the variance of a residual


def prediction_errors(scan: Scan) -> PredictionErrors:
    """Fit the stored hits with the best method, which must be a `mean`."""
    unknown = np.full(len(scan.residuals), np.nan)
    if scan.sample is None or scan.geometry is None:
        return PredictionErrors(unknown, unknown, np.nan)
    geometry, hits = scan.geometry, scan.sample
    try:
        tracker = Tracker(geometry.detector, scan.dut)
        screened, _, index, status = tracker.find(hits)
        batch = tracker.batch(hits, screened, index)
        solution = batch.mean(choose_algorithm(geometry.detector, scan.methods[scan.best]))
    except InputError:  # another program wrote the file, and its detector lacks the likelihood
        return PredictionErrors(unknown, unknown, np.nan)

    tracks = np.s_[:, : batch.count]  # without the padding
    good = tracker.mark_fakes(batch, screened, index, status) == Status.GOOD
    crossing = cross(geometry, batch.parameters(solution)[0].T)
    counted = good & batch.support.predictable[tracks] & geometry.covers(crossing.u, crossing.v)
    in_pitches = np.where(counted, solution.prediction_variance[tracks], np.nan)
    share = in_pitches / (in_pitches + solution.variance[tracks])

    variances = in_pitches * geometry.pitch[:, None] ** 2
    mean = finite_mean(variances)
    error = np.sqrt(finite_mean((variances - mean[:, None]) ** 2) / counted.sum(axis=1))
    return PredictionErrors(mean, error, float(finite_mean(share[batch.used[tracks] > 0])))
