"""The keys of a sensor's physical model. `calibrate` writes them."""

from typing import Self

from pydantic import Field, model_validator

from pdfs import Sharing

from .section import Section


class Response(Section):
    """`[sensor.NAME.response]`: the physical model. Lengths are in pitches."""

    # How the charge is shared between strips; `pdfs.Sharing` defines these four.
    diffusion: float = Field(default=0.1, ge=0, le=5)
    coupling: float = Field(default=0.0, ge=-0.1, le=0.33)
    floating: float = Field(default=0.0, ge=0, le=1)
    linear: float = Field(default=0.0, ge=0, le=1)
    noise_scale: float = Field(default=1.0, ge=0.01, le=100)  # on the stated noise
    gain_spread: float = Field(default=0.02, ge=0, le=1)  # relative error of each signal
    fluctuation: float = Field(default=0.15, ge=0, le=2)  # the same, from energy loss on a path
    # An RMS that widens every likelihood, and a further one in proportion to the path.
    smear: float = Field(default=0.015, gt=0, le=100)
    smear_per_path: float = Field(default=0.01, ge=0, le=1)
    # The weight and the RMS of a wide Gaussian, for hits that a delta ray has moved.
    tail_fraction: float = Field(default=0.02, ge=0, le=0.5)
    tail_width: float = Field(default=0.35, gt=0, le=100)
    # The tail's odds grow as (cluster charge / `charge`) ** `tail_growth`, if `charge` is known.
    charge: float | None = Field(default=None, gt=0)
    tail_growth: float = Field(default=3.0, ge=0, le=8)
    full_charge: float | None = Field(default=None, gt=0)  # the median before saturation

    @model_validator(mode="after")
    def _fractions_add_up(self) -> Self:
        if self.floating + self.linear > 1 + 1e-6:
            raise ValueError("'floating' and 'linear' add up to more than 1")
        return self

    def sharing(self) -> Sharing:
        """The keys that say how the charge is shared between strips."""
        return Sharing(
            diffusion=self.diffusion,
            coupling=self.coupling,
            floating=self.floating,
            linear=self.linear,
        )
