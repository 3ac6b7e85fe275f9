"""The detector file's tables for passive material, and for the tails of multiple scattering.

A *kink* is the change of a track's direction in one layer of material.
"""

import math

import numpy as np
from pydantic import Field

from .section import Section


class Passive(Section):
    """`[[passive]]`: a thin layer that scatters and measures nothing."""

    z: float = Field(ge=-1e7, le=1e7)
    scattering: float = Field(default=0.0, ge=0, le=1)  # RMS kink in each projection, rad
    material: float = Field(default=0.0, ge=0, le=100)  # radiation lengths; adds in quadrature
    # MeV, at minimum ionisation and normal incidence.
    energy_loss: float = Field(default=0.0, ge=0, le=1e6)
    target: bool = False  # whether each track's kink here is a parameter of its fit


class Kinks(Section):
    """`[kinks]`: the shape of every kink's distribution. None of the keys changes its RMS.

    It is the sum of two Gaussians, a narrow core and a wide tail (Frühwirth and Regler, 2001).
    """

    tail_fraction: float = Field(default=0.0, ge=0, le=0.5)  # of the kinks
    tail_width: float = Field(default=4.0, ge=1, le=100)  # their RMS over that of the core
    # The RMS logarithm of a factor on all the kinks of one track, as from a spread of momenta.
    spread: float = Field(default=0.0, ge=0, le=1)

    @property
    def core_variance(self) -> float:
        """The variance of the core, relative to that of the whole distribution."""
        return 1 / (1 + self.tail_fraction * (self.tail_width**2 - 1))

    @property
    def tail_variance(self) -> float:
        """The variance of the tail, relative to that of the whole distribution."""
        return self.core_variance * self.tail_width**2 if self.tail_fraction else 1.0

    @property
    def central_variance(self) -> float:
        """The relative variance of the single Gaussian that has the same 68% width."""
        # For trial half widths, in RMS of the core: the share of the kinks that lie within them.
        widths, share = np.geomspace(1, self.tail_width, 100), self.tail_fraction
        within = [
            (1 - share) * math.erf(x) + share * math.erf(x / self.tail_width)
            for x in widths / math.sqrt(2)
        ]
        within_one_sigma = math.erf(0.5**0.5)  # 68.27%
        return self.core_variance * float(np.interp(within_one_sigma, within, widths)) ** 2
