"""How well the geometry was measured before any track."""

from pydantic import Field

from .section import Section


class Survey(Section):
    """`[survey]`, or a plane's own `survey`: the RMS uncertainty of each key. 0 fixes it."""

    offset: float | None = Field(default=None, ge=0)  # mm
    z: float | None = Field(default=None, ge=0)  # mm
    rotation: float | None = Field(default=None, ge=0)  # degrees, as are the next two
    tilt: float | None = Field(default=None, ge=0)
    slant: float | None = Field(default=None, ge=0)
    scale: float | None = Field(default=None, ge=0)  # relative


# An uncertainty that is not stated may be anything up to these, which no real mounting exceeds.
WIDEST = Survey(offset=10.0, z=10.0, rotation=3.0, tilt=10.0, slant=10.0, scale=0.1)
