"""The checks that the posterior of `mean` must pass before it may stand in for the truth."""

import numpy as np

from trackfit.calibration.geometry.trends import random_errors
from trackfit.common.statistics import rms
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import cross

from .honesty import judge_errors

MIN_TRACKS = 200  # with a residual; they give a width to 7%
# Hits are split into classes by their stated error, since the gain of a likelihood comes from
# telling precise hits from poor ones. The pulls of each class must have an RMS in this range. It is
# wide, because the classes differ much in their tails.
HIT_CLASSES = ("most precise", "middle", "least precise")
CLASS_PULL_RMS = (0.6, 1.4)
CORE_PULL = 4.0  # a Gaussian has 6·10⁻⁵ beyond it, so a larger pull belongs to the tails
# Ordinary beams have under 0.01. At 0.07, which the preset `plain` has in a beam of 200 µrad, the
# widths come out up to 10% too small.
MAX_PHASE_CORRELATION = 0.05
_PHASE_TRACKS = 4000  # enough to measure it to 0.01


class Withheld(Exception):
    """Errors without truth cannot be given. The message says why."""


class WrongLikelihood(Withheld):
    """The reason is one that a calibration may remove."""


def check_count(has_pull: Array) -> None:
    """Require enough tracks that can test the likelihood. `has_pull` is (planes, tracks)."""
    tracks = np.count_nonzero(has_pull.any(axis=0))
    if tracks < MIN_TRACKS:
        raise Withheld(f"{tracks} tracks have a hit to spare, and it takes {MIN_TRACKS}")


def check_pulls(pulls: Array, stated_errors: Array) -> None:
    """Require honest pulls, on the whole and in each class of hit. Both are (planes, tracks)."""
    known = np.isfinite(pulls)
    tracks = int(np.count_nonzero(known.any(axis=0)))
    pulls, stated_errors = pulls[known], stated_errors[known]
    coverage = float(np.mean(abs(pulls) <= 1))
    # The errors pass if they are right either with the tails or without them.
    honesty = judge_errors(coverage, tracks, rms(pulls))
    in_the_core = judge_errors(coverage, tracks, rms(pulls.clip(-CORE_PULL, CORE_PULL)))
    if not (honesty.is_honest or in_the_core.is_honest):
        raise WrongLikelihood(f"the errors that the likelihood states are {honesty.value}")

    by_error = pulls[np.argsort(stated_errors, kind="stable")]
    for name, own in zip(HIT_CLASSES, np.array_split(by_error, len(HIT_CLASSES)), strict=True):
        # A stated error includes the tails, but a few wrong hits must not condemn it.
        if rms(own) < CLASS_PULL_RMS[0]:
            raise WrongLikelihood(f"the errors of the {name} third of the hits are too large")
        if rms(own.clip(-CORE_PULL, CORE_PULL)) > CLASS_PULL_RMS[1]:
            raise WrongLikelihood(f"the errors of the {name} third of the hits are too small")


def check_beam(geometry: Geometry, parameters: Array, covariance: Array, has_hit: Array) -> None:
    """Refuse tracks that hit many planes at the same place within a strip.

    A hit's error depends on that place. The planes then share their errors, which move the track
    and leave no residual. The last axis of each array is the track.
    """
    some = np.s_[..., :: 1 + parameters.shape[1] // _PHASE_TRACKS]
    # Fitted tracks are drawn towards the strips' centres. Draws from their posterior are not.
    errors = random_errors(np.moveaxis(covariance[some], -1, 0), np.random.default_rng(0))
    impacts = np.where(has_hit[some], cross(geometry, parameters[some] + errors).u, np.nan)
    if _phase_correlation(impacts / geometry.pitch[:, None]) > MAX_PHASE_CORRELATION:
        raise Withheld(
            "the beam is so parallel, or the planes so close, that they are hit at related places "
            "within their strips, and share errors that no residual shows"
        )


def _phase_correlation(strips: Array) -> float:
    """With how many other planes a typical plane shares the place within a strip, in effect.

    For two planes hit at a and b pitches, |mean of exp(2πi·(a − b))|² is 1 if the places are tied
    to each other, and 0 if they are independent. That is summed over the other planes.
    """
    has_hit = np.isfinite(strips)
    phases = np.where(has_hit, np.exp(2j * np.pi * strips), 0)
    shared = has_hit.astype(float) @ has_hit.T
    # If one plane is flipped, it is a + b that stays the same.
    alike, flipped = abs(phases @ phases.conj().T) ** 2, abs(phases @ phases.T) ** 2
    # For independent phases, each squared sum is `shared` on average, and the larger 1.5 times it.
    correlation = (np.maximum(alike, flipped) - 1.5 * shared) / shared.clip(1) ** 2
    np.fill_diagonal(correlation, 0)
    return float(np.sum(correlation * shared) / max(shared.trace(), 1))
