"""How often `ml` finds the global maximum, with scattering and in fields too.

A grid cannot cover the kinks. So the reference is the best of many exact climbs, from random starts
that owe nothing to the search. `physics.py` has the check against a grid, for straight lines.
"""

import argparse
import time

import measure  # first, since it limits the threads of numpy

# isort: split
import numpy as np

import trackfit
from trackfit.calibration.completion import complete_detector
from trackfit.estimators.least_squares import least_squares
from trackfit.estimators.ml import maximum, tracks_of
from trackfit.estimators.newton import converge
from trackfit.estimators.surface import Maximum
from trackfit.finding.tracker import Tracker
from trackfit.simulation.events import simulate_hits

PRESETS = "plain floating hadron-beam electron-beam scattering magnet stereo spectrometer target"
SAME_MAXIMUM = 0.01  # in log-likelihood


def batch_of(preset, count, seed):
    hits, _, _ = simulate_hits(preset, count, seed=seed)
    tracker = Tracker(complete_detector(trackfit.load_detector(preset), hits))
    screened, _, index, _ = tracker.find(hits)
    return tracker.batch(hits, screened, index)


def random_start(batch, tracks, generator):
    """The fit through one randomly chosen component of each hit's likelihood.

    Components are chosen by their weights, and about half of the hits count as they do in `mean`.
    """
    mean = batch.mean("strips")
    weight, centre, variance = np.moveaxis(tracks.mixtures, 2, 0)
    chosen = np.argmax(weight / generator.exponential(size=weight.shape), axis=1)[:, None]
    centre, variance = (np.take_along_axis(x, chosen, 1)[:, 0] for x in (centre, variance))
    on_component = generator.random(centre.shape) < generator.uniform(0.3, 1)
    precision = np.maximum(mean.precision, 1e-3)
    position = np.where(on_component, centre + batch.origin, mean.shift / precision)
    variance = np.where(on_component, variance, 1 / precision)
    arrays = tracks.rows, tracks.kicks, tracks.kink_variance, batch.used, position, variance
    return least_squares(batch.model.whole, *arrays)


def highest_of_random_climbs(batch, climbs):
    """Each track's highest log-likelihood. Independent views each take their own best climb."""
    tracks, generator = tracks_of(batch, "strips"), np.random.default_rng(0)
    views, lanes = batch.model.independent_views, batch.used.shape[1]
    highest = np.full((len(views), lanes), -np.inf)
    for _ in range(climbs):
        start = random_start(batch, tracks, generator)
        found = Maximum(start.state, start.kink, np.zeros((1, lanes)), np.zeros((1, lanes), "f"))
        for number, view in enumerate(views):
            converge([view], tracks, found)
            highest[number] = np.fmax(highest[number], found.log_likelihood[0])
    return highest.sum(axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", default=PRESETS.split())
    parser.add_argument("--tracks", type=int, default=4000, help="default: %(default)s")
    parser.add_argument("--climbs", type=int, default=300, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=2, help="default: %(default)s")
    options = parser.parse_args()
    rows = []
    for preset in options.presets:
        batch = batch_of(preset, options.tracks, options.seed)
        maximum(batch, "strips", "newton")  # compiles, and fits `mean`
        began = time.process_time()
        found = maximum(batch, "strips", "newton").log_likelihood[0]
        microseconds = 1e6 * (time.process_time() - began) / batch.count
        reference = highest_of_random_climbs(batch, options.climbs)
        excess = (found - reference)[: batch.count][batch.support.determined[: batch.count]]
        shares = np.mean(excess > -SAME_MAXIMUM), np.mean(excess > SAME_MAXIMUM)
        rows.append([preset, *(f"{share:.2%}" for share in shares), f"{microseconds:.1f}"])
    header = ["preset", "no climb is higher", "all are lower", "µs a track, beyond `mean`"]
    measure.print_table(header, rows)


if __name__ == "__main__":
    main()
