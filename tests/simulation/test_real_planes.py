"""Tilted planes, sensors side by side, material and tails, each against an independent route."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ode_tracks import crossings
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from scipy.stats import kurtosis
from trackers import detector_of

import trackfit
from trackfit.detector import Geometry
from trackfit.detector.layers import side_by_side
from trackfit.detector.scattering import highland_angle
from trackfit.simulation.beam import Source
from trackfit.simulation.events import simulate_hits
from trackfit.trajectory import cross

TILTS = st.floats(-70, 70)
SLOPES = st.floats(-0.05, 0.05)


def crossing_of(plane, x0, tx, y0, ty):
    """u, v and their slopes against the depth, by a root finder in the sensor's own frame."""
    turn = Rotation.from_euler("ZYX", [plane.angle, -plane.tilt, plane.slant], degrees=True)

    def local(z):
        point = [x0 + tx * z, y0 + ty * z, z - plane.z - plane.z_shift]
        return turn.apply(point, inverse=True)

    z = brentq(lambda z: local(z)[2], plane.z - 400, plane.z + 400)
    step = local(z + 0.01) - local(z - 0.01)
    return *local(z)[:2], *step[:2] / step[2]


def deviations(detector, count=60_000):
    """(planes, tracks): how far the particles lie from their true tracks."""
    geometry = Geometry(detector)
    particles = Source(geometry).draw(np.random.default_rng(0), count)
    truth = np.array([particles.truth[name] for name in geometry.names])
    return particles.position - cross(geometry, truth).u


@given(st.floats(-180, 180), TILTS, TILTS, SLOPES, SLOPES, st.floats(-1e-5, 1e-5))
def test_crossings_and_their_gradient(angle, tilt, slant, tx, ty, curvature):
    plane = {"z": 30.0, "z_shift": 2.0, "angle": angle, "tilt": tilt, "slant": slant}
    others = [{"z": 10.0 * n, "angle": 90.0 * n} for n in range(6)]
    detector = detector_of([plane, *others], field=1.0)
    geometry, track = Geometry(detector), np.array([1.5, tx, -2.0, ty, curvature])
    crossing = cross(geometry, track[:, None])
    expected = crossings(detector, dict(zip(geometry.names, track, strict=True)))[0]
    assert np.array(crossing)[:4, 0, 0] == pytest.approx(expected, rel=1e-6, abs=1e-7)
    steps = 1e-4 * np.eye(5)[:, [0, 2]]
    ahead, behind = (cross(geometry, track[:, None] + side * steps).u[0] for side in (1, -1))
    gradient = geometry.gradient(crossing.slope)[0, 0]
    assert gradient == pytest.approx((ahead - behind) / 2e-4, rel=1e-6, abs=1e-7)


@given(TILTS, SLOPES)
def test_a_tilt_alone_has_a_closed_form(tilt, tx):
    geometry = Geometry(detector_of([{"z": 50.0, "tilt": tilt}, {"z": 0.0}]))
    expected = (3 + 50 * tx) / (np.cos(np.radians(tilt)) - tx * np.sin(np.radians(tilt)))
    assert cross(geometry, np.array([[3.0], [tx]])).u[0, 0] == pytest.approx(expected)


def test_a_sensor_covers_its_strips():
    planes = [{"z": 0.0, "offset": 7.0, "along": -3.0, "scale": 2.0}, {"z": 0.0, "angle": 90.0}]
    geometry = Geometry(detector_of(planes, pitch=0.1, strips=50, length=4.0))
    u = np.array([[2.01, 1.99, 11.99, 12.01, 7.0, 7.0, 7.0, 7.0]])
    v = np.array([[-3.0, -3.0, -3.0, -3.0, -4.99, -5.01, -1.01, -0.99]])
    assert geometry.covers(u, v)[0].tolist() == [True, False] * 4
    assert not geometry.covers(u, v, margin=0.02)[0].any()


def test_air_scatters_like_many_thin_slices():
    z = np.array([0.0, 100.0, 450.0, 1000.0])
    detector = detector_of([{"z": at} for at in z], beam={"momentum": 2.0}).replace(air=True)
    arms = np.maximum(z[:, None] - np.arange(0.5, 1000), 0)
    so_far = highland_angle(np.arange(1001) / 303_900, 2.0, detector.beam.mass)
    expected = arms * np.diff(so_far**2) @ arms.T
    # Highland's logarithm changes along a gap, which two layers follow only roughly.
    assert Geometry(detector).scattering_covariance() == pytest.approx(expected, rel=0.02)


def test_hits_lie_where_the_track_meets_a_real_plane(tracker):
    keys = ("z", "angle", "tilt", "slant", "scale", "z_shift", "offset")
    rows = [
        (0, 0, 70, 0, 1, 0, 0.3),
        (60, 90, 0, -70, 1.08, 2, 0),
        (120, 30, -45, 30, 0.9, -3, -1),
        (180, 90, 20, 20, 1, 0, 0),
    ]
    planes = [dict(zip(keys, row, strict=True)) for row in rows]
    beam = {"divergence": 0.01, "tx": 0.02}
    detector = tracker(planes=planes, beam=beam, physics={"floating_strips": 15})
    hits, particle, truth = simulate_hits(detector, 60)
    assert len(hits) == 240
    signal, half = np.nan_to_num(hits.signal), hits.signal.shape[1] // 2
    strip = hits.seed + signal @ np.arange(-half, half + 1) / signal.sum(axis=1)
    for number, plane in enumerate(detector.plane):
        here = hits.plane == number
        tracks = np.array([truth[name][particle[here]] for name in ("x0", "tx", "y0", "ty")]).T
        true = [crossing_of(plane, *track)[0] for track in tracks]
        error = plane.offset + (strip[here] - 500) * 0.05 * plane.scale - true
        # The energy loss varies along the path, which is this long across the strips.
        assert np.median(abs(error)) < 0.002 + 0.06 * 0.3 * abs(np.tan(np.radians(plane.tilt)))


def test_strips_end(tracker):
    planes = [{"z": 0.0, "along": 3.0}, {"z": 0.0, "angle": 90.0}]
    detector = tracker(planes=planes, sensor={"length": 4.0}, beam={"width": 12.0})
    hits, particle, truth = simulate_hits(detector, 500)
    assert particle[hits.plane == 0].tolist() == np.flatnonzero(abs(truth["y0"] - 3) < 2).tolist()
    assert particle[hits.plane == 1].tolist() == np.flatnonzero(abs(truth["x0"]) < 2).tolist()


@pytest.mark.parametrize("kinks", [{}, {"tail_fraction": 0.1, "tail_width": 3.0, "spread": 0.2}])
def test_material_and_height_give_the_covariance_that_the_fit_assumes(tracker, kinks):
    planes = [
        {"z": 200.0 * n, "rotation": 0.4 * (-1) ** n, "tilt": 15.0 * n, "material": 0.002}
        for n in range(4)
    ]
    detector = tracker(
        planes=planes,
        passive=[{"z": -50.0, "scattering": 2e-4}, {"z": 250.0, "material": 0.004}],
        air=True,
        kinks=kinks,
        beam={"momentum": 5.0, "height": 4.0, "height_divergence": 0.01, "width": 2.0},
    )
    expected = Geometry(detector).scattering_covariance()
    assert np.cov(deviations(detector)) == pytest.approx(expected, rel=0.04, abs=4e-5)


def test_tails_belong_to_a_kink_and_the_spread_to_a_track(tracker):
    planes = [{"z": 100.0 * n, "scattering": 1e-3} for n in range(3)]

    def kinks_with(**keys):
        return np.diff(deviations(tracker(planes=planes, kinks=keys)), 2, axis=0, prepend=0) / 0.1

    tails, spread = kinks_with(tail_fraction=0.1, tail_width=3.0), kinks_with(spread=0.3)
    assert [*tails.std(axis=1), *spread.std(axis=1)] == pytest.approx([1] * 4, rel=0.02)
    assert kurtosis(tails[0], fisher=False) == pytest.approx(3 * 9 / 1.8**2, rel=0.1)
    assert np.mean(tails.prod(axis=0) ** 2) == pytest.approx(1, rel=0.1)
    assert np.mean(spread.prod(axis=0) ** 2) == pytest.approx(np.exp(4 * 0.3**2), rel=0.1)


def test_a_kink_happens_where_the_particle_meets_a_tilted_plane(tracker):
    planes = [{"z": 0.0, "tilt": 45.0, "scattering": 1e-3}, {"z": 30.0}]
    detector = tracker(planes=planes, beam={"x": 10.0, "width": 0.0, "divergence": 0.0})
    assert deviations(detector, 5000)[1].std() == pytest.approx(20 * 1e-3, rel=0.04)


def test_only_the_sensor_that_a_particle_crosses_kinks_it(tracker, tmp_path, caplog):
    layer = [{"z": 0.0, "offset": -26.0, "scattering": 1e-3}, {"z": 3.0, "offset": 26.0}]
    detector = tracker(planes=[*layer, {"z": 100.0}], beam={"x": -3.0})
    assert np.argwhere(side_by_side(Geometry(detector))).tolist() == [[0, 1], [1, 0]]
    particles = Source(Geometry(detector)).draw(np.random.default_rng(0), 2000)
    kinked = abs(deviations(detector, 2000)[2]) > 1e-9
    np.testing.assert_array_equal(kinked, particles.position[0] < -26 + 1001 * 0.025)
    trackfit.simulate(detector, 200, tmp_path / "events.h5")
    assert "saw only" not in caplog.text


@pytest.mark.parametrize(
    ("keys", "period", "rms"),
    [
        ({"gain_spread": 0.1}, 1, 0.1),
        ({"chip_gain_spread": 0.1, "chip_strips": 4}, 4, 0.1),
        ({"odd_even_gain": 0.04}, 1, 0.04),
    ],
)
def test_gains_multiply_each_strips_signal(tracker, keys, period, rms):
    equal, unequal = (
        simulate_hits(tracker(physics=physics, beam={"width": 40.0}), 1500)[0]
        for physics in ({}, keys)
    )
    same = equal.seed == unequal.seed
    gain, strip = (unequal.signal / equal.signal)[same, 3], equal.seed[same]
    assert (gain.mean(), gain.std()) == pytest.approx((1, rms), rel=0.02, abs=0.015)
    _, first, group = np.unique(strip // period, return_index=True, return_inverse=True)
    assert gain == pytest.approx(gain[first][group], rel=1e-4)
    assert "odd_even_gain" not in keys or np.array_equal(gain > 1, strip % 2 == 1)


def test_a_sensor_for_positions_cannot_be_simulated():
    tables = {"sensor": {"s": {"pitch": 0.1, "strips": 9}}, "plane": [{"z": 0, "sensor": "s"}]}
    with pytest.raises(trackfit.InputError, match=r"plane 0: .* needs a 'thickness' and a 'noise'"):
        simulate_hits(trackfit.Detector.model_validate(tables), 10)
