"""Set-ups whose planes cannot measure what the detector file asks for, or whose tracks deny it."""

from collections.abc import Iterator

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.notes import Note, Stage, warn
from trackfit.common.statistics import ONE_SIGMA
from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.parameters import MOMENTUM_PARAMETERS
from trackfit.estimators.gaussian import GaussianFit
from trackfit.trajectory import propagator_of

from .settings import chi2_excess

_FEWEST_TRACKS = 30  # for a statement on the whole run
_GOOD_CHI2 = 10.0  # for each degree of freedom, relative to the typical track; more is a wrong hit
_LOST_SHARE = 0.2  # of tracks that curl up or stop; the soft end of a real spectrum gives fewer
_STRAIGHT_PULL = 2.0  # q/p over its error; tracks that stay below it on the whole show no bend
_VISIBLE_PULL = 2.5  # the same for a momentum whose bend would clearly show
_MOMENTUM_TOLERANCE = 0.1  # relative: a beam's nominal momentum is known better than this
_SIGNIFICANT = 5.0  # standard errors


def measures_momentum(geometry: Geometry) -> bool:
    """Whether q/p, or the curvature, is one of the track's parameters."""
    return any(name in geometry.names for name in MOMENTUM_PARAMETERS)


def check_target(geometry: Geometry) -> None:
    """Refuse a target whose kink the planes cannot tell from the other parameters."""
    target, names = geometry.detector.target, geometry.names
    if not target:
        return
    wanted = [f"kink_{axis}" for axis in "xy" if f"{axis}0" in names]
    missing = [name for name in wanted if name not in names]
    if missing:
        raise InputError(
            f"detector '{geometry.detector.name}': the planes cannot measure {missing[0]} at the "
            f"target at z = {target.z:g}. For each coordinate, that takes three planes, on both "
            "sides of it, and a fourth in a field. Add planes, or remove 'target'"
        )


def warn_of_unmeasured_field(geometry: Geometry) -> None:
    """Without q/p the fit cannot follow a track through the field, and takes it to be straight."""
    if geometry.detector.magnets and not measures_momentum(geometry):
        warn(
            "the planes cannot measure q/p in the stated field, so the tracks are fitted as "
            "straight lines. That takes three planes that measure the direction of the bend, with "
            "some of the field between them; check where the field lies, and where it points"
        )


def _error_scale(fit: GaussianFit) -> float:
    """How many times wider the residuals are than their errors; at least 1."""
    return max(chi2_excess(fit), 1) ** 0.5 if fit.determined.any() else 1.0


def well_fitted(fit: GaussianFit) -> Array:
    """(tracks,): those that are determined, with a χ² that is not far above the typical one."""
    limit = _GOOD_CHI2 * _error_scale(fit) ** 2 * np.maximum(fit.ndof, 1)
    return fit.determined & (fit.chi2 <= limit)


def q_over_p_of(fit: GaussianFit, tracks: Array) -> tuple[Array, Array]:
    """The q/p of the flagged tracks, and its errors, scaled up if the residuals are too wide."""
    factors = propagator_of(fit.geometry).to_q_over_p
    errors = np.sqrt(abs(factors @ fit.covariance[tracks] @ factors))
    return fit.parameters[tracks] @ factors, errors * _error_scale(fit)


def field_notes(fit: GaussianFit, stage: Stage) -> Iterator[Note]:
    """Notes on tracks that contradict the stated field, or the beam's stated momentum."""
    if not measures_momentum(fit.geometry):
        return
    if text := _lost_tracks(fit):
        yield Note(stage, text, doubts_model=True)
        return
    q_over_p, errors = q_over_p_of(fit, well_fitted(fit))
    if len(q_over_p) < _FEWEST_TRACKS:
        return
    momentum, error = fit.geometry.detector.beam.momentum, float(np.median(errors))
    is_straight = np.quantile(abs(q_over_p) / errors, ONE_SIGMA) < _STRAIGHT_PULL
    remedy = "If the magnet was off, remove 'field', or give the [[magnet]] 'scale = 0'."
    if is_straight and not momentum:
        text = (
            "the tracks are straight within their errors, although the detector file states a "
            f"field, so their momenta mean nothing. {remedy} If it was on, most momenta are above "
            f"{_rounded(1 / (_STRAIGHT_PULL * error))} GeV/c."
        )
        yield Note(stage, text)  # q/p is fitted rightly, as 0 within its error
    elif momentum and _contradicts(1 / momentum, abs(q_over_p), error):
        if is_straight:
            text = (
                "the tracks are straight within their errors, although the stated field would "
                f"clearly bend the beam's {momentum:g} GeV/c. {remedy}"
            )
        else:
            text = (
                f"the tracks' median momentum is {_rounded(1 / np.median(abs(q_over_p)))} GeV/c, "
                f"but [beam] states {momentum:g}. Check that, and the field. If both are right, "
                "misaligned planes shift every q/p: 'trackfit calibrate --momentum' corrects that."
            )
        yield Note(stage, text, doubts_model=True)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _contradicts(stated: float, measured: Array, error: float) -> bool:
    """Whether a stated size of q/p lies outside the spectrum of the measured sizes.

    The spectrum is their central 95%, narrowed by what their `error` has added to it.
    """
    low, median, high = np.quantile(measured, [0.025, 0.5, 0.975])
    if max(stated, median) < _VISIBLE_PULL * error:
        return False
    reach = high - median if stated > median else median - low
    true_reach = np.sqrt(max(reach**2 - (2 * error) ** 2, 0))
    by_chance = _SIGNIFICANT * max(error, reach / 2) / np.sqrt(len(measured))
    return bool(abs(stated - median) > max(true_reach, _MOMENTUM_TOLERANCE * stated) + by_chance)


def _lost_tracks(fit: GaussianFit) -> str:
    """The text of a note if many tracks cannot be followed through the field, or else ""."""
    geometry = fit.geometry
    has_hits = fit.ndof >= 0
    lost = has_hits & np.isin(fit.status, [Status.CURLS_UP, Status.STOPS, Status.NOT_CONVERGED])
    if has_hits.sum() < _FEWEST_TRACKS or lost.sum() < _LOST_SHARE * has_hits.sum():
        return ""
    text = (
        f"{lost.sum() / has_hits.sum():.0%} of the tracks cannot be followed through the stated "
        "field: they would curl up or stop. "
    )
    distance = abs(geometry.z).min()
    if distance > np.ptp(geometry.z):
        return text + (
            f"Their parameters hold at z = 0, which is {distance:.0f} mm from the nearest plane. "
            "Count z from near the planes, or state where the field ends with [[magnet]]."
        )
    return text + "Check the field, which is in tesla, and 'energy_loss', which is in MeV."


def warn_of_wrong_field(fit: GaussianFit) -> None:
    """Give the `field_notes` of these tracks as warnings."""
    for note in field_notes(fit, "fit"):
        warn(note.text, doubts_model=note.doubts_model)
