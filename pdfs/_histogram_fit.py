"""Fit a sensor's charge sharing and coupling to the position histograms of one plane."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from ._algorithms import ALGORITHMS
from ._basics import Array, Rows
from ._histogram import HISTOGRAM_ALGORITHMS, MAX_PATH, HistogramModel
from ._response_fit import SHARING, Parameter, Values, fit_response
from ._sharing import Sharing
from ._spectrum import charge_nodes, unfolded_spectrum

# In pitches from the seed. Nearly all positions lie in this range, and the bins resolve the gaps.
_EDGES = np.linspace(-0.8, 0.8, 41)
# About a dozen clusters for each bin. Fewer cannot fix seven parameters.
_MIN_CLUSTERS = 500
# The usual smallest expected count for which Pearson's χ² holds.
_MIN_EXPECTED = 5
_PARAMETERS = SHARING | {
    "asymmetry": Parameter(-0.1, 0.1, 0.03),
    "path": Parameter(0.0, MAX_PATH - 1, 0.3),
    "inclined": Parameter(0.0, 1.0, 0.2),
    "wide": Parameter(0.0, 0.3, 0.05),
}
# A typical silicon sensor.
_COMMON_START = dict.fromkeys(_PARAMETERS, 0.0) | {
    "diffusion": 0.12,
    "coupling": 0.03,
    "wide": 0.01,
}
# The likelihood has several maxima. The fit begins at the best of these changes to that sensor.
_STARTS = ({"inclined": 0.0}, {"inclined": 0.4}, {"floating": 0.9}, {"linear": 0.9})
# A probability that is added to every bin, so that one cluster in a bin that the model leaves empty
# cannot make the likelihood zero.
_BACKGROUND = 1e-5
# The change of a parameter in the finite differences for the errors. The model is smooth, so it can
# be far smaller than any error.
_ERROR_STEP = 1e-4
# In units of the noise. Far too small to move a cluster, but enough to break a tie.
_JITTER = 1e-6


@dataclass(frozen=True)
class Histogram:
    """An algorithm's measured and fitted counts, and Pearson's χ² over `bins` of them.

    For the χ², the bins that expect fewer than 5 clusters count as one.
    """

    edges: Array
    counts: Array
    expected: Array
    chi2: float
    bins: int


@dataclass(frozen=True)
class HistogramFit:
    """The result of `fit_histograms`.

    Attributes:
        sharing: the fitted response.
        values: every parameter, by name.
        errors: the statistical error of each free parameter. It ignores the parameter's limits.
        histograms: by algorithm, with `edges`, `counts`, `expected`, `chi2` and `bins`.
        clusters: the number of clusters used.
        valid: whether the fit converged.
    """

    sharing: Sharing
    values: dict[str, float]
    errors: dict[str, float]
    histograms: dict[str, Histogram]
    clusters: int
    valid: bool


def fit_histograms(
    signals: ArrayLike,
    noise: ArrayLike,
    *,
    algorithms: Sequence[str] = HISTOGRAM_ALGORITHMS,
    threshold: float = 5.0,
    path: float = 0.0,
    fixed: Mapping[str, float] | None = None,
) -> HistogramFit:
    """Fit the response of an evenly lit sensor to its clusters. It needs no tracks.

    The clusters' positions are filled into one histogram for each algorithm. The fit maximises

        Σ_histograms Σ_bins count · log(probability),

    with the probabilities of `predict_histogram` and the clusters' own charge spectrum.

    The parameters are the four of `Sharing`, and three more. `asymmetry` is the part of the
    coupling that favours the right neighbour. `inclined` is the fraction of tracks that cross one
    more strip than `path`. `wide` is the fraction of clusters that are spread over four strips, as
    by a delta ray (an electron that the particle knocks sideways).

    Args:
        signals: (clusters, strips), an odd number of 5 or more strips with the highest in the
            middle. Clusters with NaN among the middle five are left out.
        noise: the RMS noise: one value, or one for each signal.
        algorithms: the histograms to fit, among `cog2` to `cog5`.
        threshold: the lowest seed used, in units of the noise. Set it at or above the cut that
            selected the clusters.
        path: the length of the tracks across the strips, in pitches.
        fixed: parameters to hold, with their values.

    Examples:
        Make up clusters with a coupling of 0.06, and find it again:

        >>> rng = np.random.default_rng(0)
        >>> distance = rng.uniform(-0.5, 0.5, (5000, 1)) - np.arange(-3, 4)
        >>> strips = rng.normal(100 * Sharing(coupling=0.06).share(distance), 5)
        >>> signals = [row[row.argmax() - 2 :][:5] for row in strips]  # about the highest
        >>> held = dict.fromkeys(["floating", "linear", "inclined", "wide"], 0)
        >>> round(fit_histograms(signals, 5, algorithms="cog2", fixed=held).sharing.coupling, 2)
        0.06
    """
    names = [algorithms] if isinstance(algorithms, str) else list(dict.fromkeys(algorithms))
    held = _checked({"path": abs(path), **(fixed or {})})
    clusters = _select(np.asarray(signals, float), np.asarray(noise, float), threshold)
    noise_of_sum = np.sqrt(5)  # five strips, in units of the noise of one
    spectrum = charge_nodes(*unfolded_spectrum(clusters.sum(axis=1), noise_of_sum))
    model = HistogramModel(names, _EDGES, spectrum, threshold)
    # Bin 0 and the last are for the positions outside the edges.
    bins = np.array([np.searchsorted(_EDGES, ALGORITHMS[name](clusters)) for name in names])
    counts = np.array([np.bincount(row, minlength=len(_EDGES) + 1)[1:-1] for row in bins], float)
    totals = counts.sum(axis=1, keepdims=True)
    # The fractions `inclined` and `wide` only mix histograms, so the model's results are cached.
    probabilities = partial(_probabilities, lru_cache(maxsize=64)(model))

    def deviance_residuals(values: Values) -> Array:
        """Return one number for each bin. Their squares add up to −2·log L plus a constant."""
        expected = probabilities(values) * totals
        deviance = 2 * (xlogy(counts, counts / expected) + expected - counts)
        return np.copysign(np.sqrt(np.abs(deviance)), expected - counts).ravel()

    free = {name: limits for name, limits in _PARAMETERS.items() if name not in held}
    starts = (_COMMON_START | start | held for start in _STARTS)
    values, valid = fit_response(deviance_residuals, starts, free, rounds=40, step=0.01, enough=0.1)
    fitted = probabilities(values)
    moved = np.array([probabilities(values | {name: values[name] + _ERROR_STEP}) for name in free])
    derivatives = (moved - fitted) / _ERROR_STEP
    errors = _errors(derivatives, fitted, bins, counts)
    return HistogramFit(
        sharing=_sharing(values),
        values=values,
        errors=dict(zip(free, errors.tolist(), strict=True)),
        histograms=dict(zip(names, map(_histogram, counts, fitted * totals), strict=True)),
        clusters=len(clusters),
        valid=valid,
    )


def _sharing(values: Values) -> Sharing:
    return Sharing(**{name: values[name] for name in SHARING})


def _probabilities(model: Callable[[Sharing, float, float], Array], values: Values) -> Array:
    """Return the probabilities by (algorithm, bin), for the mixture of the tracks' path lengths.

    Each algorithm's probabilities add up to 1.
    """
    path, inclined, wide = values["path"], values["inclined"], values["wide"]
    sharing, asymmetry = _sharing(values), values["asymmetry"]
    paths = [(path, 1 - inclined), (path + 1, inclined)]
    narrow = sum(
        fraction * model(sharing, length, asymmetry) for length, fraction in paths if fraction != 0
    )
    # The histogram of very wide clusters hardly depends on the response, so a default one is used.
    total = _BACKGROUND + (1 - wide) * narrow + wide * model(Sharing(), MAX_PATH, 0.0)
    return total / total.sum(axis=1, keepdims=True)


def _checked(fixed: Values) -> Values:
    """Return the fixed parameters, after checking their names and their ranges."""
    for name, value in fixed.items():
        if name not in _PARAMETERS:
            raise ValueError(f"unknown parameter '{name}'; choose from {', '.join(_PARAMETERS)}")
        low, high = min(_PARAMETERS[name].low, 0.0), _PARAMETERS[name].high
        if not low <= value <= high:
            raise ValueError(f"'{name}' must lie between {low} and {high}")
    if len(fixed) == len(_PARAMETERS):
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    return fixed


def _select(signals: Array, noise: Array, threshold: float) -> Array:
    """Return the middle five strips of the usable clusters, in units of the noise."""
    if signals.ndim != 2 or signals.shape[1] < 5 or signals.shape[1] % 2 == 0:
        raise ValueError("signals must be (clusters, strips), with 5, 7, 9... strips")
    five = slice(signals.shape[1] // 2 - 2, signals.shape[1] // 2 + 3)
    noise, signals = np.broadcast_to(noise, signals.shape)[:, five], signals[:, five]
    is_read = (np.isfinite(signals) & np.isfinite(noise) & (noise > 0)).all(axis=1)
    # A readout that suppresses small signals stores exact zeros in the two outer strips.
    has_outer_strips = signals[:, [0, 4]].any(axis=1)
    if np.sum(is_read & has_outer_strips) <= len(signals) / 2:
        raise ValueError("most clusters need five strips read, not suppressed, and noise above 0")
    signals = signals[is_read] / np.sqrt(np.mean(noise[is_read] ** 2))
    seed = signals[:, 2]
    signals = signals[(seed > threshold) & (seed >= signals.max(axis=1))]
    if len(signals) < _MIN_CLUSTERS:
        raise ValueError(
            f"{len(signals)} clusters have their highest strip in the middle and above the "
            f"threshold; the fit needs {_MIN_CLUSTERS}"
        )
    # Whole ADC counts give ties between strips, and positions exactly on a bin's edge. A tiny
    # random shift sends those to either side with equal probability.
    return signals + np.random.default_rng(0).uniform(-_JITTER, _JITTER, signals.shape)


def _errors(derivatives: Array, probabilities: Array, bins: Rows, counts: Array) -> Array:
    """Return the free parameters' statistical errors. The charge spectrum is taken as exact.

    Each cluster is in every histogram, so the histograms are correlated, and the inverse of the
    Fisher information would be too small. The sandwich estimate allows for that: it finds how far
    each cluster moves the result, and adds these shifts in quadrature.

    Args:
        derivatives: (parameters, algorithms, bins), of the probabilities.
        probabilities: (algorithms, bins), at the fitted values.
        bins: (algorithms, clusters), each cluster's bin, counting the underflow bin as 0.
        counts: (algorithms, bins).
    """
    scores = derivatives / probabilities
    information = np.einsum("iab,jab,a->ij", scores, derivatives, counts.sum(axis=1))
    with_outer_bins = np.pad(scores, ((0, 0), (0, 0), (1, 1)))
    cluster_scores = sum(with_outer_bins[:, algorithm, row] for algorithm, row in enumerate(bins))
    shifts = np.linalg.pinv(information) @ cluster_scores
    return np.linalg.norm(shifts, axis=1)


def _histogram(counts: Array, expected: Array) -> Histogram:
    """Return one algorithm's `Histogram`. For its χ², all sparse bins are merged into one."""
    label = np.where(expected < _MIN_EXPECTED, -1, np.arange(len(counts)))
    _, merged_bin = np.unique(label, return_inverse=True)
    observed, predicted = np.bincount(merged_bin, counts), np.bincount(merged_bin, expected)
    chi2 = float(((observed - predicted) ** 2 / predicted).sum())
    return Histogram(_EDGES.copy(), counts, expected, chi2, len(observed))
