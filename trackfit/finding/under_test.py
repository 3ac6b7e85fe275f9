"""Attaching the hits of the planes under test to tracks that were found without them.

A plane under test must not influence which tracks are found, or its measured efficiency and
resolution would be biased. So each finished track is fitted, and gets the nearest free cluster
within a window around its prediction. If two tracks want one cluster, the nearer track wins, and
the other takes its next choice.
"""

import math

import numpy as np

from trackfit._kernels.jit import kernel
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.estimators.gaussian import GaussianFit

from .search import lower_bound
from .views import next_views

# The window's half width is this many RMS of the residual, plus this many pitches for the tail
# from delta rays. It is wide, since a hit outside it would be counted as an inefficiency.
WINDOW_SIGMAS, WINDOW_PITCHES = 5.0, 2.0
# A track gets no hit if it misses the sensor by more than the window plus this, in mm. It allows
# for the strips' ends, which no alignment measures.
EDGE_MARGIN = 1.0


def _predict(geometry: Geometry, positions: Array, variance: Array) -> tuple[Array, Array]:
    """Each track's predicted u in each plane, and the window's half width: (tracks, planes) each.

    The prediction is NaN where the track misses the sensor. `positions` has NaN for no hit.
    """
    settings = geometry.detector.finding
    kink_scale = settings.error_scale or 1.0
    fit = GaussianFit(geometry, positions, variance, kink_scale)
    u, v = fit.prediction, fit.crossing.v
    residual_variance = fit.prediction_variance + variance

    # An outlier would pull the window away. So a track with one is fitted again without it.
    squared_pull = np.nan_to_num((positions - u) ** 2 / residual_variance)
    has_outlier = (squared_pull.max(axis=1) > WINDOW_SIGMAS**2) & (fit.ndof > 1)
    if has_outlier.any():
        cleaned = positions[has_outlier]
        cleaned[np.arange(len(cleaned)), squared_pull[has_outlier].argmax(axis=1)] = np.nan
        fit = GaussianFit(geometry, cleaned, variance, kink_scale)
        u[has_outlier], v[:, has_outlier] = fit.prediction, fit.crossing.v
        residual_variance[has_outlier] = fit.prediction_variance + variance

    window = WINDOW_SIGMAS * np.sqrt(residual_variance) + WINDOW_PITCHES * geometry.pitch
    if settings.dut_window:
        window[:] = settings.dut_window
    is_near_sensor = geometry.covers(u.T, v, margin=-window.T - EDGE_MARGIN).T
    return np.where(is_near_sensor, u, np.nan), window


@kernel
def _nearest_clusters(
    spans: Array,
    prediction: Array,
    window: Array,
    plane: Array,
    position: Array,
    next_view: Array,
    is_free: Array,
) -> tuple[Array, Array]:
    """For each track, a hit of the nearest free cluster and its squared distance; or -1 and inf.

    `spans` holds the start and the end of each track's hits to try, which are in one plane and
    sorted by position. Distances are in units of the window, and are summed over a pixel cluster's
    views. Every view must lie within its window.
    """
    nearest, least = np.empty(len(spans), np.int64), np.empty(len(spans))
    for track in range(len(spans)):
        nearest[track], least[track] = -1, math.inf
        start, end = spans[track, 0], spans[track, 1]
        if start == end:
            continue
        centre, half_width = prediction[track, plane[start]], window[track, plane[start]]
        for hit in range(lower_bound(position, start, end, centre - half_width), end):
            if not position[hit] <= centre + half_width:  # also true if the prediction is NaN
                break
            total, view = 0.0, hit
            while total < math.inf:
                residual = position[view] - prediction[track, plane[view]]
                squared = (residual / window[track, plane[view]]) ** 2
                total += squared if squared <= 1 and is_free[view] else math.inf
                view = next_view[view]
                if view == hit:
                    break
            if total < least[track]:
                nearest[track], least[track] = hit, total
    return nearest, least


def _attach_to_other_view(track_hits: Array, plane: Array, labels: Array, rows: Array) -> None:
    """Give each of the hits `rows` to the track that has the other view of its pixel cluster."""
    track, column = np.nonzero(track_hits >= 0)
    track_of_label = np.full(len(labels), -1)
    track_of_label[labels[track_hits[track, column]]] = track
    rows = rows[track_of_label[labels[rows]] >= 0]
    track_hits[track_of_label[labels[rows]], plane[rows]] = rows


def attach_hits_under_test(
    geometry: Geometry,
    variance: Array,
    is_searched: Array,
    *,
    track_event: Array,
    track_hits: Array,
    event: Array,
    plane: Array,
    position: Array,
    usable: Array,
    labels: Array,
) -> None:
    """Fill in the columns of `track_hits` that belong to the planes under test.

    Args:
        geometry: The detector.
        variance: (planes,): that of a hit's position, in mm².
        is_searched: (planes,): false for the planes under test.
        track_event: Each track's event number.
        track_hits: (tracks, planes): the index of each track's hits, or -1.
        event, plane, position, usable: The columns of all hits.
        labels: For each hit, a row that it shares with the other view of its pixel cluster.
    """
    prediction, window = _predict(geometry, np.append(position, np.nan)[track_hits], variance)
    to_match = usable & ~is_searched[plane]

    # A pixel view whose other view took part in the search simply follows that one.
    planes_of_label = 1 << plane.astype(np.int64)  # bit masks
    second_views = np.flatnonzero(labels != np.arange(len(labels)))
    if len(second_views):
        np.bitwise_or.at(planes_of_label, labels[second_views], planes_of_label[second_views])
        searched_planes = np.bitwise_or.reduce(1 << np.flatnonzero(is_searched))
        was_searched = (planes_of_label[labels] & searched_planes) != 0
        _attach_to_other_view(track_hits, plane, labels, np.flatnonzero(to_match & was_searched))
        to_match &= ~was_searched

    rows = np.flatnonzero(to_match)
    rows = rows[np.lexsort((position[rows], event[rows], plane[rows]))]
    event, plane, position, labels = event[rows], plane[rows], position[rows], labels[rows]
    next_view, is_free = next_views(labels), np.ones(len(rows), bool)
    filled_planes = np.zeros(len(track_hits), np.int64)  # a bit mask for each track
    for under_test in np.flatnonzero(~is_searched):
        first, last = np.searchsorted(plane, [under_test, under_test + 1])
        starts = first + np.searchsorted(event[first:last], track_event, "left")
        ends = first + np.searchsorted(event[first:last], track_event, "right")
        spans = np.column_stack([starts, ends])

        waiting = np.flatnonzero(((filled_planes >> under_test) & 1) == 0)
        while len(waiting):
            searches = spans[waiting], prediction[waiting], window[waiting]
            wanted, distance = _nearest_clusters(*searches, plane, position, next_view, is_free)
            # Tracks that want no hit drop out. Of those that want the same one, the nearest wins.
            nearest_first = np.argsort(distance, kind="stable")[: np.count_nonzero(wanted >= 0)]
            waiting, wanted = waiting[nearest_first], wanted[nearest_first]
            view, winners = np.unique(wanted, return_index=True)
            track = waiting[winners]
            filled_planes[track] |= planes_of_label[labels[view]]
            while is_free[view].any():
                track_hits[track, plane[view]] = rows[view]
                is_free[view] = False
                view = next_view[view]
            waiting = np.delete(waiting, winners)
