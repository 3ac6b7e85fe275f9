"""The scales and limits of a sensor's network, from the hits that it will be taught."""

import numpy as np

from trackfit.calibration.rounding import rounded
from trackfit.common.types import Array
from trackfit.detector.network import LEAST_REACH, MOST_REACH, Network
from trackfit.hits.clusters import Clusters
from trackfit.hits.given import Positions
from trackfit.likelihood.inputs import gaps

_FEWEST_OF_A_KIND = 100  # hits with a gap, or with a column, before a network can learn from them
# A strip carries signal if it exceeds so many times its noise in this share of the hits. The
# network reads one more strip. Those further out would only add noise.
_SIGNAL_CUT, _SIGNAL_SHARE = 4, 0.02
# Tracks cannot resolve a Gaussian that is much narrower than the sharpest hits.
_SHARPEST_SHARE, _NARROWEST = 0.02, 0.3  # which hits those are, and the limit in their σ
# A Gaussian much wider than a pitch describes outliers, and would swamp the hit's own variance.
_WIDEST_PITCHES, _WIDEST_WIDTHS = 1.2, 3  # the limit is the sum of both
_PATH_QUANTILES = 0.001, 0.999  # the range of paths that counts as taught


def _scales_of_signals(hits: Clusters) -> dict[str, object]:
    """The network's `reach`, and its typical `charge` and `noise`."""
    half = len(hits.signal) // 2
    carries_signal = (hits.signal > _SIGNAL_CUT * hits.noise).mean(1) > _SIGNAL_SHARE
    farthest = abs(np.flatnonzero(carries_signal) - half).max(initial=0)
    reach = int(np.clip(farthest + 1, LEAST_REACH, min(half, MOST_REACH)))
    window = slice(half - reach, half + reach + 1)
    charge, noise = np.median(hits.signal[window].clip(0).sum(0)), np.median(hits.noise[window])
    return {"reach": reach, "charge": rounded(charge), "noise": rounded(noise)}


def _scales_of_positions(hits: Positions, columns: tuple[str, ...]) -> dict[str, object]:
    """The typical charge and stated error, or 1 for a column that the network does not read."""
    charge, error = (
        rounded(np.nanmedian(getattr(hits, name))) if name in columns else 1.0
        for name in ("charge", "error")
    )
    return {"form": "positions", "columns": columns, "charge": charge, "noise": error}


def blank_network(
    hits: Clusters | Positions, path: Array, variance: Array, hidden: tuple[int, ...]
) -> Network:
    """A network with weights of 0, which gives Gaussians about as wide as these hits' variances."""
    sharpest, width = np.sqrt(np.quantile(variance, [_SHARPEST_SHARE, 0.5]))
    columns: tuple[str, ...] = ()
    if isinstance(hits, Clusters):
        keys = _scales_of_signals(hits)
    else:
        known = {name: np.isfinite(getattr(hits, name)).sum() for name in hits.optional}
        columns = tuple(name for name, count in known.items() if count >= _FEWEST_OF_A_KIND)
        keys = _scales_of_positions(hits, columns)
        sharpest = width / 2  # their variances do not yet tell the sharp hits apart
    sigma_range = np.array([_NARROWEST * sharpest, _WIDEST_PITCHES + _WIDEST_WIDTHS * width])
    return Network.blank(
        width=rounded(width),
        log_sigma_range=np.log(sigma_range / width).round(3).tolist(),
        path_range=np.quantile(path.astype(float), _PATH_QUANTILES).round(4).tolist(),
        knows_gaps=bool(gaps(hits, columns).sum() >= _FEWEST_OF_A_KIND),
        hidden=hidden,
        **keys,
    )
