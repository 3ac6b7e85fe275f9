"""Each estimator against dense algebra or brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from trackers import batch_of, detector_of, fit_one, simulated

from trackfit.calibration.completion import complete_detector
from trackfit.estimators.minuit import TrackCost
from trackfit.estimators.search import Maximum
from trackfit.likelihood.mixture import density
from trackfit.likelihood.outliers import OUTLIER_DENSITY
from trackfit.simulation.events import simulate_hits


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.3]), st.sampled_from([0.0, 2e-4]))
def test_least_squares_is_the_dense_generalised_solution(seed, field, scattering):
    rng = np.random.default_rng(seed)
    z, angles = rng.permutation(8) * 20.0 - 50, np.radians(rng.permutation([0, 90, 45, 170] * 2))
    planes = [
        {"z": z, "angle": np.degrees(angle), "offset": rng.normal(), "scattering": scattering}
        for z, angle in zip(z, angles, strict=True)
    ]
    detector = detector_of(planes, field, {"momentum": 3}, response={})
    hits = simulate_hits(detector, 1, seed=seed)[0]
    detector = complete_detector(detector, hits)
    fit = fit_one(detector, hits, "ls-cog5")

    signal, offset = hits.signal[:, 1:6], np.array([p["offset"] for p in planes])
    u = offset + (hits.seed + signal @ np.arange(-2, 3) / signal.sum(1) - 1023.5) * 0.063
    cos, sin = np.cos(angles), np.sin(angles)
    design = np.column_stack([cos, cos * z, sin, sin * z, cos * z**2 / 2])[:, : 5 if field else 4]
    arms = np.maximum(z[:, None] - z, 0) * scattering
    sigma = 0.063 * detector.sensor["main"].least_squares.resolution["cog5"]
    weight = np.linalg.inv(arms @ arms.T * np.cos(angles[:, None] - angles) + sigma**2 * np.eye(8))
    covariance = np.linalg.inv(design.T @ weight @ design)
    projector = weight - weight @ design @ covariance @ design.T @ weight
    pulls = (fit.parameters[0] - covariance @ design.T @ weight @ u) / np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(pulls, 0, atol=1e-3)
    np.testing.assert_allclose(np.diag(fit.covariance[0]), np.diag(covariance), rtol=1e-3)
    np.testing.assert_allclose(
        fit.residuals[0], projector @ u / np.diag(projector), rtol=1e-3, atol=1e-5
    )
    np.testing.assert_allclose(fit.residual_errors[0], np.diag(projector) ** -0.5, rtol=1e-3)
    assert fit.chi2[0] == pytest.approx(u @ projector @ u, rel=1e-3, abs=1e-3)
    assert fit.ndof[0] == 8 - design.shape[1]


def likelihood_on_a_grid(batch, algorithm, track, around, half_range, points):
    """(2, points²) lines, evenly spaced in the outer planes, and their log-likelihood."""
    geometry, steps = batch.model.geometry, np.linspace(-half_range, half_range, points)
    ends = np.array(np.meshgrid(steps, steps)).reshape(2, -1) * geometry.pitch[0]
    lines = around[:, None] + np.linalg.solve(geometry.design[[0, -1]], ends)
    centres = np.array([clusters.centre[track] for clusters in batch.hits.clusters])
    impact = (geometry.design @ lines - centres[:, None]) / geometry.pitch[0]
    mixture = batch.hits.mixtures(algorithm)[..., track, None]
    values = np.log(density(mixture, impact.astype(np.float32)) + OUTLIER_DENSITY)
    return lines, values[batch.present[:, track]].sum(0, dtype=float)


@pytest.mark.parametrize(
    ("preset", "method"), [("plain", "strips"), ("plain", "cog3"), ("floating", "strips")]
)
def test_mean_and_maximum_are_those_of_a_grid_search(preset, method):
    detector, hits, _ = simulated(preset, 5000)
    hits = hits.take(hits.event < 200)
    batch = batch_of(detector, hits)
    ml, mean = (fit_one(detector, hits, f"{estimator}-{method}") for estimator in ("ml", "mean"))
    missed, pulls, ratios = 0, [], []
    for track in range(batch.count):
        reach = 0.6 if preset == "plain" else 0.3
        lines, values = likelihood_on_a_grid(
            batch, method, track, mean.parameters[track], reach, 71
        )
        missed += values.max() > ml.log_likelihood[track] + 0.01
        own = likelihood_on_a_grid(batch, method, track, ml.parameters[track], 0, 1)[1]
        assert own[0] == pytest.approx(ml.log_likelihood[track], abs=1e-3)
        weights = np.exp(values - values.max())
        sigma = np.sqrt(np.cov(lines[1], aweights=weights, bias=True))
        pulls.append((mean.parameters[track, 1] - np.average(lines[1], weights=weights)) / sigma)
        ratios.append(np.sqrt(mean.covariance[track, 1, 1]) / sigma)
    assert missed <= 2
    assert np.quantile(np.abs(pulls), 0.9) < 0.2
    assert np.median(ratios) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("preset", ["plain", "scattering", "stereo"])
def test_newton_and_minuit_agree(preset):
    detector, hits, _ = simulated(preset, 5000)
    hits = hits.take(hits.event < 400)
    newton, minuit = (fit_one(detector, hits, "ml", minimizer=m) for m in ("newton", "minuit"))
    assert np.mean(abs(newton.log_likelihood - minuit.log_likelihood) < 0.01) >= 0.995
    assert not np.array_equal(newton.parameters, minuit.parameters)


@pytest.mark.parametrize("physical", [False, True])
def test_the_cost_has_the_gradient_of_finite_differences(physical):
    detector, hits, _ = simulated("scattering", 5000)
    batch = batch_of(detector, hits.take(hits.event < 5))
    for track in range(5):
        cost, mean = TrackCost(batch, "strips", track, physical), batch.mean("strips")
        point = cost.arguments(Maximum(mean.state, mean.kink, None, None))
        numerical = approx_fprime(
            point, cost, np.append([1e-10, 1e-12], [1e-7] * 5) if physical else 1e-8
        )
        np.testing.assert_allclose(cost.gradient(point), numerical, rtol=1e-3, atol=0.02)
