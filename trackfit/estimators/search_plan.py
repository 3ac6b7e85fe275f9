"""How much work the search for the global maximum spends on a detector, and on each track."""

import math
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array

from .chain import Chain
from .model import TrackModel
from .solution import Solution
from .starts import Starts, plan_starts
from .surface import Tracks

# The Newton steps of a round of the search grow with the error of the fitted positions, since a
# loosely held track has room for more maxima. These values find 99.5% of the global ones.
_LEAST_STEPS, _MOST_STEPS = 22, 120
_STEPS_PER_PITCH = 200
_TUNED_PLANES = 6  # a view with more planes gets more steps in proportion
# One round moves two hits at a time. That settles a straight line with slight scattering, and each
# further effective parameter, or part of one, takes another round.
_PARAMETERS_OF_ONE_ROUND = 2.4
_MOST_ROUNDS = 4
_NARROW_HIT = 0.05  # pitches: the error of a hit that shares its charge between two strips
# The search works in float32, unless a usual kink moves a hit by more than so many pitches. The
# hits' narrow peaks would then be lost in rounding.
_LARGEST_KINK_IN_FLOAT32 = 10.0
# The search leaves out a kink that bends the track by less than so many pitches. Even on the flank
# of a narrow peak, it changes log L by only some thousandths.
_NEGLIGIBLE_BEND = 0.003


class SearchPlan(NamedTuple):
    """How one view of a detector is searched."""

    chain: Chain  # the view without its negligible kinks
    rounds: list[Starts]
    dtype: type  # of the chain's algebra


def plan_search(model: TrackModel, view: Chain) -> SearchPlan:
    """Plan the search from the geometry alone, so that it is the same for every batch."""
    # (planes, kinks): how many pitches a usual kink moves each hit.
    moves = model.design @ model.axial.kicks[:, :, 0].T * model.behind
    moves = moves[view.planes][:, view.kinks - view.first_kink]
    fits_float32 = abs(moves).max(initial=0) < _LARGEST_KINK_IN_FLOAT32

    # A bend is the part of a move that no change of the track's parameters can imitate.
    rows = model.design[view.planes][:, view.columns[: view.parameters]]
    bends = moves - rows @ np.linalg.lstsq(rows, moves)[0]
    is_negligible = np.linalg.norm(bends, axis=0) < _NEGLIGIBLE_BEND
    # Kicks that are not shared depend on the track, whose kinks may be far larger than usual.
    is_negligible &= bool(model.shares_kicks)
    nodes = view.nodes[~np.isin(view.nodes, view.kinks[is_negligible])]
    chain = view._replace(nodes=nodes, kinks=view.kinks[~is_negligible])

    # Each independent pattern of bends counts as a parameter as far as narrow hits can measure it.
    variances = np.linalg.eigvalsh(bends @ bends.T)
    effective_parameters = len(view.columns) + np.sum(variances / (variances + _NARROW_HIT**2))
    extra_rounds = max(math.ceil(effective_parameters - _PARAMETERS_OF_ONE_ROUND), 0)
    probes = round(1.5 * effective_parameters)  # more probes found no more maxima
    rounds = [
        plan_starts(chain, model.geometry.nominal_angle, number, probes)
        for number in range(min(1 + extra_rounds, _MOST_ROUNDS))
    ]
    return SearchPlan(chain, rounds, np.float32 if fits_float32 else np.float64)


def step_budget(view: Chain, tracks: Tracks, mean: Solution) -> Array:
    """Each track's number of Newton steps in one round of the search in this view."""
    planes, used = view.planes, tracks.used[view.planes]
    if tracks.mixtures.shape[1] == 1:  # Gaussian hits have other maxima only through outliers
        return np.full(used.shape[1], _LEAST_STEPS, np.uint8)
    # Where hits are far narrower than the pitch, the full width of their likelihood replaces it.
    widest_variance = np.array([tracks.mixtures[plane, :, 2].max(axis=0) for plane in planes])
    squared_pitch = np.minimum(tracks.scale[planes] ** 2, 4 * widest_variance)
    with np.errstate(all="ignore"):  # a track with too few hits has no predictions
        precision = np.fmax(1 / mean.prediction_variance[planes], 0) + mean.precision[planes]
        squared_errors = np.where(used > 0, 1 / (precision * squared_pitch), 0)
        error = np.sqrt(squared_errors.sum(axis=0) / used.sum(axis=0))
    steps = (_LEAST_STEPS + _STEPS_PER_PITCH * error) * max(len(planes) / _TUNED_PLANES, 1)
    return np.fmin(steps, _MOST_STEPS).astype(np.uint8)
