"""The probability that a partial track crosses a sensor, given its Kalman state.

A missing hit counts against a track only as far as the track passes through the strips.
"""

import math

from trackfit._kernels.jit import inline

from .kalman import States, predict, predict_v
from .model import SearchModel

STRIP_END_ERROR = 0.2  # mm: a guess at how well the strips' ends are known, as no alignment tells
FAR_FROM_EDGE = 4.0  # standard deviations; beyond it the probability is 0 or 1 to within 10⁻⁴


@inline
def _probability_within(size: float, offset: float, variance: float) -> float:
    """The probability that a Gaussian with the mean `offset` lies within ±size/2."""
    distance, half = abs(offset), size / 2
    if (half - distance) ** 2 > FAR_FROM_EDGE**2 * variance:
        return 1.0 if distance < half else 0.0
    scale = 1 / math.sqrt(2 * variance)
    return (math.erf((half - distance) * scale) + math.erf((half + distance) * scale)) / 2


@inline
def probability_between_ends(
    model: SearchModel, states: States, row: int, plane: int, u: float
) -> float:
    """The probability that the track passes between the two ends of the strip at u."""
    sensor = model.planes[plane]
    if sensor.length == math.inf:
        return 1.0
    v, variance, _ = predict_v(model, states, row, plane, u)
    return _probability_within(sensor.length, v - sensor.middle_v, variance + STRIP_END_ERROR**2)


@inline
def _probability_on_strips(model: SearchModel, states: States, row: int, plane: int) -> float:
    sensor = model.planes[plane]
    u, variance = predict(model, states, row, plane)
    across = _probability_within(sensor.width, u - sensor.middle_u, variance)
    return across * probability_between_ends(model, states, row, plane, u)


@inline
def probability_to_cross(model: SearchModel, states: States, row: int, plane: int) -> float:
    """The probability that the track crosses a plane's sensor: for pixels, in both coordinates."""
    probability = 1.0
    view, views_left = plane, model.planes[plane].sensor_views
    while True:
        probability *= _probability_on_strips(model, states, row, view)
        views_left &= ~(1 << view)
        if not views_left:
            return probability
        while not views_left >> view & 1:
            view = (view + 1) % len(model.planes)
