"""Tuning the sensors' physical models until their hits agree best with the other planes.

The measure of agreement is a hit's *score*: the log-density that its likelihood gives to the place
where the other planes predict the track. Fitting the tracks is the costly part, so the predictions
are held fixed while a response is varied, and renewed after each step.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from pdfs._response_fit import SHARING, Parameter, fit_response
from trackfit.common.threads import map_in_threads
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.detector.response import Response
from trackfit.estimators.batch import TrackBatch
from trackfit.likelihood.hit_likelihood import fill_mixture
from trackfit.likelihood.outliers import hit_scores

Scores = Callable[[Response], Array]

# The keys that are tuned, each with its range and the size of a change that matters.
_PLANE_KEYS = SHARING | {
    "noise_scale": Parameter(0.1, 10.0, 0.2, logarithmic=True),
    "smear": Parameter(0.002, 50.0, 1.0, logarithmic=True),
}
_TYPE_KEYS = _PLANE_KEYS | {
    "gain_spread": Parameter(0.0, 0.9, 0.05),
    "tail_growth": Parameter(0.0, 7.0, 3.0),
    "tail_fraction": Parameter(0.001, 0.45, 1.5, logarithmic=True),
    "tail_width": Parameter(0.03, 50.0, 1.0, logarithmic=True),
}
_INCLINED_KEYS = {
    "fluctuation": Parameter(0.0, 1.5, 0.1),
    "smear_per_path": Parameter(0, 0.5, 0.03),
}
_INCLINED_PATH = 0.15  # pitches; if 90% of the paths are shorter, those two keys have no effect
_PLANE_STEPS = 6  # a plane starts from its type's response, which is close already
# Rises of the summed score, which is a log-likelihood.
_NEGLIGIBLE_RISE = 2.0  # ends a search: 2σ for one key
_SIGNIFICANT_RISE = 15.0  # earns a plane a response of its own: 4σ for six keys


def _track_scores(batch: TrackBatch, planes: list[int]) -> Scores:
    """A function that gives each track's score in these planes, if they had a trial response."""
    hits, fit, checked = batch.hits, batch.mean("strips"), batch.checked
    impact = np.where(checked, fit.prediction - batch.origin, 0)
    impact_variance = np.where(checked, fit.prediction_variance, 1)

    def of_plane(plane: int, trial: Response) -> Array:
        mixture = np.empty_like(hits.mixtures("strips")[plane])
        sensor = hits.sensors[plane].model_copy(update={"response": trial})
        fill_mixture(hits.clusters[plane], hits.path[plane], sensor, "strips", mixture)
        score = hit_scores(mixture, impact[plane], impact_variance[plane])
        return np.where(checked[plane], score, 0)

    def scores(trial: Response) -> Array:
        by_plane = map_in_threads(lambda plane: of_plane(plane, trial), planes)
        return np.sum(by_plane, axis=0, dtype=float)

    return scores


def _improved(
    start: Response, scores: Scores, keys: Mapping[str, Parameter], steps: int
) -> Response:
    """The response after so many Gauss-Newton steps in these keys, towards higher scores."""
    first = {key: getattr(start, key) for key in keys}
    values, _ = fit_response(
        lambda trial: scores(start.replace(**trial)),
        [first],
        keys,
        scores=True,
        rounds=steps,
        enough=_NEGLIGIBLE_RISE,
    )
    return start.replace(**values)


def _step_type(batch: TrackBatch, name: str) -> Response:
    """The response of this type of sensor after one step."""
    planes, keys = batch.hits.planes_of(name), _TYPE_KEYS
    if np.quantile(abs(batch.hits.path[planes]), 0.9) > _INCLINED_PATH:
        keys = keys | _INCLINED_KEYS
    start = batch.hits.detector.sensor[name].response or Response()
    return _improved(start, _track_scores(batch, planes), keys, steps=1)


def _halfway(one: Response, other: Response) -> Response:
    keys = _TYPE_KEYS | _INCLINED_KEYS
    return one.replace(**{key: (getattr(one, key) + getattr(other, key)) / 2 for key in keys})


def tune_types(detector: Detector, names: list[str], batch: TrackBatch, steps: int) -> Detector:
    """The detector with the responses of these types of sensor tuned, in at most so many steps."""

    def refitted(responses: dict[str, Response]) -> tuple[TrackBatch, float]:
        trial = detector
        for name, response in responses.items():
            trial = trial.with_sensor(name, response=response)
        tracks = batch.with_sensors(trial)
        scores = tracks.scores(tracks.hits.mixtures("strips"), tracks.mean("strips"))
        return tracks, float(scores.sum(dtype=float))

    responses = {name: detector.sensor[name].response or Response() for name in names}
    tracks, score = refitted(responses)
    for _ in range(steps):
        stepped = {name: _step_type(tracks, name) for name in names}
        new_tracks, new_score = refitted(stepped)
        if new_score < score:
            # With few planes a step can overshoot, because the predictions change with it.
            stepped = {name: _halfway(responses[name], stepped[name]) for name in names}
            new_tracks, new_score = refitted(stepped)
        rise = new_score - score
        if rise > 0:
            responses, tracks, score = stepped, new_tracks, new_score
        if rise < _NEGLIGIBLE_RISE * len(names):
            break
    return tracks.hits.detector


def _log_prior(own: Response, common: Response) -> float:
    """A Gaussian about the type's response, which holds a plane with few hits near to it."""
    total = 0.0
    for key, (low, _, unit, logarithmic) in _PLANE_KEYS.items():
        value, centre = (max(getattr(response, key), low) for response in (own, common))
        distance = np.log(value / centre) if logarithmic else value - centre
        total += (distance / unit) ** 2
    return -total / 2


def _own_response(batch: TrackBatch, plane: int, common: Response) -> Response | None:
    """A plane's best response, or None if that is not significantly better than its type's.

    The other planes' prediction does not depend on this plane, so it need not be renewed.
    """
    track_scores = _track_scores(batch, [plane])

    def scores(trial: Response) -> Array:
        return np.append(track_scores(trial), _log_prior(trial, common))

    own = _improved(batch.hits.sensors[plane].response or common, scores, _PLANE_KEYS, _PLANE_STEPS)
    rise = scores(own).sum() - scores(common).sum()
    return own if rise > _SIGNIFICANT_RISE else None


def tune_planes(detector: Detector, names: list[str], batch: TrackBatch) -> Detector:
    """Give a response of its own to each plane of these types that differs from the others."""
    batch, planes = batch.with_sensors(detector), list(detector.plane)
    batch.mean("strips")  # the threads share this fit
    for name in names:
        common, alike = detector.sensor[name].response or Response(), batch.hits.planes_of(name)
        if len(alike) == 1:
            continue
        found = map_in_threads(partial(_own_response, batch, common=common), alike)
        for plane, own in zip(alike, found, strict=True):
            if own:
                planes[plane] = planes[plane].replace(response=own)
    return detector.replace(plane=planes)
