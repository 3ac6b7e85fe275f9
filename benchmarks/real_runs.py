"""What `compare` finds without truth: the tracks' errors, efficiencies and changes in a run.

Usage: real_runs.py [errors] [runs] [--data FOLDER]. The folder adds the outside files
`simulated/plain.h5` and `cases/runs/*.h5`.
"""

import argparse
import logging
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import h5py
import numpy as np

import trackfit
from trackfit.detector import Geometry, parse_detector, preset_names
from trackfit.simulation.beam import Source
from trackfit.trajectory import cross

TRACKS = 50_000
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


def true_errors(tracks, impacts):
    """By method: the RMS error of the slope, and of the pointing at each plane."""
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
            errors = np.c_[fit["parameters"][:, 1] - truth[1], pointing][fit["status"][:] == 0]
            found[method] = np.sqrt(np.nanmean(errors**2, axis=0))
        return found


def print_errors(name, events, folder, impacts=None, **options):
    """The estimates, from a copy of the tracks without truth, over the true errors."""
    tracks = fitted(events, folder, **options)
    with h5py.File(shutil.copy(tracks, folder / "blind.h5"), "r+") as file:
        del file["truth"]
    summary = trackfit.compare(folder / "blind.h5").summary
    if summary["estimates_withheld"]:
        print(f"{name:14} withheld: {summary['estimates_withheld']}", flush=True)
        return
    cells = []
    for method, true in true_errors(tracks, impacts).items():
        entry = summary["methods"][method]
        found = [entry["estimated_errors"]["tx"], *(p["pointing_error"] for p in entry["planes"])]
        slope, *pointing = np.array(found, float) / true
        error = (entry["estimated_uncertainties"]["tx"] or np.nan) / true[0]
        cells.append(f"{slope:.3f}±{error:.3f} {np.min(pointing):4.2f}-{np.max(pointing):4.2f}")
    print(f"{name:14}", "   ".join(cells), flush=True)


def errors(folder, data):
    print(f"Found over true error: the slope, and the range of the pointing, for {METHODS}")
    if data:
        print_errors("plain.h5", events := data / "simulated/plain.h5", folder)
        trackfit.calibrate(events, folder / "plain.toml")
        print_errors("  calibrated", events, folder, detector=folder / "plain.toml")
    detectors = {name: trackfit.load_detector(name) for name in preset_names()}
    for name in ("plain", "floating"):
        beam = detectors[name].beam.replace(divergence=20e-6)
        detectors[f"{name} 20 µrad"] = detectors[name].replace(beam=beam)
    for name, detector in detectors.items():
        impacts = simulated(detector, folder / "events.h5")
        print_errors(name, folder / "events.h5", folder, impacts)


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
        if found := summary["changes"] + summary["geometry_faults"] + blocks:
            alarms += 1
            print(preset, seed, found)
    print(f"Of 20 steady runs, {alarms} have a change, a geometry fault or a dead block.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["errors", "runs"])
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    logging.getLogger("trackfit").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as temporary:
        for part in arguments.parts:
            {"errors": errors, "runs": runs}[part](Path(temporary), arguments.data)
