"""The kernels of the physical likelihoods. They differ only in the formula that they tabulate.

For each block of hits, a kernel

1. tabulates the log-likelihood roughly, across the window where the impact can be;
2. tabulates it again, at `LANES` nodes where it is high;
3. compresses the result into four Gaussians;
4. widens those by the smear, and adds a fifth for the delta-ray tail.

A formula computes all nodes of one hit at once, so there a lane is a node. Everywhere else a lane
is a hit. Each formula has a kernel of its own, so that only the one in use is compiled.
"""

from collections.abc import Callable

from trackfit._kernels.jit import inline, kernel, subroutine
from trackfit._kernels.prefetching import prefetch_block
from trackfit._kernels.simd import (
    LANES,
    Lanes,
    Vector,
    exp,
    floor,
    lanes,
    load,
    log,
    lookup,
    maximum,
    minimum,
    sqrt,
    transpose,
    where,
)
from trackfit.common.types import Array

from .block import CHARGE, DENSITY, ENTRY, FIRST_NODE, Settings, Tables, Work, prepare_strips
from .cog import gaussian_cog, prepare_forms, sampled_cog
from .compression import CORE, MIDDLE, cells_of_nodes, cells_of_pairs, compress
from .strips import Share, gaussian_strips, integrated_strips
from .tables import MAX_PATH, PATH_STEP, Shares

Formula = Callable[[Share, int, Tables, Work, bool], Vector]
Kernel = Callable[[tuple[Array, Array, Array], Array, Settings, Tables, Work, Array], None]

# How far below its peak the fine table follows a log-likelihood. With Gaussian noise, nothing that
# matters lies deeper. Other noise can put a faint plateau and lesser peaks across the whole window.
# The fine table then takes only the main peak, and the coarse one is kept for the rest.
_GAUSSIAN_DEPTH, _PEAK_DEPTH = 9.0, 3.0
_NARROWEST_TABLE = 0.01  # pitches
_IMPOSSIBLE = -1e30  # the lowest log-likelihood within the window
_CHARGE_RANGE = 0.5, 8.0  # in medians: beyond it, a cluster's charge no longer changes its tail
_TAIL_PER_PATH = 0.05  # the tail's variance grows by this times path²


@subroutine
def _place_nodes(
    shares: Shares, path_bin: Vector, low: Vector, high: Vector, nodes: int, work: Work
) -> None:
    """Choose the densest grid on which so many nodes span these impacts."""
    hits, reach = lanes(work.hits, 0), work.strips.shape[1] // 2
    densest = (nodes - 2) / maximum(high - low, _NARROWEST_TABLE)
    densest = minimum(densest, len(shares.densities) - 1)
    hits[DENSITY] = lookup(shares.densities, densest)
    hits[FIRST_NODE] = floor(low * hits[DENSITY])
    seed_entry = path_bin * shares.values.shape[1] + lookup(shares.zeros, densest)
    hits[ENTRY] = seed_entry + hits[FIRST_NODE] + reach * hits[DENSITY]


@subroutine
def _cut_to_window(table: Array, hits: Lanes, window: Vector) -> Vector:
    """Rule out the nodes beyond the window, and return the highest value of the others."""
    reach, peak = floor(window * hits[DENSITY]) + 0.5, _IMPOSSIBLE + 0 * window  # in nodes
    rows = lanes(table, 0)
    for node in range(len(table)):
        # Huge within the window, and below the impossible beyond it. That is quicker than `where`.
        ceiling = (abs(hits[FIRST_NODE] + node) - reach) * (4 * _IMPOSSIBLE)
        rows[node] = minimum(maximum(rows[node], _IMPOSSIBLE), ceiling)
        peak = maximum(peak, rows[node])
    return peak


@inline
def _range_above(table: Array, hits: Lanes, level: Vector) -> tuple[Vector, Vector]:
    """The impacts between which the table exceeds `level`, with a margin of one node."""
    first = last = 0 * level
    rows, end = lanes(table, 0), len(table) - 1
    for node in range(len(table)):
        last = where(rows[node] >= level, node, last)
        first = where(rows[end - node] >= level, end - node, first)
    step = 1 / hits[DENSITY]
    return (hits[FIRST_NODE] + first - 1) * step, (hits[FIRST_NODE] + last + 1) * step


@subroutine
def _add_smear_and_tail(hits: Lanes, path: Vector, sensor: Settings, out: Lanes) -> None:
    """Convert the core's Gaussians to pitches, then do as `reference.with_smear_and_tail`."""
    smear = sensor.smear**2 + sensor.smear_per_path**2 * path * path
    odds = sensor.tail_fraction / (1 - sensor.tail_fraction) + 0 * path
    if sensor.charge > 0:
        excess = minimum(maximum(hits[CHARGE] / sensor.charge, _CHARGE_RANGE[0]), _CHARGE_RANGE[1])
        odds *= exp(sensor.tail_growth * log(excess))
    total = 0.0
    for k in range(CORE):
        total += out[k, 0]
    core_share, scale, step = 1 / (1 + odds), 1 / total, 1 / hits[DENSITY]
    mean = square = 0.0
    for k in range(CORE):
        weight = out[k, 0] * scale
        centre = step * (hits[FIRST_NODE] + MIDDLE + out[k, 1])
        variance = step * step * out[k, 2] + smear
        out[k, 0], out[k, 1], out[k, 2] = weight * core_share, centre, variance
        mean += weight * centre
        square += weight * (variance + centre * centre)
    core_variance = maximum(square - mean * mean, smear)
    out[CORE, 0], out[CORE, 1] = odds * core_share, mean
    out[CORE, 2] = core_variance + sensor.tail_width**2 + _TAIL_PER_PATH * path * path


def _kernel_of(formula: Formula, *, of_cog: bool, closed_form: bool) -> Kernel:
    """The kernel for one formula. The flags are constants in it, so unused code is not compiled.

    A `closed_form` holds only for Gaussian noise, and is as quick as the compression.
    """

    @subroutine
    def tabulate(table: Array, rough: bool, tables: Tables, work: Work) -> None:
        """Fill a (nodes, hits) table of log-likelihoods, on the grid that `_place_nodes` chose."""
        for first_node in range(0, len(table), LANES):
            square = table[first_node : first_node + LANES]
            rows = lanes(square, 0)
            for hit in range(LANES):
                entry = int(work.hits[ENTRY, hit]) + first_node
                share = tables.shares.values, entry, int(work.hits[DENSITY, hit])
                rows[hit] = formula(share, hit, tables, work, rough)
            transpose(square)

    @kernel
    def physical_mixtures(
        clusters: tuple[Array, Array, Array],
        paths: Array,
        sensor: Settings,
        tables: Tables,
        work: Work,
        out: Array,
    ) -> None:
        hits, cells, shares = lanes(work.hits, 0), lanes(work.cells, 0), tables.shares
        coarse, fine = lanes(work.coarse, 0), lanes(work.fine, 0)
        depth = _GAUSSIAN_DEPTH if tables.gaussian else _PEAK_DEPTH
        for start in range(0, len(paths), LANES):
            path = minimum(abs(load(paths, start)), MAX_PATH)
            path_bin = floor(log(path + sqrt(path * path + 1)) / PATH_STEP + 0.5)  # of asinh(path)
            prepare_strips(clusters, start, path, sensor, work)
            if of_cog:
                prepare_forms(tables.branches, work)

            for column in clusters:
                prefetch_block(column, start + LANES)

            window = lookup(shares.windows, path_bin)
            _place_nodes(shares, path_bin, -window, window, len(work.coarse), work)
            tabulate(work.coarse, True, tables, work)
            coarse_peak = _cut_to_window(work.coarse, hits, window)
            coarse_first, coarse_density = hits[FIRST_NODE], hits[DENSITY]

            prefetch_block(out, start)
            low, high = _range_above(work.coarse, hits, coarse_peak - depth)
            _place_nodes(
                shares, path_bin, maximum(low, -window), minimum(high, window), LANES, work
            )
            tabulate(work.fine, False, tables, work)
            peak = _cut_to_window(work.fine, hits, window)

            if closed_form:
                count = cells_of_pairs(fine, peak, cells)
            else:
                step = hits[DENSITY] / coarse_density  # of the coarse table, in fine nodes
                first = coarse_first * step - hits[FIRST_NODE] - MIDDLE
                kept_nodes = 0
                if not tables.gaussian:
                    kept_nodes, peak = len(work.coarse), maximum(peak, coarse_peak)
                count = cells_of_nodes(fine, coarse, kept_nodes, first, step, peak, cells)
            compress(cells, count, lanes(out, start))
            _add_smear_and_tail(hits, path, sensor, lanes(out, start))

    return physical_mixtures


gaussian_strips_kernel = _kernel_of(gaussian_strips, of_cog=False, closed_form=True)
integrated_strips_kernel = _kernel_of(integrated_strips, of_cog=False, closed_form=False)
gaussian_cog_kernel = _kernel_of(gaussian_cog, of_cog=True, closed_form=True)
sampled_cog_kernel = _kernel_of(sampled_cog, of_cog=True, closed_form=False)
