"""What the readings show of their own numbering. It is counted while they are read."""

from collections.abc import Iterable, Iterator

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..readings import READING, planes_in
from .schemas import Schema


class Ranges:
    """Counts for each plane, as the input numbers it. All but the first two are for pixels only.

    Attributes:
        schemas: The planes that have a reading, each with the known tool that wrote it, or None.
        last_sample: The last time sample in which any strip has a signal.
        highest: (planes, 2), the highest column and the highest row.
        zeros, ones: How many pixels have 0, or 1, as the lower of their column and row.
        empty_charges, fractional_charges: How many charges are 0, or no whole number.
    """

    def __init__(self, pixels: bool) -> None:
        self._pixels = pixels
        self.schemas: dict[int, Schema | None] = {}
        self.last_sample = 0
        self.highest = np.zeros((MAX_PLANES, 2), int)
        self.zeros, self.ones = np.zeros((2, MAX_PLANES), int)
        self.empty_charges, self.fractional_charges = np.zeros((2, MAX_PLANES), int)

    def watch(self, batches: Iterable[Array], schema: Schema | None = None) -> Iterator[Array]:
        """Pass the batches on, and count them."""
        for rows in batches:
            self.schemas |= dict.fromkeys(planes_in(rows), schema)
            if self._pixels:
                self._count_pixels(rows)
            elif rows.dtype == READING:
                last = rows["sample"].max(initial=0, where=rows["signal"] != 0)
                self.last_sample = max(self.last_sample, int(last))
            yield rows

    def _count_pixels(self, rows: Array) -> None:
        plane, charge = rows["plane"], rows["signal"]
        lower = np.minimum(rows["strip"], rows["row"])
        for counts, counted in (
            (self.zeros, lower == 0),
            (self.ones, lower == 1),
            (self.empty_charges, charge == 0),
            (self.fractional_charges, charge != np.rint(charge)),
        ):
            counts += np.bincount(plane[counted], minlength=MAX_PLANES)
        np.maximum.at(self.highest[:, 0], plane, rows["strip"])
        np.maximum.at(self.highest[:, 1], plane, rows["row"])

    def planes_by_schema(self) -> dict[Schema | None, list[int]]:
        groups: dict[Schema | None, list[int]] = {}
        for plane in sorted(self.schemas):
            groups.setdefault(self.schemas[plane], []).append(plane)
        return groups
