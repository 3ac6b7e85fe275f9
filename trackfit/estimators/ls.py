"""`ls`: generalised least squares, with one hit error for each sensor type. It rejects no hit.

θ̂ = (AᵀV⁻¹A)⁻¹ AᵀV⁻¹u,    V = σ²·1 + the covariance of the kinks
"""

from trackfit.likelihood.methods import AlgorithmLike, resolutions

from .batch import TrackBatch
from .solution import Solution


def fit_ls(batch: TrackBatch, algorithm: AlgorithmLike) -> Solution:
    sigma = resolutions(batch.hits.sensors, algorithm, 1.0)
    return batch.least_squares(algorithm, batch.hits.with_odd_strips(sigma[:, None] ** 2))
