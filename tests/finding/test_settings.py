import numpy as np
import pytest
from toy_tracks import GEOMETRIES, LINE, SIGMA, detector, sample

from trackfit.detector import detector_text, parse_detector

X = GEOMETRIES["x"]


def test_it_measures_the_beam_the_noise_and_the_efficiencies():
    hits = sample(X, 500, 2, noise=1, slope=0.01)
    hits = hits.take((hits.plane != 4) | (np.random.default_rng(0).random(len(hits.event)) < 0.7))
    model = hits.with_measured_settings(X)
    keys = model.finding
    assert keys.beam["x0"] == pytest.approx((0.01 * LINE.mean(), 0.95 * 20 / 3.92), rel=0.15)
    assert keys.beam["tx"] == pytest.approx((0.01, 0.003), rel=0.15)
    assert keys.efficiency == pytest.approx([0.99, 0.99, 0.99, 0.99, 0.7, 0.99], abs=0.05)
    assert keys.noise_hits == pytest.approx(0.95, abs=0.05)
    assert keys.error_scale < 1.1
    assert parse_detector(detector_text(model), "text").finding == keys


def test_it_notices_errors_that_were_stated_too_small():
    hits = sample(X, 400, 3)
    hits.position += np.random.default_rng(1).normal(0, 24**0.5 * SIGMA, len(hits.event))
    model = hits.with_measured_settings(X)
    assert model.finding.error_scale == pytest.approx(5, rel=0.15)
    assert hits.rates(hits.find(model))[0] > 0.98


def test_it_resolves_small_angle_stereo():
    model = detector(np.repeat(LINE[:4], 2), [2.5, -2.5])
    hits = sample(model, 300, 2)
    efficiency, false = hits.rates(hits.find(hits.with_measured_settings(model)))
    assert efficiency > 0.95
    assert false < 0.01


def test_a_plane_under_test_changes_nothing():
    hits = sample(X, 200, 2, noise=1)
    expected = hits.take(hits.plane != 2).with_measured_settings(X, (2,)).finding
    hits.position[hits.plane == 2] += 5 * SIGMA
    assert (
        hits.with_measured_settings(X, (2,)).finding
        == expected
        != hits.with_measured_settings(X).finding
    )
    assert expected.noise_hits == pytest.approx(1, abs=0.05)


def test_the_users_keys_stay():
    keys = sample(X, 100).with_measured_settings(detector(LINE, efficiency=0.5, min_hits=4)).finding
    assert (keys.efficiency, keys.min_hits, keys.min_odds) == (0.5, 4, X.finding.min_odds)
    assert keys.beam is not None


@pytest.mark.parametrize("events", [0, 5])
def test_too_few_tracks_change_nothing(events):
    assert sample(X, events, 2).with_measured_settings(X).finding == X.finding


@pytest.mark.parametrize("z", [[0], [0, 100]])
def test_a_detector_without_constraints_has_a_beam_too(z):
    keys = sample(detector(z), 200).with_measured_settings(detector(z)).finding
    assert keys.beam["x0"][1] == pytest.approx(4.85, rel=0.1)
    assert keys.error_scale == 1
