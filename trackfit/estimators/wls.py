"""`wls`: least squares, with each hit weighted by its own effective variance.

That is the mean squared error of its position, if the impact u follows the hit's likelihood:

    σ² = ∫ (position - u)² · likelihood(u) du
"""

from trackfit.likelihood.methods import AlgorithmLike

from .batch import TrackBatch
from .solution import Solution


def fit_wls(batch: TrackBatch, algorithm: AlgorithmLike) -> Solution:
    """Least squares on this algorithm's positions, each with its own effective variance."""
    return batch.least_squares(algorithm, batch.hits.effective_variance(algorithm))
