"""The flat floor under every hit's likelihood, which allows for hits that are not the track's."""

import numpy as np

from trackfit.common.types import Array

from .mixture import density, moments

# Per pitch: about 1% of the hits lie anywhere within 50 pitches.
OUTLIER_DENSITY = 2e-4


def outlier_scale(variance: Array) -> Array:
    """The length, in pitches, that takes the place of the pitch in the floor of a hit.

    It is the pitch itself, or the width 2σ of a hit that is wider. Otherwise a hit with an error
    of many pitches would hardly rise above its floor, and would count as an outlier.
    """
    return np.maximum(2 * np.sqrt(variance), 1)


def outlier_density(variance: Array) -> Array:
    """The floor, per pitch, under a likelihood of this variance in pitch².

    Examples:
        >>> outlier_density(np.array([0.01, 100.0])).tolist()
        [0.0002, 1e-05]
    """
    return OUTLIER_DENSITY / outlier_scale(variance)


def hit_scores(mixture: Array, impact: Array, impact_variance: Array) -> Array:
    """How well hits agree with predicted impacts: log ∫ (L(x) + floor)·N(x; impact, variance) dx.

    `mixture` is (..., components, 3, hits), and the other arrays are (..., hits).
    """
    floor = outlier_density(moments(mixture)[1])
    return np.log(density(mixture, impact, impact_variance) + floor)
