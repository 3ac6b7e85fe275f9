"""Sorts hits into one fixed order, so that no result depends on the order of the input."""

from collections.abc import Mapping

import numpy as np

from trackfit.common.types import Array

from .columns import HIT_TYPES


def in_canonical_order(columns: Mapping[str, Array]) -> dict[str, Array]:
    """Sort by event, plane and place on the sensor. Ties are broken by the other columns.

    The columns are those of `Hits`, in any form. Others, such as `row`, are carried along.
    """
    event, plane, place = columns["event"], columns["plane"], _place(columns)
    same_event, same_plane = event[1:] == event[:-1], plane[1:] == plane[:-1]
    rises_in_event = (plane[1:] > plane[:-1]) | (same_plane & (place[1:] > place[:-1]))
    is_sorted = ((event[1:] > event[:-1]) | (same_event & rises_in_event)).all()
    if is_sorted:
        return dict(columns)
    # Complex numbers sort by their real part first. One such key is much faster than `lexsort`.
    event_rank = np.unique(event, return_inverse=True)[1]
    key = event_rank * (int(plane.max()) + 1) + plane + 1j * np.nan_to_num(place)
    order = np.argsort(key, kind="stable")
    ties_with_next = np.flatnonzero(key[order[1:]] == key[order[:-1]])
    if len(ties_with_next):
        slots = np.union1d(ties_with_next, ties_with_next + 1)
        tied = order[slots]
        names = [name for name in reversed(HIT_TYPES) if name in columns]
        other_columns = np.column_stack([columns[name][tied] for name in names])
        order[slots] = tied[np.lexsort((*other_columns.T, key[tied]))]
    return {name: column.take(order, axis=0) for name, column in columns.items()}


def _place(columns: Mapping[str, Array]) -> Array:
    """The seed, the position, or the mean of a mixture's heaviest Gaussian."""
    if "weight" in columns:
        heaviest = columns["weight"].argmax(axis=1)
        return columns["mean"][np.arange(len(heaviest)), heaviest]
    return columns["seed" if "seed" in columns else "position"]
