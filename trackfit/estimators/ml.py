"""`ml`: the maximum of the likelihood, over the track and its kinks.

    θ̂ = argmax Σ log(likelihood(u) + floor) - Σ κ²/(2·q)

Where kinks have tails, q is the variance that `mean` found for that kink of that track.
"""

import numpy as np

from trackfit.likelihood.methods import AlgorithmLike
from trackfit.likelihood.outliers import outlier_scale

from .batch import TrackBatch
from .minuit import TrackCost
from .search import Maximum, search
from .solution import Solution

# MIGRAD calls a flat top invalid, although it has arrived there.
_ARRIVED = 1e-3


def maximum(batch: TrackBatch, algorithm: AlgorithmLike, minimizer: str) -> Maximum:
    """The global maximum. iminuit finishes the tracks that Newton steps did not, or all of them."""
    model, rows, kicks, leak = batch.model, batch.line.rows, batch.line.kicks, batch.line.leak
    mean, mixtures = batch.mean(algorithm), batch.hits.mixtures(algorithm)
    # The search has one floor for all hits, so each likelihood is raised as its floor would fall.
    scale = outlier_scale(mean.variance)
    mixtures = mixtures.copy()
    mixtures[:, :, 0] *= scale[:, None]
    row = (1, len(batch.support.ndof))
    found = Maximum(mean.state.copy(), mean.kink.copy(), np.empty(row), np.empty(row, np.float32))
    origin, within = batch.origin, mean
    if leak is not None:
        origin, within = origin - leak, mean._replace(shift=mean.shift - mean.precision * leak)
    for view in model.views:
        search(
            view,
            rows,
            kicks,
            batch.used,
            origin,
            mixtures,
            within,
            found,
            model.geometry.nominal_angle,
        )
    if minimizer == "newton":
        search(model.whole, rows, kicks, batch.used, batch.origin, mixtures, mean, found)
    found.log_likelihood[0] -= (batch.used * np.log(scale)).sum(0)
    for track in np.flatnonzero((found.converged[0] == 0) & batch.support.determined).tolist():
        minuit = TrackCost(batch, algorithm, track).minimise(found)
        found.state[: model.count, track] = minuit.values[: model.count]
        found.log_likelihood[0, track] = -minuit.fval
        found.converged[0, track] = minuit.valid or minuit.fmin.edm < _ARRIVED
    return found


def about_maximum(mean: Solution, found: Maximum) -> Solution:
    """The curvature at a flat or lopsided top says little; the second moment about it is honest."""
    away = found.state - mean.state
    covariance = mean.covariance + away * away[:, None]
    return mean._replace(state=found.state, kink=found.kink, covariance=covariance)
