"""The keys of a magnet, and the field that several magnets make together."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from trackfit.common.types import Array

from .field_map import MAX_FIELD, FieldMap
from .section import Section

# A unit charge with the momentum p (GeV/c) in a field B (T) has the radius p / (this · B) in mm.
GEV_PER_TESLA_MM = 0.299792458e-3
EVERYWHERE = 1e9  # mm: the edges of a field that has none

Tesla = Annotated[float, Field(ge=-MAX_FIELD, le=MAX_FIELD)]
Edge = Annotated[float, Field(ge=-EVERYWHERE, le=EVERYWHERE)]


class Magnet(Section):
    """`[[magnet]]`: a uniform `field` between the two edges `z`, or else a `map`."""

    z: tuple[Edge, Edge] | None = None
    field: tuple[Tesla, Tesla, Tesla] | None = None
    map: FieldMap | None = None
    scale: float = Field(default=1.0, ge=-1e4, le=1e4)  # multiplies the field

    @field_validator("z", "field", mode="before")
    @classmethod
    def _is_a_list(cls, value: Any, info: ValidationInfo) -> Any:
        example = [600.0, 1100.0] if info.field_name == "z" else [0.0, 1.2, 0.0]
        if value is not None and np.shape(value) != (len(example),):
            raise ValueError(f"give {len(example)} numbers, as in {info.field_name} = {example}")
        return value

    @field_validator("map", mode="before")
    @classmethod
    def _read_the_file(cls, value: Any, info: ValidationInfo) -> Any:
        """Replace a path by its map. It is relative to the detector file's folder, the context."""
        if not isinstance(value, str | os.PathLike):
            return value
        from .field_table import read_field_map

        return read_field_map(Path(info.context or "") / Path(value).expanduser())

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.map:
            if self.z or self.field:
                raise ValueError("give either 'map', or 'z' and 'field', but not both")
        elif not (self.z and self.field):
            raise ValueError("give both 'z' and 'field', or else 'map'")
        elif self.z[0] >= self.z[1]:
            raise ValueError("'z' must give the magnet's start first, and then its end")
        if self.strongest > MAX_FIELD:
            raise ValueError(f"the field reaches {self.strongest:g} T; the limit is {MAX_FIELD:g}")
        return self

    @property
    def edges(self) -> tuple[float, float]:
        """The z at which its field starts and ends."""
        if self.map:
            return self.map.z[0], self.map.z[-1]
        assert self.z
        return self.z

    @property
    def strongest(self) -> float:
        """The largest component of its field anywhere, in tesla."""
        unscaled = self.map.strongest if self.map else max(map(abs, self.field or ()))
        return abs(self.scale) * unscaled

    def at(self, x: Array, y: Array, z: Array) -> Array:
        """The (3, points) field at these points."""
        if self.map:
            return self.scale * self.map.at(x, y, z)
        start, end = self.edges
        is_inside = (start <= z) & (z < end)
        return np.where(is_inside, self.scale * np.array(self.field)[:, None], 0.0)


def total_field(magnets: Sequence[Magnet], x: Array, y: Array, z: Array) -> Array:
    """The (3, points) field of all magnets at these points."""
    return sum((magnet.at(x, y, z) for magnet in magnets), np.zeros((3, len(z))))
