"""Whether planes and pixels count from 0 or from 1."""

from collections.abc import Iterable, Iterator

import numpy as np

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES
from trackfit.detector.sensor import MAX_STRIPS

from .job import Job
from .readings import READING, axes_of, planes_in


class Numbering:
    """Watches the readings go by, and then knows whether planes and pixels count from 0 or 1."""

    def __init__(self, pixels: bool, views: int, binary: bool, job: Job) -> None:
        self._pixels, self._views, self._job = pixels, views, job
        self._usual_pixel = int(not binary)  # beam_telescope_analysis counts from 1
        self._planes: set[int] = set()
        self._ends = np.zeros((MAX_PLANES, 2), int)  # the highest column and row
        self._low = np.zeros(2, int)  # how many pixels are in a column or row 0, and 1
        self.first_plane = self.first_pixel = self.events = 0

    @property
    def planes(self) -> int:
        """How many a detector would need."""
        return min((max(self._planes, default=-1) + 1 - self.first_plane) * self._views, MAX_PLANES)

    def watch(self, batches: Iterable[Array]) -> Iterator[Array]:
        for rows in batches:
            self._planes.update(planes_in(rows))
            if self._pixels:
                low = np.minimum(rows["strip"], rows["row"])
                self._low += np.bincount(low[low < 2], minlength=2)
                np.maximum.at(self._ends[:, 0], rows["plane"], rows["strip"])
                np.maximum.at(self._ends[:, 1], rows["plane"], rows["row"])
            yield rows

    def settle(self) -> None:
        job, seen = self._job, self._planes
        count = len(job.strips) // self._views
        if self._views == 2 and count < len(seen) == len(job.strips):
            raise InputError(
                f"the detector has too few planes for {len(seen)} planes of x and y; it needs "
                f"{2 * len(seen)}: x or columns, then y or rows, for each"
            )
        count = count or (len(seen) if self._views == 2 else 0)
        if count and not job.options.planes and 0 not in seen and {1, count} <= seen:
            log.info(f"the input counts its planes from 1; they become 0 to {count - 1}")
            self.first_plane = 1
        if self._pixels and job.options.first_pixel is None:
            zeros, ones = self._low
            ends = self._ends[self.first_plane :].ravel()[: len(job.strips)]
            if zeros > max(self._usual_pixel, ones / 20):  # a stray zero is a fault
                self.first_pixel = 0
            elif np.any(ends == job.strips[: len(ends)]):
                self.first_pixel = 1
            else:
                self.first_pixel = self._usual_pixel
            log.info(f"columns and rows count from {self.first_pixel}; if not, pass --first-pixel")
        self.first_pixel += job.options.first_pixel or 0

    def from_zero(self, batches: Iterable[Array]) -> Iterator[Array]:
        """The readings that the detector has a place for, counted from 0."""
        strips = self._job.strips if self._job.detector else np.full(MAX_PLANES, MAX_STRIPS)
        for rows in batches:
            self.events += int(np.count_nonzero(np.diff(rows["event"], prepend=-1)))
            plane = rows["plane"] - self.first_plane
            outside = self._views * (plane + 1) > len(strips)
            faults = {"the plane number is out of range": outside}
            axes = axes_of(self._pixels) if rows.dtype == READING else {}
            for view, (field, name) in enumerate(axes.items()):
                number = rows[field] - self.first_pixel
                limit = strips.take(self._views * plane + view, mode="clip")
                faults[f"the {name} number is out of range"] = (number < 0) | (number >= limit)
            rows = self._job.ledger.keep(rows, faults)
            rows["plane"] -= self.first_plane
            for field in axes:
                rows[field] -= self.first_pixel
            yield rows
