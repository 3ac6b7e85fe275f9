"""The fast path: an event with at most one hit in each layer is one track."""

import numpy as np

from trackfit._kernels.jit import kernel
from trackfit.common.types import Array


@kernel
def lone_tracks(
    event: Array, plane: Array, usable: Array, searched: Array, beside: Array, paired: bool
) -> tuple[Array, Array, Array]:
    """Take each event as one track, and flag the events for which that is wrong.

    Args:
        event, plane, usable: Of each hit, in the order of the events.
        searched: (planes,): which planes take part.
        beside: (planes,): a bit mask of the other planes in the same layer.
        paired: Whether hits are views of pixel clusters. An unusable view then still counts as a
            hit in its layer, since the cluster's other view may be usable.

    Returns:
        The first row of each event, followed by the number of rows; the (events, planes) rows of
        the hits, with -1 for none; and whether an event has two hits in one layer.
    """
    events = min(len(event), 1)
    for row in range(1, len(event)):
        events += event[row] != event[row - 1]
    starts = np.empty(events + 1, np.int64)
    hits = np.empty((events, len(searched)), np.int64)
    several = np.empty(events, np.bool_)
    row = 0
    for index in range(events):
        starts[index] = row
        for column in range(len(searched)):
            hits[index, column] = -1
        number = event[row]
        seen = repeated = 0  # bit masks of planes
        while row < len(event) and event[row] == number:
            if searched[plane[row]] and (usable[row] or paired):
                bit = 1 << int(plane[row])
                repeated |= seen & (bit | beside[plane[row]])
                seen |= bit
                if usable[row]:
                    hits[index, plane[row]] = row
            row += 1
        several[index] = repeated != 0
    starts[events] = row
    return starts, hits, several
