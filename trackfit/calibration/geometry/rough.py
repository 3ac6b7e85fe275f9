"""A first alignment: find tracks with a generous tolerance, align, tighten it, and repeat."""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.finding import Finding
from trackfit.finding.finder import find_tracks
from trackfit.finding.settings import measure_beam

from .correlation import correlated_offsets
from .disagreement import Disagreement, disagreeing_planes
from .placement import OFFSET, geometry_of, placed, placement
from .precise import align
from .readings import MIN_HITS, Readings, chi2_ratio

_SAMPLE_HITS = 12_000  # enough to align to a small part of a pitch
# A track that pairs the wrong views still aligns each view, so the search refuses none. It gives
# up early on a crowded event, since there are simpler ones.
_LENIENT_SEARCH = Finding(max_steps=30_000, min_odds=1.0)
_MOST_ROUNDS = 12  # the tolerance can shrink fourfold in each
_OFFSET_ERROR, _ROTATION_ERROR = 0.7, 0.007  # mm and rad: the RMS of a mounting by hand
_GOOD_CHI2 = 9.0  # for each degree of freedom: residuals within three times pitch/√12
_USUAL_EFFICIENCY = 0.7  # an aligned plane has at least this share of its events on good tracks


class _Hits(NamedTuple):
    """Usable hits in event order, with the events counted from 0."""

    event: Array
    plane: Array
    position: Array  # from the sensor's centre, before `offset` and `scale`
    cluster: Array | None


def _simplest_events(hits: _Hits, planes: int) -> _Hits:
    """About `_SAMPLE_HITS` hits, from the events that come closest to one hit in each plane."""
    planes_hit = np.bincount(np.unique(hits.event * planes + hits.plane) // planes)
    size = np.bincount(hits.event)
    # A missing plane counts more than a spare hit, so that events of pure noise come last.
    order = np.lexsort((size, -planes_hit))
    hits_before = np.cumsum(size[order]) - size[order]
    kept = np.zeros(len(size), bool)
    kept[order[hits_before < _SAMPLE_HITS]] = True
    rows = kept[hits.event]
    cluster = None if hits.cluster is None else hits.cluster[rows]
    return _Hits(hits.event[rows], hits.plane[rows], hits.position[rows], cluster)


def _find(detector: Detector, search: Finding, hits: _Hits, variance: Array) -> Readings:
    """The overdetermined tracks among the hits, if each plane's hits have this variance."""
    geometry = Geometry(detector.replace(finding=search))
    u = geometry.offset[hits.plane] + geometry.scale[hits.plane] * hits.position
    usable, sigma = np.ones(len(u), bool), np.sqrt(variance)
    found = find_tracks(geometry, hits.event, hits.plane, u, sigma, usable, hits.cluster)
    table = np.append(u, np.nan)[found.hits]  # the index -1 marks a hole
    return Readings.from_u(geometry, table, variance).overdetermined(geometry)


def _find_and_align(
    surveyed: Detector, current: Detector, hits: _Hits, tolerance: float
) -> tuple[Detector, Array]:
    """The aligned detector, and (good tracks, planes) flags of where those tracks have hits.

    The square of the `tolerance`, in mm, is added to the variance of every hit. After each round
    it becomes what the remaining residuals need.
    """
    binary_variance = geometry_of(surveyed).pitch ** 2 / 12
    finest, added, search = binary_variance.min(), tolerance**2, _LENIENT_SEARCH
    no_tracks = np.zeros((0, len(binary_variance)), bool)
    for _ in range(_MOST_ROUNDS):
        tracks = _find(current, search, hits, binary_variance + added)
        if len(tracks.position) < MIN_HITS:
            return surveyed, no_tracks
        current = align(current, tracks, surveyed)
        geometry = geometry_of(current)
        tracks, fit = tracks.fit_overdetermined(geometry)
        if fit is None:
            return surveyed, no_tracks
        needed = chi2_ratio(fit) * (finest + added) - finest
        settled = added < finest or 0.8 * added < needed < 1.25 * added
        if settled and search.beam:  # the first search did not know the beam yet
            break
        added = float(np.clip(needed, added / 16, 4 * added))
        search = search.replace(beam=measure_beam(geometry, fit))
    fit = Readings.from_u(geometry, tracks.u(geometry), binary_variance).fit(geometry)
    return current, tracks.present[fit.chi2 < _GOOD_CHI2 * fit.ndof]


def _all_planes_on_tracks(on_tracks: Array, hits: _Hits) -> bool:
    """Whether each plane has a hit on a good track in most of the events that it sees."""
    planes = on_tracks.shape[1]
    events = np.bincount(np.unique(hits.event * planes + hits.plane) % planes, minlength=planes)
    return bool(np.all(on_tracks.sum(axis=0) >= _USUAL_EFFICIENCY * events))


def _narrow_tolerance(geometry: Geometry, hits: _Hits) -> float:
    """What is left once the offsets are right, in mm: a pitch, and the effect of rotations."""
    beam_size = np.subtract(*np.percentile(hits.position, [84, 16])) / 2
    from_rotation = _ROTATION_ERROR * beam_size if geometry.measures_both else 0.0
    return float(np.hypot(geometry.pitch.min(), from_rotation))


def _best_of_three_starts(
    surveyed: Detector, correlated: Detector, hits: _Hits, narrow: float
) -> tuple[Detector, bool]:
    """The alignment that puts most hits on good tracks, and whether it does so for every plane."""
    wide = np.hypot(_OFFSET_ERROR, narrow)
    best, most_hits = surveyed, 0
    for start, tolerance in ((correlated, narrow), (surveyed, wide), (correlated, 3 * wide)):
        aligned, on_tracks = _find_and_align(surveyed, start, hits, tolerance)
        if on_tracks.sum() > most_hits:
            best, most_hits = aligned, on_tracks.sum()
        if _all_planes_on_tracks(on_tracks, hits):
            return best, True
    return best, False


def _disagreement(geometry: Geometry, hits: _Hits, tolerance: float) -> Disagreement:
    binary_variance = geometry.pitch**2 / 12
    tracks = _find(geometry.detector, _LENIENT_SEARCH, hits, binary_variance + tolerance**2)
    tracks = Readings.from_u(geometry, tracks.u(geometry), binary_variance)
    return disagreeing_planes(geometry, tracks, hits.event, hits.plane, hits.position)


def align_roughly(
    detector: Detector,
    event: Array,
    plane: Array,
    position: Array,
    usable: Array,
    cluster: Array | None = None,
) -> tuple[Detector, list[int]]:
    """Align well enough for track finding, from hits in event order with this detector's u.

    If no tracks turn up, the detector comes back as it is. Also returns the planes that do not
    agree with the others. They take no part, and do not move.
    """
    rows = np.flatnonzero(usable & np.isfinite(position))
    if not len(rows):
        return detector, []
    geometry, values = geometry_of(detector), placement(detector)
    number = np.unique(event[rows], return_inverse=True)[1]
    values[:, OFFSET] += correlated_offsets(geometry, number, plane[rows], position[rows])
    correlated = placed(detector, values)
    as_read = (position[rows] - geometry.offset[plane[rows]]) / geometry.scale[plane[rows]]
    hits = _Hits(number, plane[rows], as_read, None if cluster is None else cluster[rows])
    hits = _simplest_events(hits, len(values))

    tolerance = _narrow_tolerance(geometry, hits)
    left_out, likely = _disagreement(geometry_of(correlated), hits, tolerance)
    if not left_out:
        aligned, is_complete = _best_of_three_starts(detector, correlated, hits, tolerance)
        if is_complete or not likely:
            return aligned, []
        left_out = likely

    usable = usable & ~np.isin(plane, left_out)
    aligned, more = align_roughly(detector, event, plane, position, usable, cluster)
    values = placement(aligned)
    values[left_out] = placement(detector)[left_out]
    return placed(aligned, values), sorted([*left_out, *more])
