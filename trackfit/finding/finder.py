"""`find_tracks`: grouping the hits of many events into tracks.

An event with at most one hit in each layer is one track, and takes a fast path (`lone`). The hits
of the other events are sorted into a pool and searched with a combinatorial Kalman filter
(`rounds`). Last, the tracks get their hits in the planes under test (`under_test`).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.layers import pixel_sensors, side_by_side

from .kalman import new_states
from .lone import lone_tracks
from .model import SearchModel, bit_masks, search_models
from .rounds import search_events
from .under_test import attach_hits_under_test
from .views import cluster_labels, next_views
from .workspace import FREE, OUT_OF_STEPS, Event, HitPool, new_workspace, record_type

MAX_EVENT_HITS = 10_000  # a larger event is not searched; this bounds the search's memory


class FoundTracks(NamedTuple):
    """One row a track, in event order. An event with a bad status has a row without hits."""

    event: Array  # (tracks,) int64
    hits: Array  # (tracks, planes) int64: the index of the hit in each plane, or -1
    status: Array  # (tracks,) uint8


@lru_cache(maxsize=4)
def _layers(geometry: Geometry) -> tuple[Array, Array]:
    """For each plane, its pixel sensor and a bit mask of the planes beside it. Kept for speed."""
    return pixel_sensors(geometry), bit_masks(side_by_side(geometry))


def find_tracks(
    geometry: Geometry,
    event: Array,
    plane: Array,
    position: Array,
    sigma: Array,
    usable: Array,
    cluster: Array | None = None,
    dut: tuple[int, ...] = (),
) -> FoundTracks:
    """Group hits into tracks. Every event gets at least one row.

    Args:
        geometry: The detector, with its `[finding]` settings.
        event: Each hit's event number, in rising order.
        plane: Each hit's plane.
        position: Each hit's u, in mm.
        sigma: (planes,): the RMS error of a position, in mm.
        usable: False for the hits to leave out.
        cluster: For pixels, the number that pairs the two views of a cluster.
        dut: The planes under test. They get their hits after the tracks have been found.
    """
    is_searched = np.ones(len(geometry.z), bool)
    is_searched[list(dut)] = False
    has_pixels = cluster is not None
    sensor, beside = _layers(geometry)
    starts, hits, is_busy = lone_tracks(event, plane, usable, is_searched, beside, has_pixels)
    found = FoundTracks(event[starts[:-1]], hits, np.zeros(len(hits), np.uint8))
    if not len(event) or not (is_busy.any() or len(dut)):
        return found

    position = np.asarray(position, float)
    usable = usable & np.isfinite(position)
    models = search_models(geometry, sigma, is_searched, has_pixels)
    if is_busy.any():
        sizes = np.diff(starts)
        rows = np.flatnonzero(np.repeat(is_busy, sizes))
        busy_event = np.repeat(np.arange(is_busy.sum()), sizes[is_busy])
        in_search = usable[rows] & is_searched[plane[rows]]
        clusters = None if cluster is None else cluster[rows]
        pool, order = _pool_of(sensor, busy_event, plane[rows], position[rows], in_search, clusters)
        max_steps = geometry.detector.finding.max_steps
        searched = _search(models, pool, busy_event[order], is_busy.sum(), max_steps)
        found = _merge(found, is_busy, searched, rows[order])
    if len(dut):
        attach_hits_under_test(
            geometry,
            models[0].planes["hit_variance"],
            is_searched,
            track_event=found.event,
            track_hits=found.hits,
            event=event,
            plane=plane,
            position=position,
            usable=usable,
            labels=cluster_labels(sensor, event, plane, cluster),
        )
    return found


def _pool_of(
    sensor: Array,
    event: Array,
    plane: Array,
    position: Array,
    in_search: Array,
    cluster: Array | None,
) -> tuple[HitPool, Array]:
    """The pool of the hits that are `in_search`, and the index of each among the given hits.

    The pool is sorted, so the tracks do not depend on the order of an event's hits in the input.
    """
    rows = np.flatnonzero(in_search)
    event_and_plane = event[rows] * len(sensor) + plane[rows]
    plane_bit = 1 << plane.astype(np.int64)
    if cluster is None:
        rows = rows[np.lexsort((position[rows], event_and_plane))]
        next_view, cluster_planes = np.arange(len(rows)), plane_bit[rows]
    else:
        rows = rows[np.lexsort((cluster[rows], position[rows], event_and_plane))]
        labels = cluster_labels(sensor, event, plane, cluster)
        planes_of_label = np.zeros_like(plane_bit)
        np.bitwise_or.at(planes_of_label, labels, plane_bit)
        next_view, cluster_planes = next_views(labels[rows]), planes_of_label[labels[rows]]
    pool = HitPool(
        plane=plane[rows].astype(np.int64),
        position=position[rows],
        next_view=next_view,
        cluster_planes=cluster_planes,
        track=np.full(len(rows), FREE),
        log_background=np.empty(len(rows)),
        candidate=np.empty(len(rows), np.int64),
    )
    return pool, rows


def _has_one_cluster_a_layer(pool: HitPool, beside: Array, event: Array, events: int) -> Array:
    """For each event, whether no two clusters share a layer.

    Such an event looked busy to the fast path only because of hits that are not usable.
    """
    occupied = np.zeros(events, np.int64)
    np.bitwise_or.at(occupied, event, pool.cluster_planes)
    occupied_planes = np.bitwise_count(occupied.view(np.uint64))

    is_last_view = pool.next_view <= np.arange(len(event))  # true once for each cluster
    views = np.bitwise_count(pool.cluster_planes[is_last_view].view(np.uint64))
    one_cluster_a_plane = np.bincount(event[is_last_view], views, events) == occupied_planes

    has_hit_beside = (beside[pool.plane] & occupied[event]) != 0
    return one_cluster_a_plane & (np.bincount(event[has_hit_beside], minlength=events) == 0)


def _search(
    models: list[SearchModel], pool: HitPool, event: Array, events: int, max_steps: int
) -> FoundTracks:
    """The tracks in a pool whose events are numbered from 0. Their hits are indices into it."""
    starts = np.searchsorted(event, np.arange(events + 1))
    sizes = np.diff(starts)
    is_one_track = _has_one_cluster_a_layer(pool, models[0].planes["beside"], event, events)
    on_lone_track = is_one_track[event]
    pool.track[on_lone_track] = starts[event[on_lone_track]]

    is_too_large = sizes > MAX_EVENT_HITS
    records = np.empty(events, record_type(Event))
    records["start"], records["end"] = starts[:-1], starts[1:]
    records["steps_left"] = np.where(is_too_large, OUT_OF_STEPS, max_steps)
    records["needs_search"] = ~is_one_track & ~is_too_large
    planes = len(models[0].planes)
    work = new_workspace(planes, min(sizes.max(), MAX_EVENT_HITS))
    for model in models:
        search_events(model, pool, new_states(model), work, records)

    # One row for each track. A track is named by the index of one of its hits.
    names_a_track = pool.track == np.arange(len(event))
    track_event = event[names_a_track]
    row_of_track = np.cumsum(names_a_track) - 1
    # Then one row without hits for each event that is crowded or has no track.
    is_crowded = records["steps_left"] < 0
    failed = np.flatnonzero(is_crowded | (np.bincount(track_event, minlength=events) == 0))
    # An event without any usable hit stays GOOD here. The fit then finds too few planes.
    status = np.select([is_crowded, is_one_track], [Status.CROWDED, Status.GOOD], Status.NO_TRACK)

    hits = np.full((len(track_event) + len(failed), planes), -1)
    used = np.flatnonzero(pool.track != FREE)
    hits[row_of_track[pool.track[used]], pool.plane[used]] = used
    statuses = np.concatenate([np.full(len(track_event), Status.GOOD), status[failed]])
    return FoundTracks(np.concatenate([track_event, failed]), hits, statuses.astype(np.uint8))


def _merge(lone: FoundTracks, is_busy: Array, searched: FoundTracks, rows: Array) -> FoundTracks:
    """The fast path's rows, one an event, with the search's rows in place of the busy events'.

    `rows` gives the index in the input of each hit in the search's pool.
    """
    event_index = np.concatenate(
        [np.flatnonzero(~is_busy), np.flatnonzero(is_busy)[searched.event]]
    )
    order = np.argsort(event_index, kind="stable")
    searched_hits = np.append(rows, -1)[searched.hits]  # so that -1, for no hit, stays -1
    hits = np.concatenate([lone.hits[~is_busy], searched_hits])
    status = np.concatenate([lone.status[~is_busy], searched.status])
    return FoundTracks(lone.event[event_index[order]], hits[order], status[order])
