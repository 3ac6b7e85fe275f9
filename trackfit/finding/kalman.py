"""The Kalman filter of the track search: predicting a hit, and updating a track with one.

The sensors, or planes, stand along the beam axis z. Each measures the coordinate u across its
readout strips; v runs along them. A hit is one measured u, and its residual is that u minus the
predicted one.

A Kalman filter improves a Gaussian estimate, the state, with one measurement at a time. It starts
from the prior, the estimate before any hit (see `model.py`). Here the state holds the track's u in
*every* plane. Multiple scattering, the small random deflections in material, is part of the prior's
covariance. So the state need not be carried from plane to plane, as in the usual track filter, and
the search may visit the planes in any order.

A plane is called tilted here if its z changes with u or with v. A track meets it at some distance
dz from the plane's own z, which is that at u = v = 0. The state holds u as if dz were 0, and the
track's parameters (such as its position and slopes) give the correction. They follow the planes' u
in the state, but only if a tilt or the ends of the strips make them necessary.

`@inline` and `@subroutine` compile a function with numba, for other compiled code to call.
"""

import math
from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import inline, subroutine
from trackfit.common.types import Array

from .model import U_CURVATURE, U_SLOPE, V_SLOPE, SearchModel, V

# The share of hits that are outliers: moved far by a knocked-out electron (a delta ray), or by
# merging with another particle's signal. It is also the share of deflections that are hard
# scatters, much larger than the rest. Both are a few percent in silicon.
TAIL_FRACTION = 0.05
# If P(outlier)/P(good hit) reaches this, `update` adds the plane's `outlier_variance` to the hit's
# variance. It is well below 1, since trusting an outlier is worse than distrusting a good hit.
OUTLIER_ODDS = 0.15
# On a tilted plane, residuals are divided by 1 − (track's du/dz)·(plane's dz/du), and likewise in
# v. That is 0 for a track parallel to the plane, so it is never taken to be less than this.
MIN_INCIDENCE = 0.1
NO_REFERENCE = -1  # see `residual_of`


class States(NamedTuple):
    """The filter's states, and its scratch space.

    Row k, that is `mean[k]` and `covariance[k]`, is the state after k hits. To take back a hit, the
    search just returns to the row before. In the shapes, `parameters` is 0 if the state has none.
    """

    mean: Array  # (rows, planes + parameters)
    # (rows, planes + parameters, planes + parameters). The covariance of two planes i and j is kept
    # up to date only for i <= j.
    covariance: Array
    # (parameters,): the derivatives of the tilt's correction to u with respect to the parameters.
    # `residual_of` writes them for a tilted plane, and `update` then reads them.
    tilt_jacobian: Array
    cross_covariance: Array  # (planes + parameters,): scratch space for `update`
    axes: Array  # scratch space for `rank.determines_track`


def new_states(model: SearchModel) -> States:
    """States with the prior in row 0, a row for each hit, and a spare for `search._refit`."""
    planes, parameters = model.basis.shape  # counts the parameters even if the state has none
    size = len(model.mean)
    mean, covariance = np.zeros((planes + 2, size)), np.zeros((planes + 2, size, size))
    mean[0], covariance[0] = model.mean, model.covariance
    return States(mean, covariance, np.zeros(size - planes), np.zeros(size), np.eye(parameters))


@inline
def _mean_and_variance(states: States, row: int, weights: Array) -> tuple[float, float]:
    """The mean and the variance of a weighted sum of the track's parameters.

    The weights `model.design[plane, V]`, for example, give the track's v at that plane's own z.
    """
    planes = len(states.cross_covariance) - len(weights)
    mean, variance = 0.0, 0.0
    for i in range(len(weights)):
        mean += weights[i] * states.mean[row, planes + i]
        for j in range(len(weights)):
            variance += weights[i] * weights[j] * states.covariance[row, planes + i, planes + j]
    return mean, max(variance, 0.0)


@subroutine
def predict_v(
    model: SearchModel, states: States, row: int, plane: int, u: float
) -> tuple[float, float, float]:
    """Where along the strip at u the track meets a plane.

    Returns:
        That v, its variance, and `v_scale`: how far that v moves when the track is shifted by one
        unit in v. The scale is 1 unless the plane's z changes with v.
    """
    sensor = model.planes[plane]
    v, variance = _mean_and_variance(states, row, model.design[plane, V])
    v_slope, v_slope_variance = _mean_and_variance(states, row, model.design[plane, V_SLOPE])
    v_scale = 1 / max(1 - sensor.dz_dv * v_slope, MIN_INCIDENCE)
    dz = (u * sensor.dz_du + v * sensor.dz_dv) * v_scale
    # `sensor.v_variance` is the part that the parameters do not describe, such as scattering.
    variance += dz**2 * v_slope_variance + sensor.v_variance
    return v + dz * v_slope, variance * v_scale**2, v_scale


@subroutine
def _tilted_residual(
    model: SearchModel, states: States, row: int, reference: int, plane: int, u: float
) -> tuple[float, float, float]:
    """The residual on a tilted plane, the prediction's variance, and the scale for both.

    The hit lies dz = u·dz/du + v·dz/dv from the plane's z. For a given dz, the prediction

        (u at the plane's z) + slope·dz + curvature·dz²/2

    is linear in the state. The slope is the track's du/dz, and the curvature its d²u/dz². The hit
    gives u, but v has to be predicted. See `residual_of` for `reference` and the scale.
    """
    sensor, planes = model.planes[plane], len(model.planes)
    v_row = row if reference == NO_REFERENCE else reference
    v, v_variance, v_scale = predict_v(model, states, v_row, plane, u)
    if reference != NO_REFERENCE:
        v_variance = sensor.v_variance
    slope, slope_variance = _mean_and_variance(states, v_row, model.design[plane, U_SLOPE])
    dz = u * sensor.dz_du + v * sensor.dz_dv

    # The variance of u at the plane's z, plus the effects of scattering on the slope and of v's
    # error on dz. The loop adds twice the covariance of that u with the correction.
    variance = states.covariance[row, plane, plane] + dz**2 * sensor.slope_variance
    variance += sensor.dz_dv**2 * v_variance * (slope**2 + slope_variance)
    design = model.design[plane]
    for i in range(len(states.tilt_jacobian)):
        derivative = dz * (design[U_SLOPE, i] + dz / 2 * design[U_CURVATURE, i])
        variance += 2 * derivative * states.covariance[row, plane, planes + i]
        states.tilt_jacobian[i] = derivative
    correction, correction_variance = _mean_and_variance(states, row, states.tilt_jacobian)

    # Moving the hit also moves dz, and with it the prediction.
    u_scale = 1 / max(1 - slope * sensor.dz_du * v_scale, MIN_INCIDENCE)
    return u - states.mean[row, plane] - correction, variance + correction_variance, u_scale


@inline
def _is_tilted(model: SearchModel, plane: int) -> bool:
    return model.planes[plane].dz_du != 0 or model.planes[plane].dz_dv != 0


@inline
def residual_of(
    model: SearchModel, states: States, row: int, reference: int, plane: int, u: float
) -> tuple[float, float, float]:
    """A hit's residual from the state in `row`, its variance, and the scale that a tilt gave it.

    The variance includes the hit's own. The scale is how far the hit moves when the track is
    shifted by one unit in u, which is 1 on an untilted plane. The residual and the variance already
    include it.

    On a tilted plane, dz depends on v. `reference` is the row whose track parameters give v, and
    they count as exact for that. So a refit can use the v found from all of the track's hits. With
    NO_REFERENCE the parameters in `row` give v, and their uncertainty adds to the variance.
    """
    residual = u - states.mean[row, plane]
    variance = states.covariance[row, plane, plane]
    scale = 1.0
    if _is_tilted(model, plane):
        residual, variance, scale = _tilted_residual(model, states, row, reference, plane, u)
    variance = max(variance, 0.0) * scale**2 + model.planes[plane].hit_variance
    return residual * scale, variance, scale


@inline
def predict(model: SearchModel, states: States, row: int, plane: int) -> tuple[float, float]:
    """The u at which a hit is expected in a plane, and the variance of its residual."""
    u, variance = states.mean[row, plane], states.covariance[row, plane, plane]
    if not _is_tilted(model, plane):
        return u, max(variance, 0.0) + model.planes[plane].hit_variance
    for _ in range(2):  # Newton's method; the scaled residual's derivative in u is about 1
        residual, variance, _ = residual_of(model, states, row, NO_REFERENCE, plane, u)
        u -= residual
    return u, variance


@inline
def _gaussian(residual: float, variance: float) -> float:
    return math.exp(-0.5 * residual**2 / variance) / math.sqrt(math.tau * variance)


@inline
def hard_scatter_variance(model: SearchModel, plane: int, variance: float) -> float:
    """What a hard scatter would add to a residual that otherwise has this variance.

    It is a multiple of what ordinary scattering contributes. The state does not keep that part
    separately, so the smaller of two upper bounds stands in for it.
    """
    prediction_variance = variance - model.planes[plane].hit_variance
    return model.hard_scatter_factor * min(prediction_variance, model.scattering_variance)


@inline
def densities(
    model: SearchModel, plane: int, residual: float, variance: float
) -> tuple[float, float]:
    """A residual's probability density in two parts: from good hits, and from outliers.

    Their sum is the whole density. A hit after a hard scatter counts as good.
    """
    good = _gaussian(residual, variance)
    if model.scattering_variance:
        scattered = _gaussian(residual, variance + hard_scatter_variance(model, plane, variance))
        good += TAIL_FRACTION * (scattered - good)
    outlier = _gaussian(residual, variance + model.planes[plane].outlier_variance)
    return (1 - TAIL_FRACTION) * good, TAIL_FRACTION * outlier


@subroutine
def update(
    model: SearchModel, states: States, row: int, into: int, reference: int, plane: int, u: float
) -> float:
    """The Kalman update of the state in `row` with one hit.

    The new state goes to the row `into`, which may be the same. See `residual_of` for `reference`.

    Returns:
        The log of the probability density of the hit's u, given the state before the update.
    """
    residual, variance, scale = residual_of(model, states, row, reference, plane, u)
    good, outlier = densities(model, plane, residual, variance)
    if outlier >= OUTLIER_ODDS * good:
        variance += model.planes[plane].outlier_variance
    inverse_variance = 1 / variance

    # The covariance of each element of the state with the predicted u.
    cross, planes = states.cross_covariance, len(model.planes)
    for i in range(len(cross)):
        cross[i] = scale * states.covariance[row, min(i, plane), max(i, plane)]
    if _is_tilted(model, plane):
        for j in range(len(states.tilt_jacobian)):
            for i in range(len(cross)):
                cross[i] += scale * states.tilt_jacobian[j] * states.covariance[row, i, planes + j]

    old, new = states.covariance[row], states.covariance[into]
    for i in range(len(cross)):
        kalman_gain = cross[i] * inverse_variance
        states.mean[into, i] = states.mean[row, i] + kalman_gain * residual
        # Among the planes, only j >= i is updated.
        # An unsigned index spares numba its test for negative ones.
        for j in range(np.uint64(min(i, planes)), np.uint64(len(cross))):
            new[i, j] = old[i, j] - kalman_gain * cross[j]
    return math.log(good + outlier + 1e-300)  # both may underflow to 0
