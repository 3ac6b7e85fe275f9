"""How closely the array functions reproduce `fit`, and what each likelihood costs.

python benchmarks/library.py EVENTS...

The events files must hold strip signals and their detector. The straight line on effective hits
is only tried where all planes measure x and none scatters.
"""

import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import pdfs
import trackfit
from trackfit.detector import parse_detector

LL, L, S, R, RR = np.eye(5)
OWN = pdfs.Algorithm("own", [pdfs.Branch(R - L, 0.8 * S + L + R)])


def report(label, tracks, others):
    """Print how far two fits of the same tracks lie apart, in units of their errors."""
    names = [name for name in ("x0", "tx", "y0", "ty", "curvature") if name in others]
    good = tracks["status"] == 0
    apart = np.max(
        [abs(tracks[n] - others[n])[good] / tracks[f"{n}_error"][good] for n in names], 0
    )
    print(f"  {label}: {np.mean(apart < 0.15):.2%} within 0.15σ, largest {np.nanmax(apart):.2g}σ")


def straight_lines(tracks, z):
    """Weighted straight lines through the effective hits of planes at `z`."""
    position, error = (
        np.transpose([tracks[f"effective_{name}_{k}"] for k in range(len(z))])
        for name in ("position", "error")
    )
    design = np.nan_to_num(1 / error)[..., None] * np.vander(z, 2, increasing=True)
    x0, tx = np.matvec(np.linalg.pinv(design), np.nan_to_num(position / error)).T
    return {"x0": x0, "tx": tx}


def agreement(events, hits, detector):
    """Compare `fit` with each way to get the same tracks from arrays."""
    with tempfile.TemporaryDirectory() as folder:
        trackfit.fit(events, output := Path(folder, "tracks.h5"), methods="mean", jobs=1)
        tracks = trackfit.load_tracks(output, method="mean")
    report("fit_hits", tracks, in_memory := trackfit.fit_hits(hits, detector))
    mixtures = trackfit.hit_likelihoods(hits, detector)
    report("through hit_likelihoods", tracks, trackfit.fit_hits(mixtures, detector))
    if not any(plane.angle or plane.scattering for plane in detector.plane):
        z = [plane.z for plane in detector.plane]
        report("line on effective hits", tracks, straight_lines(in_memory, z))


def costs(hits, detector):
    """Print the rate of `fit_hits` for several likelihoods and shapes of the noise."""
    for shape in None, "laplace":
        shaped = detector.with_sensor(detector.plane[0].sensor, noise_shape=shape)
        for algorithm in "strips", "cog3", OWN:
            start = time.process_time()
            tracks = trackfit.fit_hits(hits, shaped, algorithm=algorithm)
            rate = len(tracks["event"]) / (time.process_time() - start)
            name = getattr(algorithm, "name", algorithm)
            print(f"  mean with {name}, {shape or 'Gaussian'} noise: {rate:,.0f} tracks/s")


if __name__ == "__main__":
    for number, events in enumerate(sys.argv[1:]):
        print(events)
        with h5py.File(events) as file:
            hits = {name: column[:] for name, column in file["hits"].items()}
            detector = parse_detector(file.attrs["detector"], events)
        agreement(events, hits, detector)
        if number == 0:
            costs(hits, detector)
