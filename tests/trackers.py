"""Small detectors and in-memory fits, for the tests of the likelihoods and the estimators."""

from dataclasses import replace
from functools import cache

import numpy as np

from trackfit.calibration.completion import complete_detector
from trackfit.detector import Detector, load_detector
from trackfit.finding.tracker import Tracker
from trackfit.reconstruction.fitter import Fitter
from trackfit.simulation.events import simulate_hits


def detector_of(planes, field=0.0, beam=None, **sensor):
    keys = {"pitch": 0.063, "strips": 2048, "thickness": 0.3, "noise": 8.0} | sensor
    planes = [{"sensor": "main"} | plane for plane in planes]
    tables = {"field": field, "beam": beam or {}, "sensor": {"main": keys}, "plane": planes}
    return Detector.model_validate(tables)


@cache
def simulated(preset, tracks):
    """A completed detector, its hits and their truth. Nothing may change them in place."""
    detector = load_detector(preset)
    hits, _, truth = simulate_hits(detector, tracks, seed=1)
    return complete_detector(detector, hits), hits, truth


def batch_of(detector, hits):
    tracker = Tracker(detector)
    screened, _, index, _ = tracker.find(hits)
    return tracker.batch(hits, screened, index)


def fit_one(detector, hits, method, **options):
    return Fitter(detector, [method], **options).fit(hits).fits[method]


def moved(hits, rows, strips):
    seed = hits.seed.copy()
    seed[rows] += strips
    return replace(hits, seed=seed)


def errors_of(detector, hits, truth, methods, name="tx"):
    """For each method, one parameter's errors and their stated sizes."""
    fitter = Fitter(detector, methods)
    tracks, column = fitter.fit(hits), fitter.names.index(name)
    true = truth[name][np.searchsorted(truth["event"], tracks.event)]
    return {
        method: (fit.parameters[:, column] - true, np.sqrt(fit.covariance[:, column, column]))
        for method, fit in tracks.fits.items()
    }
