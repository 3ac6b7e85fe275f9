"""The hits lie where the documented geometry puts the truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ode_tracks import crossings, mapped, smooth_field
from scipy.stats import norm

from trackfit.detector import Detector, Geometry, load_detector, preset_names
from trackfit.simulation.beam import Source
from trackfit.simulation.events import simulate_hits
from trackfit.trajectory import cross

TARGET = {"z": 250.0, "target": True, "material": 0.5}


def residuals(detector, tracks):
    """The centroid minus the true track's u, of each hit of a particle, in mm; and its plane."""
    hits, particle, truth = simulate_hits(detector, tracks)
    hits, particle = hits.take(particle >= 0), particle[particle >= 0]
    signal, half = np.nan_to_num(hits.signal), hits.signal.shape[1] // 2
    centroid = hits.seed + signal @ np.arange(-half, half + 1) / signal.sum(axis=1)
    geometry, result = Geometry(detector), np.empty(len(hits))
    true = cross(geometry, np.array([truth[name] for name in geometry.names])).u
    for number, plane in enumerate(detector.plane):
        sensor, here = detector.sensor[plane.sensor], hits.plane == number
        drift = sensor.thickness / 2 * np.tan(np.radians(sensor.lorentz_angle))
        u = plane.offset + (centroid[here] - (sensor.strips - 1) / 2) * sensor.pitch
        result[here] = u - drift - true[number, particle[here]]
    return result, hits.plane


@pytest.mark.parametrize("preset", preset_names())
def test_preset_hits_lie_on_their_true_tracks(preset):
    detector = load_detector(preset)
    offsets, plane = residuals(detector, 1500)
    for number in range(len(detector.plane)):
        assert np.sum(plane == number) > 0.94 * 1500
        assert abs(np.median(offsets[plane == number])) < 0.005
        assert np.median(np.abs(offsets[plane == number])) < 0.04


@given(
    pitch=st.floats(0.02, 1.0),
    strips=st.integers(80, 5000),
    thickness=st.floats(0.05, 1.0),
    noise=st.floats(0.01, 500),
    threshold=st.sampled_from([0, 3, 20]),
    saturation=st.sampled_from([None, 100]),
    field=st.sampled_from([0.0, -2.0]),
    start=st.floats(-2000, 2000),
    spacing=st.sampled_from([0.0, 10.0, 500.0]),
    angles=st.lists(st.sampled_from([0.0, 30.0, 90.0, 180.0]), min_size=1, max_size=6),
    shift=st.floats(-50, 50),
)
def test_default_beam_and_signal_suit_any_detector(
    pitch, strips, thickness, noise, threshold, saturation, field, start, spacing, angles, shift
):
    sensor = {"pitch": pitch, "strips": strips, "thickness": thickness, "noise": noise}
    sensor |= {"threshold": threshold * noise, "saturation": saturation and saturation * noise}
    planes = [
        {"z": start + spacing * n, "sensor": "s", "angle": a, "offset": shift * np.cos(radians)}
        for n, (a, radians) in enumerate(zip(angles, np.radians(angles), strict=True))
    ]
    detector = Detector.model_validate({"field": field, "sensor": {"s": sensor}, "plane": planes})
    offsets, _ = residuals(detector, 200)
    assert len(offsets) > 0.97 * 200 * len(planes)
    if not field or "curvature" in Geometry(detector).names:
        assert np.median(np.abs(offsets)) < 0.6 * pitch


def test_misalignment_moves_the_hits(tracker):
    planes = [
        {"z": 100.0 * n, "angle": 90.0 * n, "rotation": 0.5 - 0.3 * n, "offset": 0.2 * n}
        for n in range(4)
    ]
    offsets, _ = residuals(tracker(planes=planes, physics={"floating_strips": 15}), 500)
    assert np.abs(offsets).max() < 0.003


def test_kinks_give_the_covariance_that_the_fit_assumes(tracker):
    planes = [
        {"z": z, "angle": angle, "scattering": 1e-4, "material": 0.01}
        for z, angle in ((300.0, 0.0), (0.0, 0.0), (100.0, 60.0), (100.0, 90.0), (400.0, 60.0))
    ]
    geometry = Geometry(tracker(planes=planes, beam={"momentum": 5.0}))
    particles = Source(geometry).draw(np.random.default_rng(0), 100_000)
    straight = geometry.design @ np.array([particles.truth[name] for name in geometry.names])
    expected = geometry.scattering_covariance()
    assert np.cov(particles.position - straight) == pytest.approx(expected, rel=0.04, abs=2e-5)


def test_field_along_y_bends_positive_particles_towards_minus_x(tracker):
    beam = {"momentum": 3.0, "momentum_spread": 0.2, "positive_fraction": 0.8}
    detector = tracker(planes=[{"z": z} for z in (0.0, 50.0, 100.0)], field=1.5, beam=beam)
    _, _, truth = simulate_hits(detector, 5000)
    radius_in_metres = truth["momentum"] / (0.2998 * 1.5)
    assert 1e-3 / np.abs(truth["curvature"]) == pytest.approx(radius_in_metres, rel=1e-3)
    assert np.mean(truth["curvature"] < 0) == pytest.approx(0.8, abs=0.02)
    assert np.log(truth["momentum"] / 3).std() == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize(
    ("tables", "tolerance"),
    [
        ({"field": -1.5}, 1e-5),
        ({"magnet": [{"z": [-20, 150], "field": [0.4, 1, 2]}], "passive": [TARGET]}, 1e-5),
        ({"magnet": [{"map": mapped(smooth_field)}]}, 0.01),
    ],
)
def test_particles_follow_the_tracks_of_an_ode_solver(tracker, tables, tolerance):
    planes = [{"z": 30 + 90.0 * n, "angle": 90.0 * n, "tilt": 10.0 * (n == 1)} for n in range(8)]
    beam = {"momentum": 0.8, "tx": 0.1, "divergence": 0.15}
    detector = tracker(planes=planes, beam=beam, **tables)
    particles = Source(Geometry(detector)).draw(np.random.default_rng(0), 3)
    field = smooth_field if any(magnet.map for magnet in detector.magnet) else None
    for k in range(3):
        track = {name: values[k] for name, values in particles.truth.items()}
        expected = crossings(detector, track, field)
        np.testing.assert_allclose(particles.position[:, k], expected[:, 0], atol=tolerance)
        np.testing.assert_allclose(particles.slope[:, k], expected[:, 2], atol=tolerance / 100)


def test_particles_that_curl_up_or_stop_leave_no_more_hits(tracker):
    planes = [{"z": 100.0 * n} for n in range(5)]
    curling = tracker(planes=planes, field=1.0, beam={"momentum": 0.075})  # a radius of 250 mm
    absorber = [{"z": 250.0, "energy_loss": 30.0}]
    stopping = tracker(planes=planes, passive=absorber, beam={"momentum": 0.3, "mass": 0.938})
    for detector in (curling, stopping):
        position = Source(Geometry(detector)).draw(np.random.default_rng(0), 50).position
        assert np.all(abs(position[:3]) < 200)
        assert np.all(position[3:] > 1e9)


@pytest.mark.filterwarnings("error")
def test_a_slow_beam_curls_up_or_is_swept_past_the_sensors():
    detector = load_detector("spectrometer")
    detector = detector.replace(beam=detector.beam.replace(momentum=0.2, momentum_spread=0.2))
    hits, _, _ = simulate_hits(detector, 300)
    counts = np.bincount(hits.plane, minlength=16)
    assert counts[:8].min() > 290
    assert counts[8::2].max() == 0
    assert 100 < counts[9] < 250  # the y strips have no ends, and see all that leave the magnet
    assert hits.signal.shape[1] == 7  # the steep particles miss the sensors, and widen no hit


@pytest.mark.filterwarnings("error")
def test_a_particle_that_is_scattered_backwards_is_lost():
    planes = [{"z": z, "sensor": "main", "material": 0.01} for z in (0.0, 10.0, 20.0)]
    beam = {"momentum": 1.0, "tx": 2.0}
    wall = {"z": 5.0, "scattering": 0.5}
    detector = load_detector("plain").replace(plane=planes, passive=[wall], beam=beam, air=True)
    particles = Source(Geometry(detector)).draw(np.random.default_rng(0), 4000)
    # A kink of RMS 0.5·5^¼ turns the slope 2 backwards if it exceeds 1/2.
    expected = norm.sf(0.5 / (0.5 * 5**0.25))
    assert np.mean(particles.position[1] > 1e9) == pytest.approx(expected, abs=0.025)


def test_a_particle_that_never_was_at_z_0_has_no_position_or_slope_there():
    detector = load_detector("magnet")
    planes = [plane.replace(z=2000 + plane.z / 10) for plane in detector.plane]
    detector = detector.replace(plane=planes, beam=detector.beam.replace(momentum=0.3))
    truth = Source(Geometry(detector)).draw(np.random.default_rng(0), 300).truth
    assert 0 < np.isnan(truth["x0"]).sum() < 300
    assert np.array_equal(np.isnan(truth["tx"]), np.isnan(truth["x0"]))
