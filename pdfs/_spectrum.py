"""The spectrum of the clusters' charges, reduced to a few weighted values.

A position histogram is an average over that spectrum, and each charge in the average is costly.
All charges here are in units of one strip's noise.
"""

import numpy as np

from ._basics import Array, normal_pdf

# Weaker clusters are mostly noise. Above the maximum, a histogram no longer changes with charge.
MIN_CHARGE, MAX_CHARGE = 4.0, 200.0
# A histogram varies smoothly with log(charge), so five well-chosen charges give its average.
_NODES = 5
# The charges of an unfolded spectrum, in steps of 1.3%.
_GRID = np.geomspace(MIN_CHARGE, MAX_CHARGE, 300)
# The bins of the measured spectrum. Each is a quarter of the noise wide, so binning adds no blur.
_MEASURED_BINS = 800
# The spectrum's first moments, which are all that `charge_nodes` keeps, have settled by then.
_UNFOLDING_ROUNDS = 100


def charge_nodes(charges: Array, weights: Array) -> tuple[Array, Array]:
    """Return up to five charges and their weights, which stand in for the whole spectrum.

    They are the spectrum's Gauss quadrature rule: they give the exact average of any polynomial in
    log(charge) up to the ninth degree.
    """
    occurs = weights > 0
    logs, index = np.unique(np.log(np.minimum(charges[occurs], MAX_CHARGE)), return_inverse=True)
    weights = np.bincount(index, weights[occurs]) / weights.sum()
    if len(logs) <= _NODES:
        return np.exp(logs), weights
    # The Golub-Welsch method: in a basis of polynomials that are orthonormal under the weights, the
    # nodes are the eigenvalues of "multiply by log(charge)".
    powers = np.vander(logs - weights @ logs, _NODES, increasing=True)
    polynomials = np.linalg.qr(np.sqrt(weights)[:, None] * powers).Q
    nodes, vectors = np.linalg.eigh(polynomials.T @ (logs[:, None] * polynomials))
    return np.exp(nodes), vectors[0] ** 2


def unfolded_spectrum(sums: Array, rms: float) -> tuple[Array, Array]:
    """Return the noise-free spectrum, as charges and weights, by Richardson-Lucy deconvolution.

    `sums` are the clusters' measured charges, and `rms` is the Gaussian noise on each of them.
    """
    counts, edges = np.histogram(np.clip(sums, 0, MAX_CHARGE), _MEASURED_BINS, (0, MAX_CHARGE))
    filled = counts > 0
    middles = (edges[:-1] + edges[1:])[filled] / 2
    smearing = normal_pdf(middles[:, None] - _GRID, rms)
    weights = np.full(len(_GRID), 1 / len(_GRID))
    for _ in range(_UNFOLDING_ROUNDS):
        measured_over_predicted = counts[filled] / (smearing @ weights)
        weights *= measured_over_predicted @ smearing / counts.sum()
    return _GRID, weights
