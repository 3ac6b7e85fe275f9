"""Write an events file with plain h5py, as another program would, and fit it with the command."""

import subprocess
import sys

import h5py
import numpy as np

TRACKS = 5000
Z = np.array([0.0, 50.0, 100.0, 150.0, 200.0])  # mm
PITCH, STRIPS, NOISE = 0.08, 512, 4.0  # mm, a count, ADC counts
CLOUD_WIDTH = 0.15  # pitches

SENSOR = f"""
name = "my telescope"

[sensor.main]
pitch = {PITCH}
strips = {STRIPS}
thickness = 0.3
noise = {NOISE}
"""
PLANES = "".join(f'\n[[plane]]\nz = {z}\nsensor = "main"\n' for z in Z)

# Made-up data. Each straight track x = x0 + tx·z leaves one hit in every plane.
rng = np.random.default_rng(1)
x0 = rng.uniform(-10, 10, TRACKS)
tx = rng.normal(0, 1e-3, TRACKS)
event = np.repeat(np.arange(TRACKS), len(Z))
plane = np.tile(np.arange(len(Z)), TRACKS)
impact = (x0[event] + tx[event] * Z[plane]) / PITCH + (STRIPS - 1) / 2  # as a strip number

# The charge forms a cloud about the impact. Each of seven strips gets the part between its borders.
first_strip = np.rint(impact).astype(int) - 3
borders = first_strip[:, None] + np.arange(-0.5, 7)
share = np.diff(np.tanh((borders - impact[:, None]) / CLOUD_WIDTH)) / 2
charge = rng.gumbel(100, 15, (len(impact), 1))
readout = charge * share + rng.normal(0, NOISE, share.shape)

# A hit is stored as its highest strip, the seed, and the signals of the five strips around it.
highest = 2 + readout[:, 2:5].argmax(axis=1)
seed = first_strip + highest
signal = np.take_along_axis(readout, highest[:, None] + np.arange(-2, 3), axis=1)

with h5py.File("own_events.h5", "w") as file:
    file.attrs.update(format="trackfit-events", version=1, detector=SENSOR + PLANES)
    file["hits/event"] = event
    file["hits/plane"] = plane
    file["hits/seed"] = seed
    file["hits/signal"] = signal

command = ["fit", "own_events.h5", "-o", "own_tracks.h5", "--method", "ls-eta,mean"]
subprocess.run([sys.executable, "-m", "trackfit", *command], check=True)

with h5py.File("own_tracks.h5") as file:
    for method, fit in file["fits"].items():
        good = fit["status"][:] == 0
        fitted_tx = fit["parameters"][:, 1]  # the columns are x0 and tx
        error = fitted_tx - tx[file["event"][:]]
        print(f"{method}: the slope's RMS error is {1e6 * error[good].std():.1f} µrad")
