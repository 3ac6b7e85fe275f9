"""Climbing to the nearest maximum of the likelihood, by damped Newton steps.

A Newton step replaces each hit's log-likelihood by a parabola with the same gradient and curvature.
A parabola is a Gaussian site, so `chain.solve` finds the top, at a cost linear in the planes.

The *damping* is that of Levenberg and Marquardt. It is extra curvature that shortens the step,
given as a share of the hit's precision in `mean`. It falls after a step up, and rises otherwise.
"""

import numpy as np

from trackfit._kernels.jit import inline, kernel, subroutine
from trackfit._kernels.simd import (
    LANES,
    Lanes,
    Mask,
    Vector,
    any_lane,
    lanes,
    maximum,
    scratch,
    where,
)
from trackfit.common.types import Array

from .chain import Chain, Smoother, Workspace, smoother_in, solve, workspace
from .surface import (
    CURVATURE,
    GRADIENT,
    VALUE,
    Hits,
    Maximum,
    Tracks,
    empty_points,
    evaluate,
    follow,
    load_point,
    load_tracks,
    store_point,
)

USUAL_DAMPING = 0.3  # far from a maximum; with 0.1 or 1, the search finds fewer of them
_SMALL_DAMPING = 0.05  # above this, a short step does not show that the maximum is near
_DAMPING_FACTOR = 4.0
_TOLERANCE = 1e-4  # a point is a maximum if the next step would raise log L by less
_ROUNDING = 5e-6  # the error of each hit's log-likelihood in float32
_MOST_STEPS = 40  # most tracks need a few; iminuit takes over those that need more


@subroutine
def newton_step(
    chain: Chain,
    hits: Hits,
    s: Smoother,
    point: Lanes,
    least_curvature: float,
    damping: Vector,
    top: Lanes,
) -> Vector:
    """Make `top` the top of the parabola through `point`, and return the expected rise of log L.

    The result is NaN if the parabola has no top. With a `least_curvature` of 0 it always has one,
    since a hit whose log-likelihood curves upwards then counts as straight.
    """
    for plane in chain.planes:
        curvature = maximum(point[CURVATURE, plane], least_curvature)
        s.precision[plane] = curvature + damping * hits.site_precision[plane]
        s.shift[plane] = point[GRADIENT, plane] + s.precision[plane] * point[VALUE, plane]
    smallest_pivot = solve(chain, s)
    follow(chain, s, top, False)

    # On a parabola, the rise is half of the step times the gradient.
    rise = 0.0
    for hidden in range(chain.all_nodes + chain.parameters, chain.all_nodes + len(chain.prior)):
        rise -= (top[VALUE, hidden] - point[VALUE, hidden]) * point[VALUE, hidden]
    for plane in chain.planes:
        rise += (top[VALUE, plane] - point[VALUE, plane]) * point[GRADIENT, plane]
    for kink in chain.kinks:
        step = top[VALUE, kink] - point[VALUE, kink]
        rise -= step * point[VALUE, kink] / s.kink_variance[kink]
    return where(smallest_pivot > 0, 0.5 * rise, np.nan)


@inline
def next_damping(damping: Vector, went_up: Mask) -> Vector:
    """The damping after a step."""
    return where(went_up, damping / _DAMPING_FACTOR, damping * _DAMPING_FACTOR + USUAL_DAMPING)


@inline
def _copy_where(chain: Chain, mask: Mask, source: Lanes, target: Lanes) -> None:
    """Copy a point, with its derivatives, in the lanes where the mask holds."""
    for entry in range(chain.all_nodes, chain.all_nodes + len(chain.prior)):
        target[VALUE, entry] = where(mask, source[VALUE, entry], target[VALUE, entry])
    for node in chain.nodes:
        target[VALUE, node] = where(mask, source[VALUE, node], target[VALUE, node])
    for plane in chain.planes:
        target[GRADIENT, plane] = where(mask, source[GRADIENT, plane], target[GRADIENT, plane])
        target[CURVATURE, plane] = where(mask, source[CURVATURE, plane], target[CURVATURE, plane])


@kernel
def _converge(
    chain: Chain, tracks: Tracks, work: Workspace, points: Array, mixture: Array, found: Maximum
) -> None:
    """`converge` for one chain, whose log-likelihood is added to that in `found`."""
    s, point, trial = smoother_in(work), lanes(points[0], 0), lanes(points[1], 0)
    rounding = _ROUNDING * len(chain.planes)
    for first in range(0, tracks.used.shape[1], LANES):
        hits = load_tracks(chain, tracks, first, mixture, s)
        load_point(chain, found, first, s, point)
        height = evaluate(chain, hits, s, point)
        damping = _SMALL_DAMPING + 0 * height
        converged: Mask = damping < 0
        for _ in range(_MOST_STEPS):
            rise = newton_step(chain, hits, s, point, -np.inf, damping, trial)
            converged = converged | ((rise < _TOLERANCE) & (damping < _SMALL_DAMPING))
            if not any_lane(~converged):
                break
            new_height = evaluate(chain, hits, s, trial)
            has_top = rise > -np.inf
            accepted = has_top & ~converged & (new_height > height - rounding)
            _copy_where(chain, accepted, trial, point)
            height = where(accepted, new_height, height)
            damping = next_damping(damping, accepted)
        store_point(chain, point, found, first)
        lanes(found.log_likelihood, first)[0] += height
        lanes(found.converged, first)[0] *= where(converged, 1, 0)


def converge(chains: list[Chain], tracks: Tracks, found: Maximum) -> None:
    """Move each track of `found` to its nearest maximum. The chains must be independent."""
    found.log_likelihood[:] = 0
    found.converged[:] = 1
    mixture = scratch(*tracks.mixtures.shape[:3])
    for chain in chains:
        _converge(chain, tracks, workspace(chain), empty_points(chain, 2, float), mixture, found)
        log_scales = tracks.used[chain.planes] * np.log(tracks.scale[chain.planes])
        found.log_likelihood[0] -= log_scales.sum(axis=0)
