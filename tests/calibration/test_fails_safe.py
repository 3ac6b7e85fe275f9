"""Whatever the data, a calibration ends in a detector file or in one clear message."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from misplaced import LINE, changed, planes_at, read, read_simulated
from plain_hdf5 import write_file

import trackfit
from trackfit.detector import Geometry

BEAM = {"momentum": 5.0, "positive_fraction": 1.0, "width": 16.0, "divergence": 0.004}
SET_UPS = [
    planes_at(LINE[:3]),
    planes_at(LINE, passive=[{"z": 250, "scattering": 1e-4}]),
    planes_at(np.repeat(LINE[:4], 2), [0, 90]),
    planes_at(LINE[:5], each={"material": 0.003}, field=1.0, beam=BEAM),
    planes_at(LINE[:5] + 5000, field=2.0),
    planes_at(LINE, passive=[{"z": 250, "target": True}]),
]


def _empty_plane(position, rng):
    position[:, rng.integers(position.shape[1])] = np.nan


def _holes(position, rng):
    position[rng.random(position.shape) < 0.5] = np.nan


def _noise(position, rng):
    position[:] = rng.uniform(-50, 50, position.shape)


def _noisy_plane(position, rng):
    position[:, rng.integers(position.shape[1])] = rng.uniform(-50, 50, len(position))


def _one_track_repeated(position, rng):
    position[:] = position[0]


def _zeros(position, rng):
    position[:] = 0


def _coarse(position, rng):
    position[:] = position.round(0)


def _sharp_bends(position, rng):
    position += rng.normal(0, 2, (len(position), 1)) * np.arange(position.shape[1]) ** 2


FAULTS = [
    _empty_plane,
    _holes,
    _noise,
    _noisy_plane,
    _one_track_repeated,
    _zeros,
    _coarse,
    _sharp_bends,
]


def hits_of(position):
    event, plane = np.nonzero(np.isfinite(position))
    return {"event": event, "plane": plane, "position": position[event, plane]}


def calibrated(position, detector, folder, **options):
    columns = {f"hits/{name}": values for name, values in hits_of(position).items()}
    events = write_file(folder / "events.h5", columns)
    return trackfit.calibrate(events, folder / "c.toml", detector=detector, **options)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 10**6))
def test_no_data_end_in_a_traceback(tmp_path_factory, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("run")
    detector = SET_UPS[rng.integers(len(SET_UPS))]
    straight = changed(detector, z=Geometry(detector).z - detector.plane[0].z).replace(field=0.0)
    position = read(straight, rng.choice([1, 14, 80, 160]), rng).position
    for number in rng.choice(len(FAULTS), rng.integers(1, 3)):
        FAULTS[number](position, rng)
    momentum = 5.0 if detector.field and rng.random() < 0.5 else None
    try:
        found = calibrated(position, detector, folder, scattering=seed % 2 > 0, momentum=momentum)
    except trackfit.InputError as error:
        assert any(words in str(error) for words in ("no track", "no hits", "--momentum"))  # noqa: PT017
        assert not (folder / "c.toml").exists()
    else:
        assert "Calibrated on" in str(found)
        assert trackfit.load_detector(found.output) == found.detector
        assert np.isfinite([*found.corrections.values(), *found.correction_errors.values()]).all()


def test_a_wrong_field_is_named_and_changes_neither_planes_nor_kinks(tmp_path):
    beam, arms = BEAM | {"momentum_spread": 0.3}, [0, 100, 200, 600, 700, 800]
    true = planes_at(arms, magnet=[{"z": (300, 500), "field": (0, 1, 0)}], beam=beam)
    nominal = planes_at(arms, field=1.0)
    found = calibrated(read_simulated(true, 300).position, nominal, tmp_path, scattering=True)
    assert any("field" in note.text and note.doubts_model for note in found.detector.note)
    assert found.detector.plane == nominal.plane


def test_the_momentum_fixes_a_parabola_of_offsets(tmp_path, caplog):
    nominal = planes_at(LINE, each={"material": 0.001}, field=1.0, beam=BEAM)
    position = read_simulated(nominal, 300).position + 0.6 * (LINE / 250 - 1) ** 2
    trackfit.fit_hits(hits_of(position), nominal, "ls")
    assert caplog.text.count("--momentum") == 1

    found = calibrated(position, nominal, tmp_path, momentum=5)
    assert not any(note.doubts_model for note in found.detector.note)
    assert found.common_shifts["q_over_p"].source == "momentum"
    assert "--momentum has fixed it" in " ".join(str(found).split())
    assert f" {Geometry(found.detector).scatterers.kink[3] * 1e6:.0f} " in str(found)
    caplog.clear()
    tracks = trackfit.fit_hits(hits_of(position), found.detector)
    assert np.mean(tracks["q_over_p"]) == pytest.approx(0.2, rel=1e-3)
    assert not caplog.text


def test_fit_hits_says_if_the_planes_cannot_measure_the_field(caplog):
    nominal = planes_at(LINE, 90, field=1.0)
    trackfit.fit_hits(hits_of(read(nominal, 50, np.random.default_rng(0)).position), nominal, "ls")
    assert "cannot measure q/p" in caplog.text
