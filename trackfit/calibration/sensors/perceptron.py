"""Gradient descent for the network that `likelihood.learnt` runs.

The network is a perceptron. Each layer computes y = Wᵀx + b, and all but the last pass on
(y + √(y² + 1))/2, a smooth form of max(y, 0). The outputs are the log-weights, means and log-widths
of a mixture of Gaussians, which is fitted to the hits' impacts by maximum likelihood.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.network import COMPONENTS

from .optimiser import LayerOptimiser

BATCH = 1024  # hits in a step; with fewer, numpy's calls cost more than their arithmetic
_LONGEST_GRADIENT = 2.0  # a longer one is cut to this length, so that no odd batch upsets the fit
# Exponents are kept above these, because subnormal numbers are slow.
_LEAST_LOG_WEIGHT, _LEAST_EXPONENT = -20, -30


class TrainingSet(NamedTuple):
    """Each hit's inputs and impacts, in the network's mirrored and scaled units."""

    inputs: Array  # (hits, inputs)
    target: Array  # (hits, draws)
    floor: float  # the density of outliers
    log_sigma_range: tuple[float, float]


def loss_and_slope(outputs: Array, examples: TrainingSet) -> tuple[float, Array]:
    """The mean of −log(L(target) + floor) for the first draw, and its slope in each output.

    `outputs` and the slope are (outputs, hits).
    """
    target = examples.target[:, 0]
    narrowest, widest = examples.log_sigma_range
    log_weights, means, log_sigmas = outputs[: 3 * COMPONENTS].reshape(3, COMPONENTS, -1)
    weight = np.exp(np.maximum(log_weights - log_weights.max(0), _LEAST_LOG_WEIGHT))
    weight /= weight.sum(0)
    inverse_sigma = np.exp(-log_sigmas.clip(narrowest, widest))
    pull = (target - means) * inverse_sigma
    square = pull * pull
    bell = np.exp(np.maximum(-0.5 * square, _LEAST_EXPONENT))
    component = weight * inverse_sigma * bell  # each Gaussian's density, times √2π
    root_two_pi = (2 * np.pi) ** 0.5
    total = component.sum(0) + root_two_pi * examples.floor
    share = component / (total * len(target))

    slope = np.zeros_like(outputs)
    by_weight, by_mean, by_width = slope[: 3 * COMPONENTS].reshape(3, COMPONENTS, -1)
    by_weight[:] = weight * share.sum(0) - share
    by_mean[:] = -share * pull * inverse_sigma
    by_width[:] = share * (1 - square)
    # A width at its limit may come back, but is not pushed further out.
    narrowing = by_width > 0
    by_width *= (narrowing & (log_sigmas > narrowest)) | (~narrowing & (log_sigmas < widest))
    return -float(np.log(total / root_two_pi).sum()) / len(target), slope


class Perceptron:
    """A network in training. Its weights, `values`, have the layout of `Network.values`."""

    def __init__(
        self, sizes: tuple[int, ...], rng: np.random.Generator, dtype: type = np.float32
    ) -> None:
        ends = [0, *accumulate((inputs + 1) * units for inputs, units in pairwise(sizes))]
        self._layers = list(zip(ends[:-1], ends[1:], sizes[1:], strict=True))
        self.values: Array = np.zeros(ends[-1], dtype)
        self._rng = rng
        layers = self.layers(self.values)
        self._optimisers = [LayerOptimiser(layer) for layer in layers]
        for layer in layers:
            layer[:-1] = rng.normal(0, 1.5 / np.sqrt(len(layer)), layer[:-1].shape)
        # Whatever the hit, it starts as a core of overlapping Gaussians and one faint, wide one.
        layers[-1][:-1] *= 0.05
        log_weights, means, log_sigmas = layers[-1][-1, : 3 * COMPONENTS].reshape(3, -1)
        means[:-1], log_sigmas[:-1] = np.linspace(-0.8, 0.8, COMPONENTS - 1), -0.5
        log_weights[-1], log_sigmas[-1] = -2, 1.2

    def ignore(self, inputs: Array) -> None:
        """Start these inputs' weights at zero."""
        self.layers(self.values)[0][:-1][inputs] = 0

    def layers(self, values: Array) -> list[Array]:
        """Views of `values` as (inputs + 1, units) matrices, whose last row is the bias."""
        return [values[start:end].reshape(-1, units) for start, end, units in self._layers]

    def gradient(self, examples: TrainingSet) -> tuple[float, Array]:
        """The loss, and its gradient in `values` by back-propagation."""
        layers = self.layers(self.values)
        layer_inputs, derivatives = [examples.inputs.T], []
        for layer in layers[:-1]:
            activation, derivative = _activate(_weighted_sums(layer, layer_inputs[-1]))
            layer_inputs.append(activation)
            derivatives.append(derivative)
        loss, slope = loss_and_slope(_weighted_sums(layers[-1], layer_inputs[-1]), examples)

        gradient, ones = np.empty_like(self.values), np.ones(slope.shape[1], slope.dtype)
        for layer, part in zip(layers[::-1], self.layers(gradient)[::-1], strict=True):
            part[:-1] = layer_inputs.pop() @ slope.T
            part[-1] = slope @ ones  # quicker than a sum
            if derivatives:
                slope = layer[:-1] @ slope
                slope *= derivatives.pop()
        return loss, gradient

    def train(self, examples: TrainingSet, rates: Array, decay: float) -> Array:
        """Take one step at each learning rate, and return the mean weights of the later half.

        Each step also shrinks the weights, but not the biases, by `rate * decay` of their size.
        """
        total, first_averaged = np.zeros_like(self.values), len(rates) // 2
        layers, draws = self.layers(self.values), examples.target.shape[1]
        for step, rate in enumerate(rates.tolist()):
            chosen = self._rng.integers(examples.target.size, size=BATCH)
            batch = examples._replace(
                inputs=examples.inputs.take(chosen // draws, axis=0),
                target=examples.target.take(chosen)[:, None],
            )
            gradient = self.gradient(batch)[1]
            gradient /= max(1.0, float(gradient @ gradient) ** 0.5 / _LONGEST_GRADIENT)
            parts = self.layers(gradient)
            for layer, part, optimiser in zip(layers, parts, self._optimisers, strict=True):
                layer[:-1] *= 1 - rate * decay
                layer -= rate * optimiser.direction(part)
            if step >= first_averaged:
                total += self.values
        return total / (len(rates) - first_averaged)


def _weighted_sums(layer: Array, inputs: Array) -> Array:
    """y = Wᵀx + b, for (inputs, hits) x."""
    sums = layer[:-1].T @ inputs
    sums += layer[-1, :, None]
    return sums


def _activate(sums: Array) -> tuple[Array, Array]:
    """f(y) = (y + √(y² + 1))/2, which overwrites y, and its derivative f(y)/√(y² + 1)."""
    root = sums * sums
    root += 1
    np.sqrt(root, out=root)
    sums += root
    sums *= 0.5
    return sums, np.divide(sums, root, out=root)
