"""The true errors of `ls`, `robust` and `mean` on Allpix Squared's simulations with Geant4.

Usage: allpix.py DATA [magnet] [pixels] [pixels-flat] [--folder FOLDER] [--uncalibrated]

DATA is the folder of outside data, which holds `simulated/allpix/`. Each set is cut into two events
files. NAME-first.h5 has no truth and is calibrated on; NAME-second.h5 has it and is measured.
With --folder these files are kept, and made only if they are missing.
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from measure import print_table

import trackfit
from trackfit.common.statistics import coverage, rms, width

METHODS = ("ls", "robust", "mean")
PARAMETERS = ("x0", "tx", "y0", "ty", "curvature")
# The parameter that is measured in each set, its unit, and that unit's size in rad or rad/mm.
MEASURED = {
    "magnet": ("curvature", "µrad/m", 1e-9),
    "pixels": ("tx", "µrad", 1e-6),
    "pixels-flat": ("tx", "µrad", 1e-6),
}


def imported_events(source, folder):
    """The whole set as an events file. The pixel sets come as lists of hits."""
    if (source / "events.h5").exists():
        return source / "events.h5"
    events = folder / f"{source.name}-whole.h5"
    trackfit.import_raw(source / "hits.csv.gz", events, detector=source / "detector.toml")
    return events


def write_halves(source, first, second):
    """Write the first half of the events without truth, and the second half with it."""
    truth = np.genfromtxt(source / "truth.csv.gz", delimiter=",", names=True)
    middle = len(truth) // 2
    with h5py.File(imported_events(source, first.parent)) as whole:
        is_early = whole["hits/event"][:] < middle
        for path, rows in ((first, is_early), (second, ~is_early)):
            with h5py.File(path, "w") as half:
                half.attrs.update(whole.attrs)
                for name in set(whole["hits"]) - {"particle"}:
                    half[f"hits/{name}"] = whole["hits"][name][:][rows]
    with h5py.File(second, "r+") as half:
        half["truth/event"] = truth["event"][middle:].astype(np.int64)
        for name in set(PARAMETERS) & set(truth.dtype.names):
            half[f"truth/{name}"] = truth[name][middle:]


def true_errors(tracks, method, parameter):
    """The errors of the good tracks that have a truth, and their stated sizes."""
    fitted = trackfit.load_tracks(tracks, method=method)
    with h5py.File(tracks) as file:
        error = fitted[parameter] - file["truth"][parameter][:]
    good = (fitted["status"] == 0) & np.isfinite(error)
    return error[good], fitted[f"{parameter}_error"][good]


def measured_rows(name, data, folder, calibrated):
    """One row of the table for each method."""
    first, second = folder / f"{name}-first.h5", folder / f"{name}-second.h5"
    if not second.exists():
        write_halves(data / "simulated/allpix" / name, first, second)
    detector = None
    if calibrated:
        began = time.process_time()
        detector = trackfit.calibrate(first, folder / f"{name}-calibrated.toml").output
        print(f"{name}: calibrated in {time.process_time() - began:.1f} s of CPU time", flush=True)
    tracks = folder / f"{name}-tracks.h5"
    trackfit.fit(second, tracks, detector=detector, methods=METHODS, jobs=1)
    parameter, unit, size = MEASURED[name]
    for method in METHODS:
        error, stated = true_errors(tracks, method, parameter)
        sizes = [f"{measure(error) / size:.1f}" for measure in (width, rms)]
        yield (
            name,
            f"{parameter}, {unit}",
            method,
            len(error),
            *sizes,
            f"{coverage(error, stated):.1%}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("sets", nargs="*", default=list(MEASURED))
    parser.add_argument("--folder", type=Path, help="keep the files here")
    parser.add_argument("--uncalibrated", action="store_true", help="fit without calibrating")
    options = parser.parse_args()
    logging.getLogger("trackfit").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        rows = [
            row
            for name in options.sets
            for row in measured_rows(name, options.data, folder, not options.uncalibrated)
        ]
    print_table(["set", "parameter", "method", "tracks", "68% width", "RMS", "coverage"], rows)
