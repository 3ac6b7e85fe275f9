"""A sensor's charge sharing from its η distribution, with no tracks.

η is a neighbour's share of the sum of itself and the seed. Reading the response straight from its
histogram would keep the noise in it. So a trial response makes pseudo-hits, with the data's own
charges and noises, and is varied until their η has the data's quantiles. This assumes that impacts
spread evenly over a strip.
"""

import numpy as np

from pdfs._response_fit import SHARING, Parameter, Values, fit_response
from trackfit.common.types import Array
from trackfit.detector import Sensor
from trackfit.detector.response import Response
from trackfit.hits.clusters import READ, SATURATED, UNKNOWN, Clusters

from .pseudo_hits import PseudoHits, cluster_charge

_FEWEST_HITS = 100  # with fewer, the result would be little more than the prior
_QUANTILES = np.linspace(0.04, 0.96, 24)  # the extremes are left out, as delta rays make them
# The error of a quantile of η is about this over √hits. It stops falling at the number of
# pseudo-hits, which have a statistical error too.
_QUANTILE_ERROR, _MOST_HITS = 0.7, 3000
# The Gaussian prior, which decides where hits are few: a plain silicon sensor.
_PRIOR_CENTRE = {"diffusion": 0.12, "coupling": 0.03, "floating": 0.0, "linear": 0.0}
_PRIOR_WIDTH = {"diffusion": 0.5, "coupling": 0.05, "floating": 0.5, "linear": 0.3}
# The search begins at the best of these: plain strips, floating strips, and two wider clouds.
_STARTS: tuple[Values, ...] = (
    {},
    {"floating": 0.8, "linear": 0.1},
    {"diffusion": 0.3, "coupling": 0.0, "floating": 0.2},
    {"diffusion": 0.8},
)
# Quantiles change in small jumps, so slopes need a long step, in the units of `SHARING`. The search
# ends when the log-likelihood rises by less than the second number.
_SLOPE_STEP, _NEGLIGIBLE_RISE = 0.35, 0.15
_MOST_HITS_SHARE = 0.9  # of the hits must have a strip, for that strip to be used
_SATURATED_SHARE = 0.2  # of the seeds; with more, the median charge does not show, and is fitted
_BINARY_CHARGE = 6  # binary readout shows only its threshold, about a sixth of the charge
_NOISE_TOLERANCE = 1.5  # the factor by which the noise seen may differ from the stated one


def _share_quantiles(signal: Array) -> Array:
    """The quantiles of η in three rows: of the higher neighbour, the lower, and the next two."""
    outer_left, left, seed, right, outer_right = signal[len(signal) // 2 - 2 :][:5]
    others = np.array([np.maximum(left, right), np.minimum(left, right), outer_left + outer_right])
    shares = np.sort(others / (abs(seed) + abs(others)))
    # Averages between quantiles are smoother in the response than the quantiles themselves.
    edges = _QUANTILES * shares.shape[1]
    sums = np.pad(shares.cumsum(1, dtype=float), ((0, 0), (1, 0)))
    at_edges = np.array([np.interp(edges, np.arange(len(row)), row) for row in sums])
    return np.diff(at_edges) / np.diff(edges)


def _noise_scale_from_seeds(clusters: Clusters) -> float:
    """A factor that lowers a stated noise which the seeds hardly exceed, or else 1.

    Such hits could not have been selected, so the noise must be smaller.
    """
    half = len(clusters.signal) // 2
    significance = float(np.median(clusters.signal[half] / clusters.noise[half]))
    # A saturated seed shows only its limit, which may be as low as the threshold.
    least = 2 if np.median(clusters.state[half]) == SATURATED else 4
    if significance >= least:
        return 1.0
    return max(round(significance / (2 * least), 3), 0.01)


def _noise_scale(clusters: Clusters) -> float:
    """The noise that the outermost strips show, over the stated one, if that is far from 1."""
    read = clusters.state[[0, -1]] == READ
    if read.mean() < _MOST_HITS_SHARE:
        return _noise_scale_from_seeds(clusters)
    # Signal only adds to a strip, so the noise is measured on the lower side.
    pulls = (clusters.signal[[0, -1]] / clusters.noise[[0, -1]])[read]
    one_sigma_below, median = np.quantile(pulls, [0.1587, 0.5])
    scale = float(median - one_sigma_below)
    # Strips that hold signal, or only zeros, say nothing of the noise.
    is_noise = abs(median) < 0.5 * scale and 0.01 < scale < 100
    is_as_stated = 1 / _NOISE_TOLERANCE < scale < _NOISE_TOLERANCE
    return round(scale, 3) if is_noise and not is_as_stated else 1.0


def _median_charge(signal: Array, path: Array, diffusion: float) -> float:
    """The clusters' median charge, to four figures. It is at least that of the seeds."""
    charge = np.median(cluster_charge(signal, path, diffusion))
    return float(f"{max(charge, np.median(signal[len(signal) // 2])):.4g}")


def response_from_eta(clusters: Clusters, path: Array, sensor: Sensor) -> Response | None:
    """The sharing that reproduces these hits, or None if they are too few.

    The smear and the tail keep their defaults.
    """
    half = len(clusters.signal) // 2
    complete = (clusters.state[half - 1 : half + 2] < UNKNOWN).all(0)
    if complete.sum() < _FEWEST_HITS:
        return None
    signal, state, path = clusters.signal[:, complete], clusters.state[:, complete], path[complete]
    scale = _noise_scale(clusters)
    pseudo = PseudoHits(signal, scale * clusters.noise[half - 1 : half + 2, complete], path, sensor)
    # A window of three strips has no outer pair to compare.
    rows = 3 if (state[half + 2] < UNKNOWN).mean() > _MOST_HITS_SHARE else 2
    target = _share_quantiles(np.minimum(signal, sensor.saturation or np.inf))[:rows]
    error = _QUANTILE_ERROR / np.sqrt(min(len(path), _MOST_HITS))

    # The more strips are saturated, the more rests on the prior. This is 1 for binary readout.
    blindness = float(np.mean(state[signal > 0] == SATURATED) ** 2)
    centre, free = dict(_PRIOR_CENTRE), dict(SHARING)
    widths = {key: width / (1 + 4 * blindness) for key, width in _PRIOR_WIDTH.items()}
    searches = [_STARTS]
    saturated_seeds = (state[half] == SATURATED).mean()
    if saturated_seeds > 0:
        centre["full_charge"] = _median_charge(signal, path, diffusion=0.5)
    if saturated_seeds > _SATURATED_SHARE:
        seen = centre["full_charge"]
        centre["full_charge"] = seen * _BINARY_CHARGE**blindness
        widths["full_charge"] = centre["full_charge"] / 2
        free["full_charge"] = Parameter(0.8 * seen, 50 * seen, 0.2, logarithmic=True)
        # More charge looks much like more diffusion, which makes false minima. So try every start.
        searches = [(start,) for start in _STARTS]

    def pulls(values: Values) -> Array:
        simulated = pseudo.signals(Response().model_copy(update=values))
        found = _share_quantiles(simulated)[:rows] if simulated.size else np.ones_like(target)
        prior = [(values[key] - centre[key]) / width for key, width in widths.items()]
        return np.append((found - target) / error, prior)

    def search(starts: tuple[Values, ...]) -> Values:
        full_starts = [centre | start for start in starts]
        return fit_response(pulls, full_starts, free, step=_SLOPE_STEP, enough=_NEGLIGIBLE_RISE)[0]

    values = min(map(search, searches), key=lambda found: np.square(pulls(found)).sum())
    charge = _median_charge(signal, path, values["diffusion"])
    return Response().replace(**values, noise_scale=scale, charge=charge)
