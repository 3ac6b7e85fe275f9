"""Get the precision of trackfit's `mean` in another fitter, here numpy's weighted straight line.

An effective hit is a position and a Gaussian error. trackfit chooses them so that an ordinary
least-squares fit to them gives the same track as `mean`.
"""

import h5py
import numpy as np

import trackfit

detector = trackfit.load_detector("plain")
with h5py.File(trackfit.simulate(detector, 1000, "events.h5")) as file:
    tracks = trackfit.fit_hits(file["hits"], detector)
    true_slope = file["truth/tx"][:][tracks["event"]]

# One row for each track, and one column for each plane. A missing hit is NaN.
z = np.array([plane.z for plane in detector.plane])
position = np.transpose([tracks[f"effective_position_{k}"] for k in range(len(z))])
error = np.transpose([tracks[f"effective_error_{k}"] for k in range(len(z))])

slope = np.full(len(position), np.nan)
for track in np.flatnonzero(tracks["status"] == trackfit.Status.GOOD):
    has_hit = np.isfinite(position[track])
    weight = 1 / error[track, has_hit]
    slope[track], _ = np.polyfit(z[has_hit], position[track, has_hit], deg=1, w=weight)

print("RMS error of the slope")
print(f"trackfit's mean:  {1e6 * np.nanstd(tracks['tx'] - true_slope):.1f} µrad")
print(f"the other fitter: {1e6 * np.nanstd(slope - true_slope):.1f} µrad")
