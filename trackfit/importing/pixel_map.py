"""Maps a readout chip's columns and rows to those of a sensor that has another grid."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array

from .interpretation import DETECTOR, GUESSED, STATED
from .job import Job
from .readers.map_file import first_duplicate, read_pixel_map
from .readings import channel_code, look_up

_UNMAPPED = "the chip's pixel is not in the map"


class PixelMap:
    """A map with a plane column holds for the planes that it names, and one without it for all.

    Its planes, `chip_column` and `chip_row` are numbered as in the input.
    """

    def __init__(self, path: Path, job: Job) -> None:
        self._path, self._job = path, job
        columns, place = read_pixel_map(path, job)
        self._has_planes = "plane" in columns
        plane = columns.get("plane", np.zeros_like(columns["row"]))
        for names in (("chip_column", "chip_row"), ("column", "row")):
            pixel = columns[names[0]], columns[names[1]]
            if (twice := first_duplicate(channel_code(plane, *pixel))) is not None:
                raise InputError(
                    f"{place(twice)}: {names[0]} {pixel[0][twice]}, {names[1]} {pixel[1][twice]} "
                    "is in the map twice"
                )
        chip_pixel = np.column_stack([columns["chip_column"], columns["chip_row"]])
        if job.options.first_pixel == 1 and chip_pixel.min() == 0:
            chip_pixel += 1  # the input is stated to count from 1, and the map plainly does not
        keys = channel_code(plane, *chip_pixel.T)
        order = np.argsort(keys)
        self._keys, self._plane = keys[order], plane[order]
        self._pixel = np.column_stack([columns["column"], columns["row"]])[order]

    def settle(self, input_planes: Iterable[int]) -> set[int]:
        """Settle the number of the map's first pixel. Return the planes that the map holds for."""
        job, planes = self._job, set(input_planes)
        if self._has_planes:
            planes &= set(np.unique(self._plane).tolist())
            if not planes:
                raise InputError(
                    f"{self._path}: the map is for plane {self._plane[0]}, which the input does "
                    "not have; a map numbers its planes as the input does"
                )
        sizes = job.strips[[k for k in job.stored_planes(sorted(planes)) if k < len(job.strips)]]
        first, ground = 0, GUESSED
        if self._pixel.min() == 0:
            ground = "as some are 0"
        elif job.options.first_pixel is not None:
            first, ground = job.options.first_pixel, STATED
        elif len(sizes) >= 2 and np.any(self._pixel.max(axis=0) == sizes[:2]):
            first, ground = 1, DETECTOR
        self._pixel -= first
        answer = f"for plane {', '.join(map(str, sorted(planes)))}; its pixels count from {first}"
        job.interpretation.settle("map", answer, ground, "--first-pixel")
        self._planes = sorted(planes)
        return planes

    def apply(self, batches: Iterable[Array]) -> Iterator[Array]:
        """The readings, with the sensor's columns and rows (from 0) in the mapped planes."""
        for rows in batches:
            own = np.flatnonzero(np.isin(rows["plane"], self._planes))
            plane = rows["plane"][own] if self._has_planes else 0
            wanted = channel_code(plane, rows["strip"][own], rows["row"][own])
            index, is_mapped = look_up(self._keys, wanted)
            mapped = own[is_mapped]
            rows["strip"][mapped], rows["row"][mapped] = self._pixel[index[is_mapped]].T
            unmapped = np.zeros(len(rows), bool)
            unmapped[own[~is_mapped]] = True
            yield self._job.ledger.keep(rows, {_UNMAPPED: unmapped})
