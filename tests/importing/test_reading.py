"""How a file is read: what was stated comes first, then the detector, a known tool, and a guess."""

import json
import pickle

import awkward as ak
import h5py
import numpy as np
import pytest
import uproot
from raw_files import (
    assert_same_hits,
    beam,
    detector,
    imported,
    make_run,
    middle,
    pixel_detector,
    rows_of,
    save,
    write_columns,
    write_rows,
)

from trackfit import InputError

BEAM = beam(60, planes=6)
KNOWN = detector(6, sensor="threshold = 10")
STATIONS = {name: BEAM[name] for name in ("event", "strip", "adc")}
STATIONS |= {
    "station": 10 * (BEAM["plane"] // 2) + 2,
    "view": np.array(["x", "y"])[BEAM["plane"] % 2],
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("clean"), BEAM)[1]


def test_the_reading_is_printed_with_the_flag_of_each_guess(tmp_path):
    printed = str(imported(tmp_path, BEAM, format="hits")[0])
    assert "format: hits, one row a strip (as stated)" in printed
    assert "strip=strip, adc=adc (guessed; change with --columns)" in printed


def test_warnings_are_stored_as_notes(tmp_path):
    summary, _ = imported(tmp_path, BEAM, detector=detector(7))
    with h5py.File(tmp_path / "events.h5") as file:
        notes = json.loads(file.attrs["notes"])
    assert tuple(note["text"] for note in notes) == summary.warnings
    assert [(n["stage"], n["planes"], n["doubts_model"]) for n in notes[-1:]] == [
        ("import", [6], False)
    ]


def _tree(path):
    lists = {"detID": BEAM["plane"] // 2, "planeID": BEAM["plane"] % 2, "strip": BEAM["strip"]}
    lists |= {"adc0": 0 * BEAM["adc"] + 1, "adc1": BEAM["adc"], "adc2": 0 * BEAM["adc"]}
    with uproot.recreate(path) as file:
        file.mktree("THit", {name: ak.unflatten(v, [18] * 60) for name, v in lists.items()})
    return path


@pytest.mark.parametrize("in_tree", [False, True])
def test_a_station_and_a_view_make_a_plane_only_when_stated(tmp_path, clean, in_tree):
    raw = _tree(tmp_path / "a") if in_tree else write_columns(tmp_path / "a", STATIONS)
    both = "plane=detID+planeID" if in_tree else "plane=station+view"
    for known in (None, KNOWN):
        with pytest.raises(InputError, match="pass --columns " + both.replace("+", r"\+")):
            imported(tmp_path, raw, detector=known)
    summary, hits = imported(tmp_path, raw, columns=both, detector=KNOWN)
    assert_same_hits(hits, clean)  # a last sample that is always 0 does not bend the pulse
    assert summary.warnings == ()


def test_pairs_are_ordered_across_files_or_as_listed(tmp_path, clean):
    files = [
        write_columns(tmp_path / f"{v}.csv", rows_of(STATIONS, STATIONS["view"] == v)) for v in "yx"
    ]
    assert_same_hits(imported(tmp_path, files, columns="plane=station+view")[1], clean)
    summary, hits = imported(tmp_path, files, columns="plane=station+view", planes="22+Y,2+x")
    np.testing.assert_array_equal(hits["seed"], clean["seed"].reshape(-1, 6)[:, [5, 0]].ravel())
    with pytest.raises(InputError, match=r"6 pairs .* the detector has 4 planes"):
        imported(tmp_path, files, columns="plane=station+view", detector=detector(4))
    summary = imported(tmp_path, files[0], columns="plane=station+view", detector=KNOWN)[0]
    assert "--planes 2+y,12+y,22+y" in summary.warnings[0]


def test_a_second_column_that_splits_no_plane_is_ignored(tmp_path, clean):
    assert_same_hits(imported(tmp_path, STATIONS | {"plane": BEAM["plane"]})[1], clean)
    modules = BEAM | {"module": BEAM["strip"] // 64}
    assert_same_hits(imported(tmp_path, modules, detector=KNOWN)[1], clean)


def test_a_role_cannot_be_stated_twice(tmp_path):
    with pytest.raises(InputError, match=r"write plane=station\+view"):
        imported(tmp_path, STATIONS, columns="plane=station,plane=view")


PIXEL = {"column": [5], "row": [9]}
CORRYVRECKAN = PIXEL | {"raw": [7], "timestamp": [0.0], "trigger_number": [3]}


@pytest.mark.parametrize(
    ("table", "seeds", "signal", "flags"),
    [
        (CORRYVRECKAN | {"charge": [2.5]}, [5, 9], 2.5, []),
        (CORRYVRECKAN | {"charge": [3.0]}, [5, 9], 3, []),
        (PIXEL | {"event_number": [0], "frame": [0], "charge": [3]}, [4, 8], 4, []),
        (PIXEL | {"event": [0], "charge": [2.5]}, [4, 8], 2.5, ["--first-pixel"]),
        (PIXEL | {"event": [0], "charge": [3]}, [4, 8], 4, ["--first-pixel", "--charge-offset"]),
    ],
)
def test_pixels_follow_their_tool_or_else_get_a_note(tmp_path, table, seeds, signal, flags):
    summary, hits = imported(tmp_path, table)
    assert (list(hits["seed"]), list(middle(hits, 0)[:, 0])) == (seeds, [signal] * 2)
    assert all(flag in warning for flag, warning in zip(flags, summary.warnings, strict=True))


def test_each_file_of_pixels_follows_its_own_tool(tmp_path):
    telescope = PIXEL | {"event_number": [3], "frame": [0], "charge": [3]}
    tables = telescope, CORRYVRECKAN | {"charge": [3]}
    hits = imported(tmp_path, [save(tmp_path / f"{k}.h5", **t) for k, t in enumerate(tables)])[1]
    assert (list(hits["seed"]), list(middle(hits, 0)[:, 0])) == ([4, 8, 5, 9], [4, 4, 3, 3])


def frames(planes, channels):
    """(100, planes, channels) with one cluster in each plane, and the seeds."""
    runs = [make_run(100, channels, seed=k, chip=channels) for k in range(planes)]
    return np.stack([run.raw for run in runs], axis=1), np.hstack([run.seeds for run in runs])


@pytest.mark.parametrize("transposed", [False, True])
def test_many_planes_of_few_channels_follow_the_detector(tmp_path, transposed):
    raw, seeds = frames(32, 16)
    path = save(tmp_path / "a.h5", adc=raw.swapaxes(1, 2) if transposed else raw)
    summary, hits = imported(tmp_path, path, detector=detector(32, 16), chip=16)
    assert list(hits["seed"][middle(hits, 0)[:, 0] > 50]) == list(seeds.ravel())
    assert summary.warnings == ()


def test_square_frames_get_a_note_and_a_flag_decides(tmp_path):
    raw, seeds = frames(16, 16)
    path, options = (
        save(tmp_path / "a.h5", adc=raw.swapaxes(1, 2)),
        {"detector": detector(16, 16), "chip": 16},
    )
    assert "--axes plane,channel" in imported(tmp_path, path, **options)[0].warnings[0]
    summary, hits = imported(tmp_path, path, axes="channels,planes", **options)
    assert (list(hits["seed"]), summary.warnings) == (list(seeds.ravel()), ())


@pytest.mark.parametrize("options", [{"samples": 3}, {"detector": detector(1, 16)}])
def test_three_samples_of_few_strips_are_no_positions(tmp_path, options):
    run = make_run(100, 16)
    raw = make_run(300, 16, charge=0).raw.reshape(100, 3, 16) + run.signal[:, None] * [
        [0.4],
        [1],
        [0.4],
    ]
    path = save(tmp_path / "a.h5", adc=raw.swapaxes(1, 2))
    assert list(imported(tmp_path, path, **options)[1]["seed"]) == list(run.seeds[:, 0])
    assert "--samples 3" in imported(tmp_path, path)[0].warnings[0]


XYZ = np.dstack([np.random.default_rng(0).uniform(-3, 3, (30, 6, 2)).round(3), [np.arange(6)] * 30])
ROWS_OF_STATIONS = {
    "text": lambda to: (write_rows(to, XYZ.reshape(30, -1), ""), {}),
    "without z": lambda to: (write_rows(to, XYZ[..., :2].reshape(30, -1), ""), {}),
    "with an event": lambda to: (
        write_rows(to, np.c_[XYZ.reshape(30, -1), np.arange(30)], ""),
        {"columns": "event=19"},
    ),
    "named": lambda to: (
        write_rows(
            to, XYZ.reshape(30, -1) * 1000, ",".join(f"{a}{k}_um" for k in range(6) for a in "xyz")
        ),
        {},
    ),
    "a matrix": lambda to: (save(to, tracks=XYZ.reshape(30, -1)), {}),
}


@pytest.mark.parametrize("layout", ROWS_OF_STATIONS)
def test_one_row_a_track_of_each_station_s_position(tmp_path, layout):
    path, options = ROWS_OF_STATIONS[layout](tmp_path / "run")
    hits = imported(tmp_path, path, format="positions", detector=pixel_detector(6), **options)[1]
    np.testing.assert_allclose(hits["position"], XYZ[..., :2].ravel(), atol=1e-12)
    assert list(hits["event"]) == list(np.repeat(range(30), 12))


def test_rows_of_stations_are_not_read_as_frames_in_silence(tmp_path):
    path, _ = ROWS_OF_STATIONS["text"](tmp_path / "run")
    assert "--format positions" in imported(tmp_path, path)[0].warnings[0]
    with pytest.raises(InputError, match="--format positions"):
        imported(tmp_path, path, detector=pixel_detector(6))
    with pytest.raises(InputError, match="18 numbers, which are not x, y and z"):
        imported(tmp_path, path, detector=pixel_detector(5), format="positions")


class RunsCode:
    def __reduce__(self):
        return pytest.fail, ("the pickle was run",)


def test_pandas_default_layout_is_read_without_running_its_pickles(tmp_path, clean):
    """The layout is that of pandas 3.1's `to_hdf`, with `event` as the frame's index."""
    text = np.array([[view, RunsCode()] for view in STATIONS["view"].tolist()], object)
    blocks = [
        (["strip", "station"], np.c_[STATIONS["strip"], STATIONS["station"]]),
        (["adc"], STATIONS["adc"][:, None] + 0.0),
    ]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("hits")
        group.attrs.update(pandas_type=b"frame", nblocks=3)
        group["axis0"] = np.array(["station", "view", "strip", "adc", "remark"], "S")
        group["axis1"] = STATIONS["event"]
        group["axis1"].attrs["name"] = b"event"
        for k, (names, values) in enumerate(blocks):
            group[f"block{k}_items"], group[f"block{k}_values"] = np.array(names, "S"), values
        group["block2_items"] = np.array(["view", "remark"], "S")
        pickled = group.create_dataset("block2_values", (1,), h5py.vlen_dtype(np.uint8))
        pickled[0] = np.frombuffer(pickle.dumps(text), np.uint8)
    assert_same_hits(imported(tmp_path, tmp_path / "a.h5", columns="plane=station+view")[1], clean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": "3"}, "--shift takes PLANE:N"),
        ({"shift": "9:1"}, "no plane 9; its planes are 0, 1"),
        ({"shift": "1:1", "window": 5}, "--window does not read"),
        ({"axes": "plane,plane"}, "each axis of a frame once"),
        ({"axes": "chanel"}, "did you mean 'channel'"),
        ({"axes": "channel"}, "--axes is for alibava and frames"),
        ({"columns": "plane=plane+side"}, "no column 'side'"),
    ],
)
def test_faulty_options_are_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, BEAM, **options)
