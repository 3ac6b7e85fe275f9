"""Spectrometers and targets, on the simulator's tracks, which have a stepper of their own."""

import numpy as np
import pytest
from misplaced import LINE, XY, X, changed, planes_at, read, read_simulated

import trackfit
from trackfit.calibration.geometry import notes
from trackfit.calibration.geometry.common_shifts import (
    check_momentum,
    common_shifts,
    mean_q_over_p,
    offsets_for_momentum,
    with_offsets_added,
)
from trackfit.calibration.geometry.placement import Z_SHIFT, placement
from trackfit.calibration.geometry.precise import align
from trackfit.calibration.geometry.scattering import estimate_scattering
from trackfit.calibration.geometry.tails import estimate_tails
from trackfit.detector import Geometry
from trackfit.finding.set_up import field_notes

BEAM = {"momentum": 10.0, "positive_fraction": 1.0, "width": 16.0, "divergence": 0.004}
ARMS = np.array([0, 100, 200, 600, 700, 800])
DIPOLE = {"z": (300.0, 500.0), "field": (0.0, 1.0, 0.0)}
SET_UPS = {
    "uniform": planes_at(LINE, field=1.0, beam=BEAM),
    "dipole": planes_at(ARMS, magnet=[DIPOLE], beam=BEAM),
    "target": planes_at(ARMS, passive=[{"z": 400, "target": True, "material": 1.0}], beam=BEAM),
}
SOLENOID = planes_at(np.repeat(LINE, 2), [0, 90], magnet=[{"z": (0, 500), "field": (0, 0, 2)}])


def kinks_of(detector):
    return Geometry(detector).scatterers.kink


def scattered(nominal, tracks):
    return estimate_tails(estimate_scattering(nominal, tracks, nominal), tracks, nominal)


def test_in_a_wide_spectrum_the_extra_scattering_is_material():
    beam = BEAM | {"momentum": 2.0, "momentum_spread": 0.8}
    true = planes_at(LINE, each={"material": 0.01}, field=1.0, beam=beam)
    tracks = read_simulated(true, 2500)
    found = scattered(changed(true, material=0.002), tracks)
    assert not any(plane.scattering for plane in found.plane)
    assert kinks_of(found).mean() == pytest.approx(kinks_of(true).mean(), rel=0.05)
    assert found.kinks == true.kinks  # the spectrum does not pass for a spread of the kinks

    unknown = changed(true, material=0.0).replace(beam={})
    (note,) = notes.fitted_scattering(estimate_scattering(unknown, tracks, unknown), tracks)
    assert "State a typical 'momentum'" in note.text


def test_the_kinks_of_steep_tracks_are_given_for_normal_incidence():
    true = planes_at(LINE / 10, each={"scattering": 3e-3}, beam={"width": 8, "divergence": 0.45})
    found = scattered(changed(true, scattering=0.0), read_simulated(true, 2500))
    assert kinks_of(found).mean() == pytest.approx(3e-3, rel=0.05)
    assert found.kinks == true.kinks


@pytest.mark.parametrize("stated", [[2e-4], [2e-3], [0.0], [3e-4, 4e-4]])
def test_a_passive_layer_gets_its_own_kink(stated):
    true = changed(X, scattering=1e-4).replace(passive=[{"z": 250, "scattering": 1e-3}])
    layers = [{"z": 250 + k, "scattering": kink} for k, kink in enumerate(stated)]
    tracks = read(true, 5000, np.random.default_rng(1))
    kinks = kinks_of(scattered(X.replace(passive=layers), tracks))
    assert np.linalg.norm(kinks[6:]) == pytest.approx(1e-3, rel=0.05)
    assert kinks[:6].max() < 2.5e-4
    if len(stated) == 2:
        assert kinks[6] / kinks[7] == pytest.approx(0.75)


def test_a_thick_plane_is_not_mistaken_for_the_passive_layer_beside_it():
    nominal = X.replace(passive=[{"z": 250, "scattering": 1e-4}, {"z": -50, "scattering": 1e-3}])
    true = changed(nominal, scattering=[0, 0, 1e-3, 0, 0, 0])
    kinks = kinks_of(scattered(nominal, read(true, 5000, np.random.default_rng(2))))
    assert kinks[2] == pytest.approx(1e-3, rel=0.06)
    assert kinks[6] < 3e-4
    assert kinks[7] == 1e-3  # ahead of all planes, it cannot be measured


def test_the_kink_at_a_target_is_no_scattering_of_the_planes():
    true = changed(SET_UPS["target"], scattering=2e-4)
    found = scattered(SET_UPS["target"], read_simulated(true, 4000))
    assert kinks_of(found)[:6].mean() == pytest.approx(2e-4, rel=0.1)
    assert found.passive == true.passive


@pytest.mark.parametrize("name", SET_UPS)
def test_the_open_shift_is_what_random_offsets_do_to_all_tracks(name):
    rng, surveyed = np.random.default_rng(3), SET_UPS[name].replace(survey={"offset": 0.02})
    tracks = read_simulated(surveyed, 30)
    ((key, shift),) = common_shifts(surveyed, tracks, surveyed).items()
    assert (key, shift.source) == ("kink_x" if name == "target" else "q_over_p", "survey")

    geometry = Geometry(surveyed)
    errors = rng.normal(0, 0.02, (3000, 6))
    one_track = tracks.take(np.zeros(len(errors), int))
    values = one_track._replace(position=one_track.position + errors).fit(geometry).parameters[:, 2]
    if name == "uniform":
        values /= 0.299792458e-3
    assert shift.error == pytest.approx(values.std(), rel=0.05)
    assert shift.per_mm == pytest.approx(shift.error / 0.02)
    (note,) = notes.open_shifts({key: shift})
    assert not note.doubts_model


def test_without_a_survey_the_corrections_tell_how_open_the_shift_is():
    nominal = SET_UPS["uniform"]
    tracks = read_simulated(nominal, 300)
    shifts = common_shifts(align(nominal, tracks, nominal), tracks, nominal)
    assert (shifts["q_over_p"].error, shifts["q_over_p"].source) == (None, "nothing")
    assert not list(notes.open_shifts(shifts))

    tracks.position[:] += [0.1, -0.1, 0.1, -0.1, 0.1, -0.1]
    shifts = common_shifts(align(nominal, tracks, nominal), tracks, nominal)
    assert shifts["q_over_p"].error == pytest.approx(0.13 * shifts["q_over_p"].per_mm, rel=0.1)
    assert "--momentum" in next(notes.open_shifts(shifts)).text


@pytest.mark.parametrize("name", ["uniform", "dipole"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_known_momentum_restores_q_over_p_and_keeps_the_fixed_planes(name, sign):
    true = SET_UPS[name].replace(beam=BEAM | {"positive_fraction": float(sign > 0)})
    held = [p.replace(survey={"offset": 0}) if k in (0, 5) else p for k, p in enumerate(true.plane)]
    nominal, tracks = true.replace(plane=held), read_simulated(true, 300)
    z, deflection = Geometry(true).z, Geometry(true).design[:, 2]
    fault = deflection - z * deflection[-1] / z[-1]
    fault *= 0.3 / abs(fault).max()
    tracks.position[:] -= fault
    assert abs(mean_q_over_p(Geometry(nominal), tracks) * sign * 10 - 1) > 0.2
    offsets = offsets_for_momentum(nominal, tracks, nominal, sign * 10)
    assert offsets == pytest.approx(fault, abs=0.003)
    assert offsets[0] == offsets[5] == 0
    fixed = Geometry(with_offsets_added(nominal, offsets))
    assert mean_q_over_p(fixed, tracks) == pytest.approx(sign / 10, rel=1e-4)
    with pytest.raises(trackfit.InputError, match="no offsets under"):
        offsets_for_momentum(nominal, tracks, nominal, 0.001)


@pytest.mark.parametrize(
    ("mean", "words"), [(-0.1, "--momentum=-10"), (0.001, "field was on"), (0.15, None)]
)
def test_a_momentum_that_looks_like_a_mistake_is_questioned(mean, words):
    nominal = SET_UPS["uniform"]
    shift = common_shifts(nominal, read_simulated(nominal, 30), nominal)["q_over_p"]
    found = [note.text for note in notes.doubtful_momentum(10, mean, shift)]
    assert words in found[0] if words else not found


@pytest.mark.parametrize(
    ("detector", "momentum", "words"),
    [
        *((SET_UPS["uniform"], bad, "a number") for bad in (0, np.nan, np.inf, "50", True)),
        (X, 50, "has no field"),
        (planes_at(LINE, 90, field=1.0), 50, "cannot measure q/p"),
        (SOLENOID, 50, "nothing to fix"),
        (SET_UPS["dipole"].replace(survey={"offset": 0}), 50, "fixes too many"),
    ],
)
def test_a_momentum_that_cannot_be_used_is_refused(detector, momentum, words):
    with pytest.raises(trackfit.InputError, match=words):
        check_momentum(detector, momentum)


@pytest.mark.parametrize("name", ["dipole", "target"])
def test_a_magnet_or_target_at_the_wrong_z_is_named_and_stretches_no_arm(name):
    true = SET_UPS[name].replace(beam=BEAM | {"momentum_spread": 0.3, "divergence": 0.001})
    nominal = true.replace(magnet=[DIPOLE | {"z": (330.0, 530.0)}])
    if name == "target":
        nominal = true.replace(passive=[true.passive[0].replace(z=430)])
    aligned = align(nominal, read_simulated(true, 1000), nominal)
    assert placement(aligned)[:, Z_SHIFT] == pytest.approx(30, abs=1.5)
    (note,) = notes.misplaced_magnet_or_target(aligned, nominal)
    assert "before its stated z" in note.text


def notes_on_field(true, nominal):
    return list(field_notes(read_simulated(true, 300).fit(Geometry(nominal)), "fit"))


@pytest.mark.parametrize("name", ["uniform", "dipole"])
def test_tracks_that_contradict_the_field_or_the_momentum_are_named(name):
    nominal = SET_UPS[name]
    switched_off = nominal.replace(field=0.0, magnet=[])
    (note,) = notes_on_field(switched_off, nominal)
    assert "straight" in note.text
    assert note.doubts_model
    (note,) = notes_on_field(switched_off, nominal.replace(beam={}))
    assert "straight" in note.text
    (note,) = notes_on_field(nominal.replace(beam=BEAM | {"momentum": 7.0}), nominal)
    assert "median momentum is 7 GeV/c" in note.text


@pytest.mark.parametrize("momentum", [3.0, 100.0, 500.0, 1e5])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_true_field_gets_no_note_however_little_it_bends(momentum, spread):
    true = SET_UPS["uniform"].replace(beam={"momentum": momentum, "momentum_spread": spread})
    assert not notes_on_field(true, true)


def test_tracks_that_curl_up_on_the_way_from_a_distant_origin_are_named():
    true = SET_UPS["uniform"].replace(beam=BEAM | {"momentum": 2.0})
    (note,) = notes_on_field(true, changed(true, z=LINE + 20_000))
    assert "z = 0, which is 20000 mm" in note.text


def test_a_field_that_is_not_stated_is_told_from_scattering():
    rng = np.random.default_rng(4)
    (note,) = notes.bent_tracks(XY, read(XY.replace(field=0.5), 600, rng))
    assert "bend in x" in note.text
    tracks = read(changed(XY, scattering=3e-4), 600, rng)
    tracks.position[:, 1::2] += rng.normal(0, 0.1, (600, 5))  # so it shows only in x
    tracks.variance[:, 1::2] += 0.1**2
    assert not list(notes.bent_tracks(XY, tracks))

    errors = np.full(6, 1e-3)
    tracks = read_simulated(SET_UPS["uniform"], 100)
    (note,) = notes.parabola_of_offsets(align(X, tracks, X), X, tracks, errors)
    assert "'field'" in note.text
    random_offsets = changed(X, offset=rng.normal(0, 0.3, 6))
    assert not list(notes.parabola_of_offsets(random_offsets, X, tracks, errors))
