"""Resolution, coverage and robustness of the fits.

With --data FOLDER, also on the independent simulation of docs/validation.md.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import machine, print_table, workspace
from tracks import calibrate_on, errors_of, figures

import trackfit
from trackfit.calibration.completion import complete_detector
from trackfit.common.statistics import width
from trackfit.finding.tracker import Tracker
from trackfit.io.events import choose_detector
from trackfit.likelihood.methods import parse_methods
from trackfit.likelihood.mixture import density
from trackfit.likelihood.outliers import OUTLIER_DENSITY
from trackfit.reconstruction.fitter import Fitter
from trackfit.simulation.events import simulate_hits

HEADER = ["method", "RMS, µrad", "68%, µrad", "gain, RMS", "gain, 68%", "coverage"]


def simulated(preset, tracks):
    hits, _, truth = simulate_hits(preset, tracks, seed=1)
    return complete_detector(trackfit.load_detector(preset), hits), hits, truth


def presets():
    rows = []
    for preset in ("hadron-beam", "electron-beam", "floating", "plain"):
        shown = ["ls", "robust", "wls", "ml", "mean"]
        shown += ["ml-cog2", "ml-cog3", "ml-cog4"] * (preset == "plain")
        found = errors_of(*simulated(preset, 20_000), [*parse_methods(None), *shown])
        rows += [[preset, method, *figures(found, method)] for method in shown]
    print_table(["preset", *HEADER], rows)


def found_by_grid(detector, hits, algorithm, log_likelihood, points=201):
    """The share of tracks on which no line of a dense grid beats the fit by 0.01."""
    tracker = Tracker(detector)
    screened, _, index, _ = tracker.find(hits)
    batch, design = tracker.batch(hits, screened, index), tracker.model.design
    steps = np.linspace(-0.8, 0.8, points)  # pitches, in the first and the last plane
    lines = np.linalg.solve(design[[0, -1]], np.array(np.meshgrid(steps, steps)).reshape(2, -1))
    grid, beaten = (design @ lines).astype(np.float32), 0
    for track in range(batch.count):
        mixture = batch.hits.mixtures(algorithm)[..., track, None]
        values = np.log(density(mixture, grid - batch.origin[:, track, None]) + OUTLIER_DENSITY)
        beaten += values[batch.present[:, track]].sum(0).max() > log_likelihood[track] + 0.01
    return 1 - beaten / batch.count


def maxima():
    rows = []
    for preset in ("floating", "plain"):
        detector, hits, _ = simulated(preset, 2000)
        for algorithm in ("strips", "cog2", "cog3"):
            method = f"ml-{algorithm}"
            newton, minuit = (
                Fitter(detector, [method], minimizer=name).fit(hits).fits[method].log_likelihood
                for name in ("newton", "minuit")
            )
            found = found_by_grid(detector, hits, algorithm, newton)
            rows.append(
                [preset, method, f"{found:.2%}", f"{np.mean(abs(newton - minuit) < 0.01):.2%}"]
            )
    print_table(["preset", "method", "global maximum found", "Newton and iminuit agree"], rows)


def wrong_hits():
    rows, methods = [], ["ls", "robust", "ml", "mean"]
    for preset in ("floating", "plain"):
        detector, hits, truth = simulated(preset, 20_000)
        wrong = (hits.event % 20 == 0) & (hits.plane == hits.event // 20 % 6)
        moved = replace(hits, seed=hits.seed + np.int32(20) * wrong)
        clean, spoilt = (errors_of(detector, h, truth, methods) for h in (hits, moved))
        growth = [width(spoilt[m][0], 0.95) / width(clean[m][0], 0.95) - 1 for m in methods]
        rows.append([preset, *(f"{value:+.1%}" for value in growth)])
    print_table(["growth of the 95% width", *methods], rows)


def independent_simulation(data, folder):
    rows = []
    for name in ("plain", "inclined"):
        source = data / "simulated" / f"{name}.h5"
        detector, hits, truth = calibrate_on(source, lambda event: event < 20_000, folder)
        bare = complete_detector(choose_detector([source], None), hits)
        for label, chosen, shown in [
            ("no", bare, ["mean"]),
            ("yes", detector, ["ls", "robust", "ml", "mean"]),
        ]:
            found = errors_of(chosen, hits, truth, [*parse_methods(None), *shown])
            rows += [[name, label, method, *figures(found, method)] for method in shown]
    print_table(["file", "calibrated", *HEADER], rows)


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--data", type=Path)
    data = options.parse_args().data
    print(machine())
    with workspace(None) as folder:
        presets()
        maxima()
        wrong_hits()
        if data:
            independent_simulation(data, folder)


if __name__ == "__main__":
    main()
