"""Which likelihood a hit gets."""

import numpy as np

from trackfit._kernels.simd import padded
from trackfit.common.types import Array
from trackfit.detector import Sensor
from trackfit.detector.network import COMPONENTS
from trackfit.hits.clusters import AnyHits, Clusters
from trackfit.hits.given import Mixtures

from .inputs import network_inputs, unfamiliar
from .learnt import learnt_mixture
from .methods import AlgorithmLike
from .physical import physical_mixture


def components(hits: AnyHits, algorithm: AlgorithmLike) -> int:
    """The number of Gaussians in each of these hits' likelihoods."""
    if isinstance(hits, Mixtures):
        return len(hits.mixture)
    return COMPONENTS if isinstance(hits, Clusters) or algorithm == "learnt" else 1


def fill_mixture(
    hits: AnyHits, path: Array, sensor: Sensor, algorithm: AlgorithmLike, out: Array
) -> None:
    """Fill `out` with these hits' likelihoods, as (components, 3, lanes) mixtures.

    `path` is each track's signed length across the strips, in pitches.
    """
    _fill_for_equal_strips(hits, path, sensor, algorithm, out)
    if (variance := hits.odd_strip_variance(path)) is not None:
        out[:, 2] += variance


def _fill_for_equal_strips(
    hits: AnyHits, path: Array, sensor: Sensor, algorithm: AlgorithmLike, out: Array
) -> None:
    """The network's likelihood if there is one, else the physical model's, else the hit's own."""
    if algorithm == "learnt" and sensor.learnt and not isinstance(hits, Mixtures):
        learnt_mixture(network_inputs(hits, path, sensor.learnt), sensor.learnt, out)
        _simple_model_for(unfamiliar(hits, path, sensor.learnt), hits, path, sensor, out)
    elif isinstance(hits, Clusters):
        physical_mixture(hits, path, sensor, "strips" if algorithm == "learnt" else algorithm, out)
    else:
        out[:] = hits.mixture
        out[:, 0] /= out[:, 0].sum(0)  # a position's one Gaussian may have been repeated


def _simple_model_for(
    chosen: Array, hits: AnyHits, path: Array, sensor: Sensor, out: Array
) -> None:
    """Replace the chosen hits' mixtures by those that they would have without a network."""
    if chosen.any():
        columns = np.resize(np.flatnonzero(chosen), padded(int(chosen.sum())))
        part = np.empty((*out.shape[:2], len(columns)), np.float32)
        _fill_for_equal_strips(hits.take(columns), path[columns], sensor, "strips", part)
        out[:, :, columns] = part
