"""Giving finished tracks their hits in the planes under test."""

import math

import numpy as np

from trackfit._kernels.jit import kernel
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.estimators.gaussian import GaussianFit

from .search import lower_bound
from .views import partner_rings

WINDOW_SIGMAS, WINDOW_PITCHES = 5.0, 2.0
END_MARGIN = 1.0  # mm past the strips' ends, and past the window, where a track still gets a hit


def _predict(geometry: Geometry, table: Array, variance: Array) -> tuple[Array, Array]:
    """Each track's u in each plane, or NaN if it passes none of the strips, and the window."""
    keys = geometry.detector.finding
    kinks = keys.error_scale or 1.0
    fit = GaussianFit(geometry, table, variance, kinks)
    mean, error, v = fit.prediction, fit.prediction_variance + variance, fit.crossing.v
    # One wrong hit must not pull the window away from the hit under test.
    pull = np.nan_to_num((table - mean) ** 2 / error)
    far = np.flatnonzero((pull.max(axis=1) > WINDOW_SIGMAS**2) & (fit.ndof > 1))
    if len(far):
        table[far, pull[far].argmax(axis=1)] = np.nan
        fit = GaussianFit(geometry, table[far], variance, kinks)
        mean[far], error[far] = fit.prediction, fit.prediction_variance + variance
        v[:, far] = fit.crossing.v
    window = WINDOW_SIGMAS * np.sqrt(error) + WINDOW_PITCHES * geometry.pitch
    window[:] = keys.dut_window or window
    return np.where(geometry.covers(mean.T, v, -window.T - END_MARGIN).T, mean, np.nan), window


@kernel
def _nearest(
    spans: Array,
    mean: Array,
    window: Array,
    plane: Array,
    position: Array,
    partner: Array,
    free: Array,
) -> tuple[Array, Array]:
    """For each track the nearest free cluster in its span of hits, and its distance, or inf.

    The distance is in windows, and every view must lie within one.
    """
    nearest, least = np.empty(len(spans), np.int64), np.empty(len(spans))
    for track in range(len(spans)):
        nearest[track], least[track] = -1, math.inf
        start, end = spans[track, 0], spans[track, 1]
        if start == end:
            continue
        centre, reach = mean[track, plane[start]], window[track, plane[start]]
        for hit in range(lower_bound(position, start, end, centre - reach), end):
            if not position[hit] <= centre + reach:
                break
            total, view = 0.0, hit
            while total < math.inf:
                where = plane[view]
                distance = ((position[view] - mean[track, where]) / window[track, where]) ** 2
                total += distance if distance <= 1 and free[view] else math.inf
                view = partner[view]
                if view == hit:
                    break
            if total < least[track]:
                nearest[track], least[track] = hit, total
    return nearest, least


def _follow_partners(hits: Array, plane: Array, labels: Array, rows: Array) -> None:
    """A view under test goes wherever the other view of its cluster went."""
    track, column = np.nonzero(hits >= 0)
    track_of = np.full(len(labels), -1)
    track_of[labels[hits[track, column]]] = track
    rows = rows[track_of[labels[rows]] >= 0]
    hits[track_of[labels[rows]], plane[rows]] = rows


def attach_tested_hits(
    geometry: Geometry,
    variance: Array,
    track_event: Array,
    hits: Array,
    event: Array,
    plane: Array,
    position: Array,
    usable: Array,
    labels: Array,
    searched: Array,
) -> None:
    """Fill the planes under test in `hits`. Of two tracks that want a cluster, the nearer wins."""
    mean, window = _predict(geometry, np.append(position, np.nan)[hits], variance)
    tested = usable & ~searched[plane]
    covers = 1 << plane.astype(np.int64)
    paired = np.flatnonzero(labels != np.arange(len(labels)))
    if len(paired):
        np.bitwise_or.at(covers, labels[paired], covers[paired])
        in_search = covers[labels] & (searched @ (1 << np.arange(len(searched)))) != 0
        _follow_partners(hits, plane, labels, np.flatnonzero(tested & in_search))
        tested &= ~in_search

    rows = np.flatnonzero(tested)
    rows = rows[np.lexsort((position[rows], event[rows], plane[rows]))]
    partner, free = partner_rings(labels[rows]), np.ones(len(rows), bool)
    columns = plane[rows], position[rows], partner, free
    covered = np.zeros(len(hits), np.int64)
    for under_test in np.flatnonzero(~searched):
        first, last = np.searchsorted(plane[rows], [under_test, under_test + 1])
        events = event[rows[first:last]]
        sides = [np.searchsorted(events, track_event, side) for side in ("left", "right")]
        spans = first + np.column_stack(sides)
        waiting = np.flatnonzero(covered >> under_test & 1 == 0)
        while len(waiting):
            hit, distance = _nearest(spans[waiting], mean[waiting], window[waiting], *columns)
            by_distance = np.argsort(distance, kind="stable")[: np.count_nonzero(hit >= 0)]
            waiting, hit = waiting[by_distance], hit[by_distance]
            view, winner = np.unique(hit, return_index=True)
            track = waiting[winner]
            covered[track] |= covers[labels[rows[view]]]
            while free[view].any():
                hits[track, plane[rows[view]]], free[view] = rows[view], False
                view = partner[view]
            waiting = np.delete(waiting, winner)
