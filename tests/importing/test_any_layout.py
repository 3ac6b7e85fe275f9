"""One simulated run in random layouts and sizes never gives other hits in silence.

With only the detector given, an import returns the run's hits, or else a refusal or a note names a
flag that decides. With the flags given, it returns the run's hits.
"""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from raw_files import (
    SHARES,
    detector,
    imported,
    middle,
    pixel_detector,
    rows_of,
    save,
    write_columns,
)

from trackfit import InputError


@dataclass
class Case:
    raw: object
    detector: object
    hits: np.ndarray  # rows of event, plane, seed or position, and perhaps the seed's signal
    flags: dict = field(default_factory=dict)  # that state how the files were written


def impacts(rng, events, planes, size, margin):
    """(events, planes): the strips that a wide, or a very narrow, beam hits."""
    room = size - 2 * margin
    width = room if rng.random() < 0.6 else min(rng.integers(2, 6), room)
    start = margin + rng.integers(room - width + 1)
    return start + rng.integers(0, width, (events, planes))


def write_table(rng, path, columns):
    kind = rng.choice(["csv", "parquet", "columns", "records"])
    if kind == "csv":
        return write_columns(path, columns)
    if kind == "parquet":
        pq.write_table(pa.table(columns), path)
        return path
    columns = {name: v.astype("S") if v.dtype.kind == "U" else v for name, v in columns.items()}
    if kind == "columns":
        return save(path, **columns)
    return save(path, Hits=np.rec.fromarrays(list(columns.values()), names=list(columns)))


def write_planes(rng, folder, columns, plane, flags):
    """The rows in any order, with their planes as files, as one column, or as two."""
    order = rng.permutation(len(plane)) if rng.random() < 0.3 else np.arange(len(plane))
    columns, plane = rows_of(columns, order), plane[order]
    kind = rng.choice(["files", "from 0", "from 1", "pairs"])
    if kind == "files":
        return [
            write_table(rng, folder / f"{k}.dat", rows_of(columns, plane == k))
            for k in range(plane.max() + 1)
        ]
    if kind == "pairs":
        station = rng.choice(["station", "layer", "detID", "chamber"])
        view = rng.choice(["view", "plane", "planeID"])
        columns |= {station: plane // 2 + rng.integers(2), view: plane % 2}
        flags["columns"] = f"plane={station}+{view}"
    else:
        columns[rng.choice(["plane", "Layer"])] = plane + (kind == "from 1")
    return write_table(rng, folder / "run.dat", columns)


def strip_list(rng, folder):
    events, planes, strips = (
        rng.integers(5, 300),
        rng.integers(1, 13),
        rng.choice([8, 16, 100, 640]),
    )
    seeds = impacts(rng, events, planes, strips, margin=1)
    event, plane, step = np.indices((events, planes, 3)).reshape(3, -1)
    adc = np.rint(SHARES[step] * rng.integers(150, 300, seeds.shape)[event, plane])
    columns = {"event": event, "strip": seeds[event, plane] + step - 1, "adc": adc}
    hits, flags = np.c_[event, plane, columns["strip"], adc][step == 1], {}
    raw = write_planes(rng, folder, columns, plane, flags)
    return Case(raw, detector(planes, strips, "threshold = 10"), hits, flags)


def pixel_table(rng, folder):
    events, planes, size = rng.integers(5, 300), rng.integers(1, 7), rng.choice([4, 16, 256], 2)
    pixel = np.dstack([impacts(rng, events, planes, n, margin=0) for n in size])
    event, plane = np.indices((events, planes)).reshape(2, -1)
    signal = rng.integers(rng.choice([1, 5]), 14, len(event)).astype(float)
    kind = rng.choice(["binary", "whole", "fractional", "bta", "corryvreckan"])
    first, offset = {"bta": (1, 1), "corryvreckan": (0, 0)}.get(kind, rng.integers(2, size=2))
    if kind == "fractional":
        signal, offset = signal + 0.25, 0
    column, row = pixel.reshape(-1, 2).T + first
    columns, flags = {"column": column, "row": row}, {"first_pixel": int(first)}
    if kind != "binary":
        columns["charge"], flags["charge_offset"] = signal - offset, offset
    columns |= {
        "bta": {"event_number": event, "frame": 0 * event},
        "corryvreckan": {"raw": 0 * event, "timestamp": 1.0 * event, "trigger_number": event},
    }.get(kind, {"event": event})
    event_of_view, view = np.indices((events, 2 * planes)).reshape(2, -1)
    if kind == "binary":
        hits = np.c_[event_of_view, view, ((pixel - (size - 1) / 2) * 0.1).ravel()]
    else:
        hits = np.c_[event_of_view, view, pixel.ravel(), np.repeat(signal, 2)]
    known = pixel_detector(planes, *size, "thickness = 0.1\nnoise = 0.2\nthreshold = 0.5")
    return Case(write_planes(rng, folder, columns, plane, flags), known, hits, flags)


def frames(rng, folder):
    planes, strips = rng.choice([1, 2, 3, 6, 16, 32]), rng.choice([16, 24, 32, 64])
    events, samples = 60, rng.choice([1, 1, 2, 3, 6]) if planes < 16 else 1
    seeds = rng.integers(1, strips - 1, (events, planes))
    event, plane = np.indices(seeds.shape)
    signal = np.zeros((events, planes, strips))
    for step, share in zip((-1, 0, 1), SHARES, strict=True):
        signal[event, plane, seeds + step] = 400 * share
    pulse = np.where(np.arange(samples) == samples // 2, 1, 0.5)
    raw = signal[:, :, None] * pulse[:, None] + rng.normal(
        500, 3, (events, planes, samples, strips)
    )

    one_file_a_plane = planes <= 6 and rng.random() < 0.3
    axes = ["plane", "sample", "channel"]
    kept = [axis for axis, size in zip(axes, raw.shape[1:], strict=True) if size > 1]
    kept = list(rng.permutation([a for a in kept if a != "plane" or not one_file_a_plane]))

    def write(path, part):
        others = [axis for axis in axes if axis not in kept]
        ordered = part.transpose(0, *(1 + axes.index(axis) for axis in [*kept, *others]))
        return save(path, adc=ordered.reshape(ordered.shape[: 1 + len(kept)]))

    parts = np.split(raw, planes, axis=1) if one_file_a_plane else [raw]
    files = [write(folder / f"{k}.h5", part) for k, part in enumerate(parts)]
    hits = np.c_[event.ravel(), plane.ravel(), seeds.ravel()]
    return Case(files, detector(planes, strips), hits, {"axes": kept, "samples": int(samples)})


def positions(rng, folder):
    events, stations = rng.integers(5, 200), rng.choice([1, 2, 3, 6, 16, 32])
    half = np.array([6.4, 3.2])
    low, high = np.sort(rng.uniform(-1, 1, 2)) if rng.random() < 0.4 else (-0.95, 0.95)
    xy = rng.uniform(low, high, (events, stations, 2)) * half
    flags = {"unit": rng.choice(["mm", "cm", "um"]), "origin": rng.choice(["centre", "corner"])}
    written = (xy + half * (flags["origin"] == "corner")) / {"mm": 1, "cm": 10, "um": 1e-3}[
        flags["unit"]
    ]
    with_z = np.dstack([written, np.tile(10.0 * np.arange(stations), (events, 1))])
    kind = rng.choice(["table", "array", "rows"])
    if kind == "table":
        event, plane = np.indices((events, stations)).reshape(2, -1)
        columns = {"event": event, "x": written[..., 0].ravel(), "y": written[..., 1].ravel()}
        raw = write_planes(rng, folder, columns, plane, flags)
    elif kind == "array":
        raw = save(folder / "run.h5", points=with_z[..., : rng.choice([2, 3])])
    else:
        np.savetxt(raw := folder / "run.txt", with_z.reshape(events, -1))
        flags["format"] = "positions"
    hits = np.c_[np.indices((events, 2 * stations)).reshape(2, -1).T, xy.ravel()]
    return Case(raw, pixel_detector(stations), hits, flags)


def has_the_hits(found, expected):
    if "seed" in found:
        table = np.c_[found["event"], found["plane"], found["seed"], middle(found, 0)]
        if expected.shape[1] == 3:  # raw frames, whose noise makes a weak cluster now and then
            table = table[table[:, 3] > 100, :3]
    else:
        table = np.c_[found["event"], found["plane"], found["position"]]
    return table.shape == expected.shape and np.allclose(table, expected, rtol=0, atol=1e-6)


def check(write, seed, folder):
    """Returns how the import without flags ended: "same", "note" or "refusal"."""
    case = write(np.random.default_rng(seed), folder)
    assert has_the_hits(
        imported(folder, case.raw, detector=case.detector, **case.flags)[1], case.hits
    )
    try:
        summary, hits = imported(folder, case.raw, detector=case.detector)
    except InputError as refusal:
        outcome, said = "refusal", str(refusal)
    else:
        if has_the_hits(hits, case.hits):
            return "same"
        outcome, said = "note", " ".join(summary.warnings)
    assert any(f"--{flag.replace('_', '-')}" in said for flag in case.flags), said
    return outcome


@pytest.mark.parametrize("write", [strip_list, pixel_table, frames, positions])
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_no_layout_gives_other_hits_in_silence(tmp_path_factory, write, seed):
    check(write, seed, tmp_path_factory.mktemp("layout"))
