"""The keys that steer track finding."""

from typing import Annotated, Literal

from pydantic import Field

from .section import Section

Parameter = Literal["x0", "tx", "y0", "ty", "curvature", "q_over_p", "kink_x", "kink_y"]
Efficiency = Annotated[float, Field(gt=0, lt=1)]
Centre = Annotated[float, Field(ge=-1e7, le=1e7)]
Spread = Annotated[float, Field(ge=0, le=1e7)]


class Finding(Section):
    """`[finding]`. The first four keys are measured from the data where they are left out."""

    # Each parameter's centre and RMS, at the planes' mean z.
    beam: dict[Parameter, tuple[Centre, Spread]] | None = None
    efficiency: Efficiency | tuple[Efficiency, ...] | None = None  # of all planes, or of each
    noise_hits: float | None = Field(default=None, ge=0)  # on no track, a plane and event
    error_scale: float | None = Field(default=None, ge=0.01, le=1e4)  # on errors and kinks
    min_hits: int | None = Field(default=None, ge=1)  # by default the parameters plus one
    min_odds: float = Field(default=3.0, ge=1)  # of a track over its rival; 1 refuses none
    max_steps: int = Field(default=300_000, ge=1, le=10**12)  # of one event's search
    dut_window: float | None = Field(default=None, gt=0, le=1e7)  # mm to each side
