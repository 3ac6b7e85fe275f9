"""The kernels against the plain references, with and without material."""

import numpy as np
import pytest
from trackers import batch_of, detector_of, simulated

from trackfit import fit_hits
from trackfit.estimators import propagation, reference
from trackfit.estimators.effective import effective_hits
from trackfit.estimators.ml import maximum
from trackfit.estimators.robust import weighted_fit
from trackfit.estimators.sites import Rules


@pytest.fixture(scope="module", params=["plain", "scattering", "hadron-beam"])
def batch(request):
    detector, hits, _ = simulated(request.param, 5000)
    whole = np.bincount(hits.event)[hits.event] == len(detector.plane)
    return batch_of(detector, hits.take(whole & (hits.event < 24)))


def dense(batch):
    """The design and the kinks' covariance, in pitches."""
    geometry = batch.model.geometry
    pitch = geometry.pitch[:, None]
    return geometry.design / pitch, geometry.scattering_covariance() / pitch / pitch.T


def mixtures(batch):
    for track in range(batch.count):
        mixture = batch.hits.mixtures("strips")[..., track].astype(float)
        mixture[..., 1] += batch.origin[:, track, None]
        yield mixture


def pulls(batch, solution, expected):
    parameters, covariance = batch.parameters(solution)
    found = parameters - batch.reference.T[: batch.count]
    return abs(found - np.array(expected)) / np.sqrt(covariance.diagonal(0, 1, 2))


def test_mean_is_the_integral(batch):
    solution, draws = batch.mean("strips"), 6000 if len(batch.used) <= 6 else 40_000
    expected = [reference.mean(*dense(batch), mixture, draws) for mixture in mixtures(batch)]
    assert np.quantile(pulls(batch, solution, [track for track, _ in expected]), 0.9) < 0.25
    ratios = batch.parameters(solution)[1][:, 1, 1] / [errors[1, 1] for _, errors in expected]
    assert np.sqrt(np.median(ratios)) == pytest.approx(1, abs=0.07)


def test_ml_is_no_lower_than_another_search(batch):
    found = maximum(batch, "strips", "newton").log_likelihood[0, :8]
    some = list(mixtures(batch))[:8]
    expected = np.array([reference.maximum(*dense(batch), mixture, 1)[1] for mixture in some])
    assert np.all(found > expected - 0.05)
    assert np.median(found - expected) < 0.05


def test_robust_is_reweighted_least_squares(batch):
    variance = np.full(batch.used.shape, 0.2**2, np.float32)
    position = (batch.origin + batch.hits.positions("cog2")).T[: batch.count].astype(float)
    expected = [reference.robust(*dense(batch), u, variance[:, 0]) for u in position]
    solution = weighted_fit(batch, batch.hits.positions("cog2"), variance, "weight")
    assert np.quantile(pulls(batch, solution, expected), 0.9) < 0.05


def test_effective_hits_give_the_mean_by_least_squares(batch):
    solution = batch.mean("strips")
    hits = zip(*(x.T[: batch.count] for x in effective_hits(batch, solution)), strict=True)
    expected = [reference.least_squares(*dense(batch), *each)[0] for each in hits]
    assert pulls(batch, solution, expected).max() < 0.03


@pytest.mark.parametrize("degrees", [0.0, 4.0, np.inf])
def test_the_joint_gaussian_and_the_chain_refine_alike(batch, degrees, monkeypatch):
    origin, used = batch.origin.copy(), batch.used.copy()
    origin[2, ::3] += 15  # outliers
    used[3, ::4] = 0  # holes
    arguments = batch.model, batch.line, used, origin, batch.hits.mixtures("strips"), Rules(degrees)
    joint = propagation.propagate(*arguments)
    monkeypatch.setattr(propagation, "MOST_JOINT_PLANES", 0)
    chain = propagation.propagate(*arguments)
    for name in ("state", "covariance", "chi2", "prediction", "prediction_variance", "outlier"):
        found, expected = (getattr(fit, name)[..., : batch.count] for fit in (joint, chain))
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-4, err_msg=name)


@pytest.mark.parametrize("planes", [3, 6, 12])
@pytest.mark.parametrize("kink", [1e-4, 1e-3, 1e-2, 0.1])
def test_the_sweeps_keep_their_digits_when_kinks_dwarf_the_hit_errors(planes, kink, monkeypatch):
    """The largest kinks move the next hit by 3,000 times its error."""
    rng, z, sigma, tracks = np.random.default_rng(0), 100.0 * np.arange(planes), 0.003, 200
    detector = detector_of([{"z": z, "scattering": kink} for z in z], strips=100_000)
    position = rng.normal(0, kink, (tracks, planes)) @ np.maximum(z - z[:, None], 0)
    position += rng.normal(0, sigma, position.shape)
    position[::5, 1] += 1000 * kink  # outliers
    event, plane = np.nonzero(rng.random(position.shape) > 0.1)
    hits = {"event": event, "plane": plane, "position": position[event, plane], "error": sigma}
    joint = fit_hits(hits, detector)
    monkeypatch.setattr(propagation, "MOST_JOINT_PLANES", 0)
    chain = fit_hits(hits, detector)
    np.testing.assert_array_equal(joint["status"], chain["status"])
    for value, error in [("tx", "tx_error"), ("residual_0", "residual_error_0")]:
        assert np.isfinite(joint[value]).sum() == np.isfinite(chain[value]).sum() > 100
        assert np.nanquantile(abs(joint[value] - chain[value]) / chain[error], 0.98) < 0.02
        np.testing.assert_allclose(joint[error], chain[error], rtol=0.02)
    # The first hit fixes x0, however far off the other hits are.
    assert np.nanmedian(joint["x0_error"]) == pytest.approx(sigma, rel=0.03)
