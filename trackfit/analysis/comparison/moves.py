"""Which plane moved or drifted, from the steps in the mean residuals of all planes.

The input is (3, planes, bins) sums over the residuals in each bin of the run: their number, their
total, and the total of their squared deviations from the local median.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.estimators.gaussian import GaussianFit

from .steps import MIN_ENTRIES, SIGNIFICANT, find_steps, levels

_SMALLEST_MOVE = 0.1  # of the residuals' RMS; a smaller one widens them by under 0.2%
# These differences of χ² are parts of the one that a step needs.
_FIRST_PLANE = SIGNIFICANT * 2 / 3  # to name a plane, once it is known that there is a step
_CLEARLY_ABRUPT = SIGNIFICANT / 2  # to prefer a step to a ramp
_NEARLY_AS_GOOD = SIGNIFICANT / 4  # to name another plane as a possible cause
_LEAST_COUPLING = 0.01  # a plane whose residuals follow a move by less is in another view
_KNEES = 50  # places at which a ramp may begin or end


class Move(NamedTuple):
    bin: int
    plane: int
    shift: float  # mm, of the plane's hits along u
    or_planes: tuple[int, ...]  # those that would explain it nearly as well
    is_gradual: bool = False


class _Stair(NamedTuple):
    """A move that may be one part of a drift."""

    move: Move
    abruptness: float  # by how much χ² prefers a step to a ramp
    onset: int  # the bin in which that ramp begins


def find_moves(sums: Array, geometry: Geometry, dut: list[int]) -> Iterator[Move]:
    """The abrupt moves, and one gradual move for each plane that drifts."""
    count, _, squares = sums.sum(axis=2)
    variance = squares / count

    def largest_chi2(before: Array, after: Array) -> Array:
        shift, error = _shifts(before, after, variance)
        return np.max((shift / error) ** 2, axis=0)

    if not (steps := find_steps(sums, largest_chi2)):
        return
    response = _response_matrix(geometry, dut, variance)
    stairs: dict[int, list[_Stair]] = defaultdict(list)
    for step, (before, after) in zip(steps, pairwise(levels(steps, sums.shape[2])), strict=True):
        sums_before = sums[..., before].sum(axis=2, keepdims=True)
        sums_after = sums[..., after].sum(axis=2, keepdims=True)
        shift, error = np.squeeze(_shifts(sums_before, sums_after, variance), axis=2)
        for move in _planes_that_moved(step, shift, error, response):
            plane = move.plane
            explained, onset = _best_ramp(*sums[:2, plane, before.start : after.stop])
            abruptness = (shift[plane] / error[plane]) ** 2 - explained / variance[plane]
            if abruptness > _CLEARLY_ABRUPT:
                yield move
            else:
                stairs[plane].append(_Stair(move, abruptness, before.start + onset))
    for own in stairs.values():
        yield from _as_steps_or_drift(own)


def _as_steps_or_drift(stairs: list[_Stair]) -> list[Move]:
    """The search cuts a drift into stairs. They are one drift if ramps fit better on the whole."""
    moves = [stair.move for stair in stairs]
    if sum(stair.abruptness for stair in stairs) > 0:
        return moves
    furthest = max(np.cumsum([move.shift for move in moves]).tolist(), key=abs)
    return [moves[0]._replace(bin=stairs[0].onset, shift=furthest, is_gradual=True)]


def _shifts(before: Array, after: Array, variance: Array) -> tuple[Array, Array]:
    """(planes, places): the step in the mean residual, and its error. One too small is 0 ± ∞."""
    count_before, total_before, squares_before = before
    count_after, total_after, squares_after = after
    local_variance = (squares_before + squares_after) / (count_before + count_after)
    # In a short stretch, the variance can be small by chance.
    local_variance = np.maximum(local_variance, variance[:, None])
    shift = total_after / count_after - total_before / count_before
    error = np.sqrt(local_variance * (1 / count_before + 1 / count_after))
    matters = np.minimum(count_before, count_after) >= MIN_ENTRIES
    matters &= (shift**2 > _SMALLEST_MOVE**2 * local_variance) & (local_variance > 0)
    return np.where(matters, shift, 0), np.where(matters, error, np.inf)


def _response_matrix(geometry: Geometry, dut: list[int], variance: Array) -> Array:
    """(planes, planes): how far each plane's residual (row) moves with each plane's hits (column).

    It is found by least-squares fits of one track, with one hit displaced at a time.
    """
    planes = len(variance)
    track = np.where(variance > 0, 0.0, np.nan)
    track[dut] = np.nan
    displaced = track + np.diag(geometry.pitch)
    fit = GaussianFit(geometry, np.vstack([track, displaced]), np.where(variance > 0, variance, 1))
    prediction_shifts = (fit.prediction[1:] - fit.prediction[0]) / geometry.pitch[:, None]
    return np.eye(planes) - np.nan_to_num(prediction_shifts.T)


def _planes_that_moved(step: int, shift: Array, error: Array, response: Array) -> list[Move]:
    """The fewest planes whose moves explain the shifts of all residuals at one step.

    One plane's move shifts all residuals, but its own most significantly. So the plane with the
    most significant shift is named first, and then any whose shift is still unexplained.
    """
    alternatives: dict[int, tuple[int, ...]] = {}  # by the plane that is named
    unexplained, sizes = abs(shift), np.zeros(0)
    while True:
        chi2 = (unexplained / error) ** 2
        if not chi2.max() > (SIGNIFICANT if alternatives else _FIRST_PLANE):
            break
        plane = int(chi2.argmax())
        coupled = abs(response[:, plane]) > _LEAST_COUPLING
        close = np.flatnonzero(coupled & (chi2 > chi2[plane] - _NEARLY_AS_GOOD)).tolist()
        alternatives[plane] = tuple(other for other in close if other != plane)

        named = list(alternatives)
        sizes = np.linalg.lstsq(response[np.ix_(named, named)], shift[named], rcond=1e-3)[0]
        # A fit that rejects outliers passes on between none and twice of what least squares does.
        allowance = abs(response[:, named]) @ abs(sizes)
        unexplained = (abs(shift - response[:, named] @ sizes) - allowance).clip(0)
        unexplained[named] = 0
    return [
        Move(step, plane, size, others)
        for (plane, others), size in zip(alternatives.items(), sizes.tolist(), strict=True)
    ]


def _best_ramp(count: Array, total: Array) -> tuple[float, int]:
    """The sum of squares that the best ramp explains, and the bin in which it begins.

    A ramp is a line that is flat either before or after a knee.
    """
    time = count.cumsum()
    knees = np.linspace(0, len(count), _KNEES, endpoint=False, dtype=int)
    lines = time - time[knees, None]
    ramps = np.vstack([lines.clip(min=0), lines.clip(max=0)])
    onsets = np.append(knees, np.zeros_like(knees))
    ramps -= (ramps @ count / count.sum())[:, None]
    explained = np.nan_to_num((ramps @ total) ** 2 / (ramps**2 @ count))
    return explained.max(), onsets[explained.argmax()]
