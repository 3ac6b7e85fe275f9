"""Which momentum sets the size of a track's kinks: its own where that is measured, else the beam's.

A straight track may be a stiff one, which hardly scatters. But it may also have met a magnet that
was off, and then it scatters as the beam does. The rest of the run tells which is more likely.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.trajectory.beam import beam_shape

from .model import TrackModel
from .solution import Solution

# Values of (q/p over its error)². At the threshold, the track's own momentum and the beam's count
# alike. It is 3σ in general, but only 1σ if the run's typical track is itself bent by over 3σ.
_CLEARLY_BENT = 10.0
_THRESHOLD_IN_A_BENT_RUN = 1.0
_SHARPNESS = 3  # the power of that square with which the one momentum takes over from the other


def q_over_p_for_kinks(model: TrackModel, parameters: Array, fit: Solution) -> Array:
    """(lanes,): the size of q/p for tracks with these parameters, and the errors of this fit."""
    propagator, count = model.propagator, model.count
    beam, to_q_over_p = propagator.beam_q_over_p, propagator.to_q_over_p
    if not (propagator.bends and beam):
        return np.full(parameters.shape[1], beam)
    gradient = to_q_over_p @ model.readout
    variance = abs(np.einsum("a,b,abt->t", gradient, gradient, fit.covariance[:count, :count]))
    square = (to_q_over_p @ parameters) ** 2

    centre_and_spread = beam_shape(propagator) or ()
    run_square = sum((to_q_over_p @ values) ** 2 for values in centre_and_spread)
    run_is_bent = run_square > _CLEARLY_BENT * variance
    threshold = np.where(run_is_bent, _THRESHOLD_IN_A_BENT_RUN, _CLEARLY_BENT)
    odds = (square / (threshold * variance)) ** _SHARPNESS
    own, weight = np.sqrt(square + variance), odds / (1 + odds)
    return beam * (own / beam) ** weight  # a weighted geometric mean
