import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_tracks import GEOMETRIES, LINE, SIGMA, detector, one_event, sample

from trackfit.common.errors import InputError
from trackfit.common.status import Status
from trackfit.detector import Geometry, load_detector
from trackfit.finding.finder import MAX_EVENT_HITS, find_tracks
from trackfit.hits.clusters import Readout
from trackfit.simulation.events import simulate_hits

X, XY, GEM = GEOMETRIES["x"], GEOMETRIES["xy"], GEOMETRIES["three views"]


def positions(hits, found):
    return np.append(hits.position, np.nan)[found.hits]


def test_one_hit_a_plane_is_a_track_however_badly_it_fits():
    found = one_event([0], [9], [], [-7], [3], [1]).find(X)
    assert found.hits.tolist() == [[0, 1, -1, 2, 3, 4]]
    assert found.status.tolist() == [Status.GOOD]


def test_a_dropped_hit_neither_joins_a_track_nor_calls_for_a_search():
    hits = one_event([0, 5], [9], [2], [-7], [3], [1])
    hits.usable[[0, 3]] = False
    assert hits.find(X).hits.tolist() == [[1, 2, -1, 4, 5, 6]]


@pytest.mark.parametrize("dut", [(), (2,)])
def test_no_hits_give_no_rows(dut):
    assert one_event(*[[]] * 6).find(X, dut).hits.shape == (0, 6)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_second_cluster_in_one_plane_leaves_the_one_track(name):
    model = GEOMETRIES[name]
    hits = sample(model, 100, noise=1)
    hits = hits.take((hits.particle >= 0) | (hits.plane == hits.event % len(model.plane)))
    found = hits.find(model)
    assert found.event.tolist() == list(range(100))
    assert np.mean((found.hits >= 0) & (hits.particle[found.hits] >= 0)) > 0.98


@pytest.mark.parametrize("name", sorted(set(GEOMETRIES) - {"xy", "three views"}))
def test_several_particles_among_noise(name):
    model = GEOMETRIES[name]
    hits = sample(model, 60 if name == "64 planes" else 300, 3, noise=1, missing=0.02)
    efficiency, false = hits.rates(hits.find(hits.with_measured_settings(model)))
    assert efficiency > 0.98
    assert false < 0.01


def test_one_constraint_is_enough_to_tell_particles_apart():
    hits = sample(GEM, 300, 3)
    efficiency, false = hits.rates(hits.find(GEM))
    assert efficiency > 0.97
    assert false < 0.01


def test_the_busy_preset_without_a_survey():
    geometry = Geometry(load_detector("busy"))
    hits, particle, _ = simulate_hits("busy", 3000, seed=1)
    screened = Readout(geometry).screen(hits)
    found = find_tracks(
        geometry,
        hits.event,
        hits.plane,
        screened.position,
        geometry.pitch / 12**0.5,
        screened.usable,
    )
    toy = one_event([0])
    toy.particle = particle
    efficiency, false = toy.rates(found)
    assert efficiency > 0.97
    assert false < 0.01


def test_the_choice_is_the_best_of_all_pairings():
    """Three close particles in three views: brute force over the 36 ways to pair their hits."""
    model = GEM.replace(finding=GEM.finding.replace(min_odds=1.0))
    hits = sample(model, 200, 3, width=0.6)
    table = positions(hits, hits.find(model))
    found = hits.find(model)
    agreed = greedy_fails = 0
    for event in range(200):
        x, y, u = hits.position[hits.event == event].reshape(3, 3).T
        chi2 = (u + (x[:, None, None] + y[:, None]) / 2**0.5) ** 2 / (2 * SIGMA**2)
        orders = list(itertools.permutations(range(3)))
        best = min((chi2[range(3), j, k] for j in orders for k in orders), key=sum)
        x, y, u = table[found.event == event].T
        total = np.sum((u + (x + y) / 2**0.5) ** 2) / (2 * SIGMA**2)
        agreed += len(x) == 3 and total < best.sum() + 0.1
        greedy_fails += chi2.min() < best.min()
    assert greedy_fails > 20
    assert agreed >= 190


def test_two_particles_in_x_and_y_strips_are_refused_unless_a_guess_is_wanted():
    hits = sample(XY, 100, 2, missing=0.02)
    assert np.mean(hits.find(XY).status == Status.NO_TRACK) > 0.97
    guessed = hits.find(XY.replace(finding=XY.finding.replace(min_odds=1.0)))
    assert np.count_nonzero(guessed.status == Status.GOOD) >= 195


def test_two_planes_are_ambiguous_until_the_beam_is_known():
    hits = one_event([1.0], [1.1, -1.0])
    assert hits.find(detector([0, 100])).status.tolist() == [Status.NO_TRACK]
    narrow = detector([0, 100], beam={"x0": (0, 5), "tx": (0, 0.001)})
    assert hits.find(narrow).hits.tolist() == [[0, 1]]


def test_a_merged_cluster_serves_one_of_two_crossing_tracks():
    hits = one_event([-2, 2], [-1, 1], [0], [1, -1], [2, -2], [3, -3])
    found = hits.find(X)
    assert sorted((found.hits >= 0).sum(axis=1)) == [5, 6]
    assert sorted(positions(hits, found)[:, 5]) == [-3, 3]


def test_a_delta_ray_stays_on_its_track_and_a_far_hit_does_not():
    hits = one_event([7 * SIGMA, 9], [0], [0], [0], [0], [1.0])
    assert hits.find(X).hits.tolist() == [[0, 2, 3, 4, 5, -1]]


@pytest.mark.parametrize("plane", range(6))
def test_a_delta_ray_costs_no_other_hit_even_where_the_search_starts(plane):
    hits = one_event(*[[7 * SIGMA * (at == plane), 9 * (-1) ** at] for at in range(6)])
    assert np.all(np.delete(positions(hits, hits.find(X))[0], plane) == 0)


def test_a_track_outside_the_beam_is_found():
    model = detector(LINE, beam={"x0": (0, 1), "tx": (0, 1e-4)})
    hits = one_event(*[[0, -15 + 0.05 * z] for z in LINE])
    assert (hits.find(model).hits >= 0).sum(axis=1).tolist() == [6, 6]


def test_noise_alone_gives_a_row_with_a_status():
    found = sample(X, 300, 0, noise=3).find(X)
    assert set(found.event) == set(range(300))
    assert np.mean(found.status == Status.NO_TRACK) > 0.95
    assert np.all(found.hits[found.status != Status.GOOD] == -1)


@pytest.mark.parametrize("noise", [1000, MAX_EVENT_HITS // 6 + 1])
def test_a_crowded_event_gets_a_status_and_spares_its_neighbours(noise):
    hits = sample(X, 3, 2, noise=noise)
    found = hits.take((hits.event == 1) | (hits.particle >= 0)).find(X)
    assert found.event.tolist() == [0, 0, 1, 2, 2]
    assert found.status.tolist() == [0, 0, Status.CROWDED, 0, 0]


def test_efficiencies_must_match_the_planes():
    with pytest.raises(InputError, match="2 values for 6 planes"):
        sample(X, 1, 2).find(detector(LINE, efficiency=[0.9, 0.9]))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    name=st.sampled_from(sorted(set(GEOMETRIES) - {"64 planes"})),
    particles=st.integers(0, 4),
    noise=st.integers(0, 2),
    dut=st.sampled_from([(), (1,), (0, 1)]),
    seed=st.integers(0, 10**6),
)
def test_hits_are_used_once_whatever_the_batch_and_the_order(name, particles, noise, dut, seed):
    model = GEOMETRIES[name]
    hits = sample(model, 8, particles, noise=noise, missing=0.1, pixels=name == "xy", seed=seed)
    rng = np.random.default_rng(seed)
    hits.usable &= rng.random(len(hits.event)) > 0.05
    found = hits.find(model, dut)
    used = found.hits[found.hits >= 0]
    assert len(set(used)) == len(used)
    assert hits.usable[used].all()
    track, plane = np.nonzero(found.hits >= 0)
    assert np.array_equal(hits.plane[used], plane)
    assert np.array_equal(hits.event[used], found.event[track])
    assert np.array_equal(np.unique(found.event), np.unique(hits.event))
    for event in range(8):
        alone = hits.take(rng.permutation(np.flatnonzero(hits.event == event)))
        np.testing.assert_array_equal(
            positions(alone, alone.find(model, dut)), positions(hits, found)[found.event == event]
        )
