"""Teaching each sensor type's network from tracks, by stochastic expectation-maximisation.

Each round fits the tracks with the likelihoods so far, draws impacts for every hit from that fit,
and trains the network on those as if they were the truth.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from trackfit._kernels.simd import padded
from trackfit.common.threads import map_in_threads
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.estimators.batch import TrackBatch
from trackfit.hits.given import Mixtures
from trackfit.likelihood.inputs import network_inputs
from trackfit.likelihood.mixture import moments
from trackfit.likelihood.outliers import outlier_density

from .impacts import draw_impacts, evenly_spread
from .perceptron import BATCH, Perceptron, TrainingSet
from .scales import blank_network

ROUNDS = 14
_HIDDEN = (32, 32)
_STEPS = 130
_EPOCHS = 2  # in a round, at most
_FIRST_ROUND = 3  # times as long, since the later ones build on what it gets wrong
_DRAWS, _MOST_DRAWS = 150_000, 8  # of impacts in a round: in all, and for one hit
_RATE = 0.018
_DECAY = 700.0  # over the number of hits: a fixed prior on the weights
_MOST_DECAY = 0.08
_UNLIKE = 2.5  # Kolmogorov's distance × √hits; chance exceeds it less than once in 100,000


def _unlike_the_rest(position: Array, own: Array) -> bool:
    """Whether the hits `own` lie otherwise within their strips than all of them do."""
    every, part = np.sort(position), np.sort(position[own])
    shares = [hits.searchsorted(part, "right") / max(len(hits), 1) for hits in (every, part)]
    return bool(abs(shares[0] - shares[1]).max(initial=0) * np.sqrt(len(part)) > _UNLIKE)


class Trainer:
    """One sensor type's network in training. A plane unlike the rest gets an input as its label."""

    def __init__(self, name: str, batch: TrackBatch, steps: int, rng: np.random.Generator) -> None:
        hits, planes = batch.hits, batch.hits.planes_of(name)
        self._name, self._planes, self._taught, self._rng = name, planes, batch.checked[planes], rng
        mean, variance = (x[self._taught] for x in moments(hits.mixtures("learnt")[planes]))
        self._start_position, self._start_error = mean, np.sqrt(variance + np.median(variance))
        clusters, path = hits.of_planes(planes, batch.checked)
        assert not isinstance(clusters, Mixtures)
        self._blank = blank_network(clusters, path, variance, _HIDDEN)
        blocks = np.resize(np.arange(len(path)), padded(len(path)))
        inputs = network_inputs(clusters.take(blocks), path[blocks], self._blank)
        values, self._mirror, self._base, self._unit = (x[..., : len(path)] for x in inputs)

        in_plane = np.eye(len(planes), dtype=bool)[np.nonzero(self._taught)[0]]
        unlike = [
            bool(hits.detector.plane[plane].response) or _unlike_the_rest(self._base, own)
            for plane, own in zip(planes, in_plane.T, strict=True)
        ]
        self._groups = [*in_plane.T[unlike], ~in_plane[:, unlike].any(1)]
        self._labels = (np.eye(len(planes)) - in_plane.mean(0))[:, unlike].astype(np.float32)
        self._inputs = np.ascontiguousarray(np.hstack([values.T, in_plane @ self._labels]))
        self._perceptron = Perceptron((self._inputs.shape[1], *self._blank.sizes[1:]), rng)
        # An input that hardly varies here may do so elsewhere, and must then do no harm. The
        # planes start alike, and the weight decay draws them back together where hits are few.
        self._perceptron.ignore(np.append(values.std(1) < 0.05, np.ones(sum(unlike), bool)))

        slope = ((path - path.mean()) / (path.std() + 0.05)).clip(-4, 4)[:, None].astype(float)
        self._unseen = np.hstack([in_plane, in_plane * slope, slope**2, slope**3])
        self._draws = int(np.clip(_DRAWS // len(path), 1, _MOST_DRAWS))
        steps *= 2 if any(unlike) else 1  # there is more to learn
        self._steps = min(steps, 10 + _EPOCHS * len(path) // BATCH)

    def train(self, batch: TrackBatch, progress: float) -> Array:
        """The weights after one more round; `progress` runs from 0 to 1 over all of them."""
        target = self._mirror * (self._impacts(batch) - self._base) / self._unit
        examples = TrainingSet(
            self._inputs,
            np.ascontiguousarray(target.T, np.float32),
            float(outlier_density(np.square(self._blank.width))) * self._blank.width,
            self._blank.log_sigma_range,
        )
        steps = self._steps * (1 if progress else _FIRST_ROUND)
        span = np.linspace(progress, progress + 1 / ROUNDS, steps, endpoint=False)
        rates = _RATE * (0.03 + 0.97 * np.cos(np.pi / 2 * span) ** 2)
        decay = min(_DECAY / len(self._inputs), _MOST_DECAY)
        return self._perceptron.train(examples, rates, decay)

    def _impacts(self, batch: TrackBatch) -> Array:
        fit, mixtures, drawn = batch.mean("learnt"), batch.hits.mixtures("learnt"), []
        for plane, taught in zip(self._planes, self._taught, strict=True):
            others = fit.prediction[plane] - batch.origin[plane], fit.prediction_variance[plane]
            mixture, prediction, variance = (x[..., taught] for x in (mixtures[plane], *others))
            drawn.append(draw_impacts(mixture, prediction, variance, self._draws, self._rng))
        impact = np.hstack(drawn)
        for group in self._groups:
            impact[:, group] = evenly_spread(impact[:, group])
        return impact - self._drift(impact.mean(0) - self._start_position)

    def stored(self, detector: Detector, values: Array) -> Detector:
        """A plane's label is constant, so its weights are stored as a bias of the first layer."""
        first, *others = self._perceptron.layers(values)
        labelled, planes = slice(self._blank.sizes[0], -1), list(detector.plane)
        for plane, bias in zip(self._planes, self._labels @ first[labelled], strict=True):
            if bias.any():
                rounded = bias.astype(float).round(4).tolist()
                planes[plane] = planes[plane].replace(learnt_bias=rounded)
        common = np.concatenate([np.delete(first, labelled, axis=0), *others], axis=None)
        network = self._blank.with_values(common)
        return detector.with_sensor(self._name, learnt=network).replace(plane=planes)

    def _drift(self, excess: Array) -> Array:
        """A plane's shift is its offset, or with the slope its z. One that all share is unseen.

        So on average, in each plane and at each angle, the position stays where it started.
        """
        scale = self._start_error
        weighted = self._unseen / scale[:, None]
        moment = weighted.T @ (excess / scale).clip(-4, 4)
        return self._unseen @ np.linalg.lstsq(weighted.T @ weighted, moment, rcond=1e-10)[0]


def learn(
    detector: Detector,
    names: list[str],
    training: TrackBatch,
    held_back: TrackBatch,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Detector:
    """Give these sensors a learnt likelihood: that of the round that does best on `held_back`.

    Positions start from the Gaussians that are their learnt likelihood so far, and may keep them.
    """

    def score(trial: Detector) -> float:
        check = held_back.with_sensors(trial)
        return float(check.scores(check.hits.mixtures("learnt")).sum())

    training, steps = training.with_sensors(detector), round(_STEPS / len(names) ** 0.5)
    generators = rng.spawn(len(names))  # one each, as the types are trained side by side
    trainers = [Trainer(n, training, steps, g) for n, g in zip(names, generators, strict=True)]
    best = detector
    best_score = score(detector) if training.hits.form == "positions" else -np.inf
    for number in range(ROUNDS):
        training = training.with_sensors(detector)
        training.mean("learnt")  # the threads share this fit
        train = partial(Trainer.train, batch=training, progress=number / ROUNDS)
        for trainer, weights in zip(trainers, map_in_threads(train, trainers), strict=True):
            detector = trainer.stored(detector, weights)
        if (found := score(detector)) > best_score:
            best, best_score = detector, found
        advance(1)
    return best
