"""Every estimator for one track, in plain numpy. The tests hold the kernels to these.

The hits measure u = design·θ + shifts, and the shifts from the kinks have the covariance
`scattering`. A mixture is (hits, components, 3): weight, mean and variance. Lengths are in pitches.
"""

import numpy as np
from scipy import optimize, stats

from trackfit.common.types import Array
from trackfit.likelihood.outliers import outlier_density


def least_squares(
    design: Array, scattering: Array, position: Array, variance: Array
) -> tuple[Array, Array]:
    """`ls` and `wls`: θ = (AᵀV⁻¹A)⁻¹AᵀV⁻¹u and its covariance, with V = scattering + variance."""
    weighted = np.linalg.solve(scattering + np.diag(variance), design)
    covariance = np.linalg.inv(design.T @ weighted)
    return covariance @ weighted.T @ position, covariance


def robust(design: Array, scattering: Array, position: Array, variance: Array) -> Array:
    """Least squares again and again, with the variances (4σ² + residual²)/5."""
    weighted = variance
    for _ in range(100):
        track = least_squares(design, scattering, position, weighted)[0]
        misses = position - design @ track
        residual = weighted * np.linalg.solve(scattering + np.diag(weighted), misses)
        weighted = (4 * variance + residual**2) / 5
    return track


def log_likelihood(mixture: Array, u: Array) -> Array:
    """Σ log(likelihood(u) + floor), for (..., hits) positions."""
    weight, centre, variance = np.moveaxis(mixture, -1, 0)
    densities = weight * stats.norm.pdf(u[..., None], centre, np.sqrt(variance))
    position = (weight * centre).sum(-1, keepdims=True)
    floor = outlier_density((weight * (variance + (centre - position) ** 2)).sum(-1))
    return np.log(densities.sum(-1) + floor).sum(-1)


def _modes(design: Array, scattering: Array, mixture: Array) -> tuple[Array, Array, Array, Array]:
    """u = rows·(θ, κ), where each κ has RMS 1: the rows, κ's precisions, and a Gaussian fit."""
    sizes, shapes = np.linalg.eigh(scattering)
    rows = np.hstack([design, (shapes * np.sqrt(abs(sizes)))[:, sizes > 1e-9]])
    prior = np.arange(rows.shape[1]) >= design.shape[1]
    weight, centre, variance = np.moveaxis(mixture, -1, 0)
    position = (weight * centre).sum(1)
    weighted = rows.T / (weight * (variance + (centre - position[:, None]) ** 2)).sum(1)
    covariance = np.linalg.inv(weighted @ rows + np.diag(prior))
    return rows, prior, covariance @ weighted @ position, np.linalg.cholesky(covariance)


def mean(design: Array, scattering: Array, mixture: Array, draws: int) -> tuple[Array, Array]:
    """∫ θ·L/∫ L and its covariance, by importance sampling from a widened Gaussian fit."""
    rows, prior, centre, root = _modes(design, scattering, mixture)
    normal = np.random.default_rng(0).standard_normal((draws, len(centre)))
    points = centre + 1.1 * normal @ root.T
    logs = log_likelihood(mixture, points @ rows.T) - (points**2 @ prior - (normal**2).sum(1)) / 2
    tracks, weights = points[:, ~prior], np.exp(logs - logs.max())
    return np.average(tracks, 0, weights), np.cov(tracks.T, aweights=weights, bias=True)


def maximum(design: Array, scattering: Array, mixture: Array, starts: int) -> tuple[Array, float]:
    """`ml`: θ and log L at the best of the maxima found from the likeliest of many draws."""
    rows, prior, centre, root = _modes(design, scattering, mixture)

    def cost(normal: Array) -> Array:
        points = centre + normal @ root.T
        return points**2 @ prior / 2 - log_likelihood(mixture, points @ rows.T)

    draws = np.random.default_rng(0).standard_normal((1000 * starts, len(centre)))
    climbs = (optimize.minimize(cost, draws[i]) for i in np.argsort(cost(draws))[:starts])
    best = min(climbs, key=lambda climb: climb.fun)
    return (centre + root @ best.x)[~prior], -best.fun
