"""The conventional fit: its algorithms and errors by angle, and its stored tables."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from trackers import detector_of, errors_of, simulated

from trackfit import InputError
from trackfit.calibration.completion import complete_detector
from trackfit.common.statistics import coverage, width
from trackfit.detector import detector_text, parse_detector
from trackfit.detector.robust import ErrorTable
from trackfit.io.events import choose_detector
from trackfit.io.sample import sample_hits
from trackfit.likelihood.methods import POSITIONS
from trackfit.reconstruction.fitter import Fitter
from trackfit.simulation.events import simulate_hits

SINGLE = [f"robust-{algorithm}" for algorithm in POSITIONS]


@pytest.fixture(scope="module")
def wide_angles():
    beam = {"width": 10, "divergence": 0.25}
    detector = detector_of([{"z": 10 * plane} for plane in range(6)], beam=beam, noise=5)
    hits, _, truth = simulate_hits(detector, 8000, seed=1)
    return complete_detector(detector, hits), hits, truth


def assert_covers_at_every_angle(errors, sigmas, slope):
    borders = np.quantile(abs(slope), [0.2, 0.4, 0.6, 0.8])
    fifth = np.searchsorted(borders, abs(slope))
    for number in range(5):
        assert 0.62 < coverage(errors[fifth == number], sigmas[fifth == number]) < 0.75


def test_the_algorithm_follows_the_angle_and_beats_every_single_one(wide_angles):
    detector, hits, truth = wide_angles
    errors = errors_of(detector, hits, truth, ["robust", *SINGLE])
    assert width(errors["robust"][0]) < 0.97 * min(width(errors[name][0]) for name in SINGLE)
    table = detector.sensor["main"].least_squares.robust["best"]
    assert {"headtail", "capped"} & set(table.algorithms[:3])
    assert "eta" in table.algorithms
    assert parse_detector(detector_text(detector), "saved") == detector


@pytest.mark.parametrize("method", ["robust", "robust-cog3"])
def test_the_errors_follow_the_angle(wide_angles, method):
    detector, hits, truth = wide_angles
    slope = truth["tx"][Fitter(detector, ["ls"]).fit(hits).event]
    assert_covers_at_every_angle(*errors_of(detector, hits, truth, [method])[method], slope)


def test_a_likelihood_that_is_far_off_changes_no_choice_and_costs_little():
    detector, hits, truth = simulated("plain", 5000)
    wrong = detector.sensor["main"].response.replace(diffusion=0.9, linear=1.0, floating=0.0)
    misled = complete_detector(
        detector.with_sensor("main", response=wrong, least_squares=None), hits
    )
    right, found = (errors_of(d, hits, truth, ["robust"])["robust"] for d in (detector, misled))
    tables = (d.sensor["main"].least_squares.robust["best"] for d in (detector, misled))
    assert len({(table.algorithms, table.outliers) for table in tables}) == 1
    assert width(found[0]) < 1.07 * width(right[0])  # from the errors, whose prior it is
    assert 0.62 < coverage(*found) < 0.76


def test_a_misalignment_does_not_hide_the_best_algorithm():
    detector, hits, _ = simulated("floating", 5000)
    shifted = replace(hits, seed=hits.seed + np.int32(2) * (hits.plane == 2))
    tables = complete_detector(detector.with_sensor("main", least_squares=None), shifted)
    assert tables.sensor["main"].least_squares.robust["best"].algorithms[1] == "eta"


def test_a_table_without_angles_or_algorithms_still_works():
    detector, hits, truth = simulated("plain", 5000)
    stored = detector.sensor["main"].least_squares
    table = {"smallest": 1, "charges": [100.0], "errors": [2.0] * 15, "outliers": "keep"}
    old = detector.with_sensor("main", least_squares=stored.replace(robust={"cog2": table}))
    old = complete_detector(old.replace(defaults={"robust": "cog2"}), hits)
    errors = errors_of(old, hits, truth, ["robust", "ls-cog2"])
    np.testing.assert_allclose(errors["robust"][0], errors["ls-cog2"][0], atol=1e-8)
    np.testing.assert_allclose(errors["robust"][1], 2 * errors["ls-cog2"][1], rtol=1e-4)
    with pytest.raises(InputError, match="no table of the best algorithms"):
        Fitter(old, ["robust-best"])


def test_a_table_must_fill_its_ranges_of_angles():
    with pytest.raises(InputError, match="'errors' must have 30 entries, but has 15"):
        ErrorTable().replace(paths=[0.5])


def test_it_matches_an_independent_conventional_fit_at_wide_angles(outside_data):
    source = outside_data("cases/angles/wide-angles.h5")
    detector = choose_detector([source], None)
    hits = sample_hits([source], detector, 10**7)
    with h5py.File(source) as file:
        truth = {name: values[:] for name, values in file["truth"].items()}
    detector = complete_detector(detector, hits.take(hits.event < 10_000))
    hits = hits.take(hits.event >= 14_000)
    errors, sigmas = errors_of(detector, hits, truth, ["robust"])["robust"]
    assert width(errors) < 1.04 * 165e-6
    slope = truth["tx"][Fitter(detector, ["ls"]).fit(hits).event]
    assert_covers_at_every_angle(errors, sigmas, slope)
