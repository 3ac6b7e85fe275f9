"""What the kernels of the physical likelihoods know of the sensor, and of a block of `LANES` hits.

Signals are in units of the seed's signal, and lengths in pitches.
"""

from typing import NamedTuple

from trackfit._kernels.jit import subroutine
from trackfit._kernels.simd import Vector, inverse_sqrt, lanes, maximum, minimum, where
from trackfit.common.types import Array
from trackfit.hits.clusters import BELOW, READ, SATURATED, UNKNOWN

from .tables import Shares

# What is stored of each strip. These are the rows of `Work.strips`.
SIGNAL = 0
SIGMA = 1  # the signal's error
INVERSE_SIGMA = 2
WEIGHT = 3  # 1/σ² for a strip that was read, else 0
STATE = 4  # READ, BELOW and so on, or IGNORED
LIMIT = 5  # the signal of a strip that was read, else its threshold or saturation
IN_CHARGE = 6  # 1 over the cluster's sum for the strips of that sum, else 0
STRIP_ROWS = 7
IGNORED = -1.0  # the state of a strip that is too far from the seed to have any charge

# What is stored of each hit. These are the rows of `Work.hits`.
CHARGE = 0  # the cluster's sum, in ADC counts
GAPS = 1  # how many of its strips were below the threshold or saturated
MEDIAN_CHARGE = 2  # of the prior on its charge
FIRST_NODE, DENSITY = 3, 4  # node i of its table lies (first + i)/density pitches from the seed
ENTRY = 5  # in the table of shares: that of its first strip at its first node
HIT_ROWS = 6

_LEAST_NOISE = 0.003  # of the seed's signal: no response is known better
_UNKNOWN_CHARGE = 1e-3  # a median so far below the seed that the prior is 1/Q²
LEAST_CHARGE = 0.7  # of the seed's signal: even with noise, the whole charge is hardly less


class Settings(NamedTuple):
    """Keys of the sensor and its response, with 0 for those that are unset."""

    threshold: float
    saturation: float
    diffusion: float
    noise_scale: float
    gain_spread: float
    fluctuation: float
    smear: float
    smear_per_path: float
    tail_fraction: float
    tail_width: float
    charge: float
    tail_growth: float
    full_charge: float


class Tables(NamedTuple):
    """What `tables.py` has computed for this sensor and algorithm."""

    shares: Shares
    branches: Array
    noise: Array
    draws: Array
    gaussian: bool  # whether the noise is


class Work(NamedTuple):
    """Scratch memory for one block. The last axis of each array is the lane."""

    strips: Array  # (STRIP_ROWS, strips, hits)
    hits: Array  # (HIT_ROWS, hits)
    forms: Array  # (rows, strips + 1, hits) of a COG; see `cog.py`
    means: Array  # (rows, nodes) of those forms
    coarse: Array  # (nodes, hits): the log-likelihood across the whole window
    fine: Array  # and where it is high
    cells: Array  # (cells, CELL_ROWS, hits); see `compression.py`


@subroutine
def prepare_strips(
    clusters: tuple[Array, Array, Array], start: int, path: Vector, sensor: Settings, work: Work
) -> None:
    """Fill `work.strips`, and the first rows of `work.hits`, for the block of hits from `start`.

    `clusters` holds the signals, noises and states. The errors are `reference.strip_errors`.
    """
    signal, noise = lanes(clusters[0], start), lanes(clusters[1], start)
    state, strips, hits = lanes(clusters[2], start), lanes(work.strips, 0), lanes(work.hits, 0)
    seed, reach = len(clusters[0]) // 2, work.strips.shape[1] // 2
    unit = 1 / signal[seed]
    # Energy loss only moves charge between strips if the path is longer than the diffusion.
    along_path = path * path / (path * path + 6 * sensor.diffusion**2 + 1e-4)
    relative_variance = sensor.gain_spread**2 + sensor.fluctuation**2 * along_path
    extent = 1.0 + 0.5 * path + 2 * sensor.diffusion  # as `tables.cluster_extent`
    farthest = maximum(extent + 1, work.forms.shape[1] // 2 - 1)  # a COG may read further

    charge = read_charge = gaps = saturated = 0 * unit
    for j in range(2 * reach + 1):
        strip, distance = seed - reach + j, abs(j - reach)
        value, sigma = signal[strip] * unit, noise[strip] * sensor.noise_scale * unit
        variance = sigma * sigma + relative_variance * value * value + _LEAST_NOISE**2
        inverse_sigma = inverse_sqrt(variance)
        kind = where(farthest >= distance, state[strip], IGNORED)
        limit = where(kind == BELOW, sensor.threshold, minimum(signal[strip], sensor.saturation))
        limit *= unit
        if distance == 1:  # a neighbour that was not stored is known to be below the seed
            kind, limit = where(kind == UNKNOWN, BELOW, kind), where(kind == UNKNOWN, 1, limit)
        strips[SIGNAL, j] = value
        strips[SIGMA, j] = variance * inverse_sigma
        strips[INVERSE_SIGMA, j] = inverse_sigma
        strips[WEIGHT, j] = where(kind == READ, inverse_sigma * inverse_sigma, 0)
        strips[STATE, j] = kind
        strips[LIMIT, j] = where(kind == READ, value, limit)
        strips[IN_CHARGE, j] = where((extent >= distance) & (kind == READ), 1, 0)
        read_charge += strips[IN_CHARGE, j] * value
        charge += where(extent >= distance, signal[strip], 0)
        gaps += where((kind == BELOW) | (kind == SATURATED), 1, 0)
        saturated += where(kind == SATURATED, 1, 0)
    scale = 1 / maximum(read_charge, LEAST_CHARGE)
    for j in range(2 * reach + 1):
        strips[IN_CHARGE, j] *= scale
    hits[CHARGE], hits[GAPS] = charge, gaps
    median = where(saturated > 0, sensor.full_charge * unit, 0)
    hits[MEDIAN_CHARGE] = maximum(median, _UNKNOWN_CHARGE)
