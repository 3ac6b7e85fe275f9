import h5py
import hdf5plugin
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_hdf5 import corrupt_chunk, read_file, shuffled, write_file

from trackfit import InputError, load_detector
from trackfit.detector import detector_text
from trackfit.io import batches, plan
from trackfit.io.events import choose_detector, open_events
from trackfit.io.sample import sample_hits
from trackfit.io.writer import EventsWriter

DETECTOR = load_detector("plain")
EVENTS, HITS = 100, 600


@pytest.fixture
def columns():
    rng = np.random.default_rng(1)
    return {
        "hits/event": np.repeat(np.arange(EVENTS), 6),
        "hits/plane": np.tile(np.arange(6), EVENTS),
        "hits/seed": rng.integers(0, 100, HITS),
        "hits/signal": rng.integers(0, 100, (HITS, 5)),
        "hits/noise": rng.integers(1, 9, (HITS, 5)),
    }


@pytest.fixture
def path(tmp_path):
    return tmp_path / "events.h5"


def read(path):
    return sample_hits([path], DETECTOR, 10**6)


def assert_holds(hits, columns):
    for name, values in columns.items():
        column = getattr(hits, name.removeprefix("hits/"))
        np.testing.assert_array_equal(column, values)
        assert column.flags.c_contiguous
        assert column.dtype.isnative
    assert (hits.event.dtype, hits.seed.dtype, hits.signal.dtype) == ("i8", "i4", "f4")


@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", ">u4", "u8", ">i8", "f2", ">f4", "f8", "g"])
def test_any_numeric_type_reads_the_same(path, columns, dtype):
    write_file(path, {name: values.astype(dtype) for name, values in columns.items()})
    assert_holds(read(path), columns)


@pytest.mark.parametrize(
    "storage",
    [
        {"chunks": True},
        {"compression": "gzip", "shuffle": True, "fletcher32": True},
        {"compression": "lzf"},
        dict(hdf5plugin.Blosc()),
        dict(hdf5plugin.Zstd()),
    ],
)
def test_any_storage_and_row_order_reads_the_same(path, columns, storage):
    mixed, order = shuffled(columns)
    hits = read(write_file(path, mixed, **storage))
    assert_holds(hits, columns)
    np.testing.assert_array_equal(order[hits.row], np.arange(HITS))


@given(
    rows=st.lists(
        st.tuples(st.sampled_from([0, 1, 5, 9, 2**63 - 1]), *[st.integers(0, 2)] * 3),
        min_size=1,
        max_size=40,
    ),
    batch_hits=st.integers(1, 12),
    presort=st.booleans(),
)
def test_batches_are_whole_events_in_one_order(tmp_path_factory, rows, batch_hits, presort):
    table = np.array(sorted(rows, key=lambda row: row[0]) if presort else rows)
    names = ("hits/event", "hits/plane", "hits/seed")
    datasets = dict(zip(names, table.T, strict=False)) | {"hits/signal": table[:, 3:]}
    path = write_file(tmp_path_factory.getbasetemp() / "property.h5", datasets)
    with pytest.MonkeyPatch.context() as patch, open_events(path, 3) as events:
        patch.setattr(plan, "_BLOCK", 7)
        patch.setattr(batches, "_SIGNALS_AT_ONCE", 45)
        cuts = plan.plan_batches(events, batch_hits)
        parts = list(batches.read_batches(events, cuts, range(len(cuts))))
    order = np.concatenate([part["row"] for part in parts])
    assert sorted(order) == list(range(len(rows)))
    assert list(map(tuple, table[order])) == sorted(rows)
    assert sum(len(set(part["event"])) for part in parts) == cuts.events == len(set(table[:, 0]))


@pytest.mark.parametrize(
    ("dtype", "bad"),
    [
        ("f8", [np.nan, np.inf, 3.5, 2.0**31, -1e300]),
        ("f4", [2.0**31]),
        ("i8", [2**32 + 5, -(2**40)]),
        ("u8", [2**64 - 1]),
        ("u4", [2**31]),
    ],
)
def test_a_seed_that_is_no_whole_number_becomes_minus_one(path, columns, dtype, bad):
    seed = columns["hits/seed"].astype(dtype)
    seed[: len(bad)] = bad
    hits = read(write_file(path, columns | {"hits/seed": seed}))
    assert hits.seed.tolist() == [-1] * len(bad) + columns["hits/seed"][len(bad) :].tolist()


def with_row_7(value, dtype):
    column = np.zeros(HITS, dtype)
    column[7] = value
    return column


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("seed", None, "missing column /hits/seed"),
        ("seed", np.zeros(HITS - 1), r"/hits/seed has shape \(599,\), but must be \(600,\)"),
        ("seed", np.array([b"a"] * HITS), "/hits/seed must be an array of integers or floats"),
        ("event", 3, "/hits/event must be an array"),
        ("signal", np.zeros((HITS, 4)), "4 strips wide; the width must be odd"),
        ("signal", np.zeros((HITS, 257)), "the limit is 255"),
        ("signal", np.zeros(HITS), r"must be \(hits, strips\)"),
        ("signal", np.zeros((5, HITS)), "/hits/signal has shape.*transpose it"),
        ("noise", np.ones((HITS, 3)), r"/hits/noise has shape \(600, 3\)"),
        ("plane", with_row_7(6, "u1"), "plane is 6 in row 7, but the detector has planes 0 to 5"),
        ("plane", with_row_7(2**32, "i8"), "plane is 4294967296 in row 7"),
        ("plane", with_row_7(0.5, "f4"), "plane is 0.5 in row 7"),
        ("event", with_row_7(-2, "i4"), "event is -2 in row 7"),
        ("event", with_row_7(np.nan, "f8"), "event is nan in row 7"),
        ("event", with_row_7(2**63, "u8"), "event is 9223372036854775808 in row 7"),
        ("event", with_row_7(2.0**63, "f8"), "in row 7, but an event number is a whole number"),
    ],
)
def test_a_bad_column_is_named(path, columns, name, values, message):
    write_file(path, columns | {"hits/noise": None, f"hits/{name}": values})
    with pytest.raises(InputError, match=f"events.h5: .*{message}"):
        read(path)


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"format": "trackfit-events", "version": 2}, "format version 2.*upgrade"),
        ({"format": np.bytes_("trackfit-events"), "version": [2]}, "format version 2"),
        ({"format": "trackfit-tracks"}, "this is a tracks file"),
    ],
)
def test_another_format_is_refused(path, columns, attrs, message):
    with pytest.raises(InputError, match=message):
        read(write_file(path, columns, attrs))


def test_another_programs_attributes_are_ignored(path, columns):
    assert_holds(read(write_file(path, columns, {"format": "daq", "version": "7.1"})), columns)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: (path.unlink(), path.mkdir()), "this is a folder"),
        (lambda path: path.write_bytes(b""), "the file is empty"),
        (lambda path: path.write_text("event,plane\n"), "not an HDF5 file"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "truncated"),
        (lambda path: write_file(path, {"raw": [1]}), "not an events file"),
        (lambda path: write_file(path, {"hits": [1]}), "not an events file"),
        (lambda path: corrupt_chunk(path, "hits/signal", 0), "of /hits/signal; .* damaged"),
        (
            lambda path: write_file(path, {k: v[:0] for k, v in read_file(path).items()}),
            "holds no hits",
        ),
    ],
)
def test_a_bad_file_is_named(path, columns, spoil, message):
    spoil(write_file(path, columns, compression="gzip"))
    with pytest.raises(InputError, match=f"events.h5: .*{message}"):
        read(path)


def test_damage_anywhere_gives_a_message_or_a_result(path, columns):
    content = write_file(path, columns, {"format": "trackfit-events"}).read_bytes()
    refused = 0
    for start in range(0, 4096, 64):
        path.write_bytes(content[:start] + bytes(64) + content[start + 64 :])
        try:
            read(path)
        except InputError:
            refused += 1
    assert refused > 5


def test_an_event_may_reach_the_limit_but_not_pass_it(path, columns, monkeypatch):
    monkeypatch.setattr(plan, "_BLOCK", 64)
    monkeypatch.setattr(plan, "MAX_HITS_PER_EVENT", 200)
    columns["hits/event"][30:230] = 5
    assert len(read(write_file(path, columns))) == HITS
    columns["hits/event"][230] = 5
    with pytest.raises(InputError, match="event 5 has more than 200 hits"):
        read(write_file(path, columns))


@pytest.mark.parametrize("store", [str, str.encode, np.bytes_, lambda text: [text]])
def test_the_detector_attribute_may_be_stored_in_any_way(path, columns, store):
    write_file(path, columns, {"detector": store(detector_text(DETECTOR))})
    assert choose_detector([path], None) == DETECTOR
    assert choose_detector([path], "floating") == load_detector("floating")


def test_files_must_agree_on_a_detector(tmp_path, columns):
    bare = write_file(tmp_path / "bare.h5", columns)
    plain, floating = (
        write_file(
            tmp_path / f"{name}.h5", columns, {"detector": detector_text(load_detector(name))}
        )
        for name in ("plain", "floating")
    )
    assert choose_detector([bare, plain], None) == DETECTOR
    with pytest.raises(InputError, match=r"bare\.h5: .*give --detector"):
        choose_detector([bare], None)
    with pytest.raises(InputError, match="different detectors"):
        choose_detector([plain, floating], None)


def test_the_writer_appends(path, columns):
    with EventsWriter(path, detector=DETECTOR) as writer:
        for rows in (slice(0, 0), slice(0, 60), slice(60, None)):
            writer.append_hits(cluster=None, **{k[5:]: v[rows] for k, v in columns.items()})
        writer.append_truth(event=[2**62 + 1], x0=[0.1])
    expected = columns | {"truth/event": [2**62 + 1], "truth/x0": [0.1]}
    np.testing.assert_equal(read_file(path), expected)
    with h5py.File(path) as file:
        assert (file.attrs["format"], file.attrs["version"]) == ("trackfit-events", 1)


@pytest.mark.parametrize(("limit", "size"), [(1, 6), (12, 12), (17, 12), (599, 594), (600, 600)])
def test_a_sample_holds_the_first_whole_events(path, columns, limit, size):
    hits = sample_hits([write_file(path, shuffled(columns)[0])], DETECTOR, limit)
    assert_holds(hits, {name: values[:size] for name, values in columns.items()})


def test_a_seeded_sample_spreads_over_unlike_files(tmp_path, columns):
    wide = {name: np.concatenate([values] * 20) for name, values in columns.items()}
    wide["hits/event"] = np.arange(20 * HITS) // 6
    narrow = wide | {"hits/signal": wide["hits/signal"][:, 1:4], "hits/noise": None}
    paths = [write_file(tmp_path / "a.h5", wide), write_file(tmp_path / "b.h5", narrow)]
    hits = sample_hits(paths, DETECTOR, 6000, seed=3)
    padded = np.isnan(hits.signal[:, 0])
    assert np.bincount(hits.event).tolist() == [6] * 1000
    assert 0.25 < padded.mean() < 0.75
    assert np.ptp(hits.row[padded]) > 10 * HITS
    assert (hits.noise[padded] == 8).all()
    np.testing.assert_array_equal(hits.signal[:, 2], wide["hits/signal"][hits.row, 2])
    np.testing.assert_array_equal(hits.row, sample_hits(paths, DETECTOR, 6000, seed=3).row)
