"""The Kalman filter of the track search: predicting a hit, and updating a track with one.

A plane measures the coordinate u across its strips; v runs along them. The filter's state is a
Gaussian over the track's u in *every* plane, followed by the track's parameters. Multiple
scattering is part of its covariance from the start. So no propagation is needed between the planes,
and the search may visit them in any order.

A tilted plane is met at some distance dz from its own z. The state holds u as if dz were 0, and the
track's parameters give the correction.
"""

import math
from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import inline, subroutine
from trackfit.common.types import Array

from .model import U_CURVATURE, U_SLOPE, V_SLOPE, SearchModel, V

# The share of hits that are outliers (delta rays, merged clusters), and also of kinks that are
# hard scatters. Both are a few percent in silicon.
TAIL_FRACTION = 0.05
# A hit whose odds of being an outlier exceed this enters the update with an outlier's variance. It
# is well below 1, since trusting an outlier does more harm than distrusting a good hit.
OUTLIER_ODDS = 0.15
# The least value of 1 − (track's slope)·(plane's slope), which is 0 for a track that runs along a
# tilted plane. It keeps that track's residuals finite.
MIN_INCIDENCE = 0.1
NO_REFERENCE = -1  # see `residual_of`


class States(NamedTuple):
    """The filter's states. Row k is that after k hits, so the search steps back at no cost."""

    mean: Array  # (rows, planes + parameters)
    covariance: Array  # among the planes, only the upper triangle is kept up to date
    # (parameters,): the derivatives of the tilt's correction to u, from the last `residual_of`.
    tilt_jacobian: Array
    cross_covariance: Array  # (planes + parameters,): scratch space for `update`
    axes: Array  # scratch space for `determines_track`


def new_states(model: SearchModel) -> States:
    """States with the model's prior in row 0, a row for each hit, and a last one for refits."""
    planes, parameters = model.basis.shape
    size = len(model.mean)
    mean, covariance = np.zeros((planes + 2, size)), np.zeros((planes + 2, size, size))
    mean[0], covariance[0] = model.mean, model.covariance
    return States(mean, covariance, np.zeros(size - planes), np.zeros(size), np.eye(parameters))


@inline
def _mean_and_variance(states: States, row: int, weights: Array) -> tuple[float, float]:
    """The mean and the variance of a weighted sum of the track's parameters."""
    first = len(states.cross_covariance) - len(weights)
    mean, variance = 0.0, 0.0
    for i in range(len(weights)):
        mean += weights[i] * states.mean[row, first + i]
        for j in range(len(weights)):
            variance += weights[i] * weights[j] * states.covariance[row, first + i, first + j]
    return mean, max(variance, 0.0)


@subroutine
def predict_v(
    model: SearchModel, states: States, row: int, plane: int, u: float
) -> tuple[float, float, float]:
    """Where along the strip at u the track meets a plane.

    Returns:
        That v, its variance, and its derivative in the track's v at the plane's own z.
    """
    sensor = model.planes[plane]
    v, variance = _mean_and_variance(states, row, model.design[plane, V])
    v_slope, v_slope_variance = _mean_and_variance(states, row, model.design[plane, V_SLOPE])
    v_scale = 1 / max(1 - sensor.dz_dv * v_slope, MIN_INCIDENCE)
    dz = (u * sensor.dz_du + v * sensor.dz_dv) * v_scale
    variance += dz**2 * v_slope_variance + sensor.v_variance
    return v + dz * v_slope, variance * v_scale**2, v_scale


@subroutine
def _tilted_residual(
    model: SearchModel, states: States, row: int, reference: int, plane: int, u: float
) -> tuple[float, float, float]:
    """The residual on a tilted plane, the prediction's variance, and the factor to scale them by.

    The hit lies dz = u·dz/du + v·dz/dv from the plane's z. For a given dz, the prediction

        (u at the plane's z) + slope·dz + curvature·dz²/2

    is linear in the state. The hit gives u, but v has to be predicted.
    """
    sensor, planes = model.planes[plane], len(model.planes)
    source = row if reference == NO_REFERENCE else reference
    v, v_variance, v_scale = predict_v(model, states, source, plane, u)
    if reference != NO_REFERENCE:
        v_variance = sensor.v_variance
    slope, slope_variance = _mean_and_variance(states, source, model.design[plane, U_SLOPE])
    dz = u * sensor.dz_du + v * sensor.dz_dv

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

    On a tilted plane, v is taken from the state in the row `reference`, as if that were exact. With
    NO_REFERENCE it is taken from `row`, and its uncertainty adds to the variance.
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
    for _ in range(2):  # Newton's method; the residual is almost linear in u
        residual, variance, _ = residual_of(model, states, row, NO_REFERENCE, plane, u)
        u -= residual
    return u, variance


@inline
def _gaussian(residual: float, variance: float) -> float:
    return math.exp(-0.5 * residual**2 / variance) / math.sqrt(math.tau * variance)


@inline
def hard_scatter_variance(model: SearchModel, plane: int, variance: float) -> float:
    """What a hard scatter would add to a residual that otherwise has this variance."""
    prediction_variance = variance - model.planes[plane].hit_variance
    return model.hard_scatter_factor * min(prediction_variance, model.scattering_variance)


@inline
def densities(
    model: SearchModel, plane: int, residual: float, variance: float
) -> tuple[float, float]:
    """A residual's probability density in two parts: from good hits, and from outliers."""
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
    """The Kalman update of the state in `row` with one hit. Returns the hit's log density.

    The new state goes to the row `into`, which may be the same. See `residual_of` for `reference`.
    """
    residual, variance, scale = residual_of(model, states, row, reference, plane, u)
    good, outlier = densities(model, plane, residual, variance)
    if outlier >= OUTLIER_ODDS * good:
        variance += model.planes[plane].outlier_variance
    weight = 1 / variance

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
        kalman_gain = cross[i] * weight
        states.mean[into, i] = states.mean[row, i] + kalman_gain * residual
        # An unsigned index spares numba its test for negative ones.
        for j in range(np.uint64(min(i, planes)), np.uint64(len(cross))):
            new[i, j] = old[i, j] - kalman_gain * cross[j]
    return math.log(good + outlier + 1e-300)  # both may underflow to 0
