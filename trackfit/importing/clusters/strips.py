"""Finds clusters of strips, and cuts out the window of signals around each one's seed."""

from dataclasses import dataclass

import numpy as np

from trackfit.common.types import Array

from ..readings import channel_code
from .selection import Readings

MAX_BRIDGE = 2  # masked strips that a cluster may span
VALLEY = 0.2  # a dip below this share of the peaks on both sides parts two clusters


@dataclass(frozen=True)
class Clusters:
    """The clusters of a batch. A pixel cluster counts as two: its columns, and then its rows."""

    readings: Readings
    label: Array  # (readings,) the cluster of each, or -1
    seed: Array  # (clusters,) index of its highest reading
    number: Array | None = None  # (clusters,) in its event, the same for both views of pixels
    pixels: tuple[Readings, Array] | None = None  # the pixels themselves, and the cluster of each

    @property
    def seeds(self) -> Readings:
        return self.readings.take(self.seed)

    def _members(self) -> tuple[Array, Array]:
        """The indices of the readings that are in a cluster, and their clusters."""
        index = np.flatnonzero(self.label >= 0)
        return index, self.label[index]

    def channels(self) -> tuple[Readings, Array]:
        """The strips or pixels of all clusters, and the cluster of each."""
        if self.pixels:
            return self.pixels
        index, label = self._members()
        return self.readings.take(index), label

    def ends(self) -> tuple[Array, Array]:
        """Each cluster's first and last strip."""
        index, label = self._members()
        starts, strip = np.flatnonzero(np.diff(label, prepend=-1)), self.readings.strip[index]
        return np.minimum.reduceat(strip, starts), np.maximum.reduceat(strip, starts)

    def reach(self) -> Array:
        """How many strips each cluster extends from its seed, on its longer side."""
        index, label = self._members()
        reach = np.zeros(len(self.seed), np.int64)
        key = self.readings.key
        np.maximum.at(reach, label, np.abs(key[index] - key[self.seed][label]))
        return reach

    def sizes(self) -> Array:
        return np.bincount(self._members()[1], minlength=len(self.seed))

    def centres(self) -> Array:
        """Each cluster's centre of gravity, in strips."""
        index, label = self._members()
        signal, strip = self.readings.signal[index], self.readings.strip[index]
        return np.bincount(label, signal * strip.astype(float)) / np.bincount(label, signal)

    def windows(self, reach: int) -> tuple[Array, Array]:
        """Signal and noise around each seed. A strip of another cluster counts as not read."""
        readings, own = self.readings, np.arange(len(self.seed))
        signal = np.full((len(own), 2 * reach + 1), np.nan, np.float32)
        noise = np.repeat(readings.noise[self.seed, None], 2 * reach + 1, axis=1)
        seed_key = readings.key[self.seed]
        for step in range(-reach, reach + 1):
            index = np.clip(self.seed + step, 0, len(self.label) - 1)
            distance, label = readings.key[index] - seed_key, self.label[index]
            is_in_no_other = (label == own) | (label < 0)
            inside = np.flatnonzero((np.abs(distance) <= reach) & is_in_no_other)
            cell = inside, distance[inside] + reach
            signal[cell] = readings.signal[index[inside]]
            noise[cell] = readings.noise[index[inside]]
        return signal, noise


def highest(signal: Array, starts: Array) -> Array:
    """The index of the highest signal in each group; in a tie, the middle one of the equals.

    `starts` is True at the first signal of each group.
    """
    group = np.cumsum(starts) - 1
    peak = np.maximum.reduceat(signal, np.flatnonzero(starts))
    peaks = np.flatnonzero(signal == peak[group])
    count = np.bincount(group[peaks], minlength=len(peak))
    return peaks[np.cumsum(count) - count + (count - 1) // 2]


def _group_starts(members: Readings, masked: Array) -> Array:
    """True at each strip that does not touch the one before, even across masked strips."""
    gap = np.diff(members.key) - 1
    near = np.flatnonzero((gap > 0) & (gap <= MAX_BRIDGE))
    left, right = (channel_code(members.plane[k], members.strip[k]) for k in (near, near + 1))
    # The masked strips between the two close the gap.
    gap[near] -= np.searchsorted(masked, right) - np.searchsorted(masked, left)
    return np.append(True, gap > 0)[: len(members.key)]


def _running_peak(signal: Array, group: Array) -> Array:
    """The highest signal so far within each group. Group numbers rise; signals are positive."""
    # Positive floats sort as their bit patterns do, so the group fits in front of them.
    packed = (group << 32) | signal.astype(np.float32).view(np.uint32)
    return np.maximum.accumulate(packed).astype(np.uint32).view(np.float32)


def _split_at_valleys(signal: Array, may_seed: Array, starts: Array) -> None:
    """Set `starts` where a group dips deeply between two seeds. The dip joins its higher side."""
    group, peaks = np.cumsum(starts), np.where(may_seed, signal, 0)
    peak_before = _running_peak(peaks, group)
    peak_after = _running_peak(peaks[::-1], group.max(initial=0) - group[::-1])[::-1]
    deep = np.flatnonzero(signal < VALLEY * np.minimum(peak_before, peak_after))
    minima = deep[(signal[deep] <= signal[deep - 1]) & (signal[deep] < signal[deep + 1])]
    # Touching deep strips have the same `valley`. Its first minimum is enough.
    valley = minima - np.searchsorted(deep, minima)
    minima = minima[np.unique(valley, return_index=True)[1]]
    starts[np.where(signal[minima - 1] >= signal[minima + 1], minima + 1, minima)] = True


def find_clusters(readings: Readings, member: Array, may_seed: Array, masked: Array) -> Clusters:
    """Each run of touching `member` strips, of which at least one `may_seed`, is a cluster."""
    index = np.flatnonzero(member)
    members, may_seed = readings.take(index), may_seed[index]
    starts = _group_starts(members, masked)
    _split_at_valleys(members.signal, may_seed, starts)
    group = np.cumsum(starts) - 1
    kept = np.bincount(group, may_seed) > 0
    label = np.full(len(member), -1)
    label[index] = np.where(kept, np.cumsum(kept) - 1, -1)[group]
    return Clusters(readings, label, index[highest(members.signal, starts)[kept]])
