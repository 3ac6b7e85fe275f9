"""The detector file's `[finding]` table: the settings of the track search."""

from typing import Annotated, Literal

from pydantic import Field

from .section import Section

Parameter = Literal["x0", "tx", "y0", "ty", "curvature", "q_over_p", "kink_x", "kink_y"]
Efficiency = Annotated[float, Field(gt=0, lt=1)]
Centre = Annotated[float, Field(ge=-1e7, le=1e7)]
Spread = Annotated[float, Field(ge=0, le=1e7)]


class Finding(Section):
    """`[finding]`. The first four keys are measured from the data where they are left out."""

    # The centre and the RMS of each track parameter, at the planes' mean z.
    beam: dict[Parameter, tuple[Centre, Spread]] | None = None
    # The probability of a hit where a track crosses a plane: one for all planes, or one for each.
    efficiency: Efficiency | tuple[Efficiency, ...] | None = None
    # The mean number of hits that belong to no track, in each plane and event.
    noise_hits: float | None = Field(default=None, ge=0)
    # A factor on the hit errors and the scattering angles that the search assumes.
    error_scale: float | None = Field(default=None, ge=0.01, le=1e4)

    # The fewest hits on a track. By default, one more than it has parameters.
    min_hits: int | None = Field(default=None, ge=1)
    # A track is refused as ambiguous unless the event is this many times likelier with it than
    # without it. 1 refuses none.
    min_odds: float = Field(default=3.0, ge=1)
    # The work allowed for one event. A step is about one hit tried.
    max_steps: int = Field(default=300_000, ge=1, le=10**12)
    # How far from a track its hit in a plane under test may lie, in mm.
    dut_window: float | None = Field(default=None, gt=0, le=1e7)
