"""Links, virtual datasets, cycles, records, frames as text, and a decoder of one's own."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from raw_files import (
    assert_same_hits,
    beam,
    detector,
    imported,
    make_run,
    rows_of,
    save,
    write_rows,
)

from trackfit import InputError

BEAM = beam(20)
RECORDS = np.rec.fromarrays(BEAM.values(), names=list(BEAM))
FRAMES = np.round(make_run(60).raw).astype(int)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("clean"), BEAM)[1]


def test_parquet_with_a_list_of_records_an_event(tmp_path, clean):
    names = ("plane", "strip", "adc")
    records = [dict(zip(names, row[1:], strict=True)) for row in RECORDS.tolist()]
    hits = [records[k : k + 9] for k in range(0, 180, 9)]
    pq.write_table(pa.table({"event": range(22), "hits": [*hits, [], None]}), tmp_path / "a")
    for source in (None, "hits"):
        assert_same_hits(imported(tmp_path, tmp_path / "a", source=source)[1], clean)
    planes = [
        [{"plane": k, "strips": [{"strip": r["strip"], "adc": r["adc"]} for r in own[3 * k :][:3]]}
         for k in range(3)]
        for own in hits
    ]  # fmt: skip
    pq.write_table(pa.table({"planes": planes}), tmp_path / "a")
    assert_same_hits(imported(tmp_path, tmp_path / "a")[1], clean)


def test_a_decoder_s_columns_may_be_iterators(tmp_path, clean):
    assert_same_hits(imported(tmp_path, {k: iter(v) for k, v in BEAM.items()})[1], clean)


def test_links_are_followed_and_a_loop_ends(tmp_path, clean):
    save(tmp_path / "data.h5", **{"run/table": RECORDS})
    links = {"run": h5py.ExternalLink("data.h5", "run"), "last": h5py.SoftLink("/run/table")}
    path = save(tmp_path / "links.h5", **links, loop=h5py.SoftLink("/"))
    for source in (None, "last"):
        assert_same_hits(imported(tmp_path, path, source=source)[1], clean)
    (tmp_path / "data.h5").unlink()
    with pytest.raises(InputError, match=r"link to run in data\.h5, which is missing"):
        imported(tmp_path, path)


def test_a_column_whose_link_leads_nowhere_is_refused(tmp_path):
    path = save(tmp_path / "a.h5", **BEAM | {"adc": h5py.ExternalLink("gone.h5", "adc")})
    with pytest.raises(InputError, match=r"gone\.h5, which is missing"):
        imported(tmp_path, path)


@pytest.mark.parametrize(
    "datasets", [{"adc": FRAMES}, {"Hits": RECORDS}, BEAM], ids=["frames", "records", "columns"]
)
def test_a_virtual_dataset_needs_all_its_sources(tmp_path, datasets):
    expected = imported(tmp_path, save(tmp_path / "whole.h5", **datasets))[1]
    name, values = [*datasets.items()][-1]
    layout, half = h5py.VirtualLayout(values.shape, values.dtype), len(values) // 2
    for k, part in enumerate(np.split(values, 2)):
        save(tmp_path / f"part{k}.h5", part=part)
        layout[k * half : (k + 1) * half] = h5py.VirtualSource(f"part{k}.h5", "part", part.shape)
    with h5py.File(path := tmp_path / "whole.h5", "a") as file:
        del file[name]
        file.create_virtual_dataset(name, layout)
    assert_same_hits(imported(tmp_path, path)[1], expected)
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(InputError, match=r"needs its source .*part1\.h5: no such file"):
        imported(tmp_path, path)


def test_a_root_cycle_can_be_named(tmp_path, clean):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("hits", rows_of(BEAM, slice(90)))
        file.mktree("hits", BEAM)
    assert imported(tmp_path, tmp_path / "a.root", source="hits;1")[0].events == 10
    for source in (None, "hits", "hits;2"):
        assert_same_hits(imported(tmp_path, tmp_path / "a.root", source=source)[1], clean)


def lines(separator, cell="{}", lead=""):
    rows = (lead.format(k) + separator.join(map(cell.format, row)) for k, row in enumerate(FRAMES))
    return "\n".join(rows) + "\n"


CHANNELS = ",".join(map(str, range(128))) + "\n"
TEXTS = {
    "numpy": lines(" ", "{:.18e}"),
    "a title, and tabs at the ends": "Run 12, 3 May 2024\n\n" + lines("\t").replace("\n", "\t\n"),
    "a padded title": "Run twelve" + "," * 127 + "\n" + lines(","),
    "comments": "# Saved: today\n# By: a program\n" + lines(","),
    "decimal commas": lines(";", "{},0"),
    "numbered channels": CHANNELS + lines(","),
    "pandas": "," + CHANNELS + lines(",", lead="{},"),
    "named channels": "Event,ch" + CHANNELS.replace(",", ",ch") + lines(",", lead="{},"),
    "a counter without a name": lines(" ", lead="{} "),
}


@pytest.mark.parametrize("spelling", TEXTS)
def test_frames_as_text(tmp_path, spelling):
    expected = imported(tmp_path, save(tmp_path / "raw.h5", adc=FRAMES))[1]
    (tmp_path / "raw.txt").write_text(TEXTS[spelling])
    summary, hits = imported(tmp_path, tmp_path / "raw.txt")
    assert_same_hits(hits, expected)
    assert summary.warnings == ()


def test_columns_beside_frames_without_a_header(tmp_path):
    expected = imported(tmp_path, save(tmp_path / "raw.h5", adc=FRAMES))[1]
    path, options = tmp_path / "raw.txt", {"detector": detector(1, FRAMES.shape[1])}
    np.savetxt(path, np.column_stack([np.arange(60) % 32, FRAMES]), "%d")
    assert_same_hits(imported(tmp_path, path)[1], expected)
    np.savetxt(path, np.column_stack([FRAMES[:, 0] % 50, FRAMES]), "%d")
    with pytest.raises(InputError, match="Name any other columns"):
        imported(tmp_path, path, **options)
    assert_same_hits(imported(tmp_path, path, columns="time=1", **options)[1], expected)


@pytest.mark.parametrize(("labels", "options"), [((1, 2), {}), ("yx", {"planes": "y,x"})])
def test_frames_with_one_row_a_plane(tmp_path, labels, options):
    raw = np.stack([FRAMES, FRAMES[::-1]], axis=1)
    expected = imported(tmp_path, save(tmp_path / "raw.h5", adc=raw))[1]
    rows = [(event, labels[plane], *raw[event, plane]) for event, plane in np.ndindex(60, 2)]
    text = write_rows(tmp_path / "raw.txt", rows, "event,plane," + CHANNELS.strip())
    columns = {"plane": [*labels] * 60, "adc": raw.reshape(120, -1)}
    for source in (text, columns):
        assert_same_hits(imported(tmp_path, source, **options)[1], expected)


def test_a_decoder_may_yield_one_event_at_a_time_and_reuse_its_arrays(tmp_path, clean):
    def decode():
        buffer = np.empty(9, int)
        for event in range(20):
            own = rows_of(BEAM, BEAM["event"] == event)
            buffer[:] = own["adc"]
            yield own | {"event": event, "strip": own["strip"].tolist(), "adc": buffer}
            yield dict.fromkeys(BEAM, ())

    assert_same_hits(imported(tmp_path, decode())[1], clean)


def test_a_decoder_may_yield_frames(tmp_path):
    expected = imported(tmp_path, save(tmp_path / "raw.h5", adc=FRAMES))[1]
    blocks = ({"adc": block} for block in np.split(FRAMES, 6))
    assert_same_hits(imported(tmp_path, blocks, detector=detector())[1], expected)


@pytest.mark.parametrize(
    ("mappings", "message"),
    [
        ([], "no file to import"),
        ([BEAM, 5], "mapping 1: expected names with columns"),
        ([BEAM | {"adc": [1]}], r"mapping 0: its columns have the lengths \[1, 180\]"),
        ([BEAM, BEAM | {"noise": 3}], "mapping 1: 'noise' is missing, new"),
    ],
)
def test_a_decoder_s_faults_are_named(tmp_path, mappings, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, mappings)
    assert not list(tmp_path.iterdir())
