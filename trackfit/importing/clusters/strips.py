"""Clusters of strips, and the windows of signals around their seeds."""

from dataclasses import dataclass

import numpy as np

from trackfit.common.types import Array

from ..readings import channel_code
from .selection import Readings

MAX_BRIDGE = 2  # masked strips that a cluster may span
VALLEY = 0.2  # a dip below this share of the peaks on both sides parts two clusters


@dataclass(frozen=True)
class Clusters:
    readings: Readings
    label: Array  # (readings,) the cluster of each, or -1
    seed: Array  # (clusters,) index of its highest reading
    number: Array | None = None  # (clusters,) pairs the two views of a pixel cluster

    @property
    def seeds(self) -> Readings:
        return self.readings.take(self.seed)

    def _members(self) -> tuple[Array, Array]:
        index = np.flatnonzero(self.label >= 0)
        return index, self.label[index]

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
            inside = np.flatnonzero((np.abs(distance) <= reach) & ((label == own) | (label < 0)))
            cell = inside, distance[inside] + reach
            signal[cell] = readings.signal[index[inside]]
            noise[cell] = readings.noise[index[inside]]
        return signal, noise


def highest(signal: Array, starts: Array) -> Array:
    """The index of the highest signal in each group; in a tie, the middle one of the equals."""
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
    gap[near] -= np.searchsorted(masked, right) - np.searchsorted(masked, left)
    return np.append(True, gap > 0)[: len(members.key)]


def _running_peak(signal: Array, group: Array) -> Array:
    """The highest signal so far within each group. Group numbers rise; signals are positive."""
    # Positive floats sort as their bit patterns do, so the group fits in front of them.
    packed = (group << 32) | signal.astype(np.float32).view(np.uint32)
    return np.maximum.accumulate(packed).astype(np.uint32).view(np.float32)


def _split_at_valleys(signal: Array, strong: Array, starts: Array) -> None:
    group, peaks = np.cumsum(starts), np.where(strong, signal, 0)
    left = _running_peak(peaks, group)
    right = _running_peak(peaks[::-1], group.max(initial=0) - group[::-1])[::-1]
    deep = np.flatnonzero(signal < VALLEY * np.minimum(left, right))
    valley = deep[(signal[deep] <= signal[deep - 1]) & (signal[deep] < signal[deep + 1])]
    # Of several dips between the same two peaks, one is enough.
    valley = valley[np.unique(valley - np.searchsorted(deep, valley), return_index=True)[1]]
    starts[valley + (signal[valley - 1] >= signal[valley + 1])] = True


def find_clusters(readings: Readings, member: Array, strong: Array, masked: Array) -> Clusters:
    """Runs of touching `member` strips that hold a `strong` one."""
    index = np.flatnonzero(member)
    members, strong = readings.take(index), strong[index]
    starts = _group_starts(members, masked)
    _split_at_valleys(members.signal, strong, starts)
    group = np.cumsum(starts) - 1
    kept = np.bincount(group, strong) > 0
    label = np.full(len(member), -1)
    label[index] = np.where(kept, np.cumsum(kept) - 1, -1)[group]
    return Clusters(readings, label, index[highest(members.signal, starts)[kept]])
