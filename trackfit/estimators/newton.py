"""Climbing the likelihood of `LANES` tracks. A Newton step is the chain with local curvatures."""

from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import (
    GAUSSIAN,
    Lanes,
    Mask,
    Vector,
    any_lane,
    exp2,
    log,
    maximum,
    single,
    where,
)
from trackfit.likelihood.outliers import OUTLIER_DENSITY

from .chain import Chain, Smoother, gain, solve

_TOLERANCE = 1e-4  # the rise that a step may still promise at a maximum
_ROUNDING = 5e-6  # of each hit's log-likelihood, in float32
# The rows of a point: the incoming state; each node's u or κ; each plane's derivatives.
STATE, VALUE, SLOPE, _CURVATURE = range(4)
POINT_ROWS = 4


class Landscape(NamedTuple):
    mixture: Lanes  # [plane, component, (height, mean, precision)], around the reference track
    components: int
    used: Lanes
    precision: Lanes  # the sites of `mean`, which give the natural size of a step


@subroutine
def follow(chain: Chain, s: Smoother, point: Lanes, keep_kinks: bool) -> None:
    """Make a point of the track that starts at `s.mean`, with the best kinks or with its own."""
    size = len(chain.prior)
    for a in range(size):
        point[STATE, a] = s.mean[a]
    for node in chain.nodes:
        value = 0.0
        for a in range(size):
            value += s.row[node, a] * s.mean[a]
        if node >= chain.first_kink:
            value = point[VALUE, node] if keep_kinks else gain(node, s) * (s.shift[node] - value)
            for a in range(size):
                s.mean[a] += s.kick[node, a] * value
        point[VALUE, node] = value


@subroutine
def _evaluate(chain: Chain, hits: Landscape, s: Smoother, point: Lanes) -> Vector:
    """log L = Σ log(mixture(u) + floor) - Σ κ²/(2·variance). Fills in the point's derivatives."""
    total = 0 * point[STATE, 0]
    for a in range(chain.parameters, len(chain.prior)):
        total -= 0.5 * point[STATE, a] * point[STATE, a]
    for kink in chain.kinks:
        total -= 0.5 * point[VALUE, kink] * point[VALUE, kink] / s.kink_variance[kink]
    product = 1 + 0 * hits.used[0]
    for count, plane in enumerate(chain.planes):
        position = single(point[VALUE, plane])
        value, first, second = OUTLIER_DENSITY + 0 * position, 0.0, 0.0
        for k in range(hits.components):
            distance, precision = hits.mixture[plane, k, 1] - position, hits.mixture[plane, k, 2]
            pull = distance * precision
            term = hits.mixture[plane, k, 0] * exp2(GAUSSIAN * distance * pull)
            value += term
            first += term * pull
            second += term * (precision - pull * pull)
        weight = hits.used[plane] / value
        slope = first * weight
        point[SLOPE, plane] = slope
        point[_CURVATURE, plane] = second * weight + slope * slope
        product *= where(hits.used[plane] > 0, value, 1)
        if count % 8 == 7 or count == len(chain.planes) - 1:  # eight densities stay within float32
            total, product = total + log(product), 1 + 0 * product
    return total


@inline
def copy_where(chain: Chain, mask: Mask, source: Lanes, target: Lanes) -> None:
    for a in range(len(chain.prior)):
        target[STATE, a] = where(mask, source[STATE, a], target[STATE, a])
    for node in chain.nodes:
        for row in range(VALUE, POINT_ROWS if node < chain.first_kink else SLOPE):
            target[row, node] = where(mask, source[row, node], target[row, node])


@inline
def _promise(chain: Chain, s: Smoother, point: Lanes, trial: Lanes) -> Vector:
    """The rise from a point to the top of its parabola: half the step times the gradient."""
    rise = 0.0
    for a in range(chain.parameters, len(chain.prior)):
        rise -= (trial[STATE, a] - point[STATE, a]) * point[STATE, a]
    for plane in chain.planes:
        rise += (trial[VALUE, plane] - point[VALUE, plane]) * point[SLOPE, plane]
    for kink in chain.kinks:
        step = trial[VALUE, kink] - point[VALUE, kink]
        rise -= step * point[VALUE, kink] / s.kink_variance[kink]
    return 0.5 * rise


@subroutine
def climb(
    chain: Chain, hits: Landscape, s: Smoother, point: Lanes, trial: Lanes, steps: int, exact: bool
) -> tuple[Vector, Mask]:
    """Levenberg-Marquardt ascent from `point`: the log-likelihood, and whether it is a maximum.

    Unless `exact`, hits that curve upwards count as straight, so that no step is wasted.
    """
    height = _evaluate(chain, hits, s, point)
    damping = 0.3 + 0 * height
    arrived: Mask = damping < 0
    for step in range(steps):
        for plane in chain.planes:
            curvature = maximum(point[_CURVATURE, plane], -np.inf if exact else 0.0)
            s.precision[plane] = curvature + damping * hits.precision[plane]
            s.shift[plane] = point[SLOPE, plane] + s.precision[plane] * point[VALUE, plane]
        concave = solve(chain, s) > 0
        follow(chain, s, trial, step < 0)  # false, but a literal would compile it twice
        if step > 1:  # the damping is still high before
            settled = _promise(chain, s, point, trial) < _TOLERANCE
            arrived = arrived | (concave & settled & (damping < 0.05))
            if not any_lane(~arrived):
                break
        new_height = _evaluate(chain, hits, s, trial)
        better = concave & ~arrived & (new_height > height - _ROUNDING * len(chain.planes))
        copy_where(chain, better, trial, point)
        height = where(better, new_height, height)
        damping = where(better, 0.25 * damping, 4 * damping + 0.3)
    return height, arrived
