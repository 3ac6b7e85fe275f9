"""The keys of one type of sensor."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from .models import LeastSquares
from .network import Network
from .noise import NoiseShape
from .response import Response
from .section import Section
from .simulation import SensorPhysics

MAX_STRIPS = 1_000_000


class Sensor(Section):
    """`[sensor.NAME]`: one type of sensor. Lengths are in mm, signals in ADC counts."""

    pitch: float = Field(gt=0, le=1e3)
    strips: int = Field(gt=0, le=MAX_STRIPS)
    # The strips whose width differs from the pitch, by their number.
    strip_widths: dict[int, Annotated[float, Field(gt=0, le=1e3, strict=True)]] | None = None
    length: float | None = Field(default=None, gt=0, le=1e7)  # of the strips; None is endless
    # Only hits that are strip signals need these two. They are 0 where not stated.
    thickness: float = Field(default=0.0, gt=0, le=1e3)
    noise: float = Field(default=0.0, gt=0)
    threshold: float = Field(default=0.0, ge=0)
    saturation: float | None = Field(default=None, gt=0)
    # Degrees. Charge from a depth d below the strips lands d·tan(angle) further along u.
    lorentz_angle: float = Field(default=0.0, gt=-80, lt=80)
    noise_shape: NoiseShape | None = None
    simulation: SensorPhysics | None = None
    response: Response | None = None
    least_squares: LeastSquares | None = None
    learnt: Network | None = None

    @model_validator(mode="after")
    def _has_noise_with_thickness(self) -> Self:
        if self.thickness and not self.noise:
            raise ValueError(
                "noise: this key is required with 'thickness'; "
                "for hits that are positions or mixtures, leave out both"
            )
        return self

    @model_validator(mode="after")
    def _has_the_strips_of_its_widths(self) -> Self:
        if outside := [strip for strip in self.strip_widths or () if not 0 <= strip < self.strips]:
            raise ValueError(f"strip_widths: strip {outside[0]} is outside 0 to {self.strips - 1}")
        return self

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if self.saturation is not None and self.saturation < self.threshold:
            raise ValueError("'saturation' must lie above 'threshold', or at it for binary readout")
        return self
