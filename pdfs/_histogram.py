"""The histogram of positions from a sensor that particles cross evenly everywhere.

The seed is a cluster's highest strip, and positions are in pitches from it. The histogram is the
density of one cluster's position, averaged over the impact point and over the charge. Signals in
this module are in units of the noise, which is Gaussian and the same on every strip.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ._algorithms import ALGORITHMS
from ._basics import Array, normal_pdf
from ._sharing import Sharing
from ._spectrum import MIN_CHARGE, charge_nodes

HISTOGRAM_ALGORITHMS = ("cog2", "cog3", "cog4", "cog5")
# In pitches. A longer path would put charge outside the five strips that the algorithms read.
MAX_PATH = 4.0
# In pitches. Positions further out need a denominator near zero, which this model leaves out.
_MAX_EDGE = 3.0

# A strip is a seed if it is above its right neighbour, its left neighbour, and the threshold. These
# are the three conditions, as coefficients of five strips. The threshold is subtracted later.
_SEED_CONDITIONS = np.array([[0, 0, 1, -1, 0], [0, -1, 1, 0, 0], [0, 0, 1, 0, 0]], float)
# In σ. Terms that need a larger fluctuation weigh less than 10⁻⁵ of the peak, and are left out.
_REACH = 5.0
# In pitches. Noise can make a strip the seed for impacts up to this far from its centre.
_MAX_IMPACT = 1.25
# The shares are tabulated at this many impacts, which is about 500 in a pitch.
_IMPACTS = 1281
# In σ. The impacts' cells are sized as if the signals changed by this much more over the whole
# range, evenly, so that no cell grows very wide where the signals are constant.
_EXTRA_CHANGE = 20


def predict_histogram(
    algorithm: str,
    edges: ArrayLike,
    sharing: Sharing,
    *,
    charge: ArrayLike,
    noise: float,
    weights: ArrayLike | None = None,
    threshold: float = 0.0,
    path: float = 0.0,
    asymmetry: float = 0.0,
) -> Array:
    """Return the fraction of an evenly lit sensor's clusters in each bin of the position.

    The seed is a cluster's highest strip, and positions x are in pitches from it. A particle with
    the charge Q and the impact ε gives strip k the mean signal Q·sharing.share(ε − k). With p for
    the density of x that follows from those signals,

        histogram(x) ∝ Σ_Q weight(Q) ∫ p(x, and strip 0 is a seed | Q, ε) dε / P(a seed | Q).

    Args:
        algorithm: `cog2`, `cog3`, `cog4` or `cog5`.
        edges: the rising bin edges, within ±3.
        sharing: the sensor's response.
        charge: the noise-free charge of the clusters: one value, a sample or a spectrum's bins.
        noise: the RMS of each strip's Gaussian noise, in the unit of `charge`.
        weights: the frequency of each charge among the clusters that pass the threshold.
        threshold: the lowest seed signal, in units of the noise.
        path: the length of the tracks across the strips, in pitches.
        asymmetry: what the right neighbour gets beyond the coupling, and the left one less.

    Examples:
        A symmetric sensor puts half of its clusters on each side of the seed's centre:

        >>> predict_histogram("cog2", [-1, 0, 1], Sharing(), charge=100, noise=5).round(2).tolist()
        [0.5, 0.5]
    """
    charges = np.asarray(charge, float).ravel()
    counts = np.ones(len(charges)) if weights is None else np.asarray(weights, float).ravel()
    if counts.shape != charges.shape or (counts < 0).any() or not 0 < counts.sum() < np.inf:
        raise ValueError("give one or more charges, and for each a finite weight of 0 or more")
    if not (0 < noise < np.inf and (charges[counts > 0] >= MIN_CHARGE * noise).all()):
        raise ValueError(f"the noise must be above 0, and each charge {MIN_CHARGE:g} times that")
    if not (np.isfinite([threshold, asymmetry]).all() and abs(path) <= MAX_PATH):
        raise ValueError(f"threshold and asymmetry must be finite, and path within ±{MAX_PATH:g}")
    model = HistogramModel([algorithm], edges, charge_nodes(charges / noise, counts), threshold)
    return model(sharing, path, asymmetry)[0]


class HistogramModel:
    """The probability of each bin, as a function of the sensor's response.

    The bins, the charge spectrum and the threshold are fixed, so that a fit can call it often.
    `spectrum` is a few charges and their weights, as `charge_nodes` returns them.
    """

    def __init__(
        self,
        algorithms: list[str],
        edges: ArrayLike,
        spectrum: tuple[Array, Array],
        threshold: float,
    ) -> None:
        if not algorithms or not set(algorithms) <= set(HISTOGRAM_ALGORITHMS):
            raise ValueError(f"histograms are for {', '.join(HISTOGRAM_ALGORITHMS)}")
        self.edges = np.array(edges, float)
        if self.edges.ndim != 1 or len(self.edges) < 2 or not (np.diff(self.edges) > 0).all():
            raise ValueError("the bin edges must be two or more rising numbers")
        if np.abs(self.edges).max() > _MAX_EDGE:
            raise ValueError(f"the bin edges must lie within ±{_MAX_EDGE:g} pitches")
        self._branches = [_branches_with_central_seed(name) for name in algorithms]
        self._spectrum, self._threshold = spectrum, threshold
        # The density is not smooth at 0 and ±1/2, so no quadrature interval may span those points.
        cuts = np.union1d(self.edges, np.clip([-0.5, 0, 0.5], self.edges[0], self.edges[-1]))
        self._position_rules = [_position_rule(cuts, charge) for charge in spectrum[0]]

    def __call__(self, sharing: Sharing, path: float, asymmetry: float) -> Array:
        """Return the probabilities, with the shape (algorithms, bins)."""
        impacts = np.linspace(-1, 1, _IMPACTS) * (_MAX_IMPACT + abs(path) / 2)
        # The asymmetry moves signal between neighbours, so five strips' shares need those of seven.
        seven = sharing.share(impacts[:, None] - np.arange(-3, 4), path)
        shares = seven[:, 1:-1] + asymmetry * (seven[:, :-2] - seven[:, 2:])
        histograms = np.zeros((len(self._branches), len(self.edges) - 1))
        for charge, weight, (x, dx) in zip(*self._spectrum, self._position_rules, strict=True):
            signals, cell_width = _impact_cells(shares, charge)
            accepted = max(cell_width @ self._seed_probability(signals), 1e-300)
            bins = np.searchsorted(self.edges[1:-1], x)
            for histogram, branches in zip(histograms, self._branches, strict=True):
                density = sum(self._density(forms, signals, cell_width, x) for forms in branches)
                histogram += np.bincount(bins, density * dx, len(histogram)) * weight / accepted
        return histograms

    def _seed_probability(self, signals: Array) -> Array:
        """Return the probability that the middle strip is a seed, for each row of mean signals."""
        # A probability is the expectation of the constant 1, which is appended as a last variable.
        mean = np.vstack([_SEED_CONDITIONS @ signals.T, np.ones(len(signals))])
        mean[2] -= self._threshold
        covariance = np.pad(_SEED_CONDITIONS @ _SEED_CONDITIONS.T, (0, 1))
        return _mean_if_positive(mean, np.repeat(covariance[..., None], len(signals), axis=2))

    def _density(self, forms: Array, signals: Array, cell_width: Array, x: Array) -> Array:
        """Return one branch's density at the positions `x`, summed over the impacts' cells.

        The rows of `forms` are the numerator N, the conditions C and the denominator D. With
        U = N − x·D and its density f_U, one impact gives f_U(0)·E[D·1{C > 0} | U = 0].
        """
        u_form = forms[0] - x[:, None] * forms[-1]
        u_rms = np.linalg.norm(u_form, axis=1)
        u_form /= u_rms[:, None]
        # Keep the pairs of an impact and a position for which noise can bring U to zero.
        u_mean = signals @ u_form.T
        impact, point = np.nonzero(np.abs(u_mean) < _REACH)
        u_mean = u_mean[impact, point]

        # The mean and the covariance of the conditions and D, given U = 0.
        others = forms[1:]
        covariance_with_u = others @ u_form.T
        free_mean = others @ signals.T
        free_mean[-2] -= self._threshold
        mean = free_mean.take(impact, axis=1) - covariance_with_u.take(point, axis=1) * u_mean
        covariance = (others @ others.T)[..., None] - covariance_with_u[:, None] * covariance_with_u

        # Keep the pairs for which noise can also make every condition positive.
        rms = np.sqrt(np.abs(np.einsum("iin->in", covariance)))
        within_reach = mean > -_REACH * rms.take(point, axis=1)
        kept = np.flatnonzero(within_reach[:-1].all(axis=0))
        impact, point, u_mean = impact[kept], point[kept], u_mean[kept]

        expectation = _mean_if_positive(mean.take(kept, axis=1), covariance.take(point, axis=2))
        terms = cell_width[impact] * normal_pdf(u_mean) * np.maximum(expectation, 0)
        return np.bincount(point, terms, len(x)) / u_rms


def _branches_with_central_seed(algorithm: str) -> list[Array]:
    """Return the branches that can apply when the middle strip is the seed.

    Each is a matrix, whose rows are the numerator, the branch's own conditions, the seed's three
    conditions, and the denominator.
    """
    of_seed = set(map(tuple, _SEED_CONDITIONS.tolist()))
    branches = []
    for branch in ALGORITHMS[algorithm].branches:
        contradicts_seed = any(tuple(np.negative(form)) in of_seed for form in branch.conditions)
        if not contradicts_seed:
            own = [form for form in branch.conditions if form not in of_seed]
            rows = [branch.numerator, *own, *_SEED_CONDITIONS, branch.denominator]
            branches.append(np.array(rows))
    return branches


def _mean_if_positive(mean: Array, covariance: Array) -> Array:
    """Return E[last variable · 1{all others > 0}] for Gaussian variables along the first axis.

    The conditions are applied one at a time. After each, the remaining variables are treated as
    Gaussian again, with their new mean and covariance. That is exact if at most one condition has a
    real chance to fail, and close otherwise. Both arguments are overwritten.
    """
    probability = np.ones(mean.shape[1])
    for i in range(len(mean) - 1):
        # The two limits only keep the divisions finite.
        rms = np.sqrt(np.maximum(covariance[i, i], 1e-12))
        significance = np.clip(mean[i] / rms, -20, 20)
        passing = ndtr(significance)
        # A cut raises a standard normal variable's mean, and lowers its variance, by these amounts.
        mean_shift = normal_pdf(significance) / passing
        variance_loss = mean_shift * (mean_shift + significance)
        # The later variables follow it by their regression slopes.
        slope = covariance[i, i + 1 :] / rms
        mean[i + 1 :] += slope * mean_shift
        covariance[i + 1 : -1, i + 1 :] -= (slope[:-1] * variance_loss)[:, None] * slope
        probability *= passing
    return probability * mean[-1]


def _impact_cells(shares: Array, charge: float) -> tuple[Array, Array]:
    """Merge evenly spaced impacts into cells, across each of which the signals change by about 1σ.

    Returns the mean signals at each cell's middle, and the cells' relative widths.
    """
    signals = charge * shares
    cells = 24 + int(2.5 * charge)  # the signals change by up to 2.5 times the charge in all
    change = np.linalg.norm(np.diff(signals, axis=0), axis=1)
    total_change = np.append(0, (change + _EXTRA_CHANGE / len(change)).cumsum())
    index = np.arange(len(signals))
    borders = np.interp(np.linspace(0, total_change[-1], cells + 1), total_change, index)
    middles = (borders[:-1] + borders[1:]) / 2
    at_middles = np.column_stack([np.interp(middles, index, strip) for strip in signals.T])
    return at_middles, np.diff(borders)


def _position_rule(cuts: Array, charge: float) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights for the intervals between the cuts.

    The density has peaks that are about 1/charge wide, so the nodes are at least that close.
    """
    nodes, weights = [], []
    for start, span in zip(cuts[:-1], np.diff(cuts), strict=True):
        unit_nodes, unit_weights = np.polynomial.legendre.leggauss(1 + int(np.ceil(span * charge)))
        nodes.append(start + span * (1 + unit_nodes) / 2)
        weights.append(span * unit_weights / 2)
    return np.concatenate(nodes), np.concatenate(weights)
