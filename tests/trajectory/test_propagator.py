"""The stepper against `solve_ivp`, and its derivatives against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ode_tracks import K, crossings, mapped, smooth_field
from trackers import detector_of

import trackfit
from trackfit._kernels.simd import LANES
from trackfit.detector import Geometry
from trackfit.trajectory import Propagator, cross

PLANES = [{"z": 89.0 * (n // 2) + 2 * (n % 2), "angle": 90.0 * (n % 2)} for n in range(12)]
TILTED = [plane | {"tilt": 15.0, "slant": -10.0} for plane in PLANES]
BASE = detector_of(PLANES, pitch=0.05, strips=40_000)
TARGET = [{"z": 220.0, "target": True}]


def quadrupole(x, y, z):
    return np.array([y, x, 0 * z]) / 200


def moved_by(dz):
    return [plane | {"z": plane["z"] + dz, "sensor": "main"} for plane in PLANES]


# Each with the function behind its map, and the q/p that bends a track by about 0.3 rad.
SET_UPS = {
    "uniform": (BASE.replace(field=1.0), None, 2.2),
    "tilted": (detector_of(TILTED, 1.0, pitch=0.05, strips=40_000), None, 1.0),
    "far": (BASE.replace(field=-1.0, plane=moved_by(1500.0)), None, 0.5),
    "about zero": (BASE.replace(field=1.0, plane=moved_by(-300.0)), None, 2.2),
    "solenoid": (BASE.replace(magnet=[{"z": [-50, 500], "field": [0, 0, 2]}]), None, 1.1),
    "two magnets": (
        BASE.replace(
            magnet=[
                {"z": [100, 300], "field": [0.5, 1.0, -0.7]},
                {"z": [250, 400], "field": [1.0, 0.0, 0.0], "scale": -1},
            ]
        ),
        None,
        3.5,
    ),
    "target": (BASE.replace(field=1.0, passive=TARGET), None, 2.2),
    "map": (BASE.replace(magnet=[{"map": mapped(smooth_field)}]), smooth_field, 4.0),
    "quadrupole": (BASE.replace(magnet=[{"map": mapped(quadrupole)}]), quadrupole, 1.5),
}
every_set_up = pytest.mark.parametrize("name", SET_UPS)


def track_of(name, rng):
    detector, _, q_over_p = SET_UPS[name]
    q_over_p *= rng.choice([-1, 1]) * rng.uniform(0.3, 1)
    tx, ty = rng.choice([-1, 1], 2) * rng.uniform(0.2, 0.5, 2)
    track = {"x0": -150 * tx + 9, "y0": -150 * ty, "tx": tx, "ty": ty, "q_over_p": q_over_p}
    track |= {"curvature": -K * detector.field * q_over_p, "kink_x": 0.02, "kink_y": -0.01}
    return {key: track[key] for key in Geometry(detector).names}


@every_set_up
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_crossings_are_those_of_an_ode_solver(name, seed):
    (detector, field, _), track = SET_UPS[name], track_of(name, np.random.default_rng(seed))
    found = cross(Geometry(detector), np.array([list(track.values())]).T)
    expected = crossings(detector, track, field)
    # A map is interpolated linearly, and the tilted planes are met up to 100 mm from their z.
    tolerance = {"map": 0.03, "tilted": 0.005}.get(name, 5e-4)
    np.testing.assert_allclose(np.array(found)[:2, :, 0].T, expected[:, :2], atol=tolerance)
    np.testing.assert_allclose(np.array(found)[2:4, :, 0].T, expected[:, 2:], atol=tolerance / 10)


@every_set_up
@pytest.mark.parametrize("method", ["ls", "robust", "wls", "ml", "mean"])
def test_exact_hits_give_back_the_start(name, method, exact_hits):
    detector, tracks, hits = exact_hits(name)
    found = trackfit.fit_hits(hits, detector, method)
    assert not found["status"].any()
    true = {key: np.array([track[key] for track in tracks]) for key in tracks[0]}
    q_over_p = true.get("q_over_p", true.get("curvature", 0) / (-K * detector.field or 1))
    np.testing.assert_allclose(found["q_over_p"], q_over_p, rtol=1e-3 if name == "map" else 1e-4)
    np.testing.assert_allclose(found["momentum"] * found["charge"], 1 / q_over_p, rtol=1e-3)
    for key in true.keys() - {"q_over_p", "curvature"}:
        np.testing.assert_allclose(found[key], true[key], atol=0.01 if "0" in key else 5e-5)


@pytest.fixture(scope="module")
def exact_hits():
    made = {}

    def make(name):
        if name not in made:
            (detector, field, _), rng = SET_UPS[name], np.random.default_rng(1)
            tracks = [track_of(name, rng) for _ in range(4)]
            u = np.array([crossings(detector, track, field)[:, 0] for track in tracks])
            event, plane = np.indices(u.shape).reshape(2, -1)
            hits = {"event": event, "plane": plane, "position": u.ravel()}
            made[name] = detector, tracks, hits | {"error": np.full(u.size, 0.001)}
        return made[name]

    return make


@every_set_up
@pytest.mark.parametrize("loss", [0.0, 1.0])
def test_rows_are_the_derivatives_of_the_crossings(name, loss):
    detector = SET_UPS[name][0]
    planes = [plane.replace(energy_loss=loss) for plane in detector.plane]
    geometry = Geometry(detector.replace(plane=planes, beam={"momentum": 1.0}))
    propagator, track = Propagator(geometry), track_of(name, np.random.default_rng(2))
    start = np.array([list(track.values())]).T
    rows = propagator.follow(start.repeat(LANES, 1), propagator.basis(np.eye(len(start)))).rows
    steps = 1e-3 * np.diag(abs(start[:, 0]))
    ahead, behind = (propagator.cross(start + side * steps).u for side in (1, -1))
    expected = (ahead - behind) / (2 * steps.diagonal()) / geometry.pitch[:, None]
    # The rows leave out that another slope has another loss.
    tolerance = 5e-3 if loss else 1e-3 if name == "tilted" else 1e-4
    assert np.all(abs(rows[:12, :, 0] - expected) <= tolerance * abs(expected).max(axis=0))


@pytest.mark.parametrize("name", ["uniform", "solenoid", "map"])
def test_a_kick_moves_the_later_hits_as_its_kink_does(name):
    """Here a target's kink, which the ODE solver knows, stands in for that of a thin layer."""
    detector, field, _ = SET_UPS[name]
    track, rms = track_of(name, np.random.default_rng(3)), 1e-5
    propagator = Propagator(Geometry(detector.replace(passive=[{"z": 220.0, "scattering": rms}])))
    start = np.array([list(track.values())]).T.repeat(LANES, 1)
    path = propagator.follow(start, propagator.basis(np.eye(5)))
    moves = 0.05 * path.rows[6:, :, 0] @ path.kicks[:, :, 0].T * np.sqrt(path.kink_variance[:, 0])

    kinked, at_layer = detector.replace(passive=TARGET), detector.replace(plane=moved_by(220)[:1])
    unkinked = crossings(kinked, track, field)[6:, 0]
    effects = np.transpose(
        [
            crossings(kinked, track | {key: rms}, field)[6:, 0] - unkinked
            for key in ("kink_x", "kink_y")
        ]
    )
    slopes = crossings(at_layer, track, field)[0, 2:]
    n_squared = 1 + slopes @ slopes
    covariance = n_squared**1.5 * (np.eye(2) + np.outer(slopes, slopes))
    expected = effects @ covariance @ effects.T
    np.testing.assert_allclose(moves @ moves.T, expected, atol=2e-3 * expected.max())


def test_a_track_does_not_depend_on_its_neighbours():
    geometry, rng = Geometry(SET_UPS["map"][0]), np.random.default_rng(4)
    tracks = np.array([list(track_of("map", rng).values()) for _ in range(9)]).T
    tracks[4] *= np.geomspace(0.01, 30, 9)
    tracks[0, 5] = np.nan
    together = cross(geometry, tracks).u
    alone = np.hstack([cross(geometry, track[:, None]).u for track in tracks.T])
    np.testing.assert_array_equal(together, alone)
    assert np.isnan(together[:, -1]).all()
    assert np.isfinite(together[:, :4]).all()


def test_transport_there_and_back():
    propagator = Propagator(Geometry(SET_UPS["two magnets"][0]))
    start = np.array([list(track_of("two magnets", np.random.default_rng(5)).values())]).T
    there = propagator.transport(start, 0.0, 350.0)
    assert abs(there - start)[1] > 0.05
    np.testing.assert_allclose(propagator.transport(there, 350.0, 0.0), start, rtol=1e-6)
