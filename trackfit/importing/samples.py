"""Several time samples of a strip become one signal."""

from collections.abc import Iterable, Iterator

import numpy as np

from trackfit.common.types import Array

from .clusters.selection import strip_keys

_REACH = 3  # strips
_WEAK = 0.25  # of the highest peak within the reach


def reduce_samples(batches: Iterable[Array], are_codes: bool) -> Iterator[Array]:
    """Each strip's peak: the top of the parabola through its highest sample and the two beside it.

    A weak strip is taken at the time of its strong neighbour's peak instead, since the highest of
    several samples of noise would look like a signal. Codes are not interpolated.
    """
    for rows in batches:
        yield _at_peak(rows, are_codes) if rows["sample"].any() else rows


def _leaders(key: Array, peak: Array) -> Array:
    """For each strip, the one whose pulse gives it its time. No unread strip may part them."""
    strongest = own = np.arange(len(key))
    for step in range(-_REACH, _REACH + 1):
        other = np.clip(own + step, 0, len(key) - 1)
        better = (key[other] - key == other - own) & (peak[other] > peak[strongest])
        strongest = np.where(better, other, strongest)
    return np.where(peak < _WEAK * peak[strongest], strongest, own)


def _at_peak(rows: Array, are_codes: bool) -> Array:
    key = strip_keys(rows)
    order = np.lexsort((rows["sample"], key))
    key, sample, signal = key[order], rows["sample"][order], rows["signal"][order]
    starts = np.diff(key, prepend=-1) != 0
    strip, first = np.cumsum(starts) - 1, np.flatnonzero(starts)
    peak = np.maximum.reduceat(np.abs(signal), first)
    is_peak = np.abs(signal) == peak[strip]
    own = np.minimum.reduceat(np.where(is_peak, np.arange(len(rows)), len(rows)), first)

    leader, chosen = _leaders(key[first], peak), own.copy()
    at_that_time = np.flatnonzero(sample == sample[own[leader]][strip])
    chosen[strip[at_that_time]] = at_that_time
    reduced = rows.take(order[chosen])
    if not are_codes:
        slope, bend = _parabola(key, sample, signal, own[leader])
        delay = np.divide(-slope, 2 * bend, out=np.zeros_like(bend), where=bend != 0)
        slope, bend = _parabola(key, sample, signal, chosen)
        reduced["signal"] += delay * (slope + delay * bend)
    return reduced


def _parabola(key: Array, sample: Array, signal: Array, at: Array) -> tuple[Array, Array]:
    """Its slope and bend at these rows, or 0 where one has no two samples evenly beside it."""
    before, after = np.maximum(at - 1, 0), np.minimum(at + 1, len(key) - 1)
    step = sample[at] - sample[before]
    even = (key[before] == key[after]) & (step > 0) & (step == sample[after] - sample[at])
    slope = (signal[after] - signal[before]) / 2
    return even * slope, even * (signal[after] - signal[at] - slope)
