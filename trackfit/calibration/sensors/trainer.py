"""The network of one type of sensor, while it is trained on impacts drawn from the tracks."""

import numpy as np

from trackfit._kernels.simd import padded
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

_HIDDEN = (32, 32)  # units in each hidden layer; every fit pays for them
# A round takes so many steps, and then more for so many passes through the hits. Further passes
# would mostly learn the hits' noise.
_LEAST_STEPS, _PASSES = 10, 2
_DRAWS, _MOST_DRAWS = 150_000, 8  # of impacts in a round: in all, and for one hit
# The weight decay is this over the number of hits, which makes it a fixed prior on the weights.
_DECAY, _MOST_DECAY = 2000.0, 0.08
_CONSTANT_INPUT = 0.05  # the RMS below which an input counts as constant; they are of order 1
_KS_LIMIT = 2.5  # Kolmogorov's distance × √hits; chance exceeds it less than once in 100,000
_LEAST_PATH_SPREAD = 0.05  # pitches; keeps a parallel beam's tiny angles from being magnified
_LARGEST_PULL = 4.0  # in the fit of a common shift, so that outliers do not steer it


def _differs_from_all(position: Array, own: Array) -> bool:
    """Whether the hits `own` lie otherwise within their strips than all: Kolmogorov's test."""
    every, part = np.sort(position), np.sort(position[own])
    if not len(part):
        return False
    cdf_of_all, cdf_of_part = (x.searchsorted(part, "right") / len(x) for x in (every, part))
    return bool(abs(cdf_of_all - cdf_of_part).max() * np.sqrt(len(part)) > _KS_LIMIT)


class Trainer:
    """Trains one network for all planes of a type, on the hits that other planes can check.

    A plane that differs from the others gets a *label*: an extra input that marks its hits.
    """

    def __init__(self, name: str, batch: TrackBatch, steps: int, rng: np.random.Generator) -> None:
        """`steps` is the most that a round may take, unless planes are labelled."""
        hits, planes = batch.hits, batch.hits.planes_of(name)
        self._name, self._planes, self._rng = name, planes, rng
        self._checked = batch.checked[planes]
        mean, variance = (x[self._checked] for x in moments(hits.mixtures("learnt")[planes]))
        self._start_position, self._start_error = mean, np.sqrt(variance + np.median(variance))

        clusters, path = hits.of_planes(planes, batch.checked)
        assert not isinstance(clusters, Mixtures)
        count = len(path)
        self._blank = blank_network(clusters, path, variance, _HIDDEN)
        whole_blocks = np.resize(np.arange(count), padded(count))
        inputs = network_inputs(clusters.take(whole_blocks), path[whole_blocks], self._blank)
        values, self._mirror, self._base, self._unit = (x[..., :count] for x in inputs)

        in_plane = np.eye(len(planes), dtype=bool)[np.nonzero(self._checked)[0]]  # (hits, planes)
        labelled = [
            bool(hits.detector.plane[plane].response) or _differs_from_all(self._base, own)
            for plane, own in zip(planes, in_plane.T, strict=True)
        ]
        self._groups = [*in_plane.T[labelled], ~in_plane[:, labelled].any(1)]  # of alike hits
        self._labels = (np.eye(len(planes)) - in_plane.mean(0))[:, labelled].astype(np.float32)
        self._inputs = np.ascontiguousarray(np.hstack([values.T, in_plane @ self._labels]))
        self._perceptron = Perceptron((self._inputs.shape[1], *self._blank.sizes[1:]), rng)
        # An input that hardly varies here may do so in another run, and must then do no harm. The
        # planes start alike, and the weight decay draws them back together where hits are few.
        is_constant = values.std(1) < _CONSTANT_INPUT
        self._perceptron.ignore(np.append(is_constant, np.ones(sum(labelled), bool)))

        slope = (path - path.mean()) / (path.std() + _LEAST_PATH_SPREAD)
        slope = slope.clip(-_LARGEST_PULL, _LARGEST_PULL)[:, None].astype(float)
        self._shift_terms = np.hstack([in_plane, in_plane * slope, slope**2, slope**3])
        self._draws = int(np.clip(_DRAWS // count, 1, _MOST_DRAWS))
        if any(labelled):  # there is more to learn
            steps *= 2
        self.steps = min(steps, _LEAST_STEPS + _PASSES * count // BATCH)  # in a round

    def train(self, batch: TrackBatch, rates: Array) -> Array:
        """Draw impacts from the fitted tracks, take a step at each rate, and return the weights."""
        target = self._mirror * (self._impacts(batch) - self._base) / self._unit
        width = self._blank.width
        examples = TrainingSet(
            self._inputs,
            np.ascontiguousarray(target.T, np.float32),
            float(outlier_density(np.square(width))) * width,
            self._blank.log_sigma_range,
        )
        decay = min(_DECAY / len(self._inputs), _MOST_DECAY)
        return self._perceptron.train(examples, rates, decay)

    def _impacts(self, batch: TrackBatch) -> Array:
        """(draws, hits) of impacts, spread evenly over the strips and free of common shifts."""
        fit, mixtures, drawn = batch.mean("learnt"), batch.hits.mixtures("learnt"), []
        for plane, checked in zip(self._planes, self._checked, strict=True):
            prediction = (fit.prediction[plane] - batch.origin[plane])[checked]
            variance = fit.prediction_variance[plane, checked]
            mixture = mixtures[plane][..., checked]
            drawn.append(draw_impacts(mixture, prediction, variance, self._draws, self._rng))
        impact = np.hstack(drawn)
        for group in self._groups:
            impact[:, group] = evenly_spread(impact[:, group])
        return impact - self._common_shift(impact.mean(0) - self._start_position)

    def _common_shift(self, moved: Array) -> Array:
        """The part of the hits' moves that depends only on their plane and the track's slope.

        The network must not learn it. A shift of one plane is a fault of its offset or, if it grows
        with the slope, of its z. A shift that all planes share leaves no residual to check it by.
        """
        terms = self._shift_terms / self._start_error[:, None]
        pull = (moved / self._start_error).clip(-_LARGEST_PULL, _LARGEST_PULL)
        amounts = np.linalg.lstsq(terms.T @ terms, terms.T @ pull, rcond=1e-10)[0]
        return self._shift_terms @ amounts

    def stored(self, detector: Detector, weights: Array) -> Detector:
        """The detector with a network of these weights.

        A label is constant within a plane, so it is stored as that plane's bias of the first layer.
        """
        first, *others = self._perceptron.layers(weights)
        label_rows, planes = slice(self._blank.sizes[0], -1), list(detector.plane)
        for plane, bias in zip(self._planes, self._labels @ first[label_rows], strict=True):
            if bias.any():
                rounded = bias.astype(float).round(4).tolist()
                planes[plane] = planes[plane].replace(learnt_bias=rounded)
        common = np.concatenate([np.delete(first, label_rows, axis=0), *others], axis=None)
        network = self._blank.with_values(common)
        return detector.with_sensor(self._name, learnt=network).replace(plane=planes)
