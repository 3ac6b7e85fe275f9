"""Notes on their way from an events file, through `calibrate` and `fit`, to `compare`."""

import json
import shutil
from unittest.mock import Mock

import h5py
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trackfit
from trackfit.common.notes import Note, notes_json, parse_notes
from trackfit.detector import detector_text, parse_detector
from trackfit.runner.store import Store

METHOD = {"methods": "ls-cog2"}
SLIPPED = Note("import", "plane 3 is one event ahead", (3,), doubts_model=True)
NOTES = st.builds(
    Note,
    st.sampled_from(["import", "calibrate", "fit", "compare"]),
    st.text(),
    st.lists(st.integers(0, 63), max_size=3).map(tuple),
    st.booleans(),
    st.text(),
)


def with_attribute(events, path, text):
    with h5py.File(shutil.copy(events, path), "a") as file:
        file.attrs["notes"] = text
    return path


def notes_in(tracks):
    with h5py.File(tracks) as file:
        return parse_notes(file.attrs["notes"])


@given(st.lists(NOTES, max_size=3))
def test_any_note_survives_both_kinds_of_file(notes):
    assert parse_notes(notes_json(notes)) == notes
    text = detector_text(trackfit.load_detector("plain").with_notes(notes))
    assert [stored.as_note() for stored in parse_detector(text, "text").note] == notes
    assert ("note" in text) == bool(notes)


def test_a_note_reaches_compare_once_and_a_recalibration_drops_it(events, tmp_path, output):
    slipped = with_attribute(events, tmp_path / "slipped.h5", notes_json([SLIPPED]))
    first = trackfit.calibrate(slipped, tmp_path / "first.toml", event_range=":100")
    own = [Note("calibrate", text) for text in first.notes]
    assert own  # 100 tracks are too few to learn from

    trackfit.fit(slipped, output, detector=first.output, **METHOD)
    assert notes_in(output) == [SLIPPED, *own]
    shown = trackfit.compare(output).summary["notes"][0]
    assert (shown["stage"], shown["text"], shown["planes"]) == ("import", SLIPPED.text, [3])

    trackfit.fit(events, output, detector=first.output, **METHOD)
    assert (notes_in(output)[0].text, notes_in(output)[0].source) == (SLIPPED.text, "slipped.h5")

    stale = first.detector.with_notes([SLIPPED, Note("calibrate", "an old warning")])
    second = trackfit.calibrate(
        events, tmp_path / "second.toml", detector=stale, event_range=":100"
    )
    assert [stored.as_note() for stored in trackfit.load_detector(second.output).note] == own


def test_simulated_events_do_not_inherit_the_notes_of_a_detector(events, tmp_path):
    detector = trackfit.load_detector("plain").with_notes([SLIPPED])
    with h5py.File(trackfit.simulate(detector, 5, tmp_path / "simulated.h5")) as file:
        assert not parse_detector(file.attrs["detector"], "text").note


def test_a_resumed_run_keeps_the_notes_of_its_start(
    events, datasets, write_events, tmp_path, output, undisturbed, monkeypatch
):
    datasets["hits/seed"][::3] += 100_000
    inputs = [
        write_events("outside.h5", datasets),
        tmp_path / "missing.h5",
        with_attribute(events, tmp_path / "slipped.h5", notes_json([SLIPPED])),
    ]
    with monkeypatch.context() as patch:
        patch.setattr(Store, "finish", Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            trackfit.fit(inputs, output, **METHOD)
    trackfit.fit(inputs, output, resume=True, jobs=2, **METHOD)
    assert output.read_bytes() == undisturbed(inputs, **METHOD)
    inherited, skipped, outside = notes_in(output)
    assert (inherited.text, inherited.source) == (SLIPPED.text, "slipped.h5")
    assert "missing.h5: no such file" in skipped.text
    assert "outside its strips" in outside.text
    assert (outside.stage, outside.planes, outside.doubts_model) == ("fit", (*range(6),), True)


@pytest.mark.parametrize("text", ["", "[]", "beam off at 3 am", "[shift B] beam off", 7])
def test_the_free_text_of_another_program_is_no_note(events, tmp_path, output, text):
    trackfit.fit(with_attribute(events, tmp_path / "other.h5", text), output, **METHOD)
    assert notes_in(output) == []


@pytest.mark.parametrize(
    "text",
    [
        notes_json([SLIPPED])[:-9],
        json.dumps([{"stage": "import"}]),
        json.dumps([{"stage": ["import"], "text": "a"}]),
        json.dumps([{"stage": "import", "text": "a", "planes": [1.5]}]),
        '[{"a":' * 50_000,
    ],
    ids=["cut", "no text", "no stage", "half a plane", "deep"],
)
def test_damaged_notes_are_reported_and_stop_nothing(events, tmp_path, output, text):
    trackfit.fit(with_attribute(events, tmp_path / "damaged.h5", text), output, **METHOD)
    (note,) = notes_in(output)
    assert "damaged.h5: the attribute 'notes' cannot be read" in note.text
