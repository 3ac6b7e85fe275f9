"""The simulator's two compiled loops: collecting charge on strips, and finding cluster seeds.

A *frame* is the short run of strips on which one particle's signal is simulated.
"""

import math

import numpy as np

from trackfit._kernels.jit import inline, kernel
from trackfit.common.types import Array

_CLOUD_REACH = 4.0  # standard deviations; a cloud has under 10⁻⁴ of its charge beyond them
# A strip can be a particle's seed if it has this share of the true signal of its highest strip.
# Without a limit, the noise on any strip of the frame could take the seed.
_SEED_SHARE = 0.25

# A table of the normal distribution function, scaled to run from 0 to 1 within the reach.
_NODES_PER_SIGMA = 128  # linear interpolation is then right to 2·10⁻⁶
_CDF_NODES = np.arange(-_CLOUD_REACH, _CLOUD_REACH + 2 / _NODES_PER_SIGMA, 1 / _NODES_PER_SIGMA)
_CDF = np.array([math.erf(x / math.sqrt(2)) for x in _CDF_NODES])
_CDF = (_CDF - _CDF[0]) / (_CDF[-2] - _CDF[0])


@inline
def _normal_cdf(x: float) -> float:
    """The normal distribution function, from the table. That is several times faster than `erf`."""
    place = (min(max(x, -_CLOUD_REACH), _CLOUD_REACH) + _CLOUD_REACH) * _NODES_PER_SIGMA
    node = int(place)
    return _CDF[node] + (place - node) * (_CDF[node + 1] - _CDF[node])


@kernel
def collect(
    frames: Array, owner: Array, centre: Array, sigma: Array, charge: Array, implants: int
) -> None:
    """Add Gaussian clouds of charge to the signals in `frames`.

    Each implanted strip collects the charge that arrives nearest to it. A floating one, which is
    not read out, divides its charge between the readout strips on its two sides, as a chain of
    equal capacitors does.

    Args:
        frames: (particles, readout strips): the signals.
        owner: (trails,): the particle to which each trail of clouds belongs.
        centre, sigma, charge: (clouds, trails): each cloud's position, RMS size and charge. Lengths
            are in pitches, and count from the frame's first strip.
        implants: The implanted strips in each pitch, of which one is read out.
    """
    implant_count = (frames.shape[1] - 1.0) * implants
    spacing = 1 / implants
    for cloud in range(len(centre)):
        for trail in range(len(owner)):
            # From here on, lengths are in units of the implants' spacing.
            middle, width = centre[cloud, trail] * implants, sigma[cloud, trail] * implants
            low = int(min(max(middle - _CLOUD_REACH * width + 0.5, 0.0), implant_count))
            end = int(max(min(middle + _CLOUD_REACH * width + 1.5, implant_count), 0.0))
            scale = 1 / width
            below = _normal_cdf((low - 0.5 - middle) * scale)
            for implant in range(low, end):
                above = _normal_cdf((implant + 0.5 - middle) * scale)
                collected = charge[cloud, trail] * (above - below)
                below = above
                strip = int((implant + 0.5) * spacing)
                to_next_strip = collected * (implant * spacing - strip)
                frames[owner[trail], strip] += collected - to_next_strip
                frames[owner[trail], strip + 1] += to_next_strip


@kernel
def find_seeds(frames: Array, start: Array, measured: Array, margin: int, seeds: Array) -> None:
    """Find each particle's seed: the local maximum of the measured signals nearest its charge.

    Args:
        frames: (particles, strips): each particle's true signals.
        start: (particles,): where each frame starts in `measured`.
        measured: The readings, with the charge of all particles and the noise.
        margin: The strips at each end of a frame that cannot be the seed.
        seeds: (particles,): receives each seed, as a column of its frame.
    """
    end = frames.shape[1] - margin
    for row in range(len(frames)):
        at, seed = start[row], margin
        # The strip with the highest true signal.
        for column in range(margin, end):
            if frames[row, column] > frames[row, seed]:
                seed = column
        # Among the strips with a fair share of that signal, the one with the highest reading.
        least_signal = _SEED_SHARE * frames[row, seed]
        for column in range(margin, end):
            if frames[row, column] > least_signal and measured[at + column] > measured[at + seed]:
                seed = column
        # A neighbour may read higher still, by noise or from another particle.
        while margin < seed < end - 1:
            side = 1 if measured[at + seed + 1] > measured[at + seed - 1] else -1
            if measured[at + seed + side] <= measured[at + seed]:
                break
            seed += side
        seeds[row] = seed
