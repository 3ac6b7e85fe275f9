"""The accuracy and speed of `pdfs`: the figures in docs/distributions.md.

python benchmarks/distributions.py [noise] [routes] [approximations] [coupling]
"""

import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from scipy import stats

import trackfit
from pdfs import ALGORITHMS, Distribution, fit_histograms

SIGNALS, RMS = np.array([2, 14, 62, 58, 12]), np.array([8, 7, 8, 9, 6])
NOISES = {
    "Gaussian": RMS,
    "Laplace": stats.laplace(scale=RMS / np.sqrt(2)),
    "uniform": stats.uniform(-RMS * np.sqrt(3), RMS * np.sqrt(12)),
    "Student-t(3)": stats.t(3, scale=RMS / np.sqrt(3)),
    "gamma(2)": stats.gamma(2, -RMS * np.sqrt(2), RMS / np.sqrt(2)),
}


def noise():
    """Print the worst errors and time of all algorithms, at full signal and an eighth of it."""
    print("noise: CDF - Monte Carlo; (slope of CDF - PDF)/peak; CPU s for 200 points of both")
    for name, shape in NOISES.items():
        found = [_against_draws(a, s, shape) for a in ALGORITHMS for s in (SIGNALS, SIGNALS / 8)]
        print("{:13} {:.4f} {:.0e} {:.2f}".format(name, *np.max(found, axis=0)), flush=True)


def _against_draws(algorithm, signals, shape):
    """Return the errors of the CDF and of the PDF at 200 quantiles, and the CPU time for both."""
    x = np.sort(Distribution(algorithm, signals, shape).rvs(2_000_000, 1))[5000::10_000]
    start = time.process_time()
    cog = Distribution(algorithm, signals, shape)
    pdf, cdf = cog.pdf(x), cog.cdf(x)
    seconds = time.process_time() - start
    slope = (cog.cdf(x + 1e-6) - cog.cdf(x - 1e-6)) / 2e-6
    return abs(cdf - (np.arange(200) + 0.5) / 200).max(), _error(slope, pdf), seconds


def routes():
    """Integrate Gaussian noise numerically, like any other, and compare with the exact result."""
    rng, worst = np.random.default_rng(0), []
    for algorithm in ALGORITHMS:
        for scale in 0, 1, 3, 10, 10_000:
            signals, rms = scale * rng.uniform(-0.2, 1, 5), rng.uniform(0.5, 2, 5)
            exact = Distribution(algorithm, signals, rms)
            general = Distribution(algorithm, signals, stats.norm(0, rms))
            x = np.quantile(exact.rvs(10_000, 1), np.linspace(0.005, 0.995, 50))
            cdf_error = abs(general.cdf(x) - exact.cdf(x)).max()
            worst.append((_error(general.pdf(x), exact.pdf(x)), cdf_error))
    print("general route: PDF/peak {:.0e}, CDF {:.0e}".format(*np.max(worst, axis=0)))


def approximations():
    """Print the errors of the three approximations, near a gap and away from it."""
    shares = {"cog2": [0, 0.04, 0.9, 0.06, 0], "cog3": [0, 0.02, 0.49, 0.47, 0.02]}
    shares["cog4"] = shares["cog2"]
    print("largest error/peak, for a cluster's charge of 10, 20, 40 and 100 times the noise")
    for algorithm, gap in ("cog2", 0), ("cog3", 0.5), ("cog4", 0):
        near = Distribution(algorithm, np.outer([10, 20, 40, 100], shares[algorithm]), 1)
        away = Distribution(algorithm, np.outer([10, 20, 40, 100], [0, 0.03, 0.7, 0.25, 0.02]), 1)
        x = np.linspace(-1, 1, 1001)[:, None]
        print(algorithm, "delta, near the gap", _error(near.delta_pdf(x, gap=gap), near.pdf(x)))
        print(algorithm, "small error, near the gap", _error(near.small_error_pdf(x), near.pdf(x)))
        print(algorithm, "small error, away", _error(away.small_error_pdf(x), away.pdf(x)))
    print("cog3 tail: relative error at x = 10, 100, 1000; probability beyond ±3")
    for charge in 2, 5, 10:
        cog, x = Distribution("cog3", charge * np.array(shares["cog2"]), 1), [10, 100, 1000]
        print(charge, cog.tail_pdf(x) / cog.pdf(x) - 1, f"{cog.cdf(-3) + cog.sf(3):.0e}")


def coupling():
    """Fit the coupling to one plane of 20,000 tracks. The presets' true value is 0.04."""
    for preset in "plain", "floating":
        with tempfile.TemporaryDirectory() as folder:
            events = trackfit.simulate(preset, 20_000, Path(folder) / "events.h5")
            with h5py.File(events) as file:
                first = file["hits/plane"][:] == 0
                signals, rms = file["hits/signal"][:][first], file["hits/noise"][:][first]
        for stated in 1, 1.03:
            start = time.process_time()
            fit = fit_histograms(signals, stated * rms)
            print(
                f"{preset}, noise × {stated}: {fit.values['coupling']:.4f} ± "
                f"{fit.errors['coupling']:.4f}, {time.process_time() - start:.1f} s"
            )


def _error(values, exact):
    """Return the largest error, as a fraction of the exact peak."""
    return abs(values - exact).max(axis=0) / exact.max(axis=0)


if __name__ == "__main__":
    np.set_printoptions(precision=4, suppress=True)
    parts = {part.__name__: part for part in (noise, routes, approximations, coupling)}
    for name in sys.argv[1:] or parts:
        parts[name]()
