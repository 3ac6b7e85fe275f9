"""Draw the predicted centre-of-gravity distributions over those of ALiBaVa runs.

    python alibava_overlay.py [RUN.h5 ...] [--pedestal PEDESTAL.h5]

ALiBaVa is a readout system for single strip sensors. A laser always hits the same spot, so a laser
run is compared with the cog3 PDF for its mean signals. A radioactive source lights the strips
evenly, so for a source run the sensor's response is fitted. With no run, a laser run is made up.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure

import pdfs
import trackfit

STRIPS_PER_CHIP = 128
SEED_THRESHOLD = 5  # in units of the noise


def make_up_runs():
    """Write a laser run and a pedestal run, and return their names."""
    rng = np.random.default_rng(0)
    pedestal = rng.normal(510, 3, 128)
    for name, signal in ("pedestal.h5", 0), ("laser.h5", [1, 5, 58, 55, 4]):
        strip_noise = rng.normal(0, 2.1, (2000, 128))
        common_mode = rng.normal(0, 2.8, (2000, 1))
        frames = pedestal + strip_noise + common_mode
        frames[:, 60:65] += signal
        with h5py.File(name, "w") as file:
            file["events/signal"] = frames.round().astype("u2")
    return ["laser.h5"], "pedestal.h5"


def read(path, dataset="events/signal"):
    with h5py.File(path) as file:
        return file[dataset][:].astype(float)


def without_common_mode(frames):
    """Subtract the shift that all strips of a chip share in each event."""
    chips = np.split(frames, range(STRIPS_PER_CHIP, frames.shape[1], STRIPS_PER_CHIP), axis=1)
    return np.hstack([chip - np.median(chip, axis=1, keepdims=True) for chip in chips])


def signals_and_noise(run, pedestal_run):
    """Return a run's signals by (event, strip), made positive, and each strip's RMS noise."""
    if pedestal_run:
        quiet = read(pedestal_run)
        pedestal = quiet.mean(axis=0)
        noise = without_common_mode(quiet - pedestal).std(axis=0)
    else:
        pedestal, noise = read(run, "header/pedestal")[0], read(run, "header/noise")[0]
        if not pedestal.any():
            raise SystemExit(f"{run}: its header has no pedestals, so give --pedestal")
    signals = without_common_mode(read(run) - pedestal)
    # Noise is symmetric, so the sign of the third moment is that of the real signals.
    polarity = np.sign(np.sum(signals**3))
    return polarity * signals, noise


def width68(values):
    """Return the half-width about the median that holds 68% of the values."""
    return np.quantile(abs(values - np.median(values)), 0.6827)


def is_source_run(signals, noise):
    """Return whether there are enough hits for a fit, spread over more strips than by a laser."""
    has_hit = (signals > SEED_THRESHOLD * noise).any(axis=1)
    seeds = signals.argmax(axis=1)[has_hit]
    if len(seeds) <= 1000:
        return False
    lower_quartile, upper_quartile = np.percentile(seeds, [25, 75])
    return upper_quartile - lower_quartile > 3


def laser_overlay(figure, signals, noise):
    """Draw the measured and the predicted cog3, and return a line that compares their widths."""
    seed = 2 + signals.mean(axis=0)[2:-2].argmax()
    cluster, noise = signals[:, seed - 2 : seed + 3], noise[seed - 2 : seed + 3]
    measured = pdfs.ALGORITHMS["cog3"](cluster)
    predicted = pdfs.Distribution("cog3", cluster.mean(axis=0), noise)

    x = np.linspace(*predicted.ppf([0.002, 0.998]), 241)
    ax = figure.subplots(subplot_kw={"xlabel": f"cog3 (pitches from strip {seed})"})
    counts, edges = np.histogram(measured, x[::6])
    ax.stairs(counts / len(measured) / np.diff(edges), edges, fill=True, color="0.8")
    ax.plot(x, predicted.pdf(x))
    ax.legend(["measured", "predicted"])

    # Evenly spaced quantiles act as a sample of the prediction, so one formula serves for both.
    grid = np.linspace(*predicted.ppf([0.02, 0.98]), 400)
    quantiles = np.interp(np.linspace(0, 1, 2001), predicted.cdf(grid), grid)
    measured_width, predicted_width = width68(measured), width68(quantiles)
    return (
        f"signal {cluster.sum(axis=1).mean():.0f} ADC, width {measured_width:.4f}, "
        f"predicted {predicted_width:.4f}, ratio {measured_width / predicted_width:.2f}"
    )


def source_overlay(figure, run, pedestal_run):
    """Fit the sensor's response, draw the four histograms, and return the results as text."""
    trackfit.import_raw(run, "clusters.h5", pedestal=pedestal_run)
    fit = pdfs.fit_histograms(read("clusters.h5", "hits/signal"), read("clusters.h5", "hits/noise"))
    lines = [f"{fit.clusters} clusters"]
    lines += [f"{name} {fit.values[name]:.4f} +- {error:.4f}" for name, error in fit.errors.items()]
    for ax, (name, found) in zip(figure.subplots(2, 2).flat, fit.histograms.items(), strict=True):
        ax.stairs(found.counts, found.edges, fill=True, color="0.8", label="measured")
        ax.stairs(found.expected, found.edges, label="fitted")
        ax.set_xlabel(f"{name} (pitches from the seed)")
        lines.append(f"{name}: chi2 {found.chi2:.0f} in {found.bins} bins")
    ax.legend()
    return "\n  ".join(lines)


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("runs", nargs="*")
parser.add_argument("--pedestal")
options = parser.parse_args()
runs, pedestal_run = (options.runs, options.pedestal) if options.runs else make_up_runs()

for run in runs:
    signals, noise = signals_and_noise(run, pedestal_run)
    figure = Figure(layout="constrained")
    if is_source_run(signals, noise):
        result = source_overlay(figure, run, pedestal_run)
    else:
        result = laser_overlay(figure, signals, noise)
    figure.savefig(f"{Path(run).stem}_overlay.png", dpi=130)
    print(f"{Path(run).name}: {result}")
