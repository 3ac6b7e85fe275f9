import numpy as np
import pytest
from misplaced import LINE, XY, X, changed, chi2, planes_at, read, spoiled

from trackfit.calibration.geometry import notes
from trackfit.calibration.geometry.hidden_rotations import (
    find_hidden_rotations,
    with_hidden_rotations,
)
from trackfit.calibration.geometry.precise import align
from trackfit.detector import Geometry

ROTATIONS = np.degrees([1, -2.5, 2, -1.5, 0.2, 0.8]) * 1e-3
ALL = np.ones(6, bool)


def texts(found):
    return [note.text for note in found]


def trend_notes(nominal, tracks):
    trends = notes.residual_trends(Geometry(align(nominal, tracks, nominal)), tracks)
    return texts(notes.of_trend(trend, nominal) for trend in trends)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("offset", 0.01, "not centred"),
        ("z_shift", 2, "the slope across the strips"),
        ("scale", 1.002, "the position across the strips"),
        ("rotation", 0.1, "the position along the strips"),
        ("tilt", 20, "position × slope"),
        ("slant", 20, "× the slope across"),
    ],
)
def test_a_fault_in_a_fixed_key_is_named_with_its_plane(key, value, words):
    rng = np.random.default_rng(1)
    true = changed(XY, **{key: np.where(np.arange(10) == 4, value, key == "scale")})
    nominal = XY.replace(survey={key.removesuffix("_shift"): 0})
    tracks = spoiled(read(true, 2000, rng), rng)
    found = trend_notes(nominal, tracks)
    note = next(note for note in found if words in note)
    assert note.startswith("plane 4:")
    assert "held by [survey]" in note


@pytest.mark.parametrize("words", ["event number", "curve with the position"])
def test_what_no_key_describes_is_named(words):
    tracks = read(X, 2000, np.random.default_rng(2))
    hits = tracks.position[:, 3]
    hits += 0.015 * (np.arange(2000) > 1500) if "event" in words else 2e-4 * hits**2
    (note,) = trend_notes(X, tracks)
    assert note.startswith("plane 3:")
    assert words in note


def test_a_correction_far_outside_the_survey_is_named():
    nominal = X.replace(survey={"z": 0.1, "scale": 0})
    tracks = read(changed(X, z_shift=[0, 0, 3, 0, 0, 0]), 2000, np.random.default_rng(3))
    (note,) = texts(notes.surprising_corrections(align(nominal, tracks, nominal), nominal))
    assert note.startswith("plane 2: 'z_shift'")


def test_a_pitch_that_no_sensor_has_is_named_with_the_tilt_that_would_explain_it():
    (note,) = texts(
        notes.surprising_corrections(changed(X, scale=[1, 1, np.cos(np.radians(20)), 1, 1, 1]), X)
    )
    assert note.startswith("plane 2:")
    assert "20°" in note


def lost_notes(nominal, tracks):
    event, plane = np.nonzero(tracks.present)
    u = tracks.u(Geometry(nominal))[tracks.present]
    lost = notes.lost_planes(Geometry(nominal), tracks)
    return texts(notes.disagreeing_planes(nominal, lost, event, plane, u))


def test_a_plane_with_no_hits_on_the_tracks_is_named_unless_they_pass_it_by():
    tracks = read(X, 300, np.random.default_rng(7))
    tracks.position[:, 3] = np.nan
    (note,) = lost_notes(X, tracks)
    assert note.startswith("plane 3 does not agree with the others")
    assert not notes.hits_miss_their_tracks(Geometry(X), tracks)
    assert not lost_notes(changed(X, offset=[0, 0, 0, 80, 0, 0]), tracks)


def test_errors_far_wider_than_in_like_planes_are_named():
    tracks = read(X, 100, np.random.default_rng(8))
    tracks.variance[:, 4] *= 9
    (note,) = texts(notes.wide_planes(X, tracks))
    assert note.startswith("plane 4: its hit errors come out 3.0 times")
    assert not list(notes.wide_planes(changed(X, tilt=[0, 0, 0, 0, 30, 0]), tracks))


def test_tracks_bent_by_a_field_that_is_not_stated_are_named():
    tracks = read(X.replace(field=0.5), 2000, np.random.default_rng(9))
    assert "state 'field'" in next(notes.rotated_planes(X, X, tracks)).text


@pytest.mark.parametrize("seed", range(20))
def test_a_true_geometry_raises_no_note_even_with_wrong_weights(seed):
    rng, model = np.random.default_rng(seed), [X, XY][seed % 2]
    planes = len(model.plane)
    true = changed(model, scattering=rng.uniform(0, 2e-4, planes) * (seed % 3 == 0))
    tracks = spoiled(read(true, 1500, rng, divergence=[0, 5e-5, 1e-3, 4e-3, 0.05][seed % 5]), rng)
    tracks.position[:] += rng.normal(0, rng.uniform(0, 0.02, planes), (1500, planes))
    assert not lost_notes(model, tracks)
    assert not list(notes.bent_tracks(model, tracks))
    assert not [
        *notes.residual_trends(Geometry(model), tracks),
        *notes.rotated_planes(model, model, tracks),
    ]


@pytest.mark.parametrize("angles", [0, [90, 270]])
def test_rotated_planes_are_found_and_allowed_for(angles):
    rng, nominal = np.random.default_rng(4), planes_at(LINE, angles)
    true = changed(nominal, rotation=3 * ROTATIONS)
    tracks = spoiled(read(true, 4000, rng), rng)
    found = with_hidden_rotations(nominal, find_hidden_rotations(Geometry(nominal), tracks), ALL)
    fresh = read(true, 2000, rng)
    assert chi2(nominal, fresh) > 5
    assert chi2(found, fresh) == pytest.approx(1, abs=0.06)
    rotations = np.array([plane.rotation for plane in found.plane])
    assert abs(np.corrcoef(rotations, ROTATIONS)[0, 1]) > 0.99
    assert "Add a plane" in next(notes.rotated_planes(found, nominal, tracks)).text
    assert not list(notes.rotated_planes(found, found, tracks))


def test_stated_rotations_are_kept_and_give_the_height():
    true = changed(X, rotation=ROTATIONS + 0.05)
    tracks = read(true, 4000, np.random.default_rng(5), width=40)
    found = with_hidden_rotations(true, find_hidden_rotations(Geometry(true), tracks), ALL)
    assert found.plane == true.plane
    assert found.beam.height == pytest.approx(40 / np.sqrt(12), rel=0.1)
