"""`ls`: generalised least squares, with one hit error for each sensor type. It rejects no hit.

For the hits' positions u and their derivatives A in the track's parameters θ,

    θ̂ = (AᵀV⁻¹A)⁻¹ AᵀV⁻¹u,    V = σ²·1 + the covariance that scattering adds.
"""

from trackfit.likelihood.methods import AlgorithmLike, resolutions

from .batch import TrackBatch
from .solution import Solution


def fit_ls(batch: TrackBatch, algorithm: AlgorithmLike) -> Solution:
    """Least squares on this algorithm's positions, with its resolution as every hit's error."""
    sigma = resolutions(batch.hits.sensors, algorithm, 1.0)
    return batch.least_squares(algorithm, batch.hits.with_odd_strips(sigma[:, None] ** 2))
