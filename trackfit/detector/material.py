"""The keys that describe scattering, beyond each plane's own."""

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

    Two Gaussians make the tails (Frühwirth and Regler, 2001).
    """

    tail_fraction: float = Field(default=0.0, ge=0, le=0.5)  # of the kinks
    tail_width: float = Field(default=4.0, ge=1, le=100)  # their RMS over that of the core
    # The RMS logarithm of a factor on all the kinks of one track, as from a spread of momenta.
    spread: float = Field(default=0.0, ge=0, le=1)

    @property
    def core_variance(self) -> float:
        """Relative to the whole kink's."""
        return 1 / (1 + self.tail_fraction * (self.tail_width**2 - 1))

    @property
    def tail_variance(self) -> float:
        return self.core_variance * self.tail_width**2 if self.tail_fraction else 1.0

    @property
    def central_variance(self) -> float:
        """That of the Gaussian with the same 68% width."""
        widths, share = np.geomspace(1, self.tail_width, 100), self.tail_fraction
        within = [
            (1 - share) * math.erf(x) + share * math.erf(x / self.tail_width)
            for x in widths / math.sqrt(2)
        ]
        return self.core_variance * float(np.interp(math.erf(0.5**0.5), within, widths)) ** 2
