"""A magnetic field on a rectangular grid, and how a detector file stores one."""

import base64
import binascii
import zlib
from functools import lru_cache
from itertools import product
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from trackfit.common.types import Array

from .section import Section

MAX_POINTS = 5_000_000  # of a map: 170 points along each axis
MAX_FIELD = 100.0  # tesla; no magnet is stronger, so a larger number is in another unit
MAX_POSITION = 1e7  # mm, as for the planes

Axis = Annotated[
    tuple[Annotated[float, Field(ge=-MAX_POSITION, le=MAX_POSITION)], ...], Field(min_length=2)
]


class FieldMap(Section):
    """A map as trackfit writes it into a detector file, which then needs no other file.

    The field is interpolated linearly along each axis, and is 0 outside the grid.

    Attributes:
        x, y, z: The grid's coordinates in mm, in rising order. The steps may be unequal.
        packed: (Bx, By, Bz) in tesla at each point, with z counting fastest and x slowest. They
            are little-endian 32-bit floats, compressed by zlib and written as base64.
    """

    x: Axis
    y: Axis
    z: Axis
    packed: str = Field(repr=False)

    @classmethod
    def from_grid(cls, x: Array, y: Array, z: Array, values: Array) -> Self:
        """The map with these coordinates, and an (x, y, z, 3) array of values."""
        packed = base64.b64encode(zlib.compress(values.astype("<f4").tobytes(), 1)).decode()
        return cls(x=x.tolist(), y=y.tolist(), z=z.tolist(), packed=packed)

    @model_validator(mode="after")
    def _is_a_whole_grid(self) -> Self:
        for name in "xyz":
            if np.any(np.diff(getattr(self, name)) <= 0):
                raise ValueError(f"the values of '{name}' must rise")
        points = len(self.x) * len(self.y) * len(self.z)
        if points > MAX_POINTS:
            raise ValueError(f"the map has {points:,} points, but the limit is {MAX_POINTS:,}")
        if not self.strongest <= MAX_FIELD:
            raise ValueError(f"'packed' holds a field that is no number up to {MAX_FIELD:g} T")
        return self

    @property
    def axes(self) -> tuple[Array, Array, Array]:
        """The grid's coordinates along x, y and z."""
        return np.array(self.x), np.array(self.y), np.array(self.z)

    @property
    def values(self) -> Array:
        """The field in tesla, as an (x, y, z, 3) array."""
        return _unpack(self.packed, (len(self.x), len(self.y), len(self.z), 3))

    @property
    def strongest(self) -> float:
        """The largest component of the field anywhere, in tesla."""
        return _largest(self.packed, self.values.shape)

    def at(self, x: Array, y: Array, z: Array) -> Array:
        """The (3, points) field at these points, by trilinear interpolation."""
        # Along each axis: the grid cell of each point, and how far through that cell it lies.
        cells, fractions = [], []
        inside = np.ones(len(z), bool)
        for grid, position in zip(self.axes, (x, y, z), strict=True):
            inside &= (grid[0] <= position) & (position <= grid[-1])
            cell = (grid.searchsorted(position) - 1).clip(0, len(grid) - 2)
            cells.append(cell)
            fractions.append((position - grid[cell]) / (grid[cell + 1] - grid[cell]))

        field = np.zeros((3, len(z)))
        for corner in product((0, 1), repeat=3):
            weights = [
                fraction if side else 1 - fraction
                for fraction, side in zip(fractions, corner, strict=True)
            ]
            i, j, k = (cell + side for cell, side in zip(cells, corner, strict=True))
            field += weights[0] * weights[1] * weights[2] * self.values[i, j, k].T
        return np.where(inside, field, 0.0)


@lru_cache(maxsize=16)
def _unpack(packed: str, shape: tuple[int, ...]) -> Array:
    """The values in `FieldMap.packed`. They are cached here, since a `FieldMap` is immutable."""
    size = 4 * int(np.prod(shape))
    try:
        # At most one byte too many is unpacked, so a damaged text cannot fill the memory.
        content = zlib.decompressobj().decompress(base64.b64decode(packed, validate=True), size + 1)
    except (binascii.Error, zlib.error):
        content = b""
    if len(content) != size:
        raise ValueError("'packed' is damaged, or does not match x, y and z; name the map's file")
    return np.frombuffer(content, "<f4").reshape(shape)


@lru_cache(maxsize=16)
def _largest(packed: str, shape: tuple[int, ...]) -> float:
    return float(abs(_unpack(packed, shape)).max())
