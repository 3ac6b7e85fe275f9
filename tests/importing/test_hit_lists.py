"""Hit lists in every container and spelling give the same clusters."""

import bz2
import gzip
import lzma
import re

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from raw_files import (
    assert_same_hits,
    detector,
    imported,
    middle,
    save,
    stored_detector,
    write_rows,
)

from trackfit import InputError
from trackfit.importing import readings
from trackfit.tables import text_blocks

ROWS = [
    (event, plane, 10 + 3 * event + plane + step, adc + event)
    for event in range(12)
    for plane in range(2)
    for step, adc in enumerate([30.5, 1200.25, 44.0])
]
NAMES = ("event", "plane", "strip", "adc")
COLUMNS = dict(zip(NAMES, map(np.array, zip(*ROWS, strict=True)), strict=True))
TEXT = "event,plane,strip,adc\n" + "".join(f"{e},{p},{s},{a}\n" for e, p, s, a in ROWS)
GERMAN = TEXT.replace(",", ";").replace(".", ",")
BODY = TEXT.partition("\n")[2]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    hits = imported(folder, write_rows(folder / "hits.csv", ROWS))[1]
    assert list(hits["seed"]) == list(COLUMNS["strip"][1::3])
    np.testing.assert_array_equal(middle(hits).ravel(), COLUMNS["adc"])
    assert np.isnan(hits["signal"]).sum() == 4 * 24
    return hits


SPELLINGS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 with tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "code page": ("Messung für µ-Strahl\n\n" + GERMAN).encode("cp1252"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "R's row names": '"event" "plane" "strip" "adc"\n'
    + "".join(f'"{k + 1}" {e} {p} {s} {a}\n' for k, (e, p, s, a) in enumerate(ROWS)),
    "ROOT's leaf list": "event/I:plane:strip:adc/F\n" + BODY.replace(",", " "),
    "aligned names with spaces": "Event ID  Plane ID   Strip ID  ADC\n" + BODY.replace(",", "   "),
    "a unit in the name": "event,plane,strip,charge_fC\n" + BODY,
    "line breaks in cells": "event,plane,strip,adc,note\n" + BODY.replace("\n", ',"a, b\nc"\n'),
    "two quotes that are no cell": TEXT.replace("\n", ",note\n")
    .replace("33.5,note", '33.5,"note', 1)
    .replace("35.5,note", '35.5,5"', 1),
    "settings above the table": "[run]\ntype = beam\nposition = 3\npixel_size = 5\n" + TEXT,
    "old Mac": TEXT.replace("\n", "\r"),
    "no final newline": TEXT.strip(),
    "German": "sep=;\r\nEreignis;Ebene;Streifen;Ladung\r\n" + GERMAN.partition("\n")[2],
    "thousands points": GERMAN.replace(";12", ";1.2").replace(";1.2;", ";12;"),
    "thousands spaces": GERMAN.replace(";120", ";1\u00a020"),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '", "') + '"\n' for line in GERMAN.splitlines()
    ),
    "aligned with spaces": "# " + TEXT.replace(",", "   ").replace("\n", " \n  "),
    "other names": "Event Number, Layer_ID ,iStrip,Charge [ADC]\n" + BODY,
    "units": "event,plane,strip,adc\n-,-,-,counts\n" + BODY,
    "empty rows and comments": TEXT.replace("\n3,0,19", "\n\n  \n,,,\n# a, b, c, d\n3,0,19"),
    "separator after the data only": "event,plane,strip,adc\n" + BODY.replace("\n", ",\n"),
    "index column": "," + "".join(f"{line}\n{k}," for k, line in enumerate(TEXT.splitlines()))[:-3],
    "numpy's exponents": "# event plane strip adc\n"
    + "".join(" ".join(f"{value:.18e}" for value in row) + "\n" for row in ROWS),
    "an open quote": TEXT.replace("\n", ",note\n").replace("33.5,note", '33.5,"note', 1),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_csv_as_people_save_it(tmp_path, clean, spelling):
    content = SPELLINGS[spelling]
    (tmp_path / "hits.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    summary, hits = imported(tmp_path, tmp_path / "hits.txt")
    assert_same_hits(hits, clean)
    assert summary.warnings == ()


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a,b,c,d\n" + BODY, "event=A,plane=b,strip=c,adc=d"),
        (BODY, {"event": 1, "plane": 2, "strip": 3, "adc": 4}),
        (GERMAN.partition("\n")[2], "event=1,plane=2,strip=3,charge=4"),
    ],
)
def test_columns_can_be_mapped(tmp_path, clean, text, columns):
    (tmp_path / "hits.csv").write_text(text)
    assert_same_hits(imported(tmp_path, tmp_path / "hits.csv", columns=columns)[1], clean)


def _root(path, kind, branches):
    with uproot.recreate(path) as file:
        getattr(file, kind)("data/hits", branches)


def _parquet(path, columns):
    pq.write_table(pa.table(columns), path, row_group_size=10)


BY_EVENT = {name: ak.unflatten(COLUMNS[name], [6] * 12) for name in NAMES[1:]}
CONTAINERS = {
    "Parquet": lambda path: _parquet(path, COLUMNS),
    "Parquet of text": lambda path: _parquet(path, {k: v.astype(str) for k, v in COLUMNS.items()}),
    "Parquet of lists": lambda path: _parquet(path, {k: v.tolist() for k, v in BY_EVENT.items()}),
    "HDF5 columns": lambda path: save(path, **{k: v.astype(">f4") for k, v in COLUMNS.items()}),
    "HDF5 matrices": lambda path: save(path, **{k: v[:, None] for k, v in COLUMNS.items()}),
    "HDF5 records": lambda path: save(path, t=np.rec.fromarrays(COLUMNS.values(), names=NAMES)),
    "flat tree": lambda path: _root(path, "mktree", COLUMNS),
    "tree of events": lambda path: _root(path, "mktree", BY_EVENT | {"evt": np.arange(12)}),
    "tree of hit records": lambda path: _root(path, "mktree", {"hit": ak.zip(BY_EVENT)}),
    "RNTuple": lambda path: _root(path, "mkrntuple", COLUMNS),
    "RNTuple of events": lambda path: _root(path, "mkrntuple", BY_EVENT),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_are_recognised_by_their_content(tmp_path, clean, container):
    CONTAINERS[container](tmp_path / "run.dat")
    assert_same_hits(imported(tmp_path, tmp_path / "run.dat")[1], clean)


@pytest.mark.parametrize("container", ["Parquet", "HDF5 records", "flat tree", "RNTuple"])
def test_a_truncated_container_is_named(tmp_path, container):
    path = tmp_path / "run.dat"
    CONTAINERS[container](path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match=r"run\.dat.*truncated"):
        imported(tmp_path, path)


def test_a_truncated_tree_keeps_its_first_baskets(tmp_path):
    path, event = tmp_path / "run.root", np.arange(40_000)
    with uproot.recreate(path, compression=None) as file:
        tree = file.mktree("hits", dict.fromkeys(("event", "strip", "adc"), "i8"))
        for part in np.split(event, 8):
            tree.extend({"event": part, "strip": part % 100, "adc": 50 + part % 7})
    path.write_bytes(path.read_bytes()[:-150_000])
    summary, hits = imported(tmp_path, path)
    assert list(hits["event"]) == list(range(30_000))
    assert "entry 30000: the file is truncated" in summary.warnings[-1]


def test_unsorted_and_duplicated_rows_in_small_batches(tmp_path, clean, monkeypatch):
    monkeypatch.setattr(readings, "BATCH_ROWS", 8)
    monkeypatch.setattr(readings, "_PAGE", 2)
    monkeypatch.setattr(text_blocks, "_BLOCK", 0)
    rows = [*ROWS, *ROWS[:5], (*ROWS[7][:3], 9.0)]
    rows = [rows[k] for k in np.random.default_rng(0).permutation(len(rows))]
    summary, hits = imported(tmp_path, write_rows(tmp_path / "hits.csv", rows))
    assert_same_hits(hits, clean)
    assert summary.skipped == {
        "the row is a duplicate": 5,
        "the channel has a higher reading in the same event": 1,
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("3,0,128,50\n", "strip number is out of range: skipped 1, first at event 3, plane 0"),
        ("3,0,-1,50\n", "strip number is out of range: skipped 1, first at .*line 74"),
        ("3,2,5,50\n", "plane number is out of range"),
        ("3,0,5.5,50\n", "strip is not a whole number"),
        ("-3,0,5,50\n", "event number is negative"),
        ("#N/A,0,5,50\n", "event is not a whole number"),
        ("3,0,5,inf\n", "ADC value is not a number"),
        ("3,0,5,\n", "ADC value is not a number"),
        ("3,0,5,-50\n", "signal is too low"),
        ("3,0,5,50,5\n", "does not have the header's 4 fields.*line 74"),
        ("3,0,5", "truncated within its last row.*line 74"),
    ],
)
def test_a_bad_row_is_named_and_the_others_kept(tmp_path, clean, line, message, caplog):
    (tmp_path / "hits.csv").write_text(TEXT + line)
    known = detector(2, sensor="threshold = 10")
    summary, hits = imported(tmp_path, tmp_path / "hits.csv", detector=known)
    assert_same_hits(hits, clean)
    assert sum(summary.skipped.values()) == 1
    assert re.search(message, caplog.text)


def test_a_truncated_gzip_file_keeps_its_first_rows(tmp_path):
    rows = [(k, 0, k % 100, 50 + k % 977) for k in range(20_000)]
    packed = gzip.compress(write_rows(tmp_path / "hits.csv", rows).read_bytes())
    (tmp_path / "hits.csv.gz").write_bytes(packed[: len(packed) // 2])
    summary, hits = imported(tmp_path, tmp_path / "hits.csv.gz")
    assert "truncated" in summary.warnings[0]
    assert len(hits["event"]) > 8000
    assert list(middle(hits, 0)[:, 0]) == [row[3] for row in rows[: len(hits["event"])]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("event,plane,strip,adc\n", "an empty run"),
        ("event,plane,strip,height\n1,0,3,4\n", "adc column is missing.*height.*--columns adc="),
        ("plane,strip,adc\n0,3,4\n", "event column is missing"),
        ("event,station,strip,adc\n1,0,3,4\n", "plane column is missing.*station"),
        ("event,layer,view,strip,adc\n1,0,0,3,4\n", "could be 'layer' or 'view'"),
        ("event,plane,strip,adc,adc\n1,0,3,4,5\n", "two columns are called 'adc'"),
        ("event,view,strip,adc\n1,y,3,4\n1,x,3,4\n", "--planes x,y"),
        ("event;plane;strip;adc\n1;0;3;400\n1;0;4;1.023\n", "'1.023' could have a decimal mark"),
        ("event,plane,strip,adc\n1,0,500,40\n", "no usable hit: the strip number is out of range"),
        ("1,0,3,4\n1,1,3,4\n", "4 columns have no names.*--columns event=1,plane=2"),
        ("event,plane,strip,adc\n1,10,3,4\n1,20,3,4\n", "list their numbers with --planes"),
        ("event,plane,chip,channel,adc\n1,0,0,63,40\n1,0,1,0,9\n", "restart in each 'chip'"),
        ("PK\x03\x04", "save the table as CSV"),
        ("\x01\x02\x00\x07\x08\x09", "unknown format"),
    ],
)
def test_a_list_that_cannot_be_read_is_refused(tmp_path, text, message):
    (tmp_path / "hits.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        imported(tmp_path, tmp_path / "hits.csv", detector=detector(2))
    assert not (tmp_path / "events.h5").exists()


@pytest.mark.parametrize(
    ("cells", "events"),
    [
        (["999", "1.000", "1.001"], [999, 1000, 1001]),
        (["1.000", "2.000"], [1, 2]),
        (["1700000000000000001", "n/a", "1700000000000000002"], [17 * 10**17 + 1, 17 * 10**17 + 2]),
    ],
)
def test_event_numbers_keep_every_digit(tmp_path, cells, events):
    (tmp_path / "a.csv").write_text("event;strip;adc\n" + "".join(f"{c};5;50\n" for c in cells))
    assert list(imported(tmp_path, tmp_path / "a.csv")[1]["event"]) == events


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ("YX", {"planes": "y,x"}),
        ((21, 7), {"planes": np.array([21, 7])}),
        ((1, 2), {"detector": detector(2)}),
    ],
)
def test_planes_with_other_labels(tmp_path, clean, labels, options):
    path = write_rows(tmp_path / "hits.csv", [(e, labels[p], s, a) for e, p, s, a in ROWS])
    assert_same_hits(imported(tmp_path, path, **options)[1], clean)


def test_negative_signals_are_turned_over(tmp_path, clean):
    rows = [(e, p, s, -a if p else a) for e, p, s, a in ROWS]
    summary, hits = imported(tmp_path, write_rows(tmp_path / "hits.csv", rows))
    assert_same_hits(hits, clean)
    assert [plane.polarity for plane in summary.planes] == [1, -1]


def test_files_as_planes_as_parts_and_as_runs(tmp_path, clean):
    planes = [[(e, s, a) for e, p, s, a in ROWS if p == plane] for plane in range(2)]
    files = [write_rows(tmp_path / f"{k}.csv", planes[k], "event,strip,adc") for k in range(2)]
    assert_same_hits(imported(tmp_path, files)[1], clean)
    files = [write_rows(files[0], ROWS[:31]), write_rows(files[1], ROWS[31:])]
    assert_same_hits(imported(tmp_path, files)[1], clean)
    hits = imported(tmp_path, [write_rows(file, ROWS) for file in files])[1]
    assert list(hits["event"]) == [*clean["event"], *(clean["event"] + 12)]


def test_several_runs_in_one_table_get_a_warning(tmp_path):
    columns = {name: values.astype(">f4") for name, values in COLUMNS.items()}
    one = save(tmp_path / "one.h5", run=0 * columns["event"], **columns)
    two = save(tmp_path / "two.h5", run=columns["event"] // 6, **columns)
    assert imported(tmp_path, one, planes="0,1")[0].warnings == ()
    assert "'run' names several runs" in imported(tmp_path, two)[0].warnings[0]


def test_a_missing_threshold_is_filled_in(tmp_path):
    summary, _ = imported(tmp_path, write_rows(tmp_path / "hits.csv", ROWS), detector=detector(2))
    assert stored_detector(tmp_path / "events.h5").sensor["s"].threshold == 30.5
    assert "has no threshold" in summary.warnings[0]


@pytest.mark.parametrize("known", [None, detector()])
def test_a_list_with_noise_in_it_is_cut_like_frames(tmp_path, known):
    signal = np.random.default_rng(0).normal(0, 3, (100, 128)).round(2)
    signal[np.arange(100), 10 + np.arange(100)] += 90
    rows = [(event, 0, strip, adc) for (event, strip), adc in np.ndenumerate(signal)]
    summary, hits = imported(tmp_path, write_rows(tmp_path / "hits.csv", rows), detector=known)
    expected = signal[np.arange(100)[:, None], np.arange(100)[:, None] + np.arange(7, 14)]
    np.testing.assert_allclose(hits["signal"], expected, rtol=1e-6)
    assert summary.planes[0].noise == pytest.approx(3, rel=0.03)
    assert summary.warnings == ()


@pytest.mark.parametrize(("restarts", "chip"), [(True, 16), (False, None), (False, 0)])
def test_channels_of_chips(tmp_path, clean, restarts, chip):
    rows = [(e, p, s // 16, s % 16 if restarts else s, a) for e, p, s, a in ROWS]
    path = write_rows(tmp_path / "hits.csv", rows, "event,plane,apv,channel,adc")
    assert_same_hits(imported(tmp_path, path, chip=chip)[1], clean)


@pytest.mark.parametrize("order", ["wrapped", "shuffled", "by strip", "by plane", "halves swapped"])
def test_only_event_numbers_that_start_again_get_a_warning(tmp_path, monkeypatch, order):
    monkeypatch.setattr(text_blocks, "_BLOCK", 2**13)
    rng = np.random.default_rng(0)
    event, plane = np.divmod(np.arange(4000), 2)
    rows = np.column_stack([event, plane, rng.integers(0, 8, 2000)[event], 50 + event])
    rows = {
        "wrapped": rows % [1024, 9, 9, 9999],
        "shuffled": rng.permutation(rows),
        "by strip": rows[np.lexsort(rows.T[:3])],
        "by plane": rows[np.argsort(plane, kind="stable")],
        "halves swapped": np.roll(rows, 2000, axis=0),
    }[order]
    warnings = imported(tmp_path, write_rows(tmp_path / "hits.csv", rows))[0].warnings
    falls = [warning for warning in warnings if "fall back" in warning]
    assert len(falls) == (order == "wrapped")
    assert all("from 1023 to 0 in plane 0" in warning for warning in falls)


def test_patterns_name_files_and_groups_in_natural_order(tmp_path, clean):
    groups = {}
    for plane, label in enumerate(("plane9", "plane10")):
        rows = [(e, s, a) for e, p, s, a in ROWS if p == plane]
        write_rows(tmp_path / f"{label}.csv", rows, "event,strip,adc")
        for name in ("event", "strip", "adc"):
            groups[f"{label}/{name}"] = COLUMNS[name][COLUMNS["plane"] == plane]
    assert_same_hits(imported(tmp_path, tmp_path / "plane*.csv")[1], clean)
    path = save(tmp_path / "groups.h5", **groups)
    assert_same_hits(imported(tmp_path, path, source="plane*")[1], clean)
