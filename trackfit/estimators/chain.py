"""The track model's algebra, for `LANES` tracks at once, at a cost linear in the planes.

The *state* θ is the track that the particle follows at the moment, as a small change of the
reference track. Its entries are called *columns*. Along z, the particle meets two kinds of *node*:

- A plane measures u = row·θ. Its hit enters as a Gaussian factor exp(shift·u - precision·u²/2),
  which is called its *site*. For a hit at x with the error σ, these are x/σ² and 1/σ².
- A kink changes the state, θ → θ + kick·κ, where the angle κ is Gaussian about 0.

`solve` runs an information filter (a Kalman filter on the inverse covariance) backwards, and ends
with the incoming state given all hits. Walking forwards from there, `project` gives each plane's u
and `cross` passes each kink. A site may be changed on the way, since what the filter has stored at
the kinks further on does not depend on it.

The estimators differ only in their sites. Symmetric matrices keep only their lower triangle.
"""

from typing import NamedTuple

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import (
    LANES,
    Lanes,
    Vector,
    any_lane,
    lanes,
    maximum,
    minimum,
    scratch,
    where,
)
from trackfit.common.types import Array

# A hit whose squared pull exceeds this (5σ) is *ejected*: set aside as an outlier.
EJECT_ABOVE = 25.0
# The precision of an ejected hit, in 1/pitch². It is far too small to move any track. It is not 0,
# which marks a plane without a hit, because later sweeps may take the hit back.
EJECTED = 1e-20
_MOST_EJECTED = 6  # hits of one track; each costs another fit
# Of what is known of u in a plane, 1 - precision·variance is the share that comes from the other
# hits. Below this, it is only rounding.
LEAST_OTHERS_SHARE = 1e-12
# A hit is judged only as far as the others hold this share, so that rounding ejects none.
_LEAST_SHARE_TO_JUDGE = 1e-8
# Where hits are too few, the information matrix is singular. Raising its diagonal by this share
# keeps the algebra finite. Being relative, it pulls no track, however large the hits' errors are.
_REGULARISATION = 1e-12


class Chain(NamedTuple):
    """All the planes and kinks, or those of one view. Kinks are numbered after the planes."""

    nodes: Array  # in the order in which the particle meets them
    planes: Array  # the same without the kinks
    kinks: Array  # the same without the planes
    first_kink: int  # the number of planes in the whole detector
    all_nodes: int  # the number of planes and kinks in the whole detector
    columns: Array  # which of the whole state's columns this chain has
    parameters: int  # how many of them are the track's parameters, and so have a flat prior
    # The prior precision of each column about 0. Two columns come as a tuple, whose length numba
    # knows when it compiles, so that the loops over the state are unrolled.
    prior: Array | tuple[float, ...]


class Smoother(NamedTuple):
    """The working memory for one block of tracks. The comments give the indices.

    Behind a kink, let the filter have the information matrix Λ and the vector η. `solve` stores
    Λ·kick as that kink's `row`, kick·Λ·kick as its `precision`, and kick·η as its `shift`.
    """

    row: Lanes  # [node, column]
    kick: Lanes  # [node, column]: for a kink of its usual RMS
    precision: Lanes  # [node]
    shift: Lanes  # [node]
    kink_variance: Lanes  # [node]: relative to the usual
    fitted: Lanes  # [node]: u of a plane, or κ of a kink
    fitted_variance: Lanes  # [node]
    mean: Lanes  # [column]: of the state
    covariance: Lanes  # [column, column]: of the state
    column: Lanes  # [column]: covariance @ row, for the last projected node


Workspace = tuple[Array, Array, Array, Array]


def workspace(chain: Chain, dtype: type = float) -> Workspace:
    """Memory for one `Smoother`."""
    nodes, size = chain.all_nodes, len(chain.columns)
    rows, sites = scratch(2, nodes, size, dtype=dtype), scratch(5, nodes, dtype=dtype)
    return rows, sites, scratch(2, size, dtype=dtype), scratch(size, size, dtype=dtype)


@inline
def smoother_in(work: Workspace) -> Smoother:
    """The `Smoother` that lives in this memory."""
    rows, sites, state, covariance = work
    return Smoother(
        lanes(rows[0], 0),
        lanes(rows[1], 0),
        lanes(sites[0], 0),
        lanes(sites[1], 0),
        lanes(sites[2], 0),
        lanes(sites[3], 0),
        lanes(sites[4], 0),
        lanes(state[0], 0),
        lanes(covariance, 0),
        lanes(state[1], 0),
    )


@subroutine
def load_block(
    chain: Chain, rows: Array, kicks: Array, variances: Array, start: int, s: Smoother
) -> None:
    """Copy the rows, kicks and kink variances of the tracks from `start` on into the smoother.

    Rows or kicks that hold only one block of lanes serve for all tracks, and are copied once.
    """
    if start == 0 or rows.shape[2] > LANES:
        for plane in chain.planes:
            for a in range(len(chain.columns)):
                s.row[plane, a] = lanes(rows, start)[plane, chain.columns[a]]
    if start == 0 or kicks.shape[2] > LANES:
        for kink in chain.kinks:
            for a in range(len(chain.columns)):
                s.kick[kink, a] = lanes(kicks, start)[kink - chain.first_kink, chain.columns[a]]
    for kink in chain.kinks:
        s.kink_variance[kink] = lanes(variances, start)[kink - chain.first_kink]


@inline
def gain(kink: int, s: Smoother) -> Vector:
    """A kink's gain r = 1/(1/variance + kick·Λ·kick).

    Given the state θ before the kink, κ has the variance r and the mean r·(shift - row·θ).
    """
    return s.kink_variance[kink] / (1 + s.kink_variance[kink] * s.precision[kink])


@inline
def _invert(size: int, matrix: Lanes) -> Vector:
    """Invert a symmetric matrix in place, by Gauss–Jordan elimination.

    Returns the smallest pivot, which is positive if the matrix is positive definite.
    """
    smallest = matrix[0, 0]
    for k in range(size):
        smallest = minimum(smallest, matrix[k, k])
        inverse = 1 / matrix[k, k]
        for a in range(size):
            factor = matrix[max(a, k), min(a, k)] * inverse
            for b in range(a + 1 if a != k else 0):
                if b != k:
                    matrix[a, b] -= factor * matrix[max(b, k), min(b, k)]
        for a in range(size):
            matrix[max(a, k), min(a, k)] *= inverse
        matrix[k, k] = -inverse
    for a in range(size):
        for b in range(a + 1):
            matrix[a, b] = -matrix[a, b]
    return smallest


@subroutine
def solve(chain: Chain, s: Smoother) -> Vector:
    """Find the incoming state. Returns a number that is positive if the sites have a maximum.

    Going backwards, a hit adds precision·row·rowᵀ to the information Λ and shift·row to η. A kink
    takes away r·(Λ·kick)(Λ·kick)ᵀ and r·(Λ·kick)(kick·η). At the end, mean = Λ⁻¹η.
    """
    size, information, pull = len(chain.prior), s.covariance, s.column
    for a in range(size):
        pull[a] = 0
        for b in range(a + 1):
            information[a, b] = 0
    smallest = 1 + pull[0]
    for node in chain.nodes[::-1]:
        precision, shift = s.precision[node], s.shift[node]
        if node >= chain.first_kink:
            precision = shift = 0.0
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += information[max(a, b), min(a, b)] * s.kick[node, b]
                s.row[node, a] = total
                precision += total * s.kick[node, a]
                shift += pull[a] * s.kick[node, a]
            s.precision[node], s.shift[node] = precision, shift
            precision = -gain(node, s)
            shift, smallest = shift * precision, minimum(smallest, -precision)
        for a in range(size):
            pull[a] += shift * s.row[node, a]
            scaled = precision * s.row[node, a]
            for b in range(a + 1):
                information[a, b] += scaled * s.row[node, b]
    for a in range(size):
        information[a, a] += chain.prior[a] + _REGULARISATION * information[a, a]
    smallest = minimum(smallest, _invert(size, information))
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += s.covariance[max(a, b), min(a, b)] * pull[b]
        s.mean[a] = total
    return smallest


@inline
def project(size: int, node: int, s: Smoother) -> tuple[Vector, Vector]:
    """The mean and variance of row·θ."""
    mean = variance = 0.0
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += s.covariance[max(a, b), min(a, b)] * s.row[node, b]
        s.column[a] = total
        variance += total * s.row[node, a]
        mean += s.mean[a] * s.row[node, a]
    return mean, variance


@inline
def absorb(
    size: int, mean: Vector, variance: Vector, precision: Vector, shift: Vector, s: Smoother
) -> None:
    """Update the state with one more site, as a Kalman filter does with a measurement.

    The site acts on the node that was last projected, which gave this `mean` and `variance`.
    """
    narrowing = 1 / (1 + precision * variance)
    for a in range(size):
        scaled = s.column[a] * narrowing
        s.mean[a] += scaled * (shift - precision * mean)
        scaled *= precision
        for b in range(a + 1):
            s.covariance[a, b] -= scaled * s.column[b]


@inline
def cross(chain: Chain, kink: int, s: Smoother) -> None:
    """Store a kink's mean and variance, and move the state past it."""
    size, r = len(chain.prior), gain(kink, s)
    mean, variance = project(size, kink, s)
    angle, spread = r * (s.shift[kink] - mean), r + r * r * variance
    s.fitted[kink], s.fitted_variance[kink] = angle, spread
    for a in range(size):
        kick = s.kick[kink, a]
        s.mean[a] += kick * angle
        s.column[a] = 0.5 * kick * spread - r * s.column[a]
        for b in range(a + 1):
            s.covariance[a, b] += kick * s.column[b] + s.column[a] * s.kick[kink, b]


@subroutine
def walk(chain: Chain, s: Smoother) -> None:
    """After `solve`, find every node's fitted value. The state ends up behind the last kink."""
    for node in chain.nodes:
        if node >= chain.first_kink:
            cross(chain, node, s)
        else:
            s.fitted[node], s.fitted_variance[node] = project(len(chain.prior), node, s)


@subroutine
def walk_means(chain: Chain, s: Smoother) -> None:
    """`walk` without the variances, which are most of its cost."""
    size = len(chain.prior)
    for node in chain.nodes:
        value = 0.0
        for a in range(size):
            value += s.row[node, a] * s.mean[a]
        if node >= chain.first_kink:
            value = gain(node, s) * (s.shift[node] - value)
            for a in range(size):
                s.mean[a] += s.kick[node, a] * value
        s.fitted[node] = value


@inline
def cavity(mean: Vector, variance: Vector, plane: int, s: Smoother) -> tuple[Vector, Vector]:
    """The mean and variance of a plane's u without its own site, from those with it."""
    widening = 1 / maximum(1 - s.precision[plane] * variance, LEAST_OTHERS_SHARE)
    return (mean - s.shift[plane] * variance) * widening, variance * widening


@subroutine
def chi_square(chain: Chain, s: Smoother) -> Vector:
    """After a walk, the χ² of the sites as measurements, of the kinks and of the hidden columns."""
    total = 0.0
    for plane in chain.planes:
        pull = s.shift[plane] - s.precision[plane] * s.fitted[plane]
        total += pull * pull / maximum(s.precision[plane], EJECTED)  # 0 without a hit
    for kink in chain.kinks:
        total += s.fitted[kink] * s.fitted[kink] / s.kink_variance[kink]
    for a in range(chain.parameters, len(chain.prior)):
        total += s.mean[a] * s.mean[a]
    return total


@inline
def most_ejected(planes: int) -> int:
    """How many hits of a chain with so many planes may be ejected."""
    return min(1 + planes // 3, _MOST_EJECTED)


@inline
def squared_pull(precision: Vector, residual: Vector, variance: Vector) -> Vector:
    """(unbiased residual/its error)² of a hit that lies `residual` from a fit of this variance."""
    others_share = maximum(1 - precision * variance, _LEAST_SHARE_TO_JUDGE)
    return precision * residual * residual / others_share


@subroutine
def eject_outliers(chain: Chain, s: Smoother) -> bool:
    """After `walk`, eject the hit with the largest pull above the limit, fit again, and repeat.

    It takes two spare hits to tell which hit is wrong. Returns whether any hit was ejected.
    """
    spare = 0 * s.mean[0] - chain.parameters
    for plane in chain.planes:
        spare += where(s.precision[plane] > 0, 1, 0)
    for ejected in range(most_ejected(len(chain.planes))):
        worst, worst_plane = EJECT_ABOVE + 0 * spare, -1 + 0 * spare
        for plane in chain.planes:
            precision = s.precision[plane]
            residual = s.shift[plane] / maximum(precision, EJECTED) - s.fitted[plane]
            square = squared_pull(precision, residual, s.fitted_variance[plane])
            is_worse = (square > worst) & (spare - ejected >= 2)
            worst = where(is_worse, square, worst)
            worst_plane = where(is_worse, plane, worst_plane)
        if not any_lane(worst_plane >= 0):
            return ejected > 0
        for plane in chain.planes:
            kept = where(worst_plane == plane, EJECTED / s.precision[plane], 1)
            s.precision[plane] *= kept
            s.shift[plane] *= kept
        solve(chain, s)
        walk(chain, s)
    return True
