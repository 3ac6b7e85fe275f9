"""Where the particles passed, as far as their tracks tell: the targets of a learnt likelihood."""

import numpy as np

from trackfit.common.types import Array
from trackfit.hits.given import corrected_place, place_table
from trackfit.likelihood.mixture import moments
from trackfit.likelihood.outliers import outlier_density

_KNOTS = 33


def draw_impacts(
    mixture: Array, prediction: Array, variance: Array, draws: int, rng: np.random.Generator
) -> Array:
    """(draws, hits) of x, from (L(x) + outliers)·N(x; prediction, variance).

    `mixture` is (components, 3, hits). An outlier says nothing, and leaves the prediction as it is.
    """
    weight, mean, own = np.moveaxis(mixture, 1, 0)
    total, miss, hit = own + variance, mean - prediction, np.arange(len(prediction))
    odds = weight * np.exp(np.maximum(-0.5 * miss**2 / total, -60)) / np.sqrt(2 * np.pi * total)
    odds = odds.cumsum(0)
    chosen = (
        odds < rng.random((draws, 1, len(hit))) * (odds[-1] + outlier_density(moments(mixture)[1]))
    ).sum(1)
    sound, chosen = chosen < len(odds), chosen.clip(max=len(odds) - 1)
    gain = sound * variance / total[chosen, hit]
    return rng.normal(prediction + gain * miss[chosen, hit], np.sqrt(variance * (1 - gain)))


def evenly_spread(impact: Array) -> Array:
    """Impacts, in pitches, moved within their strips until they fill them evenly.

    A beam does. Without this, a few planes teach each other to crowd their hits on to a lattice,
    through which more straight lines pass, and end far too sure of them.
    """
    place = impact - np.rint(impact)
    return impact + corrected_place(place, place_table(place.ravel(), _KNOTS)) - place
