"""Whole fits of simulated tracks in fields, at steep angles and through a target."""

import h5py
import numpy as np
import pytest
from trackers import detector_of, simulated

import trackfit
from trackfit import InputError, Status
from trackfit.calibration.completion import complete_detector
from trackfit.common.statistics import coverage, rms, width
from trackfit.detector import Geometry
from trackfit.reconstruction.fitter import Fitter
from trackfit.simulation.beam import Source
from trackfit.simulation.events import simulate_hits

PLANES = [{"z": 80.0 * (n // 2), "angle": 90.0 * (n % 2), "material": 0.003} for n in range(12)]
SIGMA = 0.008


def detector_with(beam, **tables):
    return detector_of(PLANES, beam=beam, strips=100_000).replace(**tables)


def fitted(true, stated=None, count=6000, method="mean"):
    """The fit of Gaussian hits, and the truth."""
    rng = np.random.default_rng(0)
    particles = Source(Geometry(true)).draw(rng, count)
    u = particles.position.T
    event, plane = np.nonzero(abs(u) < 3000)
    position = u[event, plane] + rng.normal(0, SIGMA, len(event))
    hits = {"event": event, "plane": plane, "position": position, "error": 0 * position + SIGMA}
    return trackfit.fit_hits(hits, stated or true, method), particles.truth


def coverages(found, truth, name, key):
    """In each third of the tracks by `key`."""
    errors, stated = found[name] - truth[name], found[f"{name}_error"]
    return np.array([coverage(errors[k], stated[k]) for k in np.array_split(np.argsort(key), 3)])


SET_UPS = {
    "steep": detector_with({"momentum": 1.0, "divergence": 0.6}),
    "wide spectrum": detector_with(
        {"momentum": 10.0, "momentum_spread": 1.0, "divergence": 0.1}, field=0.5
    ),
    "solenoid": detector_with(
        {"momentum": 2.0, "momentum_spread": 0.3, "tx": 0.3, "divergence": 0.08},
        magnet=[{"z": [-100, 500], "field": [0, 0, 2]}],
    ),
    "slow protons": detector_with(
        {"momentum": 0.8, "momentum_spread": 0.2, "mass": 0.938, "divergence": 0.1},
        field=1.0,
        passive=[{"z": 200.0, "energy_loss": 10.0, "material": 0.02}],
    ),
    "target in a field": detector_with(
        {"momentum": 5.0, "momentum_spread": 0.3, "divergence": 0.05},
        magnet=[{"z": [-100, 500], "field": [1, 0, 0]}],
        passive=[{"z": 200.0, "target": True, "material": 3.0}],
    ),
}


@pytest.mark.parametrize("name", SET_UPS)
def test_errors_are_honest_at_every_angle_and_momentum(name):
    found, truth = fitted(SET_UPS[name])
    assert np.mean(found["status"] == 0) > 0.995
    keys = [np.hypot(truth["tx"], truth["ty"]), truth.get("momentum", truth["x0"])]
    for parameter in {"x0", "tx", "ty", "q_over_p", "kink_x", "kink_y"} & truth.keys():
        for key in keys:
            np.testing.assert_allclose(coverages(found, truth, parameter, key), 0.68, atol=0.055)
    if "q_over_p" in truth:
        ratio = found["q_over_p"] / truth["q_over_p"]
        assert np.nanmedian(ratio) == pytest.approx(1, abs=4 * width(ratio) / np.sqrt(len(ratio)))


def test_the_errors_of_steep_tracks_are_correlated_as_stated():
    found, truth = fitted(detector_with({"momentum": 1.0, "tx": 1.0, "ty": 1.0}))
    errors = [found[name] - truth[name] for name in ("tx", "ty")]
    stated = np.median(found["cov_tx_ty"] / found["tx_error"] / found["ty_error"])
    assert stated == pytest.approx(0.5, abs=0.02)
    assert np.corrcoef(errors)[0, 1] == pytest.approx(stated, abs=0.05)


def test_straight_tracks_in_a_stated_field_scatter_as_the_beam_does():
    true = detector_with({"momentum": 2.0})
    found, truth = fitted(true, true.replace(field=0.5))
    np.testing.assert_allclose(coverages(found, truth, "ty", truth["x0"]), 0.68, atol=0.055)


@pytest.mark.parametrize("method", ["ls", "ml", "mean"])
def test_the_place_at_the_target_follows_the_kinks_before_it(method):
    detector = detector_with({"momentum": 1.0}, passive=[{"z": 170.0, "target": True}])
    found, truth = fitted(detector, count=500, method=method)
    for axis in "xy":
        assert rms(found[f"target_{axis}"] - truth[f"target_{axis}"]) < 0.017
        incoming = found[f"{axis}0"] + 170 * found[f"t{axis}"]
        assert rms(incoming - truth[f"target_{axis}"]) > 0.05


def test_a_target_that_the_planes_cannot_measure_is_refused():
    detector = detector_with({"momentum": 1.0}, passive=[{"z": -40.0, "target": True}])
    with pytest.raises(InputError, match="cannot measure kink_x at the target at z = -40"):
        fitted(detector, count=5)


def test_a_track_that_curls_up_gets_a_status_and_spares_the_rest():
    beam = {"momentum": 0.2, "momentum_spread": 0.5}
    found, truth = fitted(detector_with(beam, field=1.0), count=600)
    radius = truth["momentum"] / 0.2998e-3
    assert np.all(found["status"][radius > 460] == Status.GOOD)
    curled = found["status"][(radius > 170) & (radius < 360)]
    assert len(curled) > 30
    assert np.all(curled == Status.CURLS_UP)
    good = found["status"] == Status.GOOD
    assert np.isnan(found["momentum"][~good]).all()
    assert np.all(abs(found["momentum"] / truth["momentum"] - 1)[good] < 0.1)


def test_a_track_that_stops_gets_a_status():
    beam = {"momentum": 0.5, "momentum_spread": 0.3, "mass": 0.938}
    detector = detector_with(beam, field=1.0, passive=[{"z": 300.0, "energy_loss": 16.1}])
    found, truth = fitted(
        detector, count=600
    )  # it stops protons below 0.445 GeV/c; p is known to 7%
    assert np.all(found["status"][truth["momentum"] < 0.35] == Status.STOPS)
    assert np.all(found["status"][truth["momentum"] > 0.52] == Status.GOOD)


@pytest.mark.parametrize(
    ("beam", "tables"),
    [
        ({}, {}),
        ({"momentum": 10.0, "momentum_spread": 0.5}, {}),
        (
            {"momentum": 3.0, "divergence": 0.02},
            {"magnet": [{"z": [-9, 1800], "field": [0, 0, 1]}]},
        ),
        ({}, {"magnet": [], "passive": [{"z": 800, "target": True, "material": 1}]}),
    ],
)
def test_three_particles_an_event_are_told_apart(beam, tables):
    detector = trackfit.load_detector("spectrometer")
    detector = detector.replace(beam=detector.beam.replace(particles=3, **beam), **tables)
    hits, particle, _ = simulate_hits(detector, 1500, seed=2)
    tracks = Fitter(complete_detector(detector, hits), ["ls"]).fit(hits)
    matches = []
    for rows in tracks.hits[tracks.fits["ls"].status == 0]:
        who, count = np.unique(particle[rows[rows >= 0]], return_counts=True)
        matches.append(who[count.argmax()] if 2 * count.max() > count.sum() else -1)
    assert len(set(matches) - {-1}) > 0.99 * 1500
    assert matches.count(-1) < 0.01 * len(matches)


@pytest.mark.parametrize(("preset", "name"), [("spectrometer", "q_over_p"), ("target", "kink_x")])
def test_effective_hits_and_minuit_find_the_same_track(preset, name, tmp_path):
    detector, hits, _ = simulated(preset, 5000)
    hits = hits.take(hits.event < 40)
    columns = {key: getattr(hits, key) for key in ("event", "plane", "seed", "signal", "noise")}
    mean, best = (trackfit.fit_hits(columns, detector, method) for method in ("mean", "ml"))
    position, error = (
        np.array([mean[f"effective_{kind}_{plane}"] for plane in range(16)]).T
        for kind in ("position", "error")
    )
    event, plane = np.nonzero(np.isfinite(position))
    effective = {"event": event, "plane": plane, "position": position[event, plane]}
    again = trackfit.fit_hits(effective | {"error": error[event, plane]}, detector, "wls")
    # In a field the two fits size the kinks by slightly different rough momenta.
    tolerance = 0.15 if detector.magnets else 0.01
    assert np.all(abs(again[name] - mean[name]) < tolerance * mean[f"{name}_error"])

    with h5py.File(tmp_path / "events.h5", "w") as file:
        file.update({f"hits/{key}": values for key, values in columns.items()})
    minuit = trackfit.load_track(tmp_path / "events.h5", 3, detector=detector).minuit()
    assert minuit.values[name] == pytest.approx(best[name][3], abs=0.05 * mean[f"{name}_error"][3])


def test_steep_cosmic_rays_of_an_independent_simulation(outside_data, tmp_path):
    folder = outside_data("cases/reports/steep-cosmics")
    trackfit.import_raw(folder / "run.csv.gz", tmp_path / "e.h5", detector=folder / "nominal.toml")
    trackfit.fit(tmp_path / "e.h5", tmp_path / "t.h5", methods="mean", jobs=1)
    found = trackfit.load_tracks(tmp_path / "t.h5", method="mean")
    truth = np.genfromtxt(folder / "truth.csv.gz", delimiter=",", names=True)[found["event"]]
    band = np.digitize(truth["zenith"], [15, 30, 40])
    errors = found["tx"] - truth["tx"]
    shares = [coverage(errors[band == k], found["tx_error"][band == k]) for k in range(4)]
    assert 0.62 < min(shares) <= max(shares) < min(0.76, min(shares) + 0.07)
