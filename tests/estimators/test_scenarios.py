"""One suite of awkward events, run on every estimator."""

from dataclasses import replace

import numpy as np
import pytest
from trackers import detector_of, errors_of, fit_one, moved, simulated

from trackfit import InputError, Status, fit_hits
from trackfit.calibration.completion import complete_detector
from trackfit.common.statistics import coverage, width
from trackfit.likelihood.methods import parse_methods
from trackfit.reconstruction.fitter import Fitter
from trackfit.simulation.events import simulate_hits

every_estimator = pytest.mark.parametrize(
    "method", ["ls", "robust", "wls", "ml", "mean", "ml-cog3", "wls-eta"]
)


@pytest.fixture(scope="module")
def plain():
    detector, hits, truth = simulated("plain", 5000)
    complete = np.bincount(hits.event)[hits.event] == 6
    return detector, hits.take(complete & (hits.event < 1000)), truth


@every_estimator
def test_too_few_planes_give_a_status_and_spare_the_rest(plain, method):
    detector, hits, _ = plain
    whole = fit_one(detector, hits, method)
    signal = hits.signal.copy()
    signal[:6], signal[6:11], signal[12:16] = np.nan, 0, np.inf
    fit = fit_one(detector, replace(hits, signal=signal), method)
    assert fit.status[:3].tolist() == [Status.TOO_FEW_PLANES, Status.TOO_FEW_PLANES, Status.GOOD]
    assert np.isnan(fit.parameters[:2]).all()
    assert np.isnan(fit.residuals[:3]).all()
    assert np.linalg.eigvalsh(fit.covariance[2]).min() > 0
    np.testing.assert_array_equal(fit.parameters[3:], whole.parameters[3:])


@every_estimator
def test_a_plane_under_test_is_a_hole_with_a_residual(plain, method):
    detector, hits, truth = plain
    hole = fit_one(detector, hits.take(hits.plane != 2), method)
    tested = fit_one(detector, hits, method, dut=[2])
    np.testing.assert_array_equal(tested.parameters, hole.parameters)
    assert np.isnan(hole.residuals[:, 2]).all()
    assert np.isfinite(tested.residuals[:, 2]).mean() > 0.99
    true = (truth["x0"] + 178 * truth["tx"])[np.unique(hits.event)]
    assert 0.62 < coverage(tested.dut_prediction[:, 0] - true, tested.dut_error[:, 0]) < 0.78


@every_estimator
@pytest.mark.parametrize("plane", [0, 3])
def test_a_prediction_does_not_depend_on_its_own_hit(plain, method, plane):
    detector, hits, _ = plain
    before = fit_one(detector, hits, method).residuals[:, plane]
    after = fit_one(detector, moved(hits, hits.plane == plane, 1), method).residuals[:, plane]
    assert np.median(abs(after - before - 0.063)) < 1e-6
    # The hit's slope can tip the others into the next table of the response.
    assert np.quantile(abs(after - before - 0.063), 0.98) < 1e-4


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_one_wrong_hit_is_named_and_does_not_drag(plain, method):
    detector, hits, truth = plain
    wrong = hits.plane == hits.event % 6
    fit = fit_one(detector, moved(hits, wrong, 20), method)
    assert np.mean(fit.outlier_probability.ravel()[wrong] > 0.99) > 0.99
    assert np.mean(fit.outlier_probability.ravel()[~wrong] > 0.5) < 0.02
    assert np.median(fit.chi2 / fit.ndof) > 100
    dragged, absent = (
        width(errors_of(detector, changed, truth, [method])[method][0], 0.95)
        for changed in (moved(hits, wrong, 20), hits.take(~wrong))
    )
    assert dragged < 1.05 * absent


@every_estimator
def test_a_track_far_from_the_origin_keeps_its_precision(plain, method):
    detector, hits, _ = plain
    planes = [plane.replace(z=plane.z + 1e5, offset=5e3) for plane in detector.plane]
    near, far = (fit_one(d, hits, method) for d in (detector, detector.replace(plane=planes)))
    assert np.quantile(abs(far.parameters[:, 1] - near.parameters[:, 1]), 0.99) < 1e-7


@pytest.mark.parametrize("strips", [1, 3, 15])
@pytest.mark.parametrize("planes", [1, 2, 3])
def test_few_planes_and_any_window_give_every_method(planes, strips):
    detector = detector_of([{"z": 50 * plane} for plane in range(planes)])
    hits, _, truth = simulate_hits(detector, 300, seed=2)
    signal = np.pad(hits.signal, ((0, 0), (4, 4)))[:, 7 - strips // 2 : 8 + strips // 2].copy()
    hits = replace(hits, signal=signal, noise=None)
    methods = [*parse_methods(None), "ml-cog2", "mean-cog4"]
    found = errors_of(complete_detector(detector, hits), hits, truth, methods, "x0")
    for method, (errors, sigmas) in found.items():
        assert np.isfinite(errors).mean() > 0.98, method
        assert width(errors) < 0.035, method
        assert coverage(errors, sigmas) > 0.45, method


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"methods": ["maen"]}, "did you mean 'mean'"),
        ({"methods": ["ml-eta"]}, "ml takes cog2"),
        ({"methods": ["ls-"]}, "unknown algorithm"),
        ({"methods": []}, "no method"),
        ({"methods": ["mean-learnt"]}, "trackfit calibrate"),
        ({"methods": ["ml"], "minimizer": "minuet"}, "did you mean 'minuit'"),
        ({"methods": ["ml"], "dut": [6]}, "planes 0 to 5"),
        ({"methods": ["ml"], "dut": range(5)}, "cannot measure x0, tx"),
    ],
)
def test_a_wrong_option_is_named(plain, options, cause):
    with pytest.raises(InputError, match=cause):
        Fitter(plain[0], **options)


@pytest.mark.parametrize("method", ["ls", "robust", "wls", "mean"])
@pytest.mark.parametrize("pitches", [0.01, 1e3, 1e5])
def test_hits_with_errors_of_any_size_give_the_least_squares_line(method, pitches):
    z, sigma, rng = 100.0 * np.arange(6), 1e-3 * pitches, np.random.default_rng(0)
    detector = detector_of([{"z": z} for z in z], pitch=1e-3, strips=10**6)
    position = sigma * (1e-3 * z + rng.uniform(-0.5, 0.5, (50, 6)))
    hits = {"event": np.arange(50).repeat(6), "plane": np.tile(np.arange(6), 50)}
    hits |= {"position": position.ravel(), "error": np.full(300, sigma)}
    found = fit_hits(hits, detector, method)
    error = sigma / np.sqrt(6 * z.var())
    np.testing.assert_allclose(found["tx"], np.polyfit(z, position.T, 1)[0], atol=0.03 * error)
    if method in ("wls", "mean"):  # the others measure the errors from the residuals
        np.testing.assert_allclose(found["tx_error"], error, rtol=0.01)
