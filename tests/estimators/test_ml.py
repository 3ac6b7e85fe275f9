"""The search for the global maximum, beyond the straight lines that a grid can check."""

import numpy as np
import pytest
from trackers import batch_of, detector_of, simulated

from trackfit.calibration.completion import complete_detector
from trackfit.estimators.ml import maximum, tracks_of
from trackfit.estimators.newton import converge
from trackfit.estimators.search_plan import plan_search
from trackfit.estimators.surface import Maximum
from trackfit.simulation.events import simulate_hits


def highest_of_random_climbs(batch, climbs):
    """The best log-likelihood of climbs from random draws of the mean's state and kinks."""
    mean, tracks = batch.mean("strips"), tracks_of(batch, "strips")
    generator, row = np.random.default_rng(0), (1, batch.used.shape[1])
    precision = np.maximum(mean.precision, 1e-3)
    highest = np.full(row[1], -np.inf)
    for _ in range(climbs):
        position = mean.shift / precision + generator.normal(size=precision.shape) / precision**0.5
        start = batch.gaussian(position, 1 / precision)
        found = Maximum(start.state, start.kink, np.zeros(row), np.zeros(row, np.float32))
        converge(batch.model.independent_views, tracks, found)
        highest = np.fmax(highest, found.log_likelihood[0])
    return highest


def share_beaten(batch):
    found = maximum(batch, "strips", "newton").log_likelihood[0]
    is_beaten = highest_of_random_climbs(batch, 40) > found + 0.01
    return is_beaten[: batch.count][batch.support.determined[: batch.count]].mean()


@pytest.mark.parametrize("preset", ["hadron-beam", "scattering", "magnet", "stereo"])
def test_random_climbs_seldom_beat_the_search(preset):
    detector, hits, _ = simulated(preset, 5000)
    assert share_beaten(batch_of(detector, hits.take(hits.event < 600))) < 0.01


def test_kinks_that_dwarf_the_hits_errors_are_searched_in_double_precision():
    detector = detector_of([{"z": 100.0 * k, "scattering": 5e-3} for k in range(5)])
    hits = simulate_hits(detector, 1000, seed=1)[0]
    batch = batch_of(complete_detector(detector, hits), hits.take(hits.event < 300))
    assert plan_search(batch.model, batch.model.whole).dtype is np.float64
    assert share_beaten(batch) < 0.02


@pytest.mark.parametrize("preset", ["hadron-beam", "magnet"])
@pytest.mark.parametrize("events", [range(7, 8), range(40, 65), range(100, 300)])
def test_a_tracks_maximum_does_not_depend_on_its_batch(preset, events):
    detector, hits, _ = simulated(preset, 5000)
    whole = batch_of(detector, hits.take(hits.event < 300))
    part = batch_of(detector, hits.take(np.isin(hits.event, events)))
    assert (whole.count, part.count) == (300, len(events))
    among_all, among_few = (maximum(batch, "strips", "newton") for batch in (whole, part))
    for all_values, few_values in zip(among_all, among_few, strict=True):
        np.testing.assert_array_equal(all_values[:, events], few_values[:, : len(events)])
