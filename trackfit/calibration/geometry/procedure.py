"""The steps of the geometry's calibration, and the review at its end."""

from typing import NamedTuple

import numpy as np

from trackfit.calibration.sample import Sample, phases_are_locked
from trackfit.common.notes import Note
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.finding.set_up import field_notes
from trackfit.hits.given import BINARY_VARIANCE

from . import notes
from .common_shifts import (
    CommonShift,
    common_shifts,
    mean_q_over_p,
    offsets_for_momentum,
    with_offsets_added,
)
from .extra_kinks import ExtraKinks, layers_of
from .hidden_rotations import find_hidden_rotations, with_hidden_rotations
from .placement import OFFSET, ROTATION, geometry_of, placed, placement
from .precise import align, placement_errors
from .prior import survey_prior
from .readings import MIN_HITS, Readings
from .rough import align_roughly
from .scattering import estimate_scattering
from .tails import estimate_tails
from .trends import SERIOUS_SHARE, Trend

_FINDING_ROUNDS = 2  # the second finds the tracks that the first alignment has brought into reach
_FIELD_TRACKS = 2000  # enough to see any fault of the field that is large enough to be named


class Review(NamedTuple):
    """The verdict on a calibrated geometry."""

    detector: Detector  # with as much of the calibration undone as cannot be trusted
    errors: Array  # (planes, keys): of the corrections
    shifts: dict[str, CommonShift]
    notes: list[Note]


def _readings(detector: Detector, sample: Sample, algorithm: str | None) -> Readings:
    """The training tracks, with each hit from its likelihood or, for None, from its cluster."""
    batch = sample.batch(detector, sample.training)
    geometry = batch.model.geometry
    if algorithm:
        hits = batch.mean(algorithm)
    else:
        hits = batch.least_squares("cluster", np.array(BINARY_VARIANCE))
    pitches = np.where(batch.present, hits.position + batch.reference_position, np.nan)
    u = pitches.T[: batch.count] * geometry.pitch
    return Readings.from_u(geometry, u, hits.variance.T[: batch.count] * geometry.pitch**2)


def _with_rotations(detector: Detector, tracks: Readings, surveyed: Detector) -> Detector:
    """Fit hidden rotations anew, unless the survey states both the rotations and the height."""
    geometry = geometry_of(surveyed)
    if geometry.measures_both or geometry.hidden_design().size:
        return detector
    rotations = find_hidden_rotations(geometry_of(detector), tracks)
    if rotations is None:
        return detector
    values = placement(detector)
    values[:, ROTATION] = placement(surveyed)[:, ROTATION]
    unrotated = placed(detector, values).replace(beam=surveyed.beam)
    free = survey_prior(surveyed).width[:, ROTATION] > 0
    return with_hidden_rotations(unrotated, rotations, free)


def _improved(
    detector: Detector, tracks: Readings, surveyed: Detector, scattering: bool
) -> Detector:
    """Align, fit what changes the tracks' weights, and align again if anything did."""
    aligned = align(detector, tracks, surveyed)
    reweighted = _with_rotations(aligned, tracks, surveyed)
    if scattering:
        reweighted = estimate_scattering(reweighted, tracks, surveyed)
    return aligned if reweighted == aligned else align(reweighted, tracks, surveyed)


def _as_surveyed(detector: Detector, surveyed: Detector, planes: Array | bool = True) -> Detector:
    """The detector with the flagged planes back in their surveyed places."""
    flags = np.broadcast_to(planes, len(detector.plane))[:, None]
    return placed(detector, np.where(flags, placement(surveyed), placement(detector)))


def _usable_hits(detector: Detector, sample: Sample) -> tuple[Array, Array, Array]:
    """The event, the plane and the u of each usable hit."""
    hits, screened = sample.hits, sample.screened(detector)
    usable = screened.usable
    return hits.event[usable], hits.plane[usable], screened.position[usable]


def align_from_scratch(detector: Detector, sample: Sample) -> tuple[Detector, list[Note]]:
    """Align from a start that defeats track finding, with no model of the sensors.

    Planes that do not agree with the others are dropped from the sample, and get the notes.
    """
    hits, screened = sample.hits, sample.screened(detector)
    columns = hits.event, hits.plane, screened.position, screened.usable, hits.cluster
    aligned, left_out = align_roughly(detector, *columns)
    found = list(notes.disagreeing_planes(detector, left_out, *_usable_hits(detector, sample)))
    sample.leave_out(left_out)
    for _ in range(_FINDING_ROUNDS):
        sample.find_tracks(aligned)
        if not len(sample.training):
            break
        before = aligned
        aligned = _improved(aligned, _readings(aligned, sample, None), sample.surveyed, False)
        if aligned == before:
            break
    # The correlation of hits moves a plane whether or not that brings it on to the tracks.
    unseen = (sample.training >= 0).sum(0) < MIN_HITS
    return _as_surveyed(aligned, sample.surveyed, unseen), found


def _is_wrong_field(trend: Trend) -> bool:
    return trend.cause.name == "field" and trend.share > SERIOUS_SHARE


def find_wrong_field(detector: Detector, sample: Sample) -> Trend | None:
    """A strong dependence of the residuals on q/p, before kinks or likelihoods can absorb it."""
    if not detector.magnets:
        return None
    tracks = _readings(detector, sample, None).thinned(_FIELD_TRACKS)
    trends = notes.residual_trends(geometry_of(detector), tracks)
    return next(filter(_is_wrong_field, trends), None)


def with_rough_scattering(detector: Detector, sample: Sample) -> Detector:
    """The scattering, from the clusters' positions, before the sensors' models can absorb it."""
    for _ in range(_FINDING_ROUNDS):
        tracks = _readings(detector, sample, None)
        scattered = estimate_scattering(detector, tracks, sample.surveyed)
        if scattered == detector:
            break
        detector = align(scattered, tracks, sample.surveyed)
        sample.find_tracks(detector)
    return detector


def with_momentum(
    detector: Detector, sample: Sample, algorithm: str | None, momentum: float
) -> tuple[Detector, list[Note]]:
    """Move the planes so that the mean q/p is 1/momentum.

    The sample's survey moves with them, so that a later alignment does not undo it.
    """
    tracks = _readings(detector, sample, algorithm)
    offsets = offsets_for_momentum(detector, tracks, sample.surveyed, momentum)
    found = []
    if shift := common_shifts(detector, tracks, sample.surveyed).get("q_over_p"):
        mean = mean_q_over_p(geometry_of(detector), tracks)
        found = list(notes.doubtful_momentum(momentum, mean, shift))
    sample.surveyed = with_offsets_added(sample.surveyed, offsets)
    return with_offsets_added(detector, offsets), found


def refine_geometry(
    detector: Detector, sample: Sample, algorithm: str, scattering: bool
) -> Detector:
    """The alignment, and the scattering if asked, with each hit's likelihood."""
    tracks = _readings(detector, sample, algorithm)
    detector = _improved(detector, tracks, sample.surveyed, scattering)
    return estimate_tails(detector, tracks, sample.surveyed) if scattering else detector


def _undone(detector: Detector, given: Detector, found: list[Note], reason: str) -> Review:
    """The review that puts all planes, and all kinks, back as they were `given`."""
    none = np.zeros(len(layers_of(given)), bool)
    unscattered = ExtraKinks(geometry_of(detector), given).detector_with(np.zeros(len(none)), none)
    restored = _as_surveyed(unscattered, given).replace(kinks=given.kinks, beam=given.beam)
    return Review(restored, 0 * placement(given), {}, [*found, notes.alignment_undone(reason)])


def review_geometry(
    detector: Detector,
    sample: Sample,
    algorithm: str,
    *,
    given: Detector,
    scattering: bool,
    momentum: float | None,
    wrong_field: Trend | None,
) -> Review:
    """Test what is left in the residuals, and find the errors of the corrections.

    Args:
        detector: The calibrated detector.
        sample: Its tracks.
        algorithm: The likelihood by which to read their hits.
        given: The detector as the user stated it.
        scattering, momentum: As they were asked for.
        wrong_field: What `find_wrong_field` found.
    """
    geometry, surveyed = geometry_of(detector), sample.surveyed
    tracks = _readings(detector, sample, algorithm)
    lost = [plane for plane in notes.lost_planes(geometry, tracks) if plane not in sample.left_out]
    found = list(notes.disagreeing_planes(detector, lost, *_usable_hits(detector, sample)))
    # A lost plane that has hits on the tracks was not left out, and has dragged the others.
    took_part = np.any(tracks.present[:, lost].sum(0) >= MIN_HITS)
    if took_part and notes.hits_miss_their_tracks(geometry, tracks):
        return _undone(detector, given, found, "that the planes disagree")

    trends = notes.residual_trends(geometry, tracks)
    if wrong_field := wrong_field or next(filter(_is_wrong_field, trends), None):
        found.append(notes.of_trend(wrong_field, surveyed))
        return _undone(detector, given, found, "the wrong field")
    if bends := list(notes.bent_tracks(detector, tracks)):
        return _undone(detector, given, [*found, *bends], "the bends")

    errors = placement_errors(detector, tracks, surveyed)
    misplaced = list(notes.misplaced_magnet_or_target(detector, surveyed))
    faults = [
        *(misplaced or notes.surprising_corrections(detector, surveyed)),
        *(notes.of_trend(trend, surveyed) for trend in trends),
        *notes.parabola_of_offsets(detector, surveyed, tracks, errors[:, OFFSET]),
        *notes.rotated_planes(detector, surveyed, tracks),
    ]
    if scattering:
        faults += notes.fitted_scattering(detector, tracks)
    # Other faults, and errors that the planes share, would be mistaken for scattering.
    elif not (faults or phases_are_locked(sample.batch(detector, sample.training))):
        faults += notes.missing_scattering(detector, tracks)
    found += faults or notes.wide_planes(detector, tracks)
    if detector.magnets:
        found += field_notes(tracks.thinned(_FIELD_TRACKS).fit(geometry), "calibrate")

    shifts = common_shifts(detector, tracks, surveyed, momentum)
    found += notes.open_shifts(shifts)
    unaligned = np.isin(np.arange(len(geometry.z)), [*lost, *sample.left_out])
    errors[unaligned] = 0
    return Review(_as_surveyed(detector, given, unaligned), errors, shifts, found)
