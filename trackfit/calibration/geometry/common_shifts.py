"""Shifts of every track's q/p, or of its kink at a target, which no alignment can see.

Offsets that follow the shape of a track move all tracks alike, and change no residual. In a uniform
field, offsets on a parabola so add the same amount to every q/p. Likewise, an angle between two
arms adds to every kink. Only the survey limits such a shift or, for q/p, the beam's known momentum.
"""

from numbers import Real
from typing import Literal, NamedTuple

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.parameters import KINK_PARAMETERS
from trackfit.detector.survey import WIDEST
from trackfit.finding.set_up import measures_momentum, well_fitted
from trackfit.trajectory import propagator_of

from .placement import OFFSET, geometry_of, placed, placement
from .prior import survey_prior
from .readings import MIN_HITS, Readings

_FIXED = 1e-6  # mm: stands for an uncertainty of 0, which cannot be divided by
_MOMENTUM_STEPS = 4  # the shift is nearly linear in the offsets, so one or two are the rule
_REACHED = 1e-5  # relative: the mean q/p needs no further step
_LARGEST_MOVE = 4 * (WIDEST.offset or 0.0)  # mm: no plane is mounted further off than this


class CommonShift(NamedTuple):
    """How far all tracks may be shifted in one parameter. q/p is in 1/(GeV/c), and a kink in rad.

    Attributes:
        error: The RMS of the shift that stays open, or None if nothing limits it.
        source: What limits it: "survey" for stated uncertainties of the offsets, "corrections" for
            the size of the offsets that the tracks did show, "momentum", or "nothing".
        per_mm: The RMS shift that offsets with errors of 1 mm RMS cause.
        typical: The median size of the parameter.
        track_error: The median error of one track.
    """

    error: float | None
    source: Literal["survey", "corrections", "momentum", "nothing"]
    per_mm: float
    typical: float
    track_error: float


def _shiftable(geometry: Geometry) -> dict[str, Array]:
    """For each quantity that offsets can shift, the (P,) factors that give it from the parameters.

    A solenoid or a quadrupole bends each track by its own slope or place, which offsets cannot do.
    """
    found = {}
    if measures_momentum(geometry) and geometry.deflection.on_axis:
        found["q_over_p"] = propagator_of(geometry).to_q_over_p
    for name, unit_vector in zip(geometry.names, np.eye(len(geometry.names)), strict=True):
        if name in KINK_PARAMETERS:
            found[name] = unit_vector
    return found


def _covariance_root(geometry: Geometry, offset_errors: Array, planes: Array) -> Array:
    """(P, planes): a root of the covariance of the common shifts of all parameters.

    It is that of a least-squares fit of one track through the offsets of the flagged planes.
    """
    weighted = geometry.design[planes] / offset_errors[planes, None].clip(_FIXED)
    sizes = np.linalg.norm(weighted, axis=0) + 1e-300
    return np.linalg.pinv(weighted / sizes, rcond=1e-14) / sizes[:, None]


def _offsets_per_q_over_p(geometry: Geometry, offset_errors: Array, planes: Array) -> Array:
    """The smallest offsets, in units of their errors, that add 1 to every q/p."""
    root = _covariance_root(geometry, offset_errors, planes)
    of_q_over_p = _shiftable(geometry)["q_over_p"] @ root
    parameters = root @ of_q_over_p / (of_q_over_p @ of_q_over_p)
    return np.where(planes, geometry.design @ parameters, 0)


def visible_part(geometry: Geometry, offsets: Array, planes: Array) -> Array:
    """The offsets of the flagged planes, less the part that a change of all tracks explains."""
    design = geometry.design[planes]
    design = design / (np.linalg.norm(design, axis=0) + 1e-300)
    return offsets[planes] - design @ np.linalg.lstsq(design, offsets[planes])[0]


def _seen_offset_error(geometry: Geometry, surveyed: Detector, planes: Array) -> float:
    """The RMS error of the surveyed offsets, judged by the part of them that tracks have shown."""
    corrections = geometry.offset - placement(surveyed)[:, OFFSET]
    freedom = planes.sum() - len(geometry.names)
    if freedom < 1:
        return 0.0
    error = np.linalg.norm(visible_part(geometry, corrections, planes)) / np.sqrt(freedom)
    return float(error) if error > _FIXED else 0.0


def common_shifts(
    detector: Detector, tracks: Readings, surveyed: Detector, momentum: float | None = None
) -> dict[str, CommonShift]:
    """What stays open of "q_over_p", "kink_x" and "kink_y", where the detector has them.

    `momentum` is the one that the offsets have been set to, if any.
    """
    geometry = geometry_of(detector)
    quantities = _shiftable(geometry)
    if not quantities:
        return {}
    fit = tracks.fit(geometry)
    good, planes = well_fitted(fit), tracks.present.sum(0) > 0
    if not good.any():
        return {}
    prior = survey_prior(surveyed)
    stated, is_stated = prior.width[:, OFFSET], prior.stated[:, OFFSET]
    seen = _seen_offset_error(geometry, surveyed, planes)

    def shift(factors: Array, offset_errors: Array) -> float:
        return float(np.linalg.norm(factors @ _covariance_root(geometry, offset_errors, planes)))

    found = {}
    for name, factors in quantities.items():
        values = fit.parameters[good] @ factors
        errors = np.sqrt(abs(factors @ fit.covariance[good] @ factors))
        sizes = (
            shift(factors, np.ones(len(planes))),
            float(np.median(abs(values))),
            float(np.median(errors)),
        )
        # The stated uncertainties limit the shift if it does not grow with the unstated ones.
        widest = shift(factors, stated)
        is_surveyed = widest < 2 * shift(factors, np.where(is_stated, stated, stated / 10))
        if name == "q_over_p" and momentum:
            found[name] = CommonShift(float(values.std() / len(values) ** 0.5), "momentum", *sizes)
        elif is_surveyed:
            found[name] = CommonShift(widest, "survey", *sizes)
        elif seen:
            error = shift(factors, np.where(is_stated, stated, seen))
            found[name] = CommonShift(error, "corrections", *sizes)
        else:
            found[name] = CommonShift(None, "nothing", *sizes)
    return found


def check_momentum(detector: Detector, momentum: object) -> None:
    """Refuse a mean momentum that is no number, or that no offsets of this detector can set."""
    is_number = isinstance(momentum, Real) and not isinstance(momentum, bool)
    if not (is_number and 1e-6 <= abs(momentum) <= 1e9):  # type: ignore[arg-type]
        raise InputError(
            "--momentum must be a number of GeV/c other than 0, with the sign of the particles' "
            f"charge, not {momentum!r}"
        )
    geometry = geometry_of(detector)
    if not detector.magnets:
        raise InputError(
            "--momentum sets the mean of the measured q/p, but the detector has no field. State "
            "'field' or [[magnet]]; for scattering alone, state 'momentum' under [beam]"
        )
    if not measures_momentum(geometry):
        raise InputError("--momentum: the planes cannot measure q/p in the stated field")
    if "q_over_p" not in _shiftable(geometry):
        raise InputError(
            "--momentum: this field does not bend a track along its axis, so no offsets can shift "
            "q/p, and there is nothing to fix. If the momenta are wrong, check the field's 'scale'"
        )
    errors = survey_prior(detector).width[:, OFFSET]
    moves = abs(_offsets_per_q_over_p(geometry, errors, np.ones(len(errors), bool)))
    if moves[errors == 0].max(initial=0) > 1e-3 * moves.max():
        raise InputError(
            "--momentum works by moving the planes, but [survey] fixes too many of their offsets; "
            "free them, or leave out --momentum"
        )


def mean_q_over_p(geometry: Geometry, tracks: Readings) -> float:
    """The mean over the well-fitted tracks, or NaN if there is none."""
    fit = tracks.fit(geometry)
    values = fit.parameters[well_fitted(fit)] @ propagator_of(geometry).to_q_over_p
    return float(values.mean()) if len(values) else np.nan


def with_offsets_added(detector: Detector, offsets: Array) -> Detector:
    values = placement(detector)
    values[:, OFFSET] += offsets
    return placed(detector, values)


def offsets_for_momentum(
    detector: Detector, tracks: Readings, surveyed: Detector, momentum: float
) -> Array:
    """What to add to the offsets, so that the tracks' mean q/p becomes 1/momentum.

    Raises:
        InputError: No offsets of a plausible size do that.
    """
    geometry, errors = geometry_of(detector), survey_prior(surveyed).width[:, OFFSET]
    planes = tracks.present.sum(0) >= min(MIN_HITS, len(tracks.position))
    per_unit = _offsets_per_q_over_p(geometry, errors, planes) * (errors > 0)
    offsets, first = np.zeros(len(errors)), mean_q_over_p(geometry, tracks)
    mean = first
    for _ in range(_MOMENTUM_STEPS):
        if abs(mean * momentum - 1) < _REACHED:
            break
        offsets = offsets + per_unit * (1 / momentum - mean)
        if not np.all(abs(offsets) < _LARGEST_MOVE):  # NaN fails this too
            raise InputError(
                f"--momentum {momentum:g}: the tracks have a mean q/p of {first:.3g} per GeV/c, "
                f"and no offsets under {_LARGEST_MOVE:g} mm make that {1 / momentum:.3g}. Check "
                "the field, and that the momentum is in GeV/c"
            )
        mean = mean_q_over_p(Geometry(with_offsets_added(detector, offsets)), tracks)
    return offsets
