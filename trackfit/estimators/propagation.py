"""Fitting tracks by refining their sites, for `mean` and `robust`. See `sites` for the terms.

A cavity still depends a little on its own hit, which has shaped the other sites. So each unbiased
prediction comes from a separate fit that never sees that hit.
"""

from typing import cast

import numpy as np

from trackfit._kernels.simd import padded
from trackfit.common.types import Array

from .chain_sweeps import refine_along_chain
from .joint_sweeps import refine_jointly
from .linearisation import Linearisation
from .model import TrackModel
from .sites import BatchArrays, Rules
from .solution import Solution, empty_solution

# The cost of `refine_jointly` grows faster than the square of the number of planes. Beyond this
# number, `refine_along_chain` is the faster one.
MOST_JOINT_PLANES = 12


def _fit_views(
    model: TrackModel, arrays: BatchArrays, rules: Rules, most_joint_planes: int
) -> tuple[Solution, Array]:
    """The solution, and flags for the lanes that must be fitted again along the chain."""
    kink_variance = arrays[2]
    out = empty_solution(model.whole, kink_variance.shape[1])
    out.kink_variance[:] = out.kink_error[:] = kink_variance  # some kinks are in neither view
    inexact = np.zeros(kink_variance.shape[1], bool)
    for view in model.views:
        has_tails = rules.tail_odds > 0 and len(view.kinks) > 0
        if has_tails or len(view.planes) > most_joint_planes:
            refine_along_chain(view, arrays, rules, out)
        else:
            inexact |= refine_jointly(view, arrays, rules, out)
    return out, inexact


def propagate(
    model: TrackModel,
    line: Linearisation,
    used: Array,
    origin: Array,
    mixtures: Array,
    rules: Rules,
) -> Solution:
    """Fit the hits that are `used`, one view after the other.

    Their likelihoods are the (planes, components, 3, lanes) `mixtures`. Each has its own
    coordinate, which is 0 at the (planes, lanes) `origin`, in pitches from the reference track.
    """
    if line.leak is not None:
        origin = origin - line.leak
    arrays = line.rows, line.kicks, line.kink_variance, used, origin, mixtures
    out, inexact = _fit_views(model, arrays, rules, MOST_JOINT_PLANES)
    if len(again := np.flatnonzero(inexact)):
        lanes = np.resize(again, padded(len(again)))
        # An array with fewer lanes than the others holds one block that serves for all tracks.
        chosen = tuple(a.take(lanes, axis=-1) if a.shape[-1] == len(inexact) else a for a in arrays)
        exact, _ = _fit_views(model, cast(BatchArrays, chosen), rules, most_joint_planes=0)
        for old, new in zip(out, exact, strict=True):
            old[..., again] = new[..., : len(again)]
    if line.leak is not None:
        np.add(out.position, line.leak, out=out.position)
        np.add(out.shift, out.precision * line.leak, out=out.shift)
        if rules.predict:
            np.add(out.prediction, line.leak, out=out.prediction)
    return out
