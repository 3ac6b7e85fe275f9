"""Momenta and kinks on an independent simulation of spectrometers and of a bent crystal.

    python benchmarks/trajectories.py FOLDER [NAME ...]

FOLDER holds the events files. Each is calibrated on its first 10,000 events, and measured on the
others. The gain is the 68% width of a conventional fit that knows the true field, material and
momentum, over that of `mean`. Coverage is given for each third of the tracks.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import trackfit
from trackfit.common.statistics import coverage, rms, width

# The measured parameter, the conventional fit's width, and options of `calibrate`.
CASES = {
    "stiff": ("q_over_p", 0.00101, {}),
    "soft": ("q_over_p", 0.0303, {}),
    "dipole": ("q_over_p", 0.000324, {}),
    "mapped": ("q_over_p", 0.00122, {}),
    "sagitta": ("q_over_p", 0.00113, {"momentum": 50.0}),
    "crystal": ("kink_x", 39.8e-6, {}),
}


def by_thirds(errors: np.ndarray, stated: np.ndarray, key: np.ndarray) -> str:
    thirds = np.array_split(np.argsort(key), 3)
    return " ".join(f"{coverage(errors[rows], stated[rows]):.1%}" for rows in thirds)


def measure(events: Path, folder: Path) -> None:
    name, conventional, options = CASES[events.stem]
    detector, tracks = folder / f"{events.stem}.toml", folder / f"{events.stem}.h5"
    trackfit.calibrate(events, detector, event_range=(0, 10_000), **options)
    methods, rest = "robust,mean", (10_000, 20_000)
    trackfit.fit(events, tracks, detector=detector, methods=methods, event_range=rest, jobs=1)
    for method in ("robust", "mean"):
        found = trackfit.load_tracks(tracks, method=method)
        good = found["status"] == 0
        found = {key: values[good] for key, values in found.items()}
        true = found[f"truth_{name}"]
        errors, stated = found[name] - true, found[f"{name}_error"]
        if name == "kink_x":  # an alignment cannot tell a common kink from an angle between arms
            errors -= np.median(errors)
        steepness = np.hypot(found["truth_tx"], found["truth_ty"])
        line = (
            f"{events.stem:8} {method:6} good {good.mean():.2%}, RMS {rms(errors):.3g}, "
            f"width {width(errors):.3g}, gain {conventional / width(errors):.2f}; covers "
            f"{by_thirds(errors, stated, steepness)} by steepness, "
            f"{by_thirds(errors, stated, abs(true))} by size"
        )
        if name == "q_over_p":
            ratio = found[name] / true
            error = 1.25 * width(ratio) / np.sqrt(len(ratio))
            line += f"; fitted/true {np.median(ratio):.4f} ± {error:.4f}"
        print(line, flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for case in sys.argv[2:] or CASES:
            measure(Path(sys.argv[1]) / f"{case}.h5", Path(scratch))
