"""A distribution of errors, held either value by value or as a fine histogram."""

import math
from functools import cached_property
from typing import Self

import numpy as np

from trackfit.common import statistics
from trackfit.common.statistics import ratio
from trackfit.common.types import Array


class Distribution:
    """The count, the first two moments and the quantiles of some finite values."""

    count = 0
    total = 0.0
    squares = 0.0

    @property
    def mean(self) -> float:
        return ratio(self.total, self.count)

    @property
    def rms(self) -> float:
        return math.sqrt(ratio(max(self.squares, 0.0), self.count))

    @property
    def deviation(self) -> float:
        """The standard deviation, which unlike the RMS is taken about the mean."""
        return math.sqrt(max(self.rms * self.rms - self.mean * self.mean, 0.0))

    @property
    def error_of_mean(self) -> float:
        return ratio(self.deviation, math.sqrt(max(self.count - 1, 0)))

    @property
    def median(self) -> float:
        raise NotImplementedError

    def width(self, share: float) -> float:
        """The half-width of the interval about the median that holds this share of the values."""
        raise NotImplementedError

    @cached_property
    def width68(self) -> float:
        return self.width(statistics.ONE_SIGMA)


class Exact(Distribution):
    """Every value is kept."""

    def __init__(self, values: Array) -> None:
        self.values = values[np.isfinite(values)]
        self.count = len(self.values)
        self.total = float(self.values.sum(dtype=float))
        self.squares = float(np.square(self.values, dtype=float).sum())

    @property
    def median(self) -> float:
        return float(np.median(self.values)) if self.count else math.nan

    def width(self, share: float) -> float:
        return statistics.width(self.values, share)


class Binned(Distribution):
    """Exact moments, and bins no wider than 1/128 of their distance from `centre`."""

    def __init__(self, centre: float) -> None:
        from . import binning  # only a large file needs its compiled code

        self._binning = binning
        self.centre = centre
        self.counts = np.zeros(len(binning.EDGES) - 1, np.int64)

    def add(self, values: Array) -> None:
        """Count the finite values."""
        count, total, squares = self._binning.fill(
            self.counts, np.ascontiguousarray(values), self.centre
        )
        self.count += count
        self.total += total
        self.squares += squares

    def without(self, part: "Binned") -> Self:
        """What is left when `part`, which has the same centre, is taken away."""
        rest = type(self)(self.centre)
        rest.counts = self.counts - part.counts
        rest.count = self.count - part.count
        rest.total = self.total - part.total
        rest.squares = self.squares - part.squares
        return rest

    def _cumulative(self) -> tuple[Array, Array]:
        """The edges of the filled bins, and the share of the values below each edge."""
        filled = np.flatnonzero(self.counts)
        start, stop = filled[0], filled[-1] + 1
        below = np.concatenate([[0], np.cumsum(self.counts[start:stop])])
        return self.centre + self._binning.EDGES[start : stop + 1], below / self.count

    @property
    def median(self) -> float:
        if not self.count:
            return math.nan
        edges, below = self._cumulative()
        return float(np.interp(0.5, below, edges))

    def width(self, share: float) -> float:
        if not self.count:
            return math.nan
        edges, below = self._cumulative()
        median = np.interp(0.5, below, edges)
        half_widths = np.sort(np.append(np.abs(edges - median), 0.0))
        below_upper_end = np.interp(median + half_widths, edges, below)
        below_lower_end = np.interp(median - half_widths, edges, below)
        return float(np.interp(share, below_upper_end - below_lower_end, half_widths))
