"""A first alignment: find tracks with a generous tolerance, align, tighten, and repeat."""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.finding import Finding
from trackfit.finding.finder import find_tracks
from trackfit.finding.settings import measure_beam

from .correlation import correlated_offsets
from .placement import OFFSET, placed, placement
from .precise import align
from .readings import MIN_HITS, Readings, excess

SAMPLE_HITS = 12_000
MAX_STEPS = 30_000  # of the search in one event
MAX_ROUNDS = 12
OFFSET_ERROR, ROTATION_ERROR = 0.7, 0.007  # RMS to allow for at first, in mm and rad
GOOD_CHI2 = 9.0  # for each degree of freedom


class _Sample(NamedTuple):
    event: Array
    plane: Array
    position: Array  # from the sensor's centre, before `offset` and `scale`
    cluster: Array | None


def _simplest_events(hits: _Sample, planes: int) -> _Sample:
    """The events that come closest to one hit in each plane."""
    filled = np.bincount(np.unique(hits.event * planes + hits.plane) // planes)
    size = np.bincount(hits.event)
    # A missing plane weighs more than a spare hit: events of pure noise must come last.
    order = np.lexsort((size, -filled))
    kept = np.zeros(len(size), bool)
    kept[order[np.cumsum(size[order]) - size[order] < SAMPLE_HITS]] = True
    rows = kept[hits.event]
    cluster = None if hits.cluster is None else hits.cluster[rows]
    return _Sample(hits.event[rows], hits.plane[rows], hits.position[rows], cluster)


def _find(detector: Detector, keys: Finding, hits: _Sample, variance: Array) -> Readings:
    geometry = Geometry(detector.replace(finding=keys))
    u = geometry.offset[hits.plane] + geometry.scale[hits.plane] * hits.position
    usable = np.ones(len(u), bool)
    found = find_tracks(
        geometry, hits.event, hits.plane, u, np.sqrt(variance), usable, hits.cluster
    )
    return Readings.from_u(geometry, np.append(u, np.nan)[found.hits], variance).testing(geometry)


def _anneal(
    original: Detector, current: Detector, hits: _Sample, tolerance: float
) -> tuple[Detector, Array]:
    """The aligned detector, and in which planes each of its good tracks has hits."""
    binary = Geometry(original).pitch ** 2 / 12
    slack = tolerance**2
    # A track that pairs the wrong views still aligns each view, so none is refused.
    keys = Finding(max_steps=MAX_STEPS, min_odds=1.0)
    for _ in range(MAX_ROUNDS):
        tracks = _find(current, keys, hits, binary + slack)
        if len(tracks.position) < MIN_HITS:
            return original, np.zeros((0, len(binary)), bool)
        current = align(current, tracks, original)
        geometry = Geometry(current)
        fit = tracks.fit(geometry)
        needed = excess(fit) * (binary.min() + slack) - binary.min()
        if keys.beam and (slack < binary.min() or 0.8 * slack < needed < 1.25 * slack):
            break
        slack = float(np.clip(needed, slack / 16, 4 * slack))
        keys = keys.replace(beam=measure_beam(geometry, fit))
    fit = Readings.from_u(geometry, tracks.u(geometry), binary).fit(geometry)
    return current, tracks.present[fit.chi2 < GOOD_CHI2 * fit.ndof]


def _convincing(on_tracks: Array, hits: _Sample) -> bool:
    """Whether each plane has a hit on a good track for most of the events that it sees."""
    planes = on_tracks.shape[1]
    seen = np.bincount(np.unique(hits.event * planes + hits.plane) % planes, minlength=planes)
    return bool(np.all(on_tracks.sum(axis=0) >= 0.7 * seen))


def align_roughly(
    detector: Detector,
    event: Array,
    plane: Array,
    position: Array,
    usable: Array,
    cluster: Array | None = None,
) -> Detector:
    """Align well enough for track finding, from hits in event order with this detector's u.

    If no tracks turn up, the detector comes back as it is.
    """
    rows = np.flatnonzero(usable & np.isfinite(position))
    if not len(rows):
        return detector
    geometry = Geometry(detector)
    number = np.unique(event[rows], return_inverse=True)[1]
    plane, u, values = plane[rows], position[rows], placement(detector)
    values[:, OFFSET] += correlated_offsets(geometry, number, plane, u)
    correlated = placed(detector, values)
    read = (u - geometry.offset[plane]) / geometry.scale[plane]
    hits = _Sample(number, plane, read, None if cluster is None else cluster[rows])
    hits = _simplest_events(hits, len(values))

    size = np.subtract(*np.percentile(hits.position, [84, 16])) / 2
    turned = ROTATION_ERROR * size if geometry.measures_both else 0.0
    narrow = np.hypot(geometry.pitch.min(), turned)
    wide = np.hypot(OFFSET_ERROR, narrow)
    best, most = detector, 0
    for start, tolerance in ((correlated, narrow), (detector, wide), (correlated, 3 * wide)):
        aligned, on_tracks = _anneal(detector, start, hits, tolerance)
        if on_tracks.sum() > most:
            best, most = aligned, on_tracks.sum()
        if _convincing(on_tracks, hits):
            break
    return best
