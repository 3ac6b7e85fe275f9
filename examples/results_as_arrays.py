"""Load fitted tracks as plain arrays, select the best ones, and export them."""

import numpy as np

import trackfit

trackfit.simulate("plain", 5_000, "events.h5")
trackfit.fit("events.h5", "tracks.h5", methods="mean")

tracks = trackfit.load_tracks("tracks.h5", method="mean")
good = tracks["status"] == trackfit.Status.GOOD
error = tracks["tx"] - tracks["truth_tx"]

# Each track has its own error estimate, so a cut on it selects the tracks that are really better.
precise = good & (tracks["tx_error"] < np.median(tracks["tx_error"][good]))
print(f"RMS slope error of all tracks:       {1e6 * np.nanstd(error[good]):.1f} µrad")
print(f"... of the half with the smallest σ: {1e6 * np.nanstd(error[precise]):.1f} µrad")

trackfit.export("tracks.h5", "tracks.parquet")
