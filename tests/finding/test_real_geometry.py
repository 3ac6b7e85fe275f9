"""Tilted planes, sensors side by side and hard scatters, with the simulator's crossings."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy_tracks import GEOMETRIES, LINE, PITCH, SIGMA, Sample, one_event
from trackers import detector_of

from trackfit.common.status import Status
from trackfit.detector import Geometry
from trackfit.estimators.support import support
from trackfit.finding.kalman import new_states
from trackfit.finding.model import search_models
from trackfit.finding.rank import determines_track
from trackfit.simulation.beam import Source

WIDE = {"width": 20.0, "divergence": 0.02}


def tracker(planes, beam=None, strips=8000, **keys):
    return detector_of(planes, beam=beam, pitch=PITCH, strips=strips, **keys)


def layers(*sensors, z=LINE, width=16.0, **keys):
    """Sensors 20 mm wide. Their `z` counts from the layer's."""
    planes = [sensor | {"z": at + sensor.get("z", 0)} for at in z for sensor in sensors]
    return tracker(planes, {"width": width}, strips=400, **keys)


LEFT, RIGHT, Y = {"offset": -10.0}, {"offset": 10.0}, {"angle": 90.0}
HALVES = layers(LEFT, RIGHT)
PIXELS = layers(LEFT, Y, RIGHT, Y, width=14.0, z=LINE[:4])
ENDS = layers(LEFT, Y | {"along": 10.0}, RIGHT, Y | {"along": -10.0}, width=14.0, length=20.0)
TRACKERS = {
    "tilted": tracker([{"z": z, "tilt": 70 * (-1) ** n} for n, z in enumerate(LINE)], WIDE),
    "inclined": tracker(
        [{"z": z, "tilt": 45 * (n % 3 - 1)} for n, z in enumerate(LINE)], WIDE | {"tx": 0.3}
    ),
    "field": tracker(
        [{"z": z, "tilt": 60 * (-1) ** n} for n, z in enumerate(LINE)],
        WIDE | {"momentum": 2.0, "momentum_spread": 0.2},
        field=0.7,
    ),
    "slanted": tracker(
        [
            {"z": 60.0 * n, "angle": 60 * n, "tilt": 45 * (-1) ** n, "slant": 65 * (-1) ** (n // 2)}
            for n in range(9)
        ],
        WIDE | {"width": 10.0},
        strips=2000,
    ),
    "surveyed": tracker(
        [{"z": z, "z_shift": 9 * (-1) ** n, "scale": 1.08} for n, z in enumerate(LINE)], WIDE
    ),
    "hidden height": tracker(
        [{"z": z, "slant": 50, "rotation": 0.3 * (-1) ** n} for n, z in enumerate(LINE)],
        WIDE | {"height": 5.0, "height_divergence": 0.003},
    ),
    "hard scatters": tracker([{"z": z, "scattering": 1e-3} for z in LINE], WIDE).replace(
        kinks={"tail_fraction": 0.03, "tail_width": 10.0, "spread": 0.3}
    ),
    "halves": HALVES,
    "gap": layers({"offset": -10.05}, {"offset": 10.05}),
    "overlap": layers({"offset": -9.0}, {"offset": 9.0, "z": 3.0}),
    "interleaved": layers(LEFT, RIGHT | {"z": 50.0}),
    "three views": layers(
        *({"angle": 45.0 * n, "z": n} | side for n in range(3) for side in (LEFT, RIGHT)),
        z=LINE[:4],
    ),
}


def sample(model, events, particles, *, pixels=False):
    """With `pixels`, planes 2i and 2i + 1 are one sensor, which numbers its clusters from 0."""
    geometry, rng = Geometry(model), np.random.default_rng(0)
    u = Source(geometry).draw(rng, events * particles).position.T
    seen = abs(u - geometry.offset) < geometry.strips * geometry.pitch / 2
    if pixels:
        seen = np.repeat(seen[:, ::2] & seen[:, 1::2], 2, axis=1)
    particle, plane = np.nonzero(seen)
    number = seen.reshape(events, particles, -1).cumsum(axis=1).reshape(seen.shape)[seen] - 1
    position, usable = rng.normal(u[seen], SIGMA), np.ones(len(plane), bool)
    columns = particle // particles, plane.astype(np.int32), position, particle, usable
    return Sample(*columns, number if pixels else None)


def whole(hits, found):
    """The share of the particles that are a track with all their hits and no other."""
    tracks = {frozenset(row[row >= 0]) for row in found.hits}
    wanted = [np.flatnonzero(hits.particle == particle) for particle in np.unique(hits.particle)]
    return np.mean([frozenset(rows) in tracks for rows in wanted])


@pytest.mark.parametrize("name", TRACKERS)
def test_several_particles(name):
    hits = sample(TRACKERS[name], 40 if name == "slanted" else 120, 3)
    model = hits.with_measured_settings(TRACKERS[name])
    found = hits.find(model)
    efficiency, false = hits.rates(found)
    assert efficiency >= 0.99
    assert false < 0.01
    assert whole(hits, found) > 0.95
    assert model.finding.error_scale < 1.15
    assert min(model.finding.efficiency) > 0.96


@pytest.mark.parametrize("name", ["tilted", "inclined", "field", "slanted"])
def test_a_plane_under_test_gets_its_hits(name):
    hits = sample(TRACKERS[name], 100, 1)
    assert whole(hits, hits.find(TRACKERS[name], (2,))) == 1


@pytest.mark.parametrize(
    "model", [TRACKERS["overlap"], ENDS, layers(LEFT, RIGHT, LEFT | Y, RIGHT | Y)]
)
def test_one_particle_with_two_sensors_a_layer(model):
    hits = sample(model, 300, 1)
    assert whole(hits, hits.find(model)) >= 0.99


@pytest.mark.parametrize("z", [LINE, LINE[:3]])
def test_one_hit_in_each_sensor_of_a_layer_is_two_tracks(z):
    found = one_event(*[[-3], [4]] * len(z)).find(layers(LEFT, RIGHT, z=z))
    assert found.hits.max(axis=0).tolist() == list(range(2 * len(z)))
    assert (found.hits >= 0).tolist() == [[True, False] * len(z), [False, True] * len(z)]


@pytest.mark.parametrize("dut", [(), (5, 7)])
def test_the_ends_of_the_strips_pair_x_with_y(dut):
    hits = one_event(*[[-3], [2], [4], [2.5]] * 6)
    hits.position[list(dut)] = [2.5, 2][: len(dut)]  # each on the other's track
    found = hits.find(ENDS.replace(finding={"dut_window": 1.0}), dut)
    left, right = found.hits[np.argsort(-found.hits[:, 0])]
    assert np.flatnonzero(left >= 0).tolist() == [n for n in range(24) if n % 4 < 2]
    assert np.flatnonzero(right >= 0).tolist() == [n for n in range(24) if n % 4 >= 2]


def test_pixel_sensors_side_by_side_are_not_one_sensor():
    shifted = [plane.replace(z_shift=0.01 * n) for n, plane in enumerate(PIXELS.plane)]
    model = PIXELS.replace(plane=shifted)
    hits = sample(model, 100, 3, pixels=True)
    assert whole(hits, hits.find(hits.with_measured_settings(model))) >= 0.99


def test_a_sensor_that_the_track_misses_is_no_hole():
    planes = [{"z": z, "offset": 8.0 * (n > 3)} for n, z in enumerate(LINE)]
    model = tracker(planes, {"width": 16.0, "x": 0.0}, strips=400).replace(finding={"min_hits": 6})
    assert (one_event([-5, 9], [-5], [-5], [-5], [], []).find(model).hits >= 0).sum() == 4
    assert one_event([5, 9], [5], [5], [5], [], []).find(model).status.tolist() == [Status.NO_TRACK]
    assert min(sample(model, 300, 1).with_measured_settings(model).finding.efficiency) > 0.98


def test_efficiency_counts_the_tracks_that_cross_a_sensor():
    hits = sample(HALVES, 600, 1)
    hits = hits.take((hits.plane != 4) | (hits.event % 5 > 0))
    expected = np.where(np.arange(12) == 4, 0.8, 0.99)
    assert hits.with_measured_settings(HALVES).finding.efficiency == pytest.approx(
        expected, abs=0.04
    )


@given(st.sampled_from(sorted(set(GEOMETRIES) - {"64 planes"})), st.integers(0, 511))
def test_the_search_and_the_fit_agree_on_what_is_determined(name, mask):
    geometry = Geometry(GEOMETRIES[name])
    planes = np.arange(len(geometry.z))
    (model,) = search_models(geometry, geometry.pitch, planes >= 0, has_pixels=False)
    found = determines_track.py_func(model.basis, new_states(model).axes, mask)
    assert found == support(geometry, (mask >> planes & 1 > 0)[:, None]).determined[0]
