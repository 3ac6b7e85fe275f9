"""Raw data with a known truth, and a way to read back what was imported."""

import json
from dataclasses import dataclass

import h5py
import numpy as np

import trackfit
from trackfit.detector import parse_detector

SHARES = np.array([0.2, 0.7, 0.1])


def detector(planes=1, strips=128, sensor="", plane=""):
    text = f"[sensor.s]\npitch = 0.1\nstrips = {strips}\nthickness = 0.3\nnoise = 3.0\n{sensor}\n"
    text += "".join(f'[[plane]]\nz = {10 * k}\nsensor = "s"\n{plane}\n' for k in range(planes))
    return parse_detector(text, "test detector")


@dataclass
class Run:
    raw: np.ndarray  # (events, channels)
    signal: np.ndarray  # the same, without pedestals, common mode or noise
    seeds: np.ndarray  # (events, particles)


def make_run(events=600, channels=128, *, seeds=None, chip=128, noise=3.0, charge=150.0, seed=0):
    """Frames with one cluster each. Pedestals are the same for any `seed`."""
    rng = np.random.default_rng(seed)
    if seeds is None:
        seeds = rng.integers(1, channels - 1, (events, 1))
    signal = np.zeros((events, channels))
    amplitude = charge * (1 + rng.exponential(0.2, seeds.shape))
    for step, share in zip((-1, 0, 1), SHARES, strict=True):
        np.add.at(signal, (np.arange(events)[:, None], seeds + step), share * amplitude)
    pedestal = np.random.default_rng(99).normal(2000, 40, channels)
    common = rng.normal(0, 12, (events, channels // chip + 1))[:, np.arange(channels) // chip]
    return Run(pedestal + common + rng.normal(0, noise, signal.shape) + signal, signal, seeds)


def save(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
    return path


def read_hits(path):
    with h5py.File(path) as file:
        return {name: dataset[:] for name, dataset in file["hits"].items()}


def stored_detector(path):
    with h5py.File(path) as file:
        return parse_detector(file.attrs["detector"], str(path))


def imported(folder, raw, **options):
    """The summary and the hits of an import into `folder / "events.h5"`."""
    summary = trackfit.import_raw(raw, folder / "events.h5", **options)
    return summary, read_hits(folder / "events.h5")


def middle(hits, reach=1):
    centre = hits["signal"].shape[1] // 2
    return hits["signal"][:, centre - reach : centre + reach + 1]


def assert_same_hits(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)


def write_rows(path, rows, header="event,plane,strip,adc"):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def beam(events=300, planes=3, seed=0):
    """A hit list's columns in time order: one cluster of three strips in each event and plane."""
    rng = np.random.default_rng(seed)
    event, plane, step = np.indices((events, planes, 3)).reshape(3, -1)
    strip = rng.integers(4, 120, events)[event] + plane + step
    adc = np.round(SHARES[step] * rng.integers(150, 300, (events, planes))[event, plane])
    return {"event": event, "plane": plane, "strip": strip, "adc": adc.astype(int)}


def rows_of(columns, index):
    return {name: column[index] for name, column in columns.items()}


def write_columns(path, columns):
    return write_rows(path, zip(*columns.values(), strict=True), ",".join(columns))


def pixel_detector(planes, columns=128, rows=64, sensor=""):
    text = f"[sensor.p]\npixels = [{columns}, {rows}]\npitch = 0.1\n{sensor}\n"
    text += "".join(f'[[plane]]\nz = {10 * k}\nsensor = "p"\n' for k in range(planes))
    return parse_detector(text, "test detector")


def pixel_beam(events=1000, planes=4, seed=0):
    """A binary pixel table's columns: two pixels in each event and plane, counted from 0."""
    rng = np.random.default_rng(seed)
    event, plane, step = np.indices((events, planes, 2)).reshape(3, -1)
    column, row = rng.integers(0, 127, events)[event] + step, rng.integers(0, 64, events)[event]
    return {"event": event, "plane": plane, "column": column, "row": row}


def stored_notes(path):
    with h5py.File(path) as file:
        return json.loads(file.attrs["notes"])
