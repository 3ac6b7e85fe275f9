"""Whether the errors that a fit states are the right size."""

import math
from enum import Enum

from trackfit.common.statistics import ONE_SIGMA

COVERAGE_TOLERANCE = 0.05  # of the 68.3%; for a Gaussian, that is an error wrong by 10%
PULL_RMS_TOLERANCE = 0.1  # the same 10%
BOX_COVERAGE = 1 / math.sqrt(3)  # of the RMS of a uniform distribution, as a binary hit has


class Honesty(Enum):
    """The values complete "the errors are ..."."""

    HONEST = "honest"
    TOO_SMALL = "too small"
    TOO_LARGE = "too large"
    RIGHT_IN_RMS = "right in RMS"

    @property
    def is_honest(self) -> bool:
        return self in (Honesty.HONEST, Honesty.RIGHT_IN_RMS)


def judge_errors(coverage: float, tracks: int, pull_rms: float | None = None) -> Honesty:
    """Judge errors by the share of tracks that lie within them.

    Give `pull_rms` for residuals. Their stated error is an RMS. A right RMS covers more than 68%
    where there are long tails, and as little as 58% where the hits only name a strip.
    """
    statistical_error = math.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / tracks)
    if abs(coverage - ONE_SIGMA) <= max(COVERAGE_TOLERANCE, 3 * statistical_error):
        return Honesty.HONEST
    if coverage > ONE_SIGMA:
        has_tails = pull_rms is not None and pull_rms > 1 - PULL_RMS_TOLERANCE
        return Honesty.RIGHT_IN_RMS if has_tails else Honesty.TOO_LARGE
    is_flat = pull_rms is not None and pull_rms < 1 + PULL_RMS_TOLERANCE
    if is_flat and coverage > BOX_COVERAGE - COVERAGE_TOLERANCE:
        return Honesty.RIGHT_IN_RMS
    return Honesty.TOO_SMALL
