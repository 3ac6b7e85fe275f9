"""The rule that turns a layer's noisy gradients into steps of its weights.

It is SOAP (Vyas et al., 2024, arXiv:2409.11321): Adam, run on the principal axes of the layer's
gradients. Adam divides the mean gradient of each weight by its RMS. That works badly where a
layer's inputs are correlated, as a cluster's signals are. On the principal axes they are not, and
the same fit takes several times fewer steps.
"""

import numpy as np

from trackfit.common.types import Array

# The weight of the newest step in the running means. The mean gradient spans about 10 steps. Its
# RMS and the axes span about 50, because a second moment needs more steps to settle.
_MEAN_RATE, _SQUARE_RATE = 0.1, 0.02
_STEPS_BETWEEN_AXES = 20  # finding the axes costs as much as a step, and they change slowly
# Added to each squared gradient. It stops an unused weight from dividing 0 by 0, and its mean
# square from turning subnormal, which is slow.
_LEAST_SQUARE = 1e-14


class LayerOptimiser:
    """The running means of one layer's gradients, which are (inputs + 1, units) matrices."""

    def __init__(self, layer: Array) -> None:
        inputs, units = layer.shape
        self._steps = 0
        self._mean = np.zeros_like(layer)
        self._mean_square = np.zeros_like(layer)  # on the principal axes
        self._input_moments = np.zeros((inputs, inputs), layer.dtype)
        self._unit_moments = np.zeros((units, units), layer.dtype)
        self._input_axes = np.eye(inputs, dtype=layer.dtype)
        self._unit_axes = np.eye(units, dtype=layer.dtype)

    def direction(self, gradient: Array) -> Array:
        """Take in one more gradient, and return the step to subtract at a learning rate of 1."""
        self._input_moments += _SQUARE_RATE * (gradient @ gradient.T - self._input_moments)
        self._unit_moments += _SQUARE_RATE * (gradient.T @ gradient - self._unit_moments)
        self._steps += 1
        if self._steps % _STEPS_BETWEEN_AXES == 0:
            self._update_axes()
        self._mean += _MEAN_RATE * (gradient - self._mean)
        square = np.square(self._on_axes(gradient)) + _LEAST_SQUARE
        self._mean_square += _SQUARE_RATE * (square - self._mean_square)

        # Both running means started from 0, so at first they are too small by these factors.
        mean_filled = 1 - (1 - _MEAN_RATE) ** self._steps
        square_filled = 1 - (1 - _SQUARE_RATE) ** self._steps
        step = self._on_axes(self._mean) / np.sqrt(self._mean_square)
        step *= square_filled**0.5 / mean_filled
        return self._input_axes @ step @ self._unit_axes.T

    def _on_axes(self, matrix: Array) -> Array:
        return self._input_axes.T @ matrix @ self._unit_axes

    def _update_axes(self) -> None:
        """Find the principal axes anew, and carry the mean squares over to them."""
        input_axes = np.linalg.eigh(self._input_moments)[1]
        unit_axes = np.linalg.eigh(self._unit_moments)[1]
        input_overlap = np.square(input_axes.T @ self._input_axes)
        unit_overlap = np.square(self._unit_axes.T @ unit_axes)
        self._mean_square = input_overlap @ self._mean_square @ unit_overlap
        self._input_axes, self._unit_axes = input_axes, unit_axes
