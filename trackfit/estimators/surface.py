"""The log-likelihood of `LANES` tracks, and its derivatives, at given points.

    log L = Σ log(mixture(u) + floor) - Σ κ²/(2·variance)

A *point* is one hypothesis for a track: its incoming state and its kinks κ, with the positions u
in the planes that follow from them. Its *height* is log L.

A point is stored as an array [row, entry]. The entries are the chain's nodes,
followed by the columns of the state.
"""

import math
from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import (
    GAUSSIAN,
    Lanes,
    Vector,
    exp2,
    lanes,
    log,
    maximum,
    rough_log,
    scratch,
    single,
    sqrt,
    where,
)
from trackfit.common.types import Array
from trackfit.likelihood.outliers import OUTLIER_DENSITY

from .chain import Chain, Smoother, gain, load_block

# The rows of a point: u, κ or the state; and for each plane ∂log L/∂u and -∂²log L/∂u².
VALUE, GRADIENT, CURVATURE = range(3)
# What is stored of each Gaussian component of a hit's likelihood.
HEIGHT, CENTRE, PRECISION = range(3)
# So many densities are multiplied before one logarithm is taken. More could underflow in float32.
_DENSITIES_PER_LOGARITHM = 8


class Tracks(NamedTuple):
    """All that the likelihood of a batch depends on. The last axis is the track."""

    rows: Array  # as in `Linearisation`
    kicks: Array
    shares_rows: bool  # as in `TrackModel`
    shares_kicks: bool
    kink_variance: Array  # (kinks, lanes)
    used: Array  # (planes, lanes)
    origin: Array  # (planes, lanes): of each mixture, from the reference track
    mixtures: Array  # (planes, components, 3, lanes)
    scale: Array  # (planes, lanes): a factor on each mixture, so that one floor serves all hits
    site_precision: Array  # (planes, lanes): of the Gaussian that stands for each hit in `mean`


class Maximum(NamedTuple):
    """The highest point that has been found for each track of a batch."""

    state: Array  # (columns, lanes) float64
    kink: Array  # (kinks, lanes) float32
    log_likelihood: Array  # (1, lanes) float64, of densities per pitch
    converged: Array  # (1, lanes) float32: 1 or 0


class Hits(NamedTuple):
    """The hits of `LANES` tracks."""

    mixture: Lanes  # [plane, component, HEIGHT or CENTRE or PRECISION]
    components: int
    used: Lanes  # [plane]
    site_precision: Lanes  # [plane]


def empty_points(chain: Chain, count: int, dtype: type) -> Array:
    """Memory for so many points."""
    return scratch(count, 3, chain.all_nodes + len(chain.columns), dtype=dtype)


def entries_of(chain: Chain) -> Array:
    """The entries of a point that this chain uses."""
    return np.append(chain.nodes, chain.all_nodes + np.arange(len(chain.columns)))


@subroutine
def load_tracks(chain: Chain, tracks: Tracks, first: int, memory: Array, s: Smoother) -> Hits:
    """Prepare the `LANES` tracks from `first` on. Their mixtures are put into `memory`."""
    load_block(chain, tracks.rows, tracks.kicks, tracks.kink_variance, first, s)
    given, mixture = lanes(tracks.mixtures, first), lanes(memory, 0)
    origin, scale = lanes(tracks.origin, first), lanes(tracks.scale, first)
    components = tracks.mixtures.shape[1]
    for plane in chain.planes:
        for k in range(components):
            weight, precision = given[plane, k, 0] * scale[plane], 1 / given[plane, k, 2]
            mixture[plane, k, HEIGHT] = weight * sqrt(precision * (0.5 / math.pi))
            mixture[plane, k, CENTRE] = given[plane, k, 1] + origin[plane]
            mixture[plane, k, PRECISION] = precision
    return Hits(mixture, components, lanes(tracks.used, first), lanes(tracks.site_precision, first))


@subroutine
def follow(chain: Chain, s: Smoother, point: Lanes, keep_kinks: bool) -> None:
    """Fill in the point of the track whose incoming state is `s.mean`.

    Its kinks are those that `solve` found best, or with `keep_kinks` those already in the point.
    """
    size = len(chain.prior)
    for a in range(size):
        point[VALUE, chain.all_nodes + a] = s.mean[a]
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
def load_point(chain: Chain, found: Maximum, first: int, s: Smoother, point: Lanes) -> None:
    """Fill in a point from the state and the kinks in `found`."""
    for a in range(len(chain.prior)):
        s.mean[a] = lanes(found.state, first)[chain.columns[a]]
    for kink in chain.kinks:
        point[VALUE, kink] = lanes(found.kink, first)[kink - chain.first_kink]
    follow(chain, s, point, True)


@subroutine
def store_point(chain: Chain, point: Lanes, found: Maximum, first: int) -> None:
    """Put a point's state and kinks into `found`."""
    for a in range(len(chain.prior)):
        lanes(found.state, first)[chain.columns[a]] = point[VALUE, chain.all_nodes + a]
    for kink in chain.kinks:
        lanes(found.kink, first)[kink - chain.first_kink] = point[VALUE, kink]


@inline
def _log_prior(chain: Chain, s: Smoother, point: Lanes) -> Vector:
    """The part of log L that comes from the kinks and from the hidden columns of the state."""
    total = 0.0
    for a in range(chain.parameters, len(chain.prior)):
        hidden = point[VALUE, chain.all_nodes + a]
        total += hidden * hidden
    for kink in chain.kinks:
        total += point[VALUE, kink] * point[VALUE, kink] / s.kink_variance[kink]
    return -0.5 * total


@inline
def _ends_product(count: int, planes: int) -> bool:
    """Whether the logarithm is taken of the densities' product after the plane of this count."""
    return (count + 1) % _DENSITIES_PER_LOGARITHM == 0 or count + 1 == planes


@subroutine
def evaluate(chain: Chain, hits: Hits, s: Smoother, point: Lanes) -> Vector:
    """The log-likelihood at a point. The point's derivatives are filled in."""
    total, product = _log_prior(chain, s, point), 1 + 0 * hits.used[chain.planes[0]]
    for count, plane in enumerate(chain.planes):
        position = single(point[VALUE, plane])
        # The hit's density, its first derivative, and minus its second derivative.
        density, first, second = OUTLIER_DENSITY, 0.0, 0.0
        for k in range(hits.components):
            distance = hits.mixture[plane, k, CENTRE] - position
            precision = hits.mixture[plane, k, PRECISION]
            slope = distance * precision
            term = hits.mixture[plane, k, HEIGHT] * exp2(GAUSSIAN * distance * slope)
            density += term
            first += term * slope
            second += term * (precision - slope * slope)
        inverse = hits.used[plane] / density
        gradient = first * inverse
        point[GRADIENT, plane] = gradient
        point[CURVATURE, plane] = second * inverse + gradient * gradient
        product *= where(hits.used[plane] > 0, density, 1)
        if _ends_product(count, len(chain.planes)):
            total += log(product)
            product = 1 + 0 * product
    return total


@subroutine
def rough_log_likelihood(chain: Chain, hits: Hits, s: Smoother, point: Lanes) -> Vector:
    """A quick estimate of the log-likelihood, with (1 - z²/16)⁸ in place of exp(-z²/2)."""
    total, product = _log_prior(chain, s, point), 1 + 0 * hits.used[chain.planes[0]]
    for count, plane in enumerate(chain.planes):
        position = single(point[VALUE, plane])
        density = 0.0
        for k in range(hits.components):
            distance = hits.mixture[plane, k, CENTRE] - position
            base = maximum(16 - distance * distance * hits.mixture[plane, k, PRECISION], 0)
            square = base * base
            fourth = square * square
            density += hits.mixture[plane, k, HEIGHT] * fourth * fourth
        product *= where(hits.used[plane] > 0, density * 16.0**-8 + OUTLIER_DENSITY, 1)
        if _ends_product(count, len(chain.planes)):
            total += rough_log(product)
            product = 1 + 0 * product
    return total
