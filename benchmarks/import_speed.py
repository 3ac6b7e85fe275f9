"""CPU time and peak memory of `trackfit import`, on one input and on ten times as much."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import awkward as ak
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import uproot

PLANES, STRIPS = 6, 2048
DETECTOR = f"[sensor.s]\npitch = 0.05\nstrips = {STRIPS}\nthickness = 0.3\nnoise = 4\n"
DETECTOR += "".join(f'[[plane]]\nz = {z}\nsensor = "s"\n' for z in range(PLANES))
rng = np.random.default_rng(0)


def write_csv(path, blocks):
    rows = 0
    with open(path, "wb") as stream:
        for columns in blocks:
            options = pyarrow.csv.WriteOptions(include_header=not rows)
            pyarrow.csv.write_csv(table := pa.table(columns), stream, options)
            rows += len(table)
    return rows


def clusters(scale, shuffled):
    """Three strips an event and plane: in time order, or plane by plane and shuffled in blocks."""
    for outer, block in np.ndindex(PLANES, scale):
        if shuffled:
            event, step = np.divmod(rng.permutation(150_000) + block * 150_000, 3)
            plane = 0 * event + outer
        else:
            row = (outer * scale + block) * 150_000 + np.arange(150_000)
            event, plane, step = row // (3 * PLANES), row // 3 % PLANES, row % 3
        yield event, plane, event * 7919 % 1999 + step, 100 - 40 * abs(step - 1)


def hit_list(path, scale):
    names = ("event", "plane", "strip", "adc")
    rows = write_csv(path, (dict(zip(names, c, strict=True)) for c in clusters(scale, True)))
    return f"{rows:,} unsorted CSV rows", []


def every_stage(path, scale, timed):
    """Mapped channels with three time samples of codes, by time stamp or by a short counter."""
    plane, strip = np.indices((PLANES, STRIPS)).reshape(2, -1)
    wiring = {"channel": plane * STRIPS + strip * 5 % STRIPS, "plane": plane, "strip": strip}
    write_csv(path.with_name("map.csv"), [wiring])
    blocks = (
        ({"time": 1000 * event + plane} if timed else {"event": event % 2**12})
        | {"channel": plane * STRIPS + strip * 5 % STRIPS}
        | {f"adc{k}": adc // divisor for k, divisor in enumerate((50, 20, 30))}
        for event, plane, strip, adc in clusters(scale, timed)
    )
    flags = ["--map", "map.csv", "--adc-values", "20,40,60,80,100,120,140,160"]
    label = f"{write_csv(path, blocks):,} rows, every stage, {'times' if timed else 'counter'}"
    return label, [*flags, "--detector", "detector.toml", *["--window", "300"] * timed]


def by_time(path, scale):
    return every_stage(path, scale, True)


def by_counter(path, scale):
    return every_stage(path, scale, False)


def positions(path, scale):
    blocks = (
        {"event": event, "plane": plane // 2, "x": strip / 20, "y": rng.random(len(adc)).round(7)}
        for event, plane, strip, adc in clusters(scale, True)
    )
    return f"{write_csv(path, blocks):,} rows of x and y", ["--detector", "detector.toml"]


def samples(path, scale, in_tree):
    """The same strips with 15 time samples each: as a tree of one entry an event, or as CSV."""
    event, plane, step = np.indices((2000 * scale, PLANES, 3)).reshape(3, -1)
    columns = {"plane": plane, "strip": event * 7919 % 1999 + step}
    columns |= {f"adc{k}": (100 - 40 * abs(step - 1)) * (8 - abs(k - 7)) for k in range(15)}
    if in_tree:
        lists = {
            name: ak.unflatten(values, [3 * PLANES] * 2000 * scale)
            for name, values in columns.items()
        }
        with uproot.recreate(path) as file:
            file.mktree("hits", lists)
    else:
        write_csv(path, [{"event": event} | columns])
    return f"{len(event):,} strips of 15 samples, {'ROOT' if in_tree else 'CSV'}", []


def samples_in_tree(path, scale):
    return samples(path, scale, True)


def samples_in_text(path, scale):
    return samples(path, scale, False)


def frame_blocks(count, shape):
    for _ in range(count // 50):
        block = 500 + 5 * rng.standard_normal((50, *shape), np.float32)
        block[np.arange(50), ..., rng.integers(0, shape[-1], 50)] += 100
        yield block.round()


def frames(path, scale):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("adc", (1000 * scale, PLANES, STRIPS), "u2")
        for number, block in enumerate(frame_blocks(len(dataset), (PLANES, STRIPS))):
            dataset[50 * number : 50 * (number + 1)] = block
    return f"{1000 * scale:,} frames of {PLANES} × {STRIPS}", []


def text_frames(path, scale):
    with open(path, "w") as stream:
        for block in frame_blocks(20_000 * scale, (128,)):
            np.savetxt(stream, block, "%d")
    return f"{20_000 * scale:,} frames of 128, as text", []


def measure(folder, flags):
    command = [sys.executable, "-m", "trackfit", "import", "raw", "-o", "events.h5", *flags]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the import failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    tables = hit_list, by_time, by_counter, positions, samples_in_tree, samples_in_text
    for write in (*tables, frames, text_frames):
        if sys.argv[1:] and write.__name__ not in sys.argv:
            continue
        for scale in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "detector.toml").write_text(DETECTOR)
                label, flags = write(Path(folder, "raw"), scale)
                seconds, megabytes = measure(folder, flags)
            print(f"{label:42} {seconds:6.1f} s {megabytes:6.0f} MB", flush=True)
