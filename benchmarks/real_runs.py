"""What `compare` finds without truth: the tracks' errors, efficiencies and changes in a run.

Usage: real_runs.py [errors] [runs] [--data FOLDER]. The folder adds the outside files
`simulated/plain.h5`, `simulated/allpix/` and `cases/runs/*.h5`.
"""

import argparse
import logging
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
from allpix import MEASURED, write_halves

import trackfit
from trackfit.detector import Geometry, parse_detector, preset_names
from trackfit.simulation.beam import Source
from trackfit.trajectory import cross

TRACKS = 30_000
METHODS = ("ls", "robust", "mean")
RUNS = [
    ("out-of-time", {"reference": 5}),
    ("short-strips", {}),
    ("dead-chip", {}),
    ("dies", {}),
    ("dies", {"event_range": "0:2600"}),
    ("moves", {}),
    ("strangers", {}),
]


def fitted(events, folder, **options):
    return trackfit.fit(events, folder / "tracks.h5", methods=METHODS, jobs=1, **options).output


def simulated(detector, events):
    """Write the events, and return each particle's x0 and its true u at the planes, after kinks."""
    drawn, draw = [], Source.draw

    def record(*arguments):
        drawn.append(draw(*arguments))
        return drawn[-1]

    with mock.patch.object(Source, "draw", record):
        trackfit.simulate(detector, TRACKS, events)
    return np.hstack([np.vstack([p.truth["x0"], p.position]) for p in drawn])


def pointing_errors(tracks, impacts):
    """By method: the true RMS error of the pointing at each plane."""
    with h5py.File(tracks) as file:
        geometry = Geometry(parse_detector(file.attrs["detector"], "its detector"))
        truth = np.array([file["truth"][name][:] for name in geometry.names])
        u = cross(geometry, truth).u.T
        if geometry.scatterers.kink.any():
            x0, *planes = impacts[:, impacts[0].argsort()]
            u = np.column_stack([np.interp(truth[0], x0, plane) for plane in planes])
        found = {}
        for method in METHODS:
            fit = file["fits"][method]
            pointing = fit["predictions"][:] + geometry.offset - u
            errors = pointing[fit["status"][:] == 0]
            found[method] = np.sqrt(np.nanmean(errors**2, axis=0))
        return found


def print_errors(name, tracks, impacts=None, pointing=True):
    """The figures that a copy of the tracks without truth gives, over the true ones."""
    with h5py.File(blind := shutil.copy(tracks, tracks.with_name("blind.h5")), "r+") as file:
        del file["truth"]
    known, found = (trackfit.compare(path).summary for path in (tracks, blind))
    if found["estimates_withheld"]:
        print(f"{name:18} withheld: {found['estimates_withheld']}", flush=True)
        return
    subject, cells, widths = known["verdict"]["subject"], [], {}
    true_pointing = pointing_errors(tracks, impacts) if pointing else dict.fromkeys(METHODS, np.nan)
    for method in METHODS:
        entry, true = found["methods"][method], known["methods"][method]["parameters"][subject]
        widths[method] = entry["estimated_widths"][subject] / true["width68"]
        rms = (entry["estimated_errors"][subject] or np.nan) / true["rms"]
        ratios = np.array([p["pointing_error"] for p in entry["planes"]], float)
        ratios /= true_pointing[method]
        cells.append(f"{widths[method]:.2f} {rms:.2f} {ratios.min():4.2f}-{ratios.max():4.2f}")
    winners = f"{found['verdict']['method']} ({known['verdict']['method']})"
    cells += [f"{widths['robust'] / widths['mean']:.2f}", winners]
    cells += [note["text"] for note in found["notes"]]
    print(f"{name:18}", " | ".join(cells), flush=True)


def errors(folder, data):
    print(f"Found over true: the width, the RMS and the range of the pointing, for {METHODS};")
    print("then the same for the gain in width, and the winner without truth (and with it).")
    if data:
        events = data / "simulated/plain.h5"
        print_errors("plain.h5", fitted(events, folder))
        calibrated = trackfit.calibrate(events, folder / "plain.toml").output
        print_errors("  calibrated", fitted(events, folder, detector=calibrated))
        for name in MEASURED:
            first, second = folder / "first.h5", folder / "second.h5"
            write_halves(data / "simulated/allpix" / name, first, second)
            calibrated = trackfit.calibrate(first, folder / "allpix.toml").output
            print_errors(name, fitted(second, folder, detector=calibrated), pointing=False)
    for name, detector in detectors().items():
        impacts = simulated(detector, folder / "events.h5")
        print_errors(name, fitted(folder / "events.h5", folder), impacts)


def detectors():
    """The presets, and two of them in a very parallel beam."""
    found = {name: trackfit.load_detector(name) for name in preset_names()}
    for name in ("plain", "floating"):
        beam = found[name].beam.replace(divergence=20e-6)
        found[f"{name} 20 µrad"] = found[name].replace(beam=beam)
    return found


def runs(folder, data):
    for name, options in RUNS if data else []:
        tracks = fitted(data / f"cases/runs/{name}.h5", folder, dut=2, **options)
        summary = trackfit.compare(tracks).summary
        (plane,) = summary["methods"]["mean"]["under_test"]
        changes = [f"{c['plane']} {c['kind']} at {c['event']}" for c in summary["changes"]]
        print(
            f"{name} {options or ''}: efficiency {plane['efficiency']:.2%} of {plane['tracks']}, "
            f"dead {plane['dead_blocks']}, changes {changes}"
        )
    alarms = 0
    for seed, preset in zip(range(20), 2 * preset_names(), strict=False):
        events = trackfit.simulate(preset, 5000, folder / "events.h5", seed=seed)
        summary = trackfit.compare(fitted(events, folder, dut=[2] * (seed % 2))).summary
        blocks = [b for p in summary["methods"]["mean"]["under_test"] for b in p["dead_blocks"]]
        if found := summary["changes"] + summary["geometry_faults"] + blocks + summary["notes"]:
            alarms += 1
            print(preset, seed, found)
    print(f"Of 20 steady runs, {alarms} have a note, a change, a fault or a dead block.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["errors", "runs"])
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    logging.getLogger("trackfit").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as temporary:
        for part in arguments.parts:
            {"errors": errors, "runs": runs}[part](Path(temporary), arguments.data)
