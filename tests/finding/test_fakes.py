"""Hits that are no track get a status. A track with a fault of its own stays good."""

from dataclasses import replace

import numpy as np
import pytest
from trackers import fit_one, moved, simulated

import trackfit
from trackfit import Status
from trackfit.calibration.completion import complete_detector
from trackfit.simulation.events import simulate_hits


@pytest.fixture(scope="module")
def hits():
    hits = simulated("plain", 5000)[1]
    return hits.take((np.bincount(hits.event)[hits.event] == 6) & (hits.event < 2000))


def statuses(hits, detector="plain"):
    return fit_one(complete_detector(trackfit.load_detector(detector), hits), hits, "ls").status


@pytest.mark.parametrize("misalignment", [0, 3])
def test_fakes_are_told_from_the_runs_own_tracks(hits, misalignment):
    rng, is_fake = np.random.default_rng(0), hits.event % 10 == 0
    seed = np.where(is_fake, rng.permutation(hits.seed), hits.seed)
    seed = seed + misalignment * np.array([0, 1, -1, 0, 1, -1])[hits.plane]
    status = statuses(replace(hits, seed=seed.astype(hits.seed.dtype)))
    is_fake = np.unique(hits.event) % 10 == 0
    assert np.mean(status[is_fake] == Status.NOT_A_TRACK) > (0.7 if misalignment else 0.95)
    assert np.mean(status[~is_fake] == Status.GOOD) > 0.995


def test_a_wrong_hit_or_a_hard_scatter_is_excused(hits):
    wrong = (hits.event % 10 == 0) & (hits.plane == hits.event // 10 % 6)
    scattered = (hits.event % 10 == 1) * (hits.plane - 2).clip(0) * 10  # by 7 mrad
    spoilt = moved(replace(hits, seed=hits.seed + scattered.astype(hits.seed.dtype)), wrong, 200)
    assert np.mean(statuses(spoilt) == Status.GOOD) > 0.999


def test_scattering_that_the_detector_file_omits_makes_no_fakes():
    plain = trackfit.load_detector("plain")
    true = plain.replace(plane=[plane.replace(scattering=2e-3) for plane in plain.plane])
    status = statuses(simulate_hits(true, 1000, seed=1)[0])
    assert np.mean(status == Status.NOT_A_TRACK) < 0.002


def test_an_independent_simulation_of_fakes(outside_data, tmp_path):
    trackfit.fit(outside_data("cases/runs/strangers.h5"), tmp_path / "t.h5", methods="ls", jobs=1)
    tracks = trackfit.load_tracks(tmp_path / "t.h5", method="ls")
    good = [np.mean(tracks["status"][tracks["event"] % 10 == k] == 0) for k in range(10)]
    assert sorted(good)[0] < 0.05
    assert sorted(good)[1] > 0.995
