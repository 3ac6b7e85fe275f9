"""`mean`: the mean and covariance of the track's likelihood.

    θ̂ = ∫ θ·L(θ) dθ / ∫ L(θ) dθ,    L(θ) = ∫ Π (likelihood(u) + floor) · Π p(κ) dκ

Here θ holds the track's parameters, u is its position in a plane, and κ is a kink. No estimate has
a smaller RMS error than the exact mean. Expectation propagation approximates it; see `sites`.
"""

import numpy as np

from trackfit.common.types import Array

from .linearisation import Linearisation
from .model import TrackModel
from .propagation import propagate
from .sites import Rules
from .solution import Solution

# The largest factor on one track's kink variances: that of a tenth of the beam's momentum.
_LARGEST_SCALE = 100


def _kink_scale(first: Solution, spread: float) -> Array:
    """The factor on each track's kink variances q, judged from its kinks κ in a first fit.

    It is (ν + Σ κ²/q)/(ν + Σ r), where r = 1 - Var(κ)/q says how well the hits measure a kink. That
    is the factor's mean under an inverse-gamma prior of ν degrees of freedom, which are chosen so
    that the logarithm of the kinks' RMS varies by `spread`.
    """
    degrees = 1 / (2 * spread**2)
    squares = (first.kink**2 / first.kink_variance).sum(axis=0)
    measured = (1 - first.kink_error / first.kink_variance).sum(axis=0)
    return np.fmin((degrees + squares) / (degrees + measured.clip(0)), _LARGEST_SCALE)


def likelihood_mean(
    model: TrackModel, line: Linearisation, used: Array, origin: Array, mixtures: Array
) -> Solution:
    """Fit hits whose likelihoods are `mixtures`. The arguments are those of `propagate`."""
    kinks = model.geometry.detector.kinks
    rules = Rules(
        tail_odds=kinks.tail_fraction / (1 - kinks.tail_fraction),
        core_variance=kinks.core_variance,
        tail_variance=kinks.tail_variance,
    )
    if kinks.spread and len(line.kink_variance):
        first = propagate(model, line, used, origin, mixtures, rules._replace(predict=False))
        line = line._replace(kink_variance=line.kink_variance * _kink_scale(first, kinks.spread))
    return propagate(model, line, used, origin, mixtures, rules)
