"""`ml`: the maximum of the likelihood, over the track and its kinks.

    θ̂ = argmax Σ log(likelihood(u) + floor) - Σ κ²/(2·q)

Where kinks have tails, q is the variance that `mean` found for that kink of that track.

The likelihood has many local maxima. `search` looks for the highest one, starting from `mean`.
Then `newton`, or iminuit, finds its exact place.
"""

import numpy as np

from trackfit.likelihood.methods import AlgorithmLike
from trackfit.likelihood.outliers import outlier_scale

from .batch import TrackBatch
from .minuit import TrackCost
from .newton import converge
from .search import search
from .search_plan import plan_search, step_budget
from .solution import Solution
from .surface import Maximum, Tracks

# MIGRAD calls a flat top invalid. It has converged if it expects log L to rise by less than this.
_MINUIT_TOLERANCE = 1e-3


def tracks_of(batch: TrackBatch, algorithm: AlgorithmLike) -> Tracks:
    """The arrays that define the likelihood of each track of a batch."""
    model, line, mean = batch.model, batch.line, batch.mean(algorithm)
    return Tracks(
        rows=line.rows,
        kicks=line.kicks,
        shares_rows=bool(model.shares_rows),
        shares_kicks=bool(model.shares_kicks),
        kink_variance=mean.kink_variance,
        used=batch.used,
        origin=batch.origin,
        mixtures=batch.hits.mixtures(algorithm),
        scale=outlier_scale(mean.variance),
        site_precision=mean.precision,
    )


def maximum(batch: TrackBatch, algorithm: AlgorithmLike, minimizer: str) -> Maximum:
    """The global maximum. iminuit finishes the tracks that Newton steps did not, or all of them."""
    model, line, mean = batch.model, batch.line, batch.mean(algorithm)
    determined = batch.support.determined
    tracks = tracks_of(batch, algorithm)
    row = (1, len(determined))
    found = Maximum(mean.state.copy(), mean.kink.copy(), np.zeros(row), np.zeros(row, np.float32))

    # Each view is searched alone, with the effect of the other view's kinks taken off its hits.
    alone = tracks if line.leak is None else tracks._replace(origin=batch.origin - line.leak)
    for view in model.views:
        plan = plan_search(model, view)
        budget = np.where(determined, step_budget(view, tracks, mean), 0)
        found.kink[np.setdiff1d(view.kinks, plan.chain.kinks) - view.first_kink] = 0
        for starts in plan.rounds:
            search(plan.chain, alone, starts, budget, found, plan.dtype)
    if minimizer == "newton":
        converge(model.independent_views, tracks, found)

    for track in np.flatnonzero((found.converged[0] == 0) & determined).tolist():
        minuit = TrackCost(batch, algorithm, track).minimise(found)
        found.state[: model.count, track] = minuit.values[: model.count]
        found.log_likelihood[0, track] = -minuit.fval
        found.converged[0, track] = minuit.valid or minuit.fmin.edm < _MINUIT_TOLERANCE
    return found


def about_maximum(mean: Solution, found: Maximum) -> Solution:
    """The solution at the maximum. Its covariance is the likelihood's second moment about it.

    The curvature would give wrong errors, because the top is often flat or lopsided.
    """
    offset = found.state - mean.state
    covariance = mean.covariance + offset * offset[:, None]
    return mean._replace(state=found.state, kink=found.kink, covariance=covariance)
