"""Fit strip signals that are held in arrays, with a detector that is described in Python."""

import numpy as np

import trackfit

TRACKS = 1000
Z = np.array([0.0, 50.0, 100.0, 150.0, 200.0])  # mm
PITCH, STRIPS, NOISE = 0.08, 513, 4.0  # mm, a count, ADC counts
CLOUD_WIDTH = 0.15  # pitches

detector = trackfit.Detector(
    sensor={"main": {"pitch": PITCH, "strips": STRIPS, "thickness": 0.3, "noise": NOISE}},
    plane=[{"z": z, "sensor": "main"} for z in Z],
)

# Made-up data. Each straight track x = x0 + tx·z leaves one hit in every plane.
rng = np.random.default_rng(1)
x0 = rng.uniform(-10, 10, TRACKS)
tx = rng.normal(0, 1e-3, TRACKS)
event = np.repeat(np.arange(TRACKS), len(Z))
plane = np.tile(np.arange(len(Z)), TRACKS)
impact = (x0[event] + tx[event] * Z[plane]) / PITCH + (STRIPS - 1) / 2  # as a strip number

# The charge forms a cloud about the impact. Each of five strips gets the part between its borders.
seed = np.rint(impact)
borders = seed[:, None] + np.arange(-2.5, 3)
share = np.diff(np.tanh((borders - impact[:, None]) / CLOUD_WIDTH)) / 2
charge = rng.gumbel(100, 15, (len(seed), 1))
signal = charge * share + rng.normal(0, NOISE, share.shape)

hits = {"event": event, "plane": plane, "seed": seed, "signal": signal}
for method in "robust", "mean":  # the conventional fit, and the mean of the likelihood
    tracks = trackfit.fit_hits(hits, detector, method)
    error = tracks["tx"] - tx[tracks["event"]]
    print(f"{method}: the slope's RMS error is {1e6 * np.nanstd(error):.1f} µrad")
