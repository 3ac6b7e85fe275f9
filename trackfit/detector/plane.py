"""The keys of one plane."""

from pydantic import Field

from .gains import Gains
from .response import Response
from .section import Section
from .survey import Survey

MAX_TILT = 70.0  # degrees


class Plane(Section):
    """`[[plane]]`. `z` is the middle of the sensor, whose strips lie on its +z face."""

    z: float = Field(ge=-1e7, le=1e7)
    sensor: str
    angle: float = 0.0  # degrees, nominal: it decides which parameters are fitted
    rotation: float = 0.0  # degrees, added to `angle` by the alignment
    offset: float = 0.0
    z_shift: float = Field(default=0.0, ge=-1e7, le=1e7)  # added to `z` by the alignment
    tilt: float = Field(default=0.0, ge=-MAX_TILT, le=MAX_TILT)  # degrees, about the strips
    slant: float = Field(default=0.0, ge=-MAX_TILT, le=MAX_TILT)  # degrees, about the new u axis
    scale: float = Field(default=1.0, ge=0.01, le=100)  # on the pitch
    along: float = Field(default=0.0, ge=-1e7, le=1e7)  # v of the strips' middle
    scattering: float = Field(default=0.0, ge=0, le=1)  # RMS kink in each projection, rad
    material: float = Field(default=0.0, ge=0, le=100)  # radiation lengths; adds in quadrature
    energy_loss: float = Field(default=0.0, ge=0, le=1e6)  # MeV, as for a passive layer
    reverse_strips: bool = False  # whether the strip numbers fall as u rises
    dead: tuple[int, ...] = ()
    survey: Survey | None = None
    gains: Gains | None = None
    response: Response | None = None  # its own, in place of its sensor's
    learnt_bias: tuple[float, ...] = ()  # its own part of its sensor's learnt likelihood
