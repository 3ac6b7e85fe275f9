"""Write the tutorial's files: a run of raw frames, a pedestal run and a nominal detector file.

The particles come from trackfit's simulator. This script adds what a readout would: pedestals, a
common mode, a negative polarity, and a dead and a noisy strip. The planes are also shifted
sideways, and the nominal detector file does not list these shifts.
"""

import tempfile
from pathlib import Path

import h5py
import numpy as np

import trackfit

EVENTS, STRIPS, NOISE = 5000, 128, 8.0
TRUE_OFFSETS = [0.0, 0.21, -0.34, 0.12, -0.08, 0.0]  # mm
SENSOR = f"""\
name = "tutorial telescope"

[sensor.main]
pitch = 0.063
strips = {STRIPS}
thickness = 0.3
noise = {NOISE}
"""
PLANES = [f'\n[[plane]]\nz = {89.0 * k}\nsensor = "main"\n' for k in range(len(TRUE_OFFSETS))]
rng = np.random.default_rng(1)
pedestals = rng.normal(2000, 30, (len(PLANES), STRIPS))


def simulate_signals():
    """Return signals by (event, plane, strip): simulated clusters, and noise everywhere else."""
    beam = "\n[beam]\nx = 0.0\nwidth = 4.0\ndivergence = 0.001\n"
    planes = [
        f"{plane}offset = {shift}\n" for plane, shift in zip(PLANES, TRUE_OFFSETS, strict=True)
    ]
    with tempfile.TemporaryDirectory() as folder:
        true_detector = Path(folder, "true.toml")
        true_detector.write_text(SENSOR + beam + "".join(planes))
        with h5py.File(trackfit.simulate(true_detector, EVENTS, Path(folder, "hits.h5"))) as file:
            hits = {name: column[:] for name, column in file["hits"].items()}
    signals = rng.normal(0, NOISE, (EVENTS, len(PLANES), STRIPS))
    hit, column = np.nonzero(np.isfinite(hits["signal"]))
    strip = hits["seed"][hit] + column - hits["signal"].shape[1] // 2
    signals[hits["event"][hit], hits["plane"][hit], strip] = hits["signal"][hit, column]
    return signals


def write_frames(name, signals):
    """Write the signals as the 12-bit ADC counts that a real readout would give."""
    common_mode = rng.normal(0, 15, (len(signals), len(PLANES), 1))
    frames = pedestals + common_mode - signals
    frames[:, 1, 70] = 0  # the dead strip
    frames[:, 4, 55] += rng.normal(0, 60, len(frames))  # the noisy strip
    with h5py.File(name, "w") as file:
        file["adc"] = frames.round().clip(0, 4095).astype(np.uint16)


write_frames("run.h5", simulate_signals())
write_frames("pedestals.h5", rng.normal(0, NOISE, (1000, len(PLANES), STRIPS)))
Path("telescope.toml").write_text(SENSOR + "".join(PLANES))
print("wrote run.h5, pedestals.h5 and telescope.toml")
