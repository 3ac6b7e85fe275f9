"""What fitting the geometry costs and gives: on simulated telescopes, and on measured data.

`telescopes.py` has the telescopes of an independent simulator.
"""

import argparse
import logging
import time
from itertools import cycle
from pathlib import Path

import h5py
import numpy as np
from measure import machine, workspace
from measured import events_and_detector
from telescopes import slope_errors

import trackfit
from trackfit.analysis.comparison.under_test import MATCH_WINDOW
from trackfit.common.notes import parse_notes
from trackfit.common.statistics import rms, width
from trackfit.detector import Geometry
from trackfit.trajectory import cross

# The residual widths of generalised least squares in µm, x and y of each station in turn.
FOOT = 44.8, 44.2, 23.6, 23.7, 23.6, 25.8, 24.2, 28.6, 25.5, 29.6, 48.1, 51.8
MIMOSA = 13.6, 13.0, 6.7, 6.4, 6.7, 6.5, 6.7, 6.4, 6.9, 6.6, 15.6, 13.9
FALSE_NOTE_HITS = 4800  # in each true run: just enough for every stage of a calibration


def calibrated(events, folder, show=False, **options):
    start = time.process_time()
    found = trackfit.calibrate(events, folder / "calibrated.toml", **options)
    if show:
        print(f"{found}\nCPU time: {time.process_time() - start:.0f} s", flush=True)
    return found


def fitted(events, detector, folder, **options):
    options |= {"detector": detector, "methods": "mean", "jobs": 1}
    return trackfit.fit(events, folder / "tracks.h5", **options).output


def freedom(folder, data):
    """The cost of fitting a geometry that is right, against a survey that fixes every key."""
    free = trackfit.load_detector("floating")
    fixed = free.replace(survey=dict.fromkeys(type(free.survey).model_fields, 0))
    events = trackfit.simulate(free, 30_000, folder / "events.h5")
    errors = []
    for detector in (free, fixed):
        found = calibrated(events, folder, detector=detector, event_range=":5000")
        tracks = fitted(events, found.detector, folder, event_range="5000:")
        errors.append(slope_errors(tracks, "mean")[0])
    ratios = [f"{size(errors[0]) / size(errors[1]):.4f}" for size in (rms, width)]
    print("Slope errors, free over fixed:", " / ".join(ratios), flush=True)


def count_false_notes(kind, detectors, folder):
    """Calibrate and fit twenty runs whose detector files are true, and count those with a note."""
    noted = moved = 0
    for seed, detector in zip(range(20), cycle(detectors)):
        tracks = FALSE_NOTE_HITS // len(detector.plane)
        events = trackfit.simulate(detector, tracks, folder / "events.h5", seed=seed)
        found = calibrated(events, folder)
        with h5py.File(fitted(events, found.detector, folder)) as file:
            notes = parse_notes(file.attrs.get("notes", "[]"))
        noted += bool(notes)
        moved += np.any([*found.corrections.values()])
        for note in notes:
            print(detector.name, seed, note.text)
    print(f"Of 20 true {kind}, {noted} get a note and {moved} a correction.", flush=True)


def true_telescopes(folder, data):
    presets = "floating", "plain", "xy", "electron-beam", "target"
    count_false_notes("telescopes", map(trackfit.load_detector, presets), folder)


def true_spectrometers(folder, data):
    """A uniform field and two arms, with one momentum and with a wide spectrum, and a solenoid."""
    uniform, arms, xy = map(trackfit.load_detector, ("magnet", "spectrometer", "xy"))
    one_momentum = arms.beam.replace(momentum_spread=0.0, positive_fraction=0.0)
    wide_spectrum = uniform.beam.replace(momentum=3.0, momentum_spread=0.8)
    silicon = [plane.replace(material=0.0032) for plane in uniform.plane]
    solenoid = {"z": (-100.0, 1000.0), "field": (0.0, 0.0, 2.0)}
    detectors = [
        uniform,
        arms,
        arms.replace(beam=one_momentum),
        uniform.replace(beam=wide_spectrum, plane=silicon),
        xy.replace(magnet=[solenoid], beam=xy.beam.replace(momentum=2.0, divergence=0.03)),
    ]
    count_false_notes("spectrometers", detectors, folder)


def under_test(folder, data):
    """The resolution that `compare` reports for plane 2, if every z is off by 1 mm."""
    nominal = trackfit.load_detector("floating")
    shifts = zip(nominal.plane, (1, -1, 1, -1, -1, 1), strict=True)
    true = nominal.replace(plane=[plane.replace(z_shift=shift) for plane, shift in shifts])
    events = trackfit.simulate(true, 30_000, folder / "events.h5")
    found = calibrated(events, folder, detector=nominal, event_range=":10000")
    tracks = fitted(events, found.detector, folder, event_range="10000:", dut=2)
    (plane,) = trackfit.compare(tracks).summary["methods"]["mean"]["under_test"]
    with h5py.File(tracks) as file:
        fit, truth = file["fits/mean"], np.array([file["truth"][name] for name in ("x0", "tx")])
        error = (
            fit["predictions"][:, 2] + fit["residuals"][:, 2] - cross(Geometry(true), truth).u[2]
        )
    error = error[abs(error) < MATCH_WINDOW[0] * true.sensor["main"].pitch]
    print(
        f"Resolution under test: {plane['resolution'] * 1e3:.2f} ± "
        f"{plane['resolution_error'] * 1e3:.2f} µm, for a true {error.std() * 1e3:.2f}; its core "
        f"{plane['core_resolution'] * 1e3:.2f}, for a true {width(error) * 1e3:.2f}",
        flush=True,
    )


def speed(folder, data):
    events = trackfit.simulate("hadron-beam", 50_000, folder / "events.h5")
    calibrated(events, folder, show=True, scattering=True)


def measured(source, reference, folder):
    events = events_and_detector(source, folder)[0]
    found = calibrated(events, folder, show=True, scattering=True)
    with h5py.File(fitted(events, found.detector, folder)) as file:
        good = file["fits/mean/status"][()] == 0
        full = good & (file["hits"][()] >= 0).all(1)
        widths = np.array([width(x) for x in file["fits/mean/residuals"][()][good].T]) * 1e3
    print(
        f"{good.sum():,} good tracks of {len(good):,}, and {full.sum():,} with all hits. Widths "
        f"{widths.round(1)} µm, {np.mean(widths / reference):.3f} of those of least squares",
        flush=True,
    )


def foot(folder, data):
    measured(data / "real/foot-msd", FOOT, folder)


def mimosa(folder, data):
    measured(data / "real/mimosa-desy", MIMOSA, folder)


if __name__ == "__main__":
    simulated, outside = (
        (freedom, true_telescopes, true_spectrometers, under_test, speed),
        (foot, mimosa),
    )
    parts = {part.__name__: part for part in simulated + outside}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: all")
    parser.add_argument("--data", type=Path, help="the folder that holds real/")
    arguments = parser.parse_args()
    chosen = [parts[name] for name in arguments.parts] or simulated + outside * bool(arguments.data)
    if set(chosen) & set(outside) and not arguments.data:
        parser.error("the measured data need --data")
    logging.getLogger("trackfit").setLevel(logging.ERROR)
    print(machine())
    with workspace(None) as folder:
        for part in chosen:
            part(folder, arguments.data)
