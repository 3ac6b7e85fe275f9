"""Counters that wrap, are short or carry a flag, and time stamps, against the true events."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from raw_files import assert_same_hits, beam, imported, make_run, rows_of, save, write_columns

from trackfit import InputError
from trackfit.importing import readings

BEAM = beam(400)
EVENT, PLANE = BEAM["event"], BEAM["plane"]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("clean"), BEAM)[1]


def assert_same_events(hits, clean):
    """The same hits in the same company and order, whatever the events' numbers."""
    assert_same_hits(hits | {"event": np.unique(hits["event"], return_inverse=True)[1]}, clean)


def by_plane(folder, columns):
    rest = {name: column for name, column in columns.items() if name != "plane"}
    return [save(folder / f"{k}.h5", **rows_of(rest, columns["plane"] == k)) for k in range(3)]


LAYOUTS = {
    "in time": lambda _, columns: columns,
    "plane by plane": lambda _, columns: rows_of(columns, np.argsort(PLANE, kind="stable")),
    "one file a plane": by_plane,
}


@given(st.integers(6, 40), st.integers(0, 399), st.integers(1, 3), st.sampled_from(list(LAYOUTS)))
def test_a_counter_that_wraps(tmp_path_factory, clean, bits, wrap, most_step, layout):
    folder, rng = tmp_path_factory.mktemp("wraps"), np.random.default_rng(bits)
    trigger = np.cumsum(rng.integers(1, most_step + 1, 400))
    raw = LAYOUTS[layout](folder, BEAM | {"event": (trigger - trigger[wrap])[EVENT] % 2**bits})
    hits = imported(folder, raw)[1]
    assert_same_events(hits, clean)
    assert list(np.diff(np.unique(hits["event"]))) == list(np.diff(trigger))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("odd", [0, 2])
@pytest.mark.parametrize(
    ("first", "fault"),
    [
        (70_000, lambda event: event % 2**15),
        (2**16 - 100, lambda event: event % 2**15),
        (70_000, lambda event: event % 2**7),
        (5, lambda event: event | 2**15),
        (70_000, lambda event: event - 2**31),  # the flag is an int32's sign
        (70_000, lambda event: event % 2**15 | 2**15),
    ],
)
def test_a_plane_with_fewer_bits_or_a_flag(tmp_path, clean, layout, odd, first, fault):
    event = np.where(odd == PLANE, fault(first + EVENT), first + EVENT)
    summary, hits = imported(tmp_path, LAYOUTS[layout](tmp_path, BEAM | {"event": event}))
    assert_same_hits(hits, clean | {"event": clean["event"] + first})
    assert "--counter-bits" in summary.warnings[0]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_flag_on_some_events_is_named_and_a_flag_removes_it(tmp_path, clean, layout):
    flagged = (PLANE == 1) & (EVENT % 7 == 3)
    raw = LAYOUTS[layout](tmp_path, BEAM | {"event": EVENT + 2**15 * flagged})
    assert "--counter-bits" in imported(tmp_path, raw)[0].warnings[0]
    summary, hits = imported(tmp_path, raw, counter_bits=15)
    assert_same_hits(hits, clean)
    assert summary.warnings == ()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("first", "flagged"),
    [(0, EVENT > 300), (70_000, EVENT % 7 == 3), (2**15 - 200, EVENT % 2 == 1)],
    ids=["from some event on", "on a short counter", "where the others carry"],
)
def test_a_flag_that_looks_like_a_gap(tmp_path, clean, layout, first, flagged):
    event = np.where((PLANE == 1) & flagged, (first + EVENT) % 2**15 + 2**15, first + EVENT)
    event = np.where(PLANE == 1, event % 2**16, event)
    hits = imported(tmp_path, LAYOUTS[layout](tmp_path, BEAM | {"event": event}))[1]
    assert_same_hits(hits, clean | {"event": clean["event"] + first})


@pytest.mark.parametrize(("live", "how"), [(EVENT > 150, "start late"), (EVENT < 230, "end early")])
def test_a_short_counter_that_misses_whole_turns(tmp_path, live, how):
    columns = rows_of(BEAM | {"event": 70_000 + EVENT}, live | (PLANE != 1))
    expected = imported(tmp_path, columns)[1]
    columns["event"][columns["plane"] == 1] %= 64
    summary, hits = imported(tmp_path, by_plane(tmp_path, columns))
    assert_same_hits(hits, expected)
    assert how in summary.warnings[1]


def test_a_gap_that_all_planes_share_is_no_flag(tmp_path):
    event = EVENT + 2**15 * (EVENT > 300)
    summary, hits = imported(tmp_path, BEAM | {"event": event})
    assert (set(hits["event"]), summary.warnings) == (set(event), ())


@pytest.mark.parametrize("kind", [np.int8, np.int16, np.int32])
def test_a_counter_that_was_stored_with_a_sign(tmp_path, clean, kind):
    first = np.iinfo(kind).max - 100
    hits = imported(tmp_path, BEAM | {"event": (first + EVENT).astype(kind)})[1]
    assert_same_hits(hits, clean | {"event": clean["event"] + first})


def test_numbers_can_be_taken_as_they_are(tmp_path):
    assert imported(tmp_path, BEAM | {"event": EVENT % 128}, counter_bits=0)[0].events == 128


def test_a_restart_that_is_no_wrap_is_named(tmp_path):
    [warning, *_] = imported(tmp_path, BEAM | {"event": EVENT % 150})[0].warnings
    assert "from 149 to 0" in warning
    assert "equal numbers make one event" in warning


def test_frames_beside_a_counter_that_wraps(tmp_path):
    path = save(tmp_path / "raw.h5", adc=make_run(200).raw, trigger=(np.arange(200) + 30) % 64)
    assert list(imported(tmp_path, path)[1]["event"]) == list(range(30, 230))


def stamps():
    """In ns. The events lie at least 1,000 apart, and their readings within 150."""
    rng = np.random.default_rng(0)
    return np.cumsum(rng.integers(1000, 9000, 400))[EVENT] + rng.integers(0, 150, len(EVENT))


def timed(time):
    return {"time": time} | {name: BEAM[name] for name in ("plane", "strip", "adc")}


@pytest.mark.parametrize(("start", "unit"), [(0, 1), (17 * 10**17, 1), (-(10**6), 1), (1e9, 1e-9)])
def test_time_stamps_in_any_order_and_unit(tmp_path, clean, monkeypatch, start, unit):
    monkeypatch.setattr(readings, "BATCH_ROWS", 512)
    monkeypatch.setattr(readings, "_PAGE", 16)
    order = np.random.default_rng(0).permutation(len(EVENT))
    path = write_columns(tmp_path / "a.csv", rows_of(timed((start + stamps()) * unit), order))
    summary, hits = imported(tmp_path, path, window=300 * unit)
    assert_same_hits(hits, clean)
    assert summary.warnings == ()


def test_time_stamps_in_one_file_a_plane(tmp_path, clean):
    assert_same_hits(imported(tmp_path, by_plane(tmp_path, timed(stamps())), window=300)[1], clean)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("bits", [17, 20])
def test_a_clock_that_wraps(tmp_path, clean, layout, bits):
    time = (stamps() - np.median(stamps()[EVENT == 0]).astype(int)) % 2**bits  # within an event
    summary, hits = imported(tmp_path, LAYOUTS[layout](tmp_path, timed(time)), window=300)
    assert_same_hits(hits, clean)
    assert f"a clock of {bits} bits" in summary.warnings[0]


def test_a_clock_that_restarts_is_named(tmp_path):
    assert "start again" in imported(tmp_path, timed(stamps() % 700_000), window=300)[0].warnings[0]


def test_a_window_that_is_missing_or_wrong_is_named(tmp_path):
    with pytest.raises(InputError, match=r"event column is missing.*--window"):
        imported(tmp_path, timed(stamps()))
    with pytest.raises(InputError, match="time column is missing"):
        imported(tmp_path, BEAM, window=300)
    assert "shorter --window" in imported(tmp_path, timed(stamps()), window=8500)[0].warnings[0]
    apart = timed(stamps() + 450 * (PLANE == 2))
    assert "plane 2: no other plane" in imported(tmp_path, apart, window=150)[0].warnings[0]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_wrapping_plane_that_starts_long_before_the_others(tmp_path, layout):
    trigger = np.arange(-1000, 100)
    columns = beam(len(trigger))
    columns["event"] = trigger[columns["event"]]
    columns = rows_of(columns, (columns["plane"] == 1) | (columns["event"] >= 0))
    expected = imported(tmp_path, columns | {"event": columns["event"] + 1024})[1]
    columns["event"] %= 2**16
    if layout == "plane by plane":
        raw = rows_of(columns, np.argsort(columns["plane"], kind="stable"))
    else:
        raw = LAYOUTS[layout](tmp_path, columns)
    assert_same_hits(imported(tmp_path, raw)[1], expected)
