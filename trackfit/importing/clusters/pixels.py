"""Finds clusters of pixels, and projects each onto a cluster of columns and one of rows."""

import numpy as np

from trackfit.common.types import Array

from ..readings import look_up
from .selection import Readings, key_stride
from .strips import Clusters, highest


def _connect(pixels: Readings, link: int) -> Array:
    """Each pixel's cluster. Clusters are numbered in the order of events and planes."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = len(pixels.key)
    stride = key_stride(pixels.strip)
    key = (pixels.images() * key_stride(pixels.row) + pixels.row) * stride + pixels.strip
    pairs = []  # each pixel with those that follow it within the link
    for step in (up * stride + side for up in range(link + 1) for side in range(-link, link + 1)):
        if step > 0:
            other, linked = look_up(key, key + step)
            pairs.append(np.stack([np.flatnonzero(linked), other[linked]]))
    first, second = np.hstack(pairs)
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def find_pixel_clusters(pixels: Readings, link: int) -> Clusters:
    """Pixel plane i gives planes 2i, the sums over each column, and 2i + 1, over each row.

    Pixels up to `link` columns and rows apart belong together.
    """
    if not len(pixels.key):
        return Clusters(pixels, pixels.key, pixels.key, pixels.key)
    cluster = _connect(pixels, link)
    # Each pixel appears twice: with its column in projection 2c, and with its row in 2c + 1.
    strip = np.append(pixels.strip, pixels.row)
    projection = np.append(2 * cluster, 2 * cluster + 1)
    key = projection * key_stride(strip) + strip
    key, first, slot = np.unique(key, return_index=True, return_inverse=True)
    signal = np.bincount(slot, np.tile(pixels.signal, 2)).astype(np.float32)
    label, one_pixel = projection[first], pixels.take(first % len(cluster))
    plane = 2 * one_pixel.plane + label % 2
    no_row = np.zeros_like(plane)
    strips = Readings(key, one_pixel.event, plane, strip[first], no_row, signal, one_pixel.noise)
    seed = highest(signal, np.append(True, np.diff(label) > 0))
    event, number = strips.event[seed], np.arange(len(seed)) // 2
    number_in_event = number - number[np.searchsorted(event, event)]
    return Clusters(strips, label, seed, number_in_event, (pixels, cluster))
