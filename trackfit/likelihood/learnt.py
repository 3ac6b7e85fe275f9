"""Hit likelihoods from a small network. `calibration.sensors` teaches it, and this runs it.

`learnt_reference.py` is the same in plain numpy.
"""

import numpy as np

from trackfit._kernels.jit import kernel, subroutine
from trackfit._kernels.simd import LANES, Lanes, exp, lanes, load, maximum, minimum, scratch, sqrt
from trackfit.common.types import Array
from trackfit.detector.network import COMPONENTS, Network

from .inputs import Inputs

_LEAST_LOG_WEIGHT = -20.0  # below the highest; smaller weights would lead to slow subnormals
_NO_LIMIT = 1e6  # pitches


@subroutine
def _layer(
    weights: Array, inputs: int, outputs: int, source: Lanes, target: Lanes, last: bool
) -> None:
    """y = Wᵀx + b, followed in all but the last layer by (y + √(y² + 1)) / 2."""
    # Four sums at a time stay in registers. Unsigned indices spare a check for negative ones.
    for unit in range(0, outputs, 4):
        zero, bias = 0 * source[0], inputs * outputs + unit
        a, b = zero + weights[bias], zero + weights[bias + 1]
        c, d = zero + weights[bias + 2], zero + weights[bias + 3]
        for i in range(inputs):
            value, at = source[i], np.uint64(i * outputs + unit)
            a += value * weights[at]
            b += value * weights[at + np.uint64(1)]
            c += value * weights[at + np.uint64(2)]
            d += value * weights[at + np.uint64(3)]
        target[unit], target[unit + 1], target[unit + 2], target[unit + 3] = a, b, c, d
    if not last:
        for unit in range(outputs):
            value = target[unit]
            target[unit] = 0.5 * (value + sqrt(value * value + 1))


@kernel
def _run_network(
    inputs: Inputs, limits: Array, sizes: Array, weights: Array, work: Array, out: Array
) -> None:
    """Pass each hit through the layers, and turn the outputs into a mixture in pitches."""
    farthest, narrowest, widest = limits[0], limits[1], limits[2]
    for start in range(0, len(inputs.base), LANES):
        source, target = lanes(work[0], 0), lanes(work[1], 0)
        for row in range(sizes[0]):
            source[row] = lanes(inputs.values, start)[row]
        used, last = 0, len(sizes) - 2
        for layer in range(last + 1):
            _layer(weights[used:], sizes[layer], sizes[layer + 1], source, target, layer == last)
            used += (sizes[layer] + 1) * sizes[layer + 1]
            source, target = target, source

        outputs, mixture = source, lanes(out, start)
        highest, total = outputs[0], 0.0
        for k in range(1, COMPONENTS):
            highest = maximum(highest, outputs[k])
        for k in range(COMPONENTS):
            mixture[k, 0] = exp(maximum(outputs[k] - highest, _LEAST_LOG_WEIGHT))
            total += mixture[k, 0]
        unit = load(inputs.unit, start)
        for k in range(COMPONENTS):
            move = minimum(maximum(unit * outputs[COMPONENTS + k], -farthest), farthest)
            log_sigma = minimum(maximum(outputs[2 * COMPONENTS + k], narrowest), widest)
            mixture[k, 0] /= total
            mixture[k, 1] = load(inputs.base, start) + load(inputs.mirror, start) * move
            mixture[k, 2] = unit * unit * exp(2 * log_sigma)


def learnt_mixture(inputs: Inputs, network: Network, out: Array) -> None:
    """Fill `out`. The network's outputs are five log-weights, five means and five log-widths."""
    # A Gaussian may move from the cluster's centre by at most the width of the strips read.
    farthest = 2 * network.reach if network.form == "signals" else _NO_LIMIT
    limits = np.array([farthest, *network.log_sigma_range], np.float32)
    work = scratch(2, max(network.sizes))
    _run_network(inputs, limits, np.array(network.sizes), network.values(), work, out)
