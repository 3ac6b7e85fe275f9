"""Where the particles passed, as far as their tracks tell. The *impacts* stand in for truth."""

import numpy as np

from trackfit.common.types import Array
from trackfit.hits.given import corrected_place, place_table
from trackfit.likelihood.mixture import component_densities, moments
from trackfit.likelihood.outliers import outlier_density

_KNOTS = 33  # of the correction across a strip; 0.03 pitch apart, finer than tracks can resolve


def draw_impacts(
    mixture: Array, prediction: Array, variance: Array, draws: int, rng: np.random.Generator
) -> Array:
    """(draws, hits) of impacts x, from the density (L(x) + floor)·N(x; prediction, variance).

    `mixture` is each hit's likelihood L, as (components, 3, hits). A draw first picks one of its
    Gaussians or the floor. A Gaussian moves the prediction towards its own mean, and narrows it.
    The floor stands for an outlier, and leaves the prediction as it is.
    """
    _, mean, own_variance = np.moveaxis(mixture, 1, 0)
    components, hit = len(mixture), np.arange(len(prediction))
    cumulative = component_densities(mixture, prediction, variance).cumsum(0)
    total = cumulative[-1] + outlier_density(moments(mixture)[1])
    picked = (cumulative < rng.random((draws, 1, len(hit))) * total).sum(1)
    is_outlier, picked = picked == components, picked.clip(max=components - 1)

    gain = np.where(is_outlier, 0, variance / (own_variance + variance)[picked, hit])
    centre = prediction + gain * (mean - prediction)[picked, hit]
    return rng.normal(centre, np.sqrt(variance * (1 - gain)))


def evenly_spread(impact: Array) -> Array:
    """Impacts, in pitches, moved within their strips until they fill them evenly.

    A real beam does so. Without this constraint, a few planes teach each other to move their hits
    on to a lattice, through which more straight lines pass, and their errors end far too small.
    """
    place = impact - np.rint(impact)
    return impact + corrected_place(place, place_table(place.ravel(), _KNOTS)) - place
