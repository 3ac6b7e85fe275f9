"""Fitting tracks by refining their sites, for `mean` and `robust`. See `sites` for the terms.

A cavity still depends a little on its own hit, which has shaped the other sites. So each unbiased
prediction comes from a separate fit that never sees that hit.
"""

import numpy as np

from trackfit.common.types import Array

from .chain_sweeps import refine_along_chain
from .joint_sweeps import refine_jointly
from .linearisation import Linearisation
from .model import TrackModel
from .sites import Rules
from .solution import Solution, empty_solution

# The cost of `refine_jointly` grows faster than the square of the number of planes. Beyond this
# number, `refine_along_chain` is the faster one.
MOST_JOINT_PLANES = 12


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
    out = empty_solution(model.whole, used.shape[1])
    out.kink_variance[:] = out.kink_error[:] = line.kink_variance  # some are in neither view
    if line.leak is not None:
        origin = origin - line.leak
    arrays = line.rows, line.kicks, line.kink_variance, used, origin, mixtures
    for view in model.views:
        has_tails = rules.tail_odds > 0 and len(view.kinks) > 0
        if has_tails or len(view.planes) > MOST_JOINT_PLANES:
            refine_along_chain(view, arrays, rules, out)
        else:
            refine_jointly(view, arrays, rules, out)
    if line.leak is not None:
        np.add(out.position, line.leak, out=out.position)
        np.add(out.shift, out.precision * line.leak, out=out.shift)
        if rules.predict:
            np.add(out.prediction, line.leak, out=out.prediction)
    return out
