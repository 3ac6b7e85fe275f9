"""From a table of a likelihood to four Gaussians with the same mean and variance.

A lane is a hit. Positions are counted in nodes of the finest table, from that table's middle.

The nodes are first turned into *cells*, each with its mass and its first and second moments. The
cells are then shared out among the Gaussians, and each Gaussian takes the moments of what it got.
Where time matters, a cell holds two nodes. That halves the work, and keeps the mean and variance.
"""

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import (
    GAUSSIAN,
    LANES,
    Lanes,
    Vector,
    exp2,
    inverse_sqrt,
    maximum,
    minimum,
    sqrt,
)
from trackfit.detector.network import COMPONENTS

CORE = COMPONENTS - 1  # Gaussians; the physical model keeps the last component for its tail
MIDDLE = LANES // 2  # the node from which positions count
# What is stored of a cell: its centre, Σ√mass, the three moments, and each Gaussian's share of it.
_CENTRE, _ROOT, _MASS, _FIRST_MOMENT, _SECOND_MOMENT, _SHARE = range(6)
CELL_ROWS = _SHARE + CORE
_DEEPEST = 20.0  # a log-likelihood further below its peak counts as this, to avoid underflow
_LEAST_VARIANCE = 0.2  # nodes²; a table cannot show a narrower peak
_TINY = 1e-12  # a mass that keeps an empty Gaussian from dividing 0 by 0


@inline
def _root_of(log_likelihood: Vector, peak: Vector) -> Vector:
    """√(L/L_peak)."""
    return exp2(GAUSSIAN * minimum(peak - log_likelihood, _DEEPEST))


@inline
def cells_of_pairs(table: Lanes, peak: Vector, cells: Lanes) -> int:
    """Make a cell of each two nodes of a table whose maximum is `peak`. Returns how many."""
    for cell in range(LANES // 2):
        left, right = _root_of(table[2 * cell], peak), _root_of(table[2 * cell + 1], peak)
        left_mass, right_mass, x = left * left, right * right, 2 * cell - MIDDLE
        cells[cell, _CENTRE] = x + 0.5
        cells[cell, _ROOT] = left + right
        cells[cell, _MASS] = left_mass + right_mass
        cells[cell, _FIRST_MOMENT] = left_mass * x + right_mass * (x + 1)
        cells[cell, _SECOND_MOMENT] = left_mass * x**2 + right_mass * (x + 1) ** 2
    return LANES // 2


@subroutine
def cells_of_nodes(
    fine: Lanes,
    coarse: Lanes,
    coarse_nodes: int,
    start: Vector,
    step: Vector,
    peak: Vector,
    cells: Lanes,
) -> int:
    """Make a cell of each node of the fine table, and of so many coarse nodes. Returns how many.

    The coarse nodes lie at start + i·step, and each stands for a stretch of that length. Each gives
    two cells: the parts of its stretch that lie left and right of the fine table.
    """
    left_end, right_end, count = -MIDDLE - 0.5, LANES - MIDDLE - 0.5, 0
    for side in range(-1, 2):  # the cells must run from left to right
        for node in range(coarse_nodes if side else LANES):
            if side == 0:
                x, root = node - MIDDLE + 0 * step, _root_of(fine[node], peak)
            else:
                x = start + node * step
                beyond = left_end - x if side < 0 else x - right_end
                length = minimum(maximum(beyond + 0.5 * step, 0), step)
                root = _root_of(coarse[node], peak) * sqrt(length)
            mass = root * root
            cells[count, _CENTRE], cells[count, _ROOT], cells[count, _MASS] = x, root, mass
            cells[count, _FIRST_MOMENT], cells[count, _SECOND_MOMENT] = mass * x, mass * x * x
            count += 1
    return count


@inline
def _share_by_quantiles(cells: Lanes, count: int) -> None:
    """Give the Gaussians four overlapping ranges of quantiles, from left to right.

    The quantiles are those of √L, so that a faint shoulder gets a Gaussian of its own.
    """
    total = 0.0
    for cell in range(count):
        total += cells[cell, _ROOT]
    scale, before = (CORE - 1) / total, 0 * total
    for cell in range(count):
        rank = (before + 0.5 * cells[cell, _ROOT]) * scale
        before += cells[cell, _ROOT]
        for k in range(CORE):
            cells[cell, _SHARE + k] = maximum(1 - abs(rank - k), 0)


@inline
def _share_by_density(cells: Lanes, count: int, gaussians: Lanes) -> None:
    """Share each cell in proportion to the Gaussians' densities there.

    exp(−z²/2) is approximated by (1 − z²/32)¹⁶, which is cheaper, and kept above 0.16¹⁶ = 2·10⁻¹³.
    """
    for k in range(CORE):
        sharpness = inverse_sqrt(32 * gaussians[k, 2])
        height, offset = gaussians[k, 0] * sharpness + 1e-9, gaussians[k, 1] * sharpness
        for cell in range(count):
            distance = cells[cell, _CENTRE] * sharpness - offset
            power = maximum(1 - distance * distance, 0.16)
            for _ in range(4):
                power *= power
            cells[cell, _SHARE + k] = height * power
    for cell in range(count):
        total = cells[cell, _SHARE]
        for k in range(1, CORE):
            total += cells[cell, _SHARE + k]
        inverse = 1 / total
        for k in range(CORE):
            cells[cell, _SHARE + k] *= inverse


@inline
def _take_moments(cells: Lanes, count: int, gaussians: Lanes) -> None:
    """Give each Gaussian the mass, mean and variance of its shares of the cells."""
    for k in range(CORE):
        mass, first, second = _TINY, 0.0, 0.0
        for cell in range(count):
            share = cells[cell, _SHARE + k]
            mass += share * cells[cell, _MASS]
            first += share * cells[cell, _FIRST_MOMENT]
            second += share * cells[cell, _SECOND_MOMENT]
        inverse = 1 / mass
        mean = first * inverse
        gaussians[k, 0], gaussians[k, 1] = mass, mean
        gaussians[k, 2] = maximum(second * inverse - mean * mean, _LEAST_VARIANCE)


@subroutine
def compress(cells: Lanes, count: int, gaussians: Lanes) -> None:
    """Fit `CORE` Gaussians to the first `count` cells. Their weights are not normalised.

    Quantiles give a start, and one step of expectation-maximisation refines it.
    """
    _share_by_quantiles(cells, count)
    for step in range(2):
        if step > 0:
            _share_by_density(cells, count, gaussians)
        _take_moments(cells, count, gaussians)
