"""Whether the errors that a fit states are the right size."""

import math
from enum import Enum

from trackfit.common.statistics import ONE_SIGMA

COVERAGE_TOLERANCE = 0.05  # of the 68.3%; for a Gaussian, that is an error wrong by 10%
SMALLEST_PULL_RMS = 0.9  # the same 10%


class Honesty(Enum):
    """The values complete "the errors are ..."."""

    HONEST = "honest"
    TOO_SMALL = "too small"
    TOO_LARGE = "too large"
    RIGHT_IN_RMS = "not too large"

    @property
    def is_honest(self) -> bool:
        return self in (Honesty.HONEST, Honesty.RIGHT_IN_RMS)


def judge_errors(coverage: float, tracks: int, pull_rms: float | None = None) -> Honesty:
    """Judge errors by the share of tracks that lie within them.

    Give `pull_rms` for residuals. Their stated error is an RMS, and where they have long tails, a
    right RMS covers more than 68%.
    """
    statistical_error = math.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / tracks)
    if abs(coverage - ONE_SIGMA) <= max(COVERAGE_TOLERANCE, 3 * statistical_error):
        return Honesty.HONEST
    if coverage < ONE_SIGMA:
        return Honesty.TOO_SMALL
    if pull_rms is not None and pull_rms > SMALLEST_PULL_RMS:
        return Honesty.RIGHT_IN_RMS
    return Honesty.TOO_LARGE
