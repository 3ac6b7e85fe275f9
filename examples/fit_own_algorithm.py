"""Fit tracks with a centre of gravity of your own, and with its exact likelihood."""

import h5py
import numpy as np

import pdfs
import trackfit

# Each name stands for one strip's signal. S is the seed, the highest strip; L and R are its left
# and right neighbours.
LL, L, S, R, RR = np.eye(5)

# The seed and its higher neighbour, without the 4% of the seed's signal that leaks into that one.
decoupled = pdfs.Algorithm(
    "decoupled",
    [
        pdfs.Branch(numerator=R - 0.04 * S, denominator=S + R, conditions=[R - L]),  # if R > L
        pdfs.Branch(numerator=0.04 * S - L, denominator=S + L, conditions=[L - R]),  # if L > R
    ],
)
FITS = {
    "least squares with cog2": ("ls", "cog2"),
    "least squares with decoupled": ("ls", decoupled),
    "likelihood mean with decoupled": ("mean", decoupled),
}

print("RMS error of the slope")
with h5py.File(trackfit.simulate("plain", 1000, "events.h5")) as file:
    true_slope = file["truth/tx"][:]
    for label, (method, algorithm) in FITS.items():
        tracks = trackfit.fit_hits(file["hits"], "plain", method, algorithm)
        error = tracks["tx"] - true_slope[tracks["event"]]
        print(f"{label}: {1e6 * np.nanstd(error):.1f} µrad")
