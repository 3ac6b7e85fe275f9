"""The order in which the sensors' models are learnt, with the geometry refined between them.

1. A first response from the η distribution, or for positions a scale of their errors.
2. The strips' gains, and the responses tuned on tracks.
3. The learnt likelihoods.

In each step the algorithm "learnt" means the best likelihood so far, since a sensor without a
network gets its simpler model.
"""

from collections.abc import Callable

import numpy as np

from trackfit.calibration.checks import beats, track_scores
from trackfit.calibration.completion import (
    uncalibrated,
    used_sensors,
    with_least_squares,
    with_resolutions,
    with_responses,
    without,
)
from trackfit.calibration.geometry.procedure import refine_geometry
from trackfit.calibration.resolution import position_variance
from trackfit.calibration.sample import Sample, phases_are_locked
from trackfit.detector import Detector
from trackfit.detector.models import Defaults
from trackfit.detector.pixels import stated_name
from trackfit.hits.clusters import Clusters
from trackfit.hits.given import Positions

from .gains import fit_gains
from .learning import learn
from .response import tune_planes, tune_types
from .scales import blank_network

# Responses are tuned on few hits first, where steps are cheap, and then finished on many.
_ROUGH_HITS, _ROUGH_STEPS = 12_000, 10
_TUNING_HITS, _FINE_STEPS = 60_000, 3
_PLANE_PASSES = 2  # each plane is judged by the others, which get better in the first pass
# The unbiased residuals that a type of sensor needs: for the dozen keys of its response, and for
# the thousands of weights of a network.
_FOR_TUNING, _FOR_LEARNING = 500, 2000
_UNTUNED = "It falls back to the simpler, untuned model."
_PARALLEL_BEAM_NOTE = (
    "the beam is so parallel that all planes are hit at the same place in a strip, so they cannot "
    f"check each other's models. {_UNTUNED}"
)


def fit_sensor_models(
    detector: Detector,
    sample: Sample,
    scattering: bool,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> tuple[Detector, list[str]]:
    """The detector with its sensors' models, and notes on what could not be learnt."""
    tunable, learnable, notes = _what_tracks_can_teach(detector, sample)
    # A response in the file may be another sensor's. Only one that tracks cannot check is kept.
    detector = _without_responses(uncalibrated(detector), tunable)
    batches = sample.completion_batches(detector)
    of_finder = "cluster" if sample.hits.form == "signals" else "given"  # the position algorithm
    detector = with_resolutions(with_responses(detector, *batches), *batches, [of_finder])
    detector = _with_scaled_errors(detector, tunable, sample)
    detector = refine_geometry(detector, sample, "learnt", scattering)
    sample.find_tracks(detector)
    advance(1)

    detector = _with_physical_models(detector, tunable, sample)
    detector = _with_scaled_errors(detector, tunable, sample)
    detector = refine_geometry(detector, sample, "learnt", scattering)
    advance(3)

    if learnable:
        training = sample.batch(detector, sample.training)
        held_back = sample.batch(detector, sample.held_back)
        detector = learn(detector, learnable, training, held_back, rng, advance)
        detector = refine_geometry(detector, sample, "learnt", scattering=False)
    detector = without(detector, "least_squares").replace(defaults=Defaults())
    return with_simple_models(detector, sample), notes


def _without_responses(detector: Detector, names: list[str]) -> Detector:
    """The detector without the responses of these types of sensor, and of their planes."""
    for name in names:
        detector = detector.with_sensor(name, response=None)
    planes = [p.replace(response=None) if p.sensor in names else p for p in detector.plane]
    return detector.replace(plane=planes)


def _with_scaled_errors(detector: Detector, names: list[str], sample: Sample) -> Detector:
    """For positions, a blank network that scales their errors to what the residuals show."""
    if sample.hits.form != "positions" or not names:
        return detector
    batch = sample.batch(detector, sample.training, _TUNING_HITS)
    groups = {name: batch.hits.planes_of(name) for name in used_sensors(detector)}
    found = dict(zip(groups, position_variance(batch, "given", [*groups.values()]), strict=True))
    for name in names:
        hits, path = batch.hits.of_planes(groups[name], batch.checked)
        assert isinstance(hits, Positions)
        stated = hits.mixture[0, 2]  # the variances
        network = blank_network(hits, path, stated * (found[name] / stated.mean()), hidden=())
        detector = detector.with_sensor(name, learnt=network)
    return detector


def _with_physical_models(detector: Detector, names: list[str], sample: Sample) -> Detector:
    """For signals, the gains and each response that does better on the tracks held back."""
    if sample.hits.form != "signals" or not names:
        return detector

    def is_clearly_better(one: Detector, other: Detector) -> bool:
        batches = (sample.batch(each, sample.held_back) for each in (one, other))
        return one != other and beats(*(track_scores(batch, "strips") for batch in batches))

    # Gains have passed a test of significance already, so they stay unless they do harm.
    with_gains = _with_gains(detector, sample)
    if not is_clearly_better(detector, with_gains):
        detector = with_gains

    few, many = (sample.batch(detector, sample.training, n) for n in (_ROUGH_HITS, _TUNING_HITS))
    tuned = tune_types(tune_types(detector, names, few, _ROUGH_STEPS), names, many, _FINE_STEPS)
    if is_clearly_better(tuned, detector):
        detector = tuned

    for _ in range(_PLANE_PASSES):
        tuned = tune_planes(detector, names, many)
        if not is_clearly_better(tuned, detector):
            break
        detector = tuned
    return detector


def _with_gains(detector: Detector, sample: Sample) -> Detector:
    """The detector with the gains of each plane whose strips differ."""
    batch, planes = sample.batch(detector, sample.training), list(detector.plane)
    impacts = np.where(batch.checked, batch.mean("strips").prediction - batch.origin, np.nan)
    assert sample.hits.seed is not None
    for number, (plane, rows) in enumerate(zip(detector.plane, sample.training.T, strict=True)):
        clusters = batch.hits.of_planes([number], batch.present)[0]
        assert isinstance(clusters, Clusters)
        seed, impact = sample.hits.seed[rows[rows >= 0]], impacts[number, batch.present[number]]
        if plane.reverse_strips:  # gains are listed in the order of the strip numbers
            clusters, impact = clusters.mirrored(), -impact
        if gains := fit_gains(clusters, seed, impact, batch.hits.sensors[number], plane.gains):
            planes[number] = plane.replace(gains=gains)
    return detector.replace(plane=planes)


def _what_tracks_can_teach(
    detector: Detector, sample: Sample
) -> tuple[list[str], list[str], list[str]]:
    """The sensors whose response can be tuned, those that can be learnt, and notes on the rest."""
    if sample.hits.form == "mixtures":  # they are the user's own likelihood
        return [], [], []
    batch = sample.batch(detector, sample.training)
    names = list(used_sensors(detector))
    counts = {name: int(batch.checked[batch.hits.planes_of(name)].sum()) for name in names}
    if min(counts.values()) >= _FOR_TUNING and phases_are_locked(batch):
        return [], [], [_PARALLEL_BEAM_NOTE]
    notes, simple = [], "the physical model" if sample.hits.form == "signals" else "Gaussian errors"
    for name, count in counts.items():
        start = (
            f"too few tracks for sensor '{stated_name(name, detector.sensor)}': "
            f"other planes check {count:,} of its hits, and"
        )
        if count < _FOR_TUNING:
            notes.append(f"{start} tuning needs {_FOR_TUNING:,}. {_UNTUNED}")
        elif count < _FOR_LEARNING:
            notes.append(f"{start} learning needs {_FOR_LEARNING:,}. It keeps {simple}.")
    tunable = [name for name in names if counts[name] >= _FOR_TUNING]
    learnable = [name for name in names if counts[name] >= _FOR_LEARNING]
    return tunable, learnable, list(dict.fromkeys(notes))  # a pixel sensor's two views say the same


def with_simple_models(detector: Detector, sample: Sample) -> Detector:
    """What `fit` would fill in: missing responses from η, and the tables of least squares."""
    batches = sample.completion_batches(detector)
    return with_least_squares(with_responses(detector, *batches), *batches)
