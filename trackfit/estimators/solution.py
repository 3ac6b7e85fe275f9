"""What an estimator finds for a batch of tracks, in the units of the kernels."""

from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import subroutine
from trackfit._kernels.simd import aligned, lanes
from trackfit.common.types import Array

from .chain import Chain, Smoother, walk, walk_means


class Solution(NamedTuple):
    """Positions are in pitches from the reference track. The last axis is the track.

    `chain` explains the state and its columns, and `sites` the sites.
    """

    state: Array  # (columns, lanes) float64: of the incoming track
    covariance: Array  # (columns, columns, lanes) float64
    chi2: Array  # (1, lanes)
    # The next seven are (planes, lanes).
    position: Array  # of each hit by itself
    variance: Array  # of that position
    prediction: Array  # the track's position from the other hits alone
    prediction_variance: Array
    outlier: Array  # the probability that the hit is not the track's
    precision: Array  # of each hit's site
    shift: Array  # of the same
    # The last three are (kinks, lanes), in units of each kink's usual RMS.
    kink: Array  # the fitted angle
    kink_error: Array  # its variance given the hits; only filled on request, see `record`
    kink_variance: Array  # its variance without the hits


def empty_solution(whole: Chain, count: int, dtype: type = np.float32) -> Solution:
    """A solution for `count` lanes of this chain, for a kernel to fill."""
    nodes, size = whole.all_nodes, len(whole.columns)
    return Solution(
        np.empty((size, count)),
        np.zeros((size, size, count)),
        np.zeros((1, count), dtype),
        *aligned((7, whole.first_kink, count), dtype),
        *np.zeros((3, nodes - whole.first_kink, count), dtype),
    )


@subroutine
def record(chain: Chain, s: Smoother, out: Solution, start: int, with_errors: bool) -> None:
    """After `solve`, store the incoming state, then walk the chain and store the kinks.

    Only `with_errors` are the nodes' variances found, and `kink_error` stored.
    """
    covariance = lanes(out.covariance, start)
    for a, column in enumerate(chain.columns):
        lanes(out.state, start)[column] = s.mean[a]
        for b, other in enumerate(chain.columns[: a + 1]):
            covariance[column, other] = covariance[other, column] = s.covariance[a, b]
    if with_errors:
        walk(chain, s)
    else:
        walk_means(chain, s)
    for kink in chain.kinks:
        lanes(out.kink, start)[kink - chain.first_kink] = s.fitted[kink]
        if with_errors:
            lanes(out.kink_error, start)[kink - chain.first_kink] = s.fitted_variance[kink]
        lanes(out.kink_variance, start)[kink - chain.first_kink] = s.kink_variance[kink]
