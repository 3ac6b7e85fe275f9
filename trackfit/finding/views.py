"""Pairing the two views of each pixel cluster.

A pixel sensor is stored as two planes, its *views*: one for the columns and one for the rows. So a
pixel cluster is two hits, which share a number in the column `cluster` and must stay together.
"""

import numpy as np

from trackfit.common.types import Array


def _starts_group(*keys: Array) -> Array:
    """For rows that are sorted by these keys, whether each differs from the row before it."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def cluster_labels(sensor: Array, event: Array, plane: Array, cluster: Array | None) -> Array:
    """A label for each hit, which the views of one cluster share. It is the row of one of them.

    Args:
        sensor: (planes,): the pixel sensor of each plane.
        event, plane, cluster: The columns of the hits. Without `cluster`, no hits are paired.
    """
    labels = np.arange(len(event))
    if cluster is None or not len(event):
        return labels
    order = np.lexsort((plane, sensor[plane], cluster, event))
    plane, cluster = plane[order], cluster[order]
    starts = _starts_group(event[order], cluster)

    # If more than two hits of an event share a number, the numbers restart in each sensor.
    group = np.cumsum(starts) - 1
    group_size = np.bincount(group)[group]
    starts |= (group_size > 2) & _starts_group(sensor[plane])

    # A number that is negative, or occurs twice in one plane, pairs nothing.
    group = np.cumsum(starts) - 1
    repeats_plane = ~starts & ~_starts_group(plane)
    starts |= np.isin(group, group[repeats_plane]) | (cluster < 0)

    group = np.cumsum(starts) - 1
    labels[order] = order[starts][group]
    return labels


def next_views(labels: Array) -> Array:
    """For each hit, the index of the next one with its label. The last leads back to the first."""
    order = np.argsort(labels, kind="stable")
    first = np.flatnonzero(_starts_group(labels[order]))
    last = np.roll(first, -1) - 1
    following = np.arange(1, len(labels) + 1)
    following[last] = first
    next_view = np.empty_like(order)
    next_view[order] = order[following]
    return next_view
