"""Mixtures of Gaussians: their values, and how a tabulated likelihood becomes one."""

import numpy as np

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import GAUSSIAN, LANES, Lanes, Vector, exp2, maximum, minimum, sqrt
from trackfit.common.types import Array
from trackfit.detector.network import COMPONENTS

CORE = COMPONENTS - 1  # the physical model keeps the last component for its tail
MIDDLE = LANES // 2
_Sums = tuple[Vector, Vector, Vector]  # of the mass, times the node's powers 0 to 2


def density(mixture: Array, position: Array, blur: Array | None = None) -> Array:
    """The value of (..., components, 3, hits) mixtures at (..., hits) positions.

    With `blur`, each mixture is first convolved with a Gaussian of that variance.
    """
    weight, mean, variance = np.moveaxis(mixture, -2, 0)
    if blur is not None:
        variance = variance + blur[..., None, :]
    distance = position[..., None, :] - mean
    exponent = np.maximum(-0.5 * distance**2 / variance, -60)  # underflow is slow
    return (weight / np.sqrt(2 * np.pi * variance) * np.exp(exponent)).sum(-2)


def moments(mixture: Array) -> tuple[Array, Array]:
    """The mean and variance of (..., components, 3, hits) mixtures."""
    weight, mean, variance = np.moveaxis(mixture, -2, 0)
    centre = (weight * mean).sum(-2)
    return centre, (weight * (variance + (mean - centre[..., None, :]) ** 2)).sum(-2)


@inline
def highest(nodes: Lanes) -> Vector:
    peak = nodes[0]
    for node in range(1, LANES):
        peak = maximum(peak, nodes[node])
    return peak


@inline
def _add(sums: _Sums, mass: Vector, node: float) -> _Sums:
    return sums[0] + mass, sums[1] + mass * node, sums[2] + mass * (node * node)


@inline
def _moments_of(sums: _Sums, out: Lanes, k: int) -> None:
    out[k, 0], out[k, 1] = sums[0], sums[1] / sums[0]
    out[k, 2] = maximum(sums[2] / sums[0] - out[k, 1] * out[k, 1], 0.2)


@inline
def _bell(shapes: Lanes, k: int, node: float) -> Vector:
    """Nearly a Gaussian, and cheaper: (1 - x/32)**32 for exp(-x)."""
    distance = node * shapes[k, 2] - shapes[k, 1]
    power = maximum(1 - distance * distance, 0.4)
    for _ in range(5):
        power *= power
    return shapes[k, 0] * power


@subroutine
def compress(nodes: Lanes, out: Lanes) -> None:
    """Fit four Gaussians to a table of the log-likelihood at `LANES` nodes, which is used up.

    Overlapping quantile ranges give a start, and one step of expectation-maximisation refines it.
    Both keep the table's mean and variance. The quantiles are of the likelihood's square root, so
    that a faint shoulder gets a Gaussian of its own. The result is in nodes, from the table's
    middle. The four are spelt out, so that their sums stay in registers.
    """
    peak, total, total_root = highest(nodes), 0.0, 0.0
    for node in range(LANES):
        root = nodes[node] = exp2(GAUSSIAN * minimum(peak - nodes[node], 20.0))
        total, total_root = total + root * root, total_root + root
    scale, rank_scale, zero = 1 / total, 3 / total_root, 0 * total
    a = b = c = d = empty = (zero + 1e-12, zero, zero)
    before = zero
    for node in range(LANES):
        root, x = nodes[node], node - MIDDLE
        mass = nodes[node] = root * root * scale
        rank = (before + 0.5 * root) * rank_scale
        before += root
        first, last = mass * maximum(1 - rank, 0), mass * maximum(rank - 2, 0)
        second = mass * maximum(1 - abs(rank - 1), 0)
        third = maximum(mass - first - second - last, 0)
        a, b, c, d = _add(a, first, x), _add(b, second, x), _add(c, third, x), _add(d, last, x)
    for k in range(CORE):
        _moments_of((a, b, c, d)[k], out, k)
        sharpness = 1 / sqrt(64 * out[k, 2])
        out[k, 0], out[k, 1], out[k, 2] = (
            out[k, 0] * sharpness + 1e-9,
            out[k, 1] * sharpness,
            sharpness,
        )
    a = b = c = d = empty
    for node in range(LANES):
        x = node - MIDDLE
        first, second, third, last = (
            _bell(out, 0, x),
            _bell(out, 1, x),
            _bell(out, 2, x),
            _bell(out, 3, x),
        )
        mass = nodes[node] / (first + second + third + last)
        a, b = _add(a, mass * first, x), _add(b, mass * second, x)
        c, d = _add(c, mass * third, x), _add(d, mass * last, x)
    for k in range(CORE):
        _moments_of((a, b, c, d)[k], out, k)
