"""Where each strip lies on its sensor, also when some strips are wider or narrower than the pitch.

A strip number may have a fraction: strip k has its centre at k, and its borders at k ± 0.5.
A position is in mm from the middle of the sensor's whole width, and rises with the strip number.
"""

import numpy as np
from numpy.typing import ArrayLike

from trackfit.common.types import Array

from .sensor import Sensor

# A sensor's model expects strips of one pitch, so it misreads the charge of an odd strip. These RMS
# errors cover that. They are shares of a length, and were tuned on simulated strips of 0.4 to 3
# pitches, with tracks that cross 0 to 4 pitches.
# For an odd strip between a cluster's ends: of the difference between its width and the pitch.
_ERROR_OF_INNER_NARROW, _ERROR_OF_INNER_WIDE = 0.55, 0.1
# For a wide strip at a cluster's end: of the path that it may hold beyond one pitch.
_ERROR_OF_WIDE_END = 0.45


def wide_end_variance(excess: Array, path: Array) -> Array:
    """The variance, in pitch², that a wide strip adds to a cluster that has it as seed and end.

    `excess` is from `StripLayout.wide_end_excess`. `path` is the track's length across the strips.
    Both are in pitches. A path below one pitch adds nothing, as any strip could hold all of it.
    """
    return (_ERROR_OF_WIDE_END * np.clip(np.abs(path) - 1, 0, excess)) ** 2


class StripLayout:
    """Converts between the strip numbers and the positions of one type of sensor.

    An "odd" strip is one whose width differs from the pitch.

    Examples:
        >>> layout = StripLayout(Sensor(pitch=1.0, strips=4, strip_widths={0: 3.0}))
        >>> layout.width, layout.position([0, 0.5, 1, 3]).tolist()
        (6.0, [-1.5, 0.0, 0.5, 2.5])
    """

    def __init__(self, sensor: Sensor) -> None:
        self.pitch, self._middle = sensor.pitch, (sensor.strips - 1) / 2
        stated = sensor.strip_widths or {}
        self._odd = np.array(sorted(k for k in stated if stated[k] != sensor.pitch), int)
        excess = np.array([stated[k] - sensor.pitch for k in self._odd])
        self.is_regular = not len(self._odd)
        self.width = float(sensor.strips * sensor.pitch + excess.sum())
        self.narrowest = min([sensor.pitch, *stated.values()])
        # Entry i of each sum covers the first i odd strips.
        self._excess_sum = np.append(0, np.cumsum(excess))
        share = np.where(excess < 0, _ERROR_OF_INNER_NARROW, _ERROR_OF_INNER_WIDE)
        self._inner_variance_sum = np.append(0, np.cumsum((share * excess / sensor.pitch) ** 2))
        # The displacement from an even grid changes only between an odd strip's borders.
        self._borders = np.unique([-0.5, *(self._odd - 0.5), *(self._odd + 0.5)])
        excess_before = self._excess_sum[np.searchsorted(self._odd, self._borders)]
        self._displacements = excess_before - excess.sum() / 2

    def _displacement(self, strip: ArrayLike) -> Array:
        """How far a place lies from where it would be if all strips were one pitch wide, in mm."""
        return np.interp(np.asarray(strip, float), self._borders, self._displacements)

    def position(self, strip: ArrayLike) -> Array:
        """The position of a strip number. Beyond the edges, the strips go on at the pitch."""
        return (np.asarray(strip) - self._middle) * self.pitch + self._displacement(strip)

    def strip_at(self, position: Array) -> Array:
        """The strip number of a position, with its fraction: the inverse of `position`."""
        displacement = np.interp(position, self.position(self._borders), self._displacements)
        return (position - displacement) / self.pitch + self._middle

    def strip_width(self, strip: Array) -> Array:
        """The width in mm of these whole strip numbers."""
        return self.pitch + self._sum_over(self._excess_sum, strip, strip)

    def cluster_displacement(self, first: Array, last: Array) -> Array:
        """What to add, in mm, to a cluster's position that was computed as if no strip were odd.

        The cluster spans the strips `first` to `last`. The charges of its two end strips tell how
        far the particle reached past their inner borders, so those two borders are what counts.
        For one strip this gives its true centre, and for two strips their true common border.
        """
        return (self._displacement(first + 0.5) + self._displacement(last - 0.5)) / 2

    def extra_variance(self, first: Array, last: Array) -> Array:
        """The variance, in pitch², that odd strips add to a cluster of strips `first` to `last`.

        A particle that fires one strip alone may be anywhere in it, so the variance of a strip
        that is w pitches wide grows from 1/12 to w²/12. No variance is ever made smaller.
        """
        width = self.strip_width(first) / self.pitch
        of_single_strip = np.maximum(width**2 - 1, 0) / 12
        of_inner_strips = self._sum_over(self._inner_variance_sum, first + 1, last - 1)
        return np.where(first == last, of_single_strip, of_inner_strips)

    def wide_end_excess(self, first: Array, seed: Array, last: Array) -> Array:
        """By how many pitches the seed is wider than the pitch, if it ends a larger cluster; or 0.

        The seed is the strip with the highest signal.
        """
        is_one_end = (seed == first) != (seed == last)
        return np.where(is_one_end, np.maximum(self.strip_width(seed) / self.pitch - 1, 0), 0)

    def _sum_over(self, running_sum: Array, first: Array, last: Array) -> Array:
        """The part of a running sum over the odd strips that lies from `first` to `last`."""
        start, stop = np.searchsorted(self._odd, first), np.searchsorted(self._odd, last, "right")
        return running_sum[stop] - running_sum[start]
