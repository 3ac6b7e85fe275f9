"""The floor under a hit's likelihood follows its error, where that is more than the pitch."""

import numpy as np
import pytest
from scipy import stats

import trackfit
from trackfit.common.statistics import rms
from trackfit.detector import Detector
from trackfit.likelihood.outliers import hit_scores, outlier_density

TRACKS, Z, ERROR = 1500, 100.0 * np.arange(8), 0.1


def slope_errors(pitch, method, **options):
    """Of tracks along the axis. In one of ten, the fourth hit is 8σ off."""
    event, plane = np.indices((TRACKS, len(Z))).reshape(2, -1)
    position = np.random.default_rng(0).normal(0, ERROR, len(event))
    position[(plane == 3) & (event % 10 == 0)] += 8 * ERROR
    hits = {"event": event, "plane": plane, "position": position, "error": ERROR + 0 * position}
    detector = Detector(
        sensor={"main": {"pitch": pitch, "strips": round(20 / pitch)}},
        plane=[{"z": z, "sensor": "main"} for z in Z],
    )
    return trackfit.fit_hits(hits, detector, method=method, **options)


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_a_pitch_far_below_the_errors_changes_nothing(method):
    usual, fine = (slope_errors(pitch, method) for pitch in (0.4, 5e-4))
    assert np.mean(fine["status"] == 0) > 0.99
    assert rms(fine["tx"]) == pytest.approx(rms(usual["tx"]), rel=0.01)
    assert rms(fine["tx"]) == pytest.approx(ERROR / Z.std() / len(Z) ** 0.5, rel=0.05)


def test_the_log_likelihood_stays_one_of_densities_per_pitch():
    fine, finer = (slope_errors(pitch, "ml")["log_likelihood"] for pitch in (1e-2, 1e-3))
    assert np.nanmedian(fine - finer) == pytest.approx(len(Z) * np.log(10), abs=0.01)


def test_a_score_is_the_integral_of_a_hit_and_its_floor_over_the_prediction():
    weight, mean, sigma = np.array([[0.7, 0.3], [-3, 7], [2, 4]])
    x = np.linspace(-60, 60, 4001)
    likelihood = stats.norm.pdf(x[:, None], mean, sigma) @ weight
    floor = outlier_density(np.cov(x, aweights=likelihood, bias=True))
    impact = np.array([0.0, 30.0])
    expected = np.trapezoid((likelihood + floor) * stats.norm.pdf(x, impact[:, None], 3), x)
    mixture = np.transpose([weight, mean, sigma**2])[..., None]
    assert hit_scores(mixture, impact, np.full(2, 9.0)) == pytest.approx(np.log(expected))
