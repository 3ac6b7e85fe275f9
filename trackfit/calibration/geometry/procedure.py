"""The steps of an alignment. Each takes a detector and returns a better one."""

import numpy as np

from trackfit.calibration.sample import Sample, phases_are_locked
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.hits.given import BINARY_VARIANCE

from . import notes
from .placement import ROTATION, placed, placement
from .precise import align, placement_errors
from .prior import survey_prior
from .readings import MIN_HITS, Readings
from .rough import align_roughly
from .scattering import estimate_scattering
from .tails import estimate_tails
from .turns import find_turns, with_turns


def _readings(detector: Detector, sample: Sample, algorithm: str | None) -> Readings:
    """The training tracks, by each hit's own likelihood or, with no model yet, by its cluster."""
    batch, geometry = sample.batch(detector, sample.training), Geometry(detector)
    if algorithm:
        hits = batch.mean(algorithm)
    else:
        hits = batch.least_squares("cluster", np.array(BINARY_VARIANCE))
    u = np.where(batch.present, hits.position + batch.reference_position, np.nan).T[: batch.count]
    variance = hits.variance.T[: batch.count] * geometry.pitch**2
    return Readings.from_u(geometry, u * geometry.pitch, variance)


def _allow_for_turns(detector: Detector, tracks: Readings, surveyed: Detector) -> Detector:
    """Afresh from the survey, unless that states both the rotations and the height."""
    geometry = Geometry(surveyed)
    if geometry.measures_both or geometry.hidden_design().size:
        return detector
    turns = find_turns(Geometry(detector), tracks)
    if turns is None:
        return detector
    values = placement(detector)
    values[:, ROTATION] = placement(surveyed)[:, ROTATION]
    unturned = placed(detector, values).replace(beam=surveyed.beam)
    return with_turns(unturned, turns, survey_prior(surveyed).width[:, ROTATION] > 0)


def _improved(detector: Detector, tracks: Readings, surveyed: Detector, kinks: bool) -> Detector:
    detector = align(detector, tracks, surveyed)
    weighted = _allow_for_turns(detector, tracks, surveyed)
    weighted = estimate_scattering(weighted, tracks) if kinks else weighted
    return detector if weighted is detector else align(weighted, tracks, surveyed)


def align_from_scratch(detector: Detector, sample: Sample, scattering: bool) -> Detector:
    """From a misalignment that defeats track finding, with no model of the sensors."""
    hits, screened = sample.hits, sample.screened(detector)
    columns = hits.event, hits.plane, screened.position, screened.usable, hits.cluster
    detector = align_roughly(detector, *columns)
    for _ in range(2):
        sample.find_tracks(detector)
        if len(sample.training):
            tracks = _readings(detector, sample, None)
            detector = _improved(detector, tracks, sample.surveyed, scattering)
    # Correlation moves a plane whether or not that brings it on to the tracks.
    seen = (sample.training >= 0).sum(0) >= MIN_HITS
    return placed(detector, np.where(seen[:, None], *map(placement, (detector, sample.surveyed))))


def refine_geometry(
    detector: Detector, sample: Sample, algorithm: str, scattering: bool
) -> Detector:
    """The alignment, and the scattering if asked, with each hit's likelihood."""
    tracks = _readings(detector, sample, algorithm)
    detector = _improved(detector, tracks, sample.surveyed, scattering)
    return estimate_tails(detector, tracks) if scattering else detector


def review_geometry(
    detector: Detector, sample: Sample, algorithm: str, scattering: bool
) -> tuple[Array, list[str]]:
    """The (planes, keys) errors of the corrections, and notes on what is left."""
    tracks, surveyed = _readings(detector, sample, algorithm), sample.surveyed
    errors, screened = placement_errors(detector, tracks, surveyed), sample.screened(detector)
    hits = (x[screened.usable] for x in (sample.hits.event, sample.hits.plane, screened.position))
    lost = list(notes.lost_planes(detector, tracks, *hits))
    if lost and notes.miss_their_tracks(detector, tracks):
        return errors, lost
    found = [
        *notes.surprises(detector, surveyed),
        *notes.trends(detector, surveyed, tracks),
        *notes.turned_planes(detector, surveyed, tracks),
    ]
    # Other faults, and errors that the planes share, would pass for scattering.
    if scattering or not (found or phases_are_locked(sample.batch(detector, sample.training))):
        found += notes.scattering(detector, tracks, scattering)
    return errors, [*lost, *(found or notes.wide_planes(detector, tracks))]
