"""Fit hits whose likelihoods you know: here a narrow core, and one time in five a wide tail."""

import numpy as np

import trackfit

TRACKS = 1000
Z = 100.0 * np.arange(6)  # mm
WEIGHT = [0.8, 0.2]  # the probabilities of the core and of the tail
SIGMA = [0.003, 0.03]  # their widths, in mm

detector = trackfit.Detector(
    sensor={"main": {"pitch": 0.1, "strips": 512}}, plane=[{"z": z, "sensor": "main"} for z in Z]
)

# Made-up data. Each straight track x = x0 + tx·z leaves one hit in every plane.
rng = np.random.default_rng(1)
x0 = rng.uniform(-10, 10, TRACKS)
tx = rng.normal(0, 1e-3, TRACKS)
event = np.repeat(np.arange(TRACKS), len(Z))
plane = np.tile(np.arange(len(Z)), TRACKS)
impact = x0[event] + tx[event] * Z[plane]
position = rng.normal(impact, rng.choice(SIGMA, len(event), p=WEIGHT))

# A hit's likelihood is a sum of Gaussians: one row for each hit, one column for each Gaussian.
# Here only the means differ from hit to hit, but the weights and widths may too.
weight, mean, sigma = np.broadcast_arrays(WEIGHT, position[:, None], SIGMA)
hits = {"event": event, "plane": plane, "weight": weight, "mean": mean, "sigma": sigma}

for method in "ls", "mean":  # least squares, and the mean of the likelihood
    tracks = trackfit.fit_hits(hits, detector, method)
    error = tracks["tx"] - tx[tracks["event"]]
    print(f"{method}: the slope's RMS error is {1e6 * np.nanstd(error):.1f} µrad")
