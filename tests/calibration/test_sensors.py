"""Gains, planes that differ, few planes, and the other forms of hits."""

import numpy as np
import pytest
from plain_hdf5 import write_file
from trackers import detector_of, errors_of, simulated

import trackfit
from trackfit.calibration.sample import Sample
from trackfit.calibration.sensors.gains import fit_gains
from trackfit.calibration.sensors.procedure import _with_gains
from trackfit.common.statistics import coverage, width
from trackfit.hits.clusters import Clusters
from trackfit.hits.mapping import hits_from_mapping
from trackfit.simulation.events import simulate_hits

pytestmark = pytest.mark.usefixtures("short_training")
PLANES = [{"z": 89 * plane} for plane in range(6)]
STRIPS = np.arange(256)
BEAM = {"width": 10}


def gains_found(gains, with_tracks=True):
    """Two strips share a Landau-like charge linearly."""
    rng, count = np.random.default_rng(0), 20_000
    seed, impact = rng.integers(2, 254, count), rng.uniform(-0.5, 0.5, count)
    steps = np.arange(-2, 3)[:, None]
    charge = (1 - abs(impact - steps)).clip(0) * rng.gumbel(120, 15, count)
    signal = rng.normal(charge * gains[seed + steps], 3)
    clusters = Clusters(0.0 * seed, signal, np.full_like(signal, 3), 0 * signal)
    predicted = rng.normal(impact, 0.04) if with_tracks else np.nan * impact
    sensor = detector_of(PLANES, strips=256).sensor["main"]
    return fit_gains(clusters, seed, predicted, sensor, None)


def misfit(gains, **options):
    """Of the ratio of neighbours, which is what moves a hit."""
    return np.diff(np.log(gains_found(gains, **options).of(256) / gains))[5:-5].std()


def test_equal_strips_get_no_gains():
    assert gains_found(np.ones(256)) is None


def test_a_lone_strip_a_hair_under_one_pitch_from_its_track_gives_no_gain():
    signal = np.zeros((17, 1000), np.float32)
    signal[8] = np.random.default_rng(0).gumbel(120, 15, 1000)
    clusters = Clusters(np.zeros(1000), signal, np.full_like(signal, 3), 0 * signal)
    impact = np.linspace(-0.5, 0.9999995, 1000, dtype=np.float32)
    sensor = detector_of(PLANES, strips=256).sensor["main"]
    assert fit_gains(clusters, np.resize(STRIPS, 1000), impact, sensor, None) is None


def test_delta_rays_do_not_pass_for_gains():
    detector, hits, _ = simulated("floating", 5000)
    for first in range(0, 2400, 600):  # a few hits in each strip
        part = hits.take((hits.event >= first) & (hits.event < first + 600))
        sample = Sample(part, detector, np.random.default_rng(0))
        sample.find_tracks(detector)
        assert _with_gains(detector, sample) == detector


def test_a_pattern_of_gains_is_found_without_a_gain_for_each_strip():
    found = gains_found(1 + 0.04 * (STRIPS % 2 * 2 - 1))
    assert (found.odd_even, found.strips) == (pytest.approx(0.04, abs=0.002), ())
    assert misfit(np.where(STRIPS < 128, 0.9, 1.1)) < 0.005
    lone = np.where(STRIPS == 77, 1.3, 1)
    assert gains_found(lone).of(256) == pytest.approx(lone, abs=0.06)
    assert np.mean(gains_found(lone).of(256) == 1) > 0.95


def test_tracks_measure_each_strips_gain_better_than_charges_do():
    gains = np.random.default_rng(1).lognormal(0, 0.08, 256)
    assert misfit(gains) < 0.7 * misfit(gains, with_tracks=False) < 0.025


def calibrated(columns, detector, folder):
    events = write_file(folder / "events.h5", {f"hits/{k}": v for k, v in columns.items()})
    return trackfit.calibrate(events, folder / "c.toml", detector=detector)


def signals(hits):
    return {name: getattr(hits, name) for name in ("event", "plane", "seed", "signal", "noise")}


def test_a_plane_that_differs_gets_its_own_models(tmp_path):
    nominal = detector_of(PLANES, beam=BEAM, noise=4)
    usual = nominal.sensor["main"].replace(simulation={"diffusion": 0.005})
    odd = usual.replace(simulation={"diffusion": 0.02, "odd_even_gain": 0.08})
    planes = [p.replace(sensor="odd") if i == 2 else p for i, p in enumerate(nominal.plane)]
    hits = simulate_hits(nominal.replace(sensor={"main": usual, "odd": odd}, plane=planes), 1500)[0]
    found = calibrated(signals(hits), nominal, tmp_path).detector
    own, other = found.plane[2], found.plane[3]
    assert own.gains.odd_even == pytest.approx(0.08, abs=0.015)
    assert other.gains is None
    assert own.response.diffusion > 2 * (other.response or found.sensor["main"].response).diffusion
    assert own.learnt_bias


def test_three_equal_planes_stay_alike_and_keep_honest_errors(tmp_path):
    detector = detector_of(PLANES[:3])
    hits, _, truth = simulate_hits(detector, 10_000, seed=1)
    found = calibrated(signals(hits.take(hits.event < 4000)), detector, tmp_path)
    assert not found.notes
    assert not any(p.gains or p.response or p.learnt_bias for p in found.detector.plane)
    assert (
        0.64
        < coverage(*errors_of(found.detector, hits, truth, ["mean-learnt"]).popitem()[1])
        < 0.72
    )


def slopes_after_calibration(columns, detector, truth, methods, folder):
    few = {name: values[columns["event"] < 2000] for name, values in columns.items()}
    found = calibrated(few, detector, folder).detector
    return found, errors_of(found, hits_from_mapping(columns, 6), truth, methods)


def bare(detector):
    sensor = detector.sensor["main"].model_dump(include={"pitch", "strips"})
    return type(detector)(sensor={"main": sensor}, plane=detector.plane)


def test_an_uncorrected_cog_gets_its_eta_correction_and_more(tmp_path):
    detector, hits, truth = simulated("floating", 5000)
    sensor, half = detector.sensor["main"], hits.signal.shape[1] // 2
    lit = np.nan_to_num(hits.signal * (hits.signal > 3 * hits.noise))[:, half - 1 : half + 2]
    cog = hits.seed + lit @ [-1, 0, 1] / lit.sum(1)
    columns = {
        "event": hits.event,
        "plane": hits.plane,
        "position": (cog - (sensor.strips - 1) / 2) * sensor.pitch,
        "size": (lit > 0).sum(1),
        "charge": lit.sum(1),
    }
    methods = ["ls-eta", "robust", "mean"]
    _, errors = slopes_after_calibration(columns, bare(detector), truth, methods, tmp_path)
    eta, robust, mean = (width(errors[method][0]) for method in methods)
    assert mean < 0.85 * min(eta, robust)
    assert 0.63 < coverage(*errors["mean"]) < 0.74


def gaussian_positions():
    rng, tracks = np.random.default_rng(0), 2000
    truth = {"event": np.arange(tracks), "tx": rng.normal(0, 0.004, tracks)}
    event, plane = np.indices((tracks, 6)).reshape(2, -1)
    error = rng.uniform(0.002, 0.02, len(event))
    position = rng.normal(
        rng.uniform(-8, 8, tracks)[event] + truth["tx"][event] * 89 * plane, error
    )
    return {"event": event, "plane": plane}, position, error, truth


def test_errors_that_are_stated_too_small_are_put_right(tmp_path):
    columns, position, error, truth = gaussian_positions()
    columns |= {"position": position, "error": error / 2}
    methods, detector = ["mean-given", "mean"], bare(detector_of(PLANES))
    _, errors = slopes_after_calibration(columns, detector, truth, methods, tmp_path)
    assert coverage(*errors["mean-given"]) < 0.45
    assert 0.65 < coverage(*errors["mean"]) < 0.72


def test_mixtures_are_aligned_and_otherwise_left_as_given(tmp_path):
    columns, position, error, truth = gaussian_positions()
    position += 0.2 * (columns["plane"] == 2)
    columns |= {
        "weight": np.ones((len(error), 1)),
        "mean": position[:, None],
        "sigma": error[:, None],
    }
    detector = bare(detector_of(PLANES))
    found, errors = slopes_after_calibration(columns, detector, truth, ["mean"], tmp_path)
    assert found.defaults.mean == "given"
    assert np.diff([plane.offset for plane in found.plane[1:4]], 2) == pytest.approx(0.4, abs=0.002)
    miss, stated = errors["mean"]
    assert 0.65 < coverage(miss - np.median(miss), stated) < 0.72
