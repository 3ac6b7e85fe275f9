"""The tables of the conventional fit, `robust`. `calibrate` writes them.

Hits are sorted into classes: by the track's angle, then by the cluster's size, then by its charge.
The angle is measured as the *path*, the signed length of the track across the strips, in pitches.
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from trackfit.common.types import Array

from .algorithms import EtaTable, PositionAlgorithm
from .section import Section

SIZES, CHARGES = 3, 5  # classes of each
CLASSES = SIZES * CHARGES  # in each range of angles
MOST_ANGLES = 16
# What is done about outliers: nothing, a cut at 5σ, or Student-t weights.
Outliers = Literal["keep", "cut", "weight"]


class ErrorTable(Section):
    """`[sensor.NAME.least_squares.robust.ALGORITHM]`: a position and an error for each class."""

    paths: tuple[float, ...] = Field(default=(), max_length=MOST_ANGLES - 1)  # the ranges' borders
    # The size of the first class, in all ranges or in each. The last class takes all larger ones.
    smallest: int | tuple[int, ...] = 1
    charges: tuple[float, ...] = Field(default=(), max_length=CHARGES - 1)  # the classes' borders
    # For each class, a factor on the hit's stated error, or else on the algorithm's resolution.
    errors: tuple[Annotated[float, Field(gt=0)], ...] = (1.0,) * CLASSES
    outliers: Outliers = "weight"
    algorithms: tuple[PositionAlgorithm, ...] = ()  # in the table `best`: for each range and size
    eta: tuple[EtaTable, ...] = ()  # each range's own η correction, in place of the sensor's

    @model_validator(mode="after")
    def _fills_every_range(self) -> Self:
        lengths = {"errors": CLASSES, "algorithms": SIZES, "eta": 1, "smallest": 1}
        for key, in_one_range in lengths.items():
            values, needed = getattr(self, key), in_one_range * self.angles
            left_out = isinstance(values, int) or (values == () and key in ("algorithms", "eta"))
            if not left_out and len(values) != needed:
                raise ValueError(f"'{key}' must have {needed} entries, but has {len(values)}")
        return self

    @property
    def angles(self) -> int:
        """The number of ranges of angles."""
        return len(self.paths) + 1

    def angle_ranges(self, path: Array) -> Array:
        """The number of each hit's range of angles."""
        return _borders_below(path, self.paths)

    def classes(self, path: Array, size: Array, charge: Array) -> Array:
        """Each hit's place in `errors`. An unknown size or charge counts as the lowest.

        Divided by `CHARGES`, it is the place in `algorithms`, and by `CLASSES` that in `eta`.
        """
        angle = self.angle_ranges(path)
        smallest = np.broadcast_to(np.array(self.smallest, np.float32), self.angles).take(angle)
        by_size = np.fmin(np.fmax(size - smallest, 0), SIZES - 1).astype(np.uint8)
        return angle * CLASSES + by_size * CHARGES + _borders_below(charge, self.charges)


def _borders_below(values: Array, borders: tuple[float, ...]) -> Array:
    """How many borders each value exceeds. For so few, this is quicker than a search."""
    count = np.zeros(values.shape, np.uint8)
    for border in borders:
        count += values > border
    return count
