"""Generalised least squares: the chain with fixed sites, and each plane's unbiased prediction."""

from collections.abc import Sequence

import numpy as np

from trackfit._kernels.jit import kernel
from trackfit._kernels.simd import LANES, any_lane, lanes
from trackfit.common.types import Array

from .chain import (
    EJECT_ABOVE,
    Chain,
    Workspace,
    cavity,
    chi_square,
    eject_outliers,
    load_block,
    smoother_in,
    solve,
    walk,
    workspace,
)
from .solution import Solution, empty_solution, record


@kernel
def _fit(
    chain: Chain,
    rows: Array,
    kicks: Array,
    kink_variance: Array,
    used: Array,
    rough: bool,
    eject: bool,
    work: Workspace,
    out: Solution,
) -> None:
    """Fit the positions and variances in `out`, and fill in the rest. See `least_squares`."""
    s = smoother_in(work)
    for start in range(0, used.shape[1], LANES):
        load_block(chain, rows, kicks, kink_variance, start, s)
        for plane in chain.planes:
            s.precision[plane] = lanes(used, start)[plane] / lanes(out.variance, start)[plane]
            s.shift[plane] = s.precision[plane] * lanes(out.position, start)[plane]
        solve(chain, s)
        record(chain, s, out, start, not rough)
        chi2 = chi_square(chain, s)
        lanes(out.chi2, start)[0] += chi2
        if eject and any_lane(chi2 > EJECT_ABOVE):  # no squared pull exceeds χ²
            solve(chain, s)
            walk(chain, s)
            eject_outliers(chain, s)
            solve(chain, s)
            record(chain, s, out, start, not rough)
        if rough:
            continue
        for plane in chain.planes:
            mean, variance = cavity(s.fitted[plane], s.fitted_variance[plane], plane, s)
            lanes(out.prediction, start)[plane] = mean
            lanes(out.prediction_variance, start)[plane] = variance


def least_squares(
    chain: Chain,
    rows: Array,
    kicks: Array,
    kink_variance: Array,
    used: Array,
    position: Array,
    variance: Array | float,
    *,
    rough: bool = False,
    eject: bool = False,
    dtype: type = np.float32,
    parts: Sequence[Chain] = (),
) -> Solution:
    """Minimise χ² = Σ (position - row·θ)²/variance + Σ κ²/kink_variance over the hits `used`.

    Args:
        chain: The planes and kinks.
        rows, kicks, kink_variance: The linear model, as in a `Linearisation`.
        used, position, variance: (planes, lanes); the last may be anything that broadcasts.
        rough: Leave out the unbiased predictions, which take half of the time.
        eject: After χ² has been taken, set gross outliers aside and fit again.
        dtype: Of the results for each plane and kink.
        parts: Independent chains that make up `chain`. It is cheaper to fit them one by one.
    """
    out = empty_solution(chain, used.shape[1], dtype)
    out.position[:], out.variance[:] = position, variance
    for part in parts or [chain]:
        _fit(part, rows, kicks, kink_variance, used, rough, eject, workspace(part), out)
    return out
