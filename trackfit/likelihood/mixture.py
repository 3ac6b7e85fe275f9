"""The values and moments of mixtures of Gaussians."""

import numpy as np

from trackfit.common.types import Array

_LEAST_EXPONENT = -60  # below it, exp underflows in float32, which is slow


def component_densities(mixture: Array, position: Array, blur: Array | None = None) -> Array:
    """Each weighted Gaussian of (..., components, 3, hits) mixtures, at (..., hits) positions.

    With `blur`, each mixture is first convolved with a Gaussian of that variance.
    """
    weight, mean, variance = np.moveaxis(mixture, -2, 0)
    if blur is not None:
        variance = variance + blur[..., None, :]
    distance = position[..., None, :] - mean
    with np.errstate(over="ignore"):  # a prediction that is absurdly far away gets the least value
        exponent = np.maximum(-0.5 * distance**2 / variance, _LEAST_EXPONENT)
    return weight / np.sqrt(2 * np.pi * variance) * np.exp(exponent)


def density(mixture: Array, position: Array, blur: Array | None = None) -> Array:
    """The mixtures' values: the sum of their `component_densities`."""
    return component_densities(mixture, position, blur).sum(-2)


def moments(mixture: Array) -> tuple[Array, Array]:
    """The mean and variance of (..., components, 3, hits) mixtures."""
    weight, mean, variance = np.moveaxis(mixture, -2, 0)
    centre = (weight * mean).sum(-2)
    return centre, (weight * (variance + (mean - centre[..., None, :]) ** 2)).sum(-2)
