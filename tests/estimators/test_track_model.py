"""The chain against dense algebra, and the linearisation against a non-linear fit."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from trackers import detector_of

from trackfit.detector import Geometry
from trackfit.estimators.gaussian import GaussianFit
from trackfit.trajectory import cross

LAYOUTS = {
    "x": ([0] * 6, {}),
    "turned": ([0, 180] * 4, {"height": 100.0, "height_divergence": 0.1}),
    "diagonal": ([30] * 5, {}),
    "xy": ([0, 90] * 5, {}),
    "stereo": ([0, 5, -5] * 3, {}),
}


@example(93957, "diagonal", False)
@given(st.integers(0, 10**6), st.sampled_from(list(LAYOUTS)), st.booleans())
def test_the_chain_is_the_dense_generalised_solution(seed, layout, air):
    rng, (angles, beam) = np.random.default_rng(seed), LAYOUTS[layout]
    # Where no plane measures y, the chain leaves out the kinks in y, which hardly leak in.
    turn = 0.5 if layout in ("xy", "stereo") else 0.01
    planes = [
        {"z": z, "angle": angle, "rotation": rng.normal(0, turn), "material": 0.003}
        for z, angle in zip(rng.permutation(len(angles)) * 70.0 - 50, angles, strict=True)
    ]
    passive = [{"z": z, "scattering": 4e-4} for z in (-200, 100, 5000)]
    detector = detector_of(planes, beam=beam | {"momentum": 2.0}).replace(air=air, passive=passive)
    geometry = Geometry(detector)
    design, variance = geometry.design, rng.uniform(0.003, 0.03, (3, len(angles))) ** 2
    u = rng.normal(0, 0.03, variance.shape) + design @ rng.normal(0, 0.01, design.shape[1])
    u[1, 2] = np.nan
    fit = GaussianFit(geometry, u, variance)

    for track, weights in enumerate(fit.weight_matrices()):
        on = np.isfinite(u[track])
        errors = (geometry.scattering_covariance() + np.diag(variance[track]))[np.ix_(on, on)]
        inverse, rows, hits = np.linalg.inv(errors), design[on], u[track, on]
        covariance = np.linalg.inv(rows.T @ inverse @ rows)
        expected = inverse - inverse @ rows @ covariance @ rows.T @ inverse
        sigma, own = np.sqrt(covariance.diagonal()), expected.diagonal()
        pulls = (fit.parameters[track] - covariance @ rows.T @ inverse @ hits) / sigma
        # On diagonal strips, the y that is left out is also part of the kinks that are measured.
        np.testing.assert_allclose(pulls, 0, atol=1e-2 if layout == "diagonal" else 5e-3)
        np.testing.assert_allclose(np.sqrt(fit.covariance[track].diagonal()), sigma, rtol=3e-3)
        np.testing.assert_allclose(weights[np.ix_(on, on)], expected, atol=3e-3 * own.max())
        residuals = hits - fit.prediction[track, on]
        np.testing.assert_allclose((residuals * own - expected @ hits) / own**0.5, 0, atol=0.02)
        np.testing.assert_allclose(
            fit.weighted_residuals[track, on], weights[np.ix_(on, on)] @ hits, atol=0.01
        )
        assert fit.chi2[track] == pytest.approx(hits @ expected @ hits, rel=5e-3, abs=5e-3)
        assert fit.ndof[track] == on.sum() - len(sigma)


@pytest.mark.parametrize(
    ("tilt", "slant", "slope", "field"),
    [(3, 2, 0.3, 0), (45, 0, 0.3, 0), (70, 0, 0.1, 0), (20, 70, 0.1, 0), (50, 40, 0.1, 1)],
)
def test_tilted_planes_give_the_non_linear_fit(tilt, slant, slope, field):
    rng = np.random.default_rng(0)
    planes = [
        {"z": 60 * i, "angle": 90 * i, "tilt": tilt * (-1) ** (i // 3), "slant": slant}
        for i in range(10)
    ]
    geometry = Geometry(detector_of([p | {"scale": 1.01} for p in planes], field))
    scales = np.array([10, slope, 10, slope, 1e-4][: len(geometry.names)])
    true = rng.uniform(-1, 1, (5, len(scales))) * scales
    true[:, [0, 2]] -= 270 * true[:, [1, 3]]
    u = cross(geometry, true.T).u.T + rng.normal(0, 0.01, (5, 10))
    fit = GaussianFit(geometry, u, 0.01**2)
    for track, start in enumerate(true):

        def pulls(parameters, track=track):
            return (cross(geometry, parameters[:, None]).u[:, 0] - u[track]) / 0.01

        best = least_squares(pulls, start, jac="3-point", x_scale="jac", diff_step=1e-5, xtol=1e-14)
        sigma = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
        np.testing.assert_allclose((fit.parameters[track] - best.x) / sigma, 0, atol=0.03)
        np.testing.assert_allclose(np.sqrt(fit.covariance[track].diagonal()), sigma, rtol=0.01)
