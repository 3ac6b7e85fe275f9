"""Settles whether planes, pixels and pixel charges count from 0 or from 1, and converts them."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES
from trackfit.detector.sensor import MAX_STRIPS

from ..interpretation import DETECTOR, GUESSED, STATED, written_by
from ..job import Job
from ..readings import READING, axes_of
from .ranges import Ranges
from .schemas import Schema

PLANE_OUT_OF_RANGE = "the plane number is out of range"
# Pixels that count from 0 fire column 0 about as often as column 1. Far fewer are corrupt rows.
_LEAST_ZEROS_PER_ONE = 1 / 20


def settle_first_plane(ranges: Ranges, job: Job) -> None:
    """Set `job.first_plane`: 1 if the input has the planes 1 to N of a detector of N, or 0."""
    seen, planes = ranges.schemas.keys(), len(job.strips) // job.views
    if job.views == 2 and planes < len(seen) == len(job.strips):
        raise InputError(
            f"the detector has too few planes for {len(seen)} planes of x and y; it needs "
            f"{2 * len(seen)}: x or columns, then y or rows, for each"
        )
    if job.views == 2 and not job.detector:
        planes = len(seen)
    if job.options.planes:
        job.interpretation.settle("planes", f"{','.join(job.options.planes):.200}", STATED, "")
    elif planes and 0 not in seen and {1, planes} <= seen:
        job.first_plane = 1
        answer = f"1 to {planes}, which become 0 to {planes - 1}"
        job.interpretation.settle(
            "planes", answer, DETECTOR if job.detector else GUESSED, "--planes"
        )


class Numbering:
    """Each input plane's first pixel and charge offset. Both are 0 for strips and positions.

    `mapped_planes` get their columns and rows from a pixel map, which counts from 0.
    """

    def __init__(
        self, ranges: Ranges, pixels: bool, binary: bool, mapped_planes: Collection[int], job: Job
    ) -> None:
        self._ranges, self._pixels, self._job = ranges, pixels, job
        self._first_pixel = np.zeros(MAX_PLANES, np.int32)
        self._charge_offset = np.zeros(MAX_PLANES, np.float32)
        self.events = 0  # that have passed through `from_zero`
        if not pixels:
            return
        for schema, planes in ranges.planes_by_schema().items():
            if unmapped := [plane for plane in planes if plane not in mapped_planes]:
                self._first_pixel[unmapped] = self._settle_first_pixel(unmapped, schema, binary)
            if not (binary or job.options.adc_values):
                self._charge_offset[planes] = self._settle_charge_offset(planes, schema)

    @property
    def planes(self) -> int:
        """How many planes a detector for this input would need."""
        input_planes = max(self._ranges.schemas, default=-1) + 1 - self._job.first_plane
        return min(input_planes * self._job.views, MAX_PLANES)

    def _reaches_past_last_pixel(self, planes: list[int]) -> bool:
        """Whether a column or row is N on a sensor of N, which shows that they count from 1."""
        strips = self._job.strips
        return any(
            self._ranges.highest[plane, stored % 2] == strips[stored]
            for plane in planes
            for stored in self._job.stored_planes([plane])
            if stored < len(strips)
        )

    def _settle_first_pixel(self, planes: list[int], schema: Schema | None, binary: bool) -> int:
        job, ranges = self._job, self._ranges
        by_default = 0 if binary else 1
        expected = schema.first_pixel if schema else by_default
        # Where 1 is expected, a single 0 is taken for a corrupt row.
        least_zeros = max(expected, _LEAST_ZEROS_PER_ONE * ranges.ones[planes].sum())
        shows_zero = ranges.zeros[planes].sum() > least_zeros
        shows_one = self._reaches_past_last_pixel(planes)

        if job.options.first_pixel is not None:
            first, ground, is_certain = job.options.first_pixel, STATED, True
        elif shows_zero:
            first, ground, is_certain = 0, "as some are 0", not shows_one
        elif shows_one:
            first, ground, is_certain = 1, DETECTOR, not (schema and expected == 0)
        elif schema:
            first, ground, is_certain = expected, written_by(schema.tool), True
        else:
            first, ground, is_certain = expected, GUESSED, False
        job.interpretation.settle("pixels", f"count from {first}", ground, "--first-pixel")
        if not is_certain:
            job.ledger.warn(
                f"the columns and rows are taken to count from {first}, but the data allow "
                f"{1 - first} too, which moves every hit by one pixel; pass --first-pixel "
                f"{first} or --first-pixel {1 - first}",
                job.stored_planes(planes),
            )
        return first

    def _settle_charge_offset(self, planes: list[int], schema: Schema | None) -> int:
        """What is still to be added to the charges. A stated offset was added as they were read."""
        job, ranges = self._job, self._ranges
        if (stated := job.options.charge_offset) is not None:
            job.interpretation.settle("signal", f"charge + {stated:g}", STATED, "")
            return 0
        if ranges.fractional_charges[planes].any():
            offset, ground = 0, "as the charges are not whole numbers"
        elif schema:
            offset, ground = schema.charge_offset, written_by(schema.tool)
        elif ranges.empty_charges[planes].any():
            offset, ground = 1, "as some charges are 0"
        else:
            offset, ground = 1, GUESSED
            job.ledger.warn(
                "1 is added to each pixel's charge, as for a readout whose lowest charge is 0; "
                "pass --charge-offset 0 if the charges are the signals, or --charge-offset 1",
                job.stored_planes(planes),
            )
        job.interpretation.settle("signal", f"charge + {offset}", ground, "--charge-offset")
        return offset

    def from_zero(self, batches: Iterable[Array]) -> Iterator[Array]:
        """The readings that the detector has a place for, with all their numbers counted from 0."""
        job = self._job
        strips = job.strips if job.detector else np.full(MAX_PLANES, MAX_STRIPS)
        for rows in batches:
            self.events += int(np.count_nonzero(np.diff(rows["event"], prepend=-1)))
            first_view = job.views * (rows["plane"] - job.first_plane)
            faults = {PLANE_OUT_OF_RANGE: first_view + job.views > len(strips)}
            axes = axes_of(self._pixels) if rows.dtype == READING else {}
            for view, (field, name) in enumerate(axes.items()):
                number = rows[field] - self._first_pixel[rows["plane"]]
                count = strips.take(first_view + view, mode="clip")
                faults[f"the {name} number is out of range"] = (number < 0) | (number >= count)
            rows = job.ledger.keep(rows, faults)
            if self._pixels:
                rows["signal"] += self._charge_offset[rows["plane"]]
                for field in axes:
                    rows[field] -= self._first_pixel[rows["plane"]]
            rows["plane"] -= job.first_plane
            yield rows
