"""Slipped events, repeated pixels, short clocks, folded chips and narrow beams."""

import re

import numpy as np
import pytest
from raw_files import (
    assert_same_hits,
    beam,
    detector,
    imported,
    pixel_beam,
    pixel_detector,
    rows_of,
    save,
    stored_notes,
    write_columns,
)

import trackfit
from trackfit import InputError
from trackfit.importing import readings

PIXELS, TELESCOPE = pixel_beam(), pixel_detector(4)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    summary, hits = imported(tmp_path_factory.mktemp("clean"), PIXELS, detector=TELESCOPE)
    assert summary.warnings == ()
    return hits


def advised_shifts(summary):
    return re.findall(r"--shift (\S+:[-\d@]+)", " ".join(summary.warnings))


@pytest.mark.parametrize(
    ("planes", "amount", "start", "flags"),
    [
        ([2], 1, 0, ["2:-1"]),
        ([0], 7, 0, ["0:-7"]),
        ([3], 2, 611, ["3:-2@613"]),
        ([1], 3, 400, ["1:-3@403"]),  # a step of 4, which is no flag in bit 2
        ([0], 1, 90, ["0:-1@91"]),
        ([2, 3], 1, 333, ["2:-1@334", "3:-1@334"]),
    ],
)
def test_the_note_about_a_slip_names_the_shift_that_undoes_it(
    tmp_path, clean, planes, amount, start, flags
):
    slipped = np.isin(PIXELS["plane"], planes) & (PIXELS["event"] >= start)
    table = PIXELS | {"event": PIXELS["event"] + amount * slipped}
    assert advised_shifts(imported(tmp_path, table, detector=TELESCOPE)[0]) == flags
    [note] = stored_notes(tmp_path / "events.h5")
    assert note["doubts_model"]
    assert note["planes"] == [2 * plane + view for plane in planes for view in (0, 1)]
    summary, hits = imported(tmp_path, table, detector=TELESCOPE, shift=flags)
    assert_same_hits(hits, clean)
    assert summary.warnings == ()


def test_two_slips_of_a_plane_that_the_input_counts_from_one(tmp_path, clean):
    own, event = PIXELS["plane"] == 1, PIXELS["event"]
    table = PIXELS | {"plane": PIXELS["plane"] + 1, "event": event + own * (3 + (event >= 700))}
    flags = []
    for _ in range(2):
        flags += advised_shifts(imported(tmp_path, table, detector=TELESCOPE, shift=flags)[0])
    assert flags == ["2:-3", "2:-1@704"]
    assert_same_hits(imported(tmp_path, table, detector=TELESCOPE, shift=flags)[1], clean)


@pytest.mark.parametrize(
    ("slips", "imports"),
    [
        ([(1, 1, 0), (2, 1, 3000), (3, 1, 6000)], 2),
        ([(3, 1, 500), (2, 2, 3000), (0, 1, 6000)], 2),
        ([(2, 1, 1000), (0, 3, 2500)], 1),
        ([(1, 1, 1000), (1, 1, 3000), (1, 2, 6000)], 3),
    ],
)
def test_the_advised_shifts_undo_several_slips(tmp_path, slips, imports):
    """Each slip is (plane, amount, first event)."""
    true = pixel_beam(7000)
    event = true["event"].copy()
    for plane, amount, start in slips:
        event[(true["plane"] == plane) & (true["event"] >= start)] += amount
    table, flags = true | {"event": event}, []
    for _ in range(imports):
        summary, _ = imported(tmp_path, table, detector=TELESCOPE, shift=flags)
        for near in re.findall(r"near event (\d+)", " ".join(summary.warnings)):
            assert min(abs(int(near) - start) for _, _, start in slips) <= 200
        flags += advised_shifts(summary)
    summary, hits = imported(tmp_path, table, detector=TELESCOPE, shift=flags)
    assert (len(flags), summary.warnings) == (len(slips), ())
    assert_same_hits(hits, imported(tmp_path, true, detector=TELESCOPE)[1])


def noisy_telescope(slip_at, slip, particles, events=4000):
    """Planes 0, 1 and 3 are parallel, 1 is turned over, and each has a noise cluster."""
    rng = np.random.default_rng(1)
    x, y = rng.normal(0, 4, (2, events, particles))
    u = np.stack([x, -x, y, x], axis=1) + rng.normal(0, 0.5, (events, 4, particles))
    u = np.dstack([u, rng.uniform(-50, 50, (events, 4))])
    event, plane, _ = np.indices(u.shape).reshape(3, -1)
    return {
        "event": event + slip * ((plane == 3) & (event >= slip_at)),
        "plane": plane,
        "position": u.ravel(),
    }


@pytest.mark.parametrize("particles", [1, 3])
def test_a_slip_shows_among_several_particles_and_noise(tmp_path, particles):
    def warnings(*slip, **size):
        return imported(tmp_path, noisy_telescope(*slip, particles, **size))[0].warnings

    assert warnings(0, 0, events=12_000) == ()
    [message] = warnings(2000, 1)
    assert "planes 0 and 3, 1 and 3 stop correlating near event 2000" in message
    assert "event n of plane 0 matches n+1 of plane 3" in message
    assert abs(int(message.rpartition("--shift 3:-1@")[2]) - 2000) < 60
    [message] = warnings(2000, 50)
    assert re.search(
        "planes 0 and 3, 1 and 3 stop correlating near event 2[02]00.*--shift", message
    )
    assert "do not correlate" in warnings(0, 2)[0]


def with_repeats(table, planes):
    """In every third event, these planes fire the channels of the event before again."""
    again = rows_of(table, np.isin(table["plane"], planes) & (table["event"] % 3 == 0))
    again["event"] = again["event"] + 1
    return {name: np.append(table[name], again[name]) for name in table}


@pytest.mark.parametrize("kind", ["pixels", "strips", "positions"])
def test_repeats_get_a_note_and_can_be_dropped(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(readings, "BATCH_ROWS", 512)
    monkeypatch.setattr(readings, "_PAGE", 16)
    table, known = (PIXELS, TELESCOPE) if kind == "pixels" else (beam(1000, 4), detector(4))
    if kind == "positions":
        table = rows_of(table, slice(None, None, 3))
        table = {
            "event": table["event"],
            "plane": table["plane"],
            "position": table["strip"] / 20 - 3,
        }
    table = table | {"event": table["event"] // 2 * 3 + table["event"] % 2 * 2}  # 1, 4... are free
    first = next(table[name] for name in ("column", "strip", "position") if name in table)
    options = {"detector": known, "drop_repeats": True}
    summary, expected = imported(tmp_path, table, **options)
    assert sum(summary.skipped.values()) < 0.01 * len(first)  # equal by chance
    imported(tmp_path, with_repeats(table, [0, 3]), detector=known)
    [note] = [n for n in stored_notes(tmp_path / "events.h5") if "--drop-repeats" in n["text"]]
    assert (note["planes"], note["doubts_model"]) == (
        [0, 1, 6, 7] if kind == "pixels" else [0, 3],
        True,
    )
    summary, hits = imported(tmp_path, with_repeats(table, [0, 3]), **options)
    assert not any("repeat" in warning for warning in summary.warnings)
    assert not np.any(hits["event"] % 3 == 1)
    assert len(hits["event"]) >= 0.995 * len(expected["event"])


def test_a_cluster_with_a_new_pixel_is_no_repeat(tmp_path):
    table = {"event": [0, 0, 1, 1, 2, 4], "column": [5, 6, 6, 7, 7, 7], "row": 3}
    hits = imported(tmp_path, table, drop_repeats=True)[1]
    assert list(hits["event"][::2]) == [0, 1, 4]


BEAM = beam(1000)


def with_short_clock(period):
    """The events lie some 20 periods apart, and their readings within 150 ns."""
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.integers(1000, 40 * period, 1000))[BEAM["event"]]
    time = (time + rng.integers(0, 150, len(time))) % period
    return {"time": time} | {name: BEAM[name] for name in ("plane", "strip", "adc")}


@pytest.mark.parametrize("period", [2**18, 400_000])
def test_the_order_of_the_rows_keeps_the_events_of_a_short_clock_apart(tmp_path, period):
    summary, hits = imported(tmp_path, with_short_clock(period), window=300)
    assert 993 <= summary.events <= 1000  # a neighbour's time is the same by chance in 0.3%
    assert list(hits["seed"][:300]) == list(imported(tmp_path, BEAM)[1]["seed"][:300])
    assert "clock" in summary.warnings[0]
    assert imported(tmp_path, with_short_clock(period), window=300, counter_bits=0)[0].events < 500


@pytest.mark.parametrize("in_files", [False, True])
def test_a_short_clock_gets_a_note_where_the_rows_cannot_help(tmp_path, in_files):
    table = with_short_clock(2**20)
    raw = rows_of(table, np.argsort(table["plane"], kind="stable"))
    if in_files:
        raw = [save(tmp_path / f"{k}.h5", **rows_of(table, table["plane"] == k)) for k in range(3)]
    imported(tmp_path, raw, window=300)
    note, *_ = stored_notes(tmp_path / "events.h5")
    assert "clock" in note["text"]
    assert note["doubts_model"]


def folded(column, row):
    """A chip of 256 × 32 under a sensor of 128 × 64."""
    return 2 * column + row % 2, row // 2


COLUMN, ROW = np.indices((128, 64)).reshape(2, -1)
MAP = dict(zip(("chip_column", "chip_row"), folded(COLUMN, ROW), strict=True)) | {
    "column": COLUMN,
    "row": ROW,
}


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("plane", [None, 2])
def test_a_map_of_pixels(tmp_path, clean, plane, first):
    on_chip = np.array(folded(PIXELS["column"], PIXELS["row"]))
    is_mapped = (PIXELS["plane"] == plane) | (plane is None)
    column, row = np.where(is_mapped, on_chip, [PIXELS["column"], PIXELS["row"]]) + first
    table = PIXELS | {"column": column, "row": row, "plane": PIXELS["plane"] + first}
    wiring = {name: values + first for name, values in MAP.items()}
    if plane is not None:
        wiring["plane"] = 0 * ROW + plane + first
    path = write_columns(tmp_path / "map.csv", wiring)
    summary, hits = imported(tmp_path, table, detector=TELESCOPE, map=path)
    assert_same_hits(hits, clean)
    assert summary.warnings == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("channel,strip\n1,2\n", "one column 'chip_column'"),
        (
            "chip_column,chip_row,column,row\n0,0,0,0\n0,1,0,0\n",
            "line 3: column 0, row 0 is in the map twice",
        ),
        (
            "plane,chip_column,chip_row,column,row\n9,0,0,0,0\n",
            "for plane 9, which the input does not",
        ),
        ("chip_column,chip_row,column,row\n999,0,0,0\n", "pixel is not in the map"),
    ],
)
def test_a_faulty_map_of_pixels_is_refused(tmp_path, text, message):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        imported(tmp_path, PIXELS, map=tmp_path / "map.csv")


def test_binary_clusters_on_wide_pixels(tmp_path):
    known = pixel_detector(1, 4, 3, "column_widths = { 0 = 0.3 }")
    table = {"event": [0, 1, 1, 2], "column": [0, 0, 1, 3], "row": 0}
    hits = imported(tmp_path, table, detector=known)[1]
    np.testing.assert_allclose(hits["position"][::2], [-0.15, 0, 0.25], atol=1e-12)


def test_widths_that_are_stated_only_after_the_import_get_a_note(tmp_path, caplog):
    imported(tmp_path, rows_of(PIXELS, slice(400)), detector=TELESCOPE)
    wide = pixel_detector(4, sensor="row_widths = { 0 = 0.2 }")
    trackfit.fit(tmp_path / "events.h5", tmp_path / "t.h5", detector=wide, methods="ls", jobs=1)
    assert "import it again" in caplog.text


@pytest.mark.parametrize("rest", ["tails", "halo", "noise"])
def test_a_beam_on_two_strips_is_not_masked(tmp_path, rest):
    rng = np.random.default_rng(0)
    event, strip, adc = np.arange(3000), rng.choice([60, 61], 3000), np.full(3000, 100)
    if rest == "tails":
        strip = rng.choice([59, 60, 61, 62], 3000, p=[0.07, 0.46, 0.46, 0.01])
    elif rest == "halo":
        strip = np.where(event % 3, strip, rng.integers(0, 128, 3000))
    else:
        event, adc = np.append(event, event[::3]), np.append(adc, [20] * 1000)
        strip = np.append(strip, rng.integers(0, 50, 1000))
    summary, _ = imported(tmp_path, {"event": event, "strip": strip, "adc": adc})
    assert (summary.planes[0].clusters, summary.planes[0].noisy) == (len(event), ())
