"""A family of sensor responses: the share of a hit's charge that each strip collects."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The response is tabulated this finely: several nodes across the narrowest realistic charge cloud.
_NODES_PER_PITCH = 256


@dataclass(frozen=True, kw_only=True)
class Sharing:
    """How a sensor spreads charge over its strips. Lengths are in pitches.

    The particle leaves charge evenly along its path. The charge drifts to the strips and diffuses
    on the way, with an RMS that grows as the square root of the drift distance. Most of it goes to
    the nearest strip. Floating strips, which are not read out, divide their charge between the
    readout strips on either side. Finally, each strip passes a fraction to its two neighbours.

    The share of a strip is therefore a convolution:

        share = charge cloud ∗ collection by a strip ∗ coupling between strips

    Attributes:
        diffusion: the RMS spread of charge that drifts through the whole sensor.
        coupling: the fraction of a strip's signal that each neighbour gets.
        floating: the fraction of the charge that is collected as if one floating strip lay
            between two readout strips.
        linear: the fraction that is divided in proportion to distance, as by many floating strips.
            What is neither `floating` nor `linear` goes to the nearest strip.

    Examples:
        A particle on the border between two strips gives half of its charge to each:

        >>> Sharing(diffusion=0.1).share([-0.5, 0.5]).round(3).tolist()
        [0.5, 0.5]
    """

    diffusion: float = 0.1
    coupling: float = 0.0
    floating: float = 0.0
    linear: float = 0.0

    def share(self, distance: ArrayLike, path: float = 0.0) -> NDArray[np.float64]:
        """Return the share of the charge on a strip whose centre is `distance` from the impact.

        `path` is the length of the track across the strips. Shares add up to 1 over all strips.

        Examples:
            >>> Sharing(diffusion=0.05, coupling=0.04).share([-1, 0, 1]).round(3).tolist()
            [0.04, 0.92, 0.04]
        """
        # A convolution is a product of Fourier transforms. Those are periodic, so the period must
        # hold the whole response: three strips each way, ±5σ of diffusion, and the path.
        extent = 6 + 10 * self.diffusion + abs(path)
        period = 2 ** int(np.ceil(np.log2(extent)))
        nodes = period * _NODES_PER_PITCH
        k = np.fft.rfftfreq(nodes, 1 / _NODES_PER_PITCH)  # in cycles per pitch

        strip = np.sinc(k)  # a box that is one pitch wide
        nearest = 1 - self.floating - self.linear
        collection = strip * (nearest + self.floating * np.cos(np.pi * k / 2) + self.linear * strip)
        # Charge that drifts a fraction t of the thickness gives exp(−t·damping). Average over t.
        damping = np.maximum(2 * (np.pi * k * self.diffusion) ** 2, 1e-12)
        diffused = -np.expm1(-damping) / damping
        cloud = diffused * np.sinc(k * path)
        crosstalk = 1 - 2 * self.coupling * (1 - np.cos(2 * np.pi * k))
        # Averaging over a node's width keeps a sharp edge from ringing.
        smoothing = np.cos(np.pi * k / _NODES_PER_PITCH) ** 2

        table = np.fft.irfft(collection * cloud * crosstalk * smoothing, nodes) * _NODES_PER_PITCH
        grid = np.arange(nodes // 2) / _NODES_PER_PITCH
        return np.interp(np.abs(np.asarray(distance, float)), grid, table[: nodes // 2], right=0.0)
