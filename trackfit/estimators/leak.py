"""The *leak*: how far the kinks move each hit in ways that a fit of its own view leaves out.

x and y are fitted apart if they hardly mix. But a plane that is turned a little also sees the kinks
of the other view. That part is taken from the rough fit, and subtracted from the hits.
"""

import numpy as np

from trackfit._kernels.jit import kernel
from trackfit._kernels.simd import LANES, aligned, lanes, scratch
from trackfit.common.types import Array

from .model import TrackModel


@kernel
def _leak(
    nodes: Array,
    view_of_node: Array,
    view_of_column: Array,
    rows: Array,
    kicks: Array,
    angles: Array,
    work: Array,
    out: Array,
) -> None:
    """Walk along the nodes, and store each plane's leak in `out`."""
    planes = len(out)
    moved = lanes(work, 0)  # [view, column]: the change of the state by that view's kinks so far
    for start in range(0, out.shape[1], LANES):
        row = lanes(rows, start if rows.shape[2] > LANES else 0)
        kick = lanes(kicks, start if kicks.shape[2] > LANES else 0)
        for column in range(len(view_of_column)):
            moved[0, column] = moved[1, column] = 0
        for node in nodes:
            view = view_of_node[node]
            if node >= planes:
                angle = lanes(angles, start)[node - planes]
                for column in range(len(view_of_column)):
                    moved[view, column] += kick[node - planes, column] * angle
                continue
            total = 0.0
            for column in range(len(view_of_column)):
                total += row[node, column] * moved[1 - view, column]
                if view_of_column[column] != view:
                    total += row[node, column] * moved[view, column]
            lanes(out, start)[node] = total


def leak_between_views(model: TrackModel, rows: Array, kicks: Array, angles: Array) -> Array:
    """(planes, lanes): the part of these kinks' effect on each hit that its own view lacks."""
    view_of_node = np.zeros(model.whole.all_nodes, np.int64)
    view_of_column = np.zeros(len(model.whole.columns), np.int64)
    view_of_node[model.views[1].nodes] = view_of_column[model.views[1].columns] = 1
    work, out = scratch(2, len(view_of_column), dtype=float), aligned((len(rows), angles.shape[1]))
    _leak(model.whole.nodes, view_of_node, view_of_column, rows, kicks, angles, work, out)
    return out
