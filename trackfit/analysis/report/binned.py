"""Values sorted into bins of one or two coordinates, for profiles and maps."""

from collections.abc import Callable, Sequence

import numpy as np

from trackfit.common.types import Array

LEAST_IN_A_BIN = 5  # fewer have no median and 68% band worth drawing
_FEWEST_BINS = 4


def bin_edges(x: Array, bins: int) -> Array:
    """Equal bins over all but the outermost 0.1% on each side, which may lie anywhere."""
    low, high = np.quantile(x, [0.001, 0.999])
    return np.histogram_bin_edges(x, max(bins, _FEWEST_BINS), (low, high))


def groups_by_bin(
    x: Array, y: Array, edges: Array, least: int = LEAST_IN_A_BIN
) -> tuple[Array, list[Array]]:
    """The bins' centres, and the finite `y` in each. A bin with too few gets none."""
    bin_of = np.where(np.isfinite(y), np.digitize(x, edges), 0)
    groups = [y[bin_of == number] for number in range(1, len(edges))]
    centres = (edges[1:] + edges[:-1]) / 2
    return centres, [group if len(group) >= least else group[:0] for group in groups]


def cell_values(
    coordinates: Sequence[Array],
    values: Array,
    edges: Sequence[Array],
    measure: Callable[[Array], float],
    least: int = 1,
) -> Array:
    """(second coordinate, first): a measure of the values in each cell, or NaN for too few."""
    from scipy.stats import binned_statistic_2d

    def of_cell(own: Array) -> float:
        return measure(own) if len(own) >= least else np.nan

    return binned_statistic_2d(*coordinates, values, of_cell, edges).statistic.T
