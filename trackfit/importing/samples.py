"""Reduces the several time samples of a strip to one signal: the height of its pulse."""

from collections.abc import Iterable, Iterator

import numpy as np

from trackfit.common.types import Array

from .clusters.selection import strip_keys

# A strip is weak if its peak is below this share of that of a touching strip within the reach.
_WEAK_SHARE, _REACH = 0.25, 3


def reduce_samples(batches: Iterable[Array], last_sample: int, are_codes: bool) -> Iterator[Array]:
    """Each strip's peak: the top of the parabola through its highest sample and the two beside it.

    A weak strip is taken at the time of its strong neighbour's peak instead, since the highest of
    several samples of noise would look like a signal. Codes are not interpolated. The samples
    after `last_sample` are 0 in the whole run: the readout has room for them, but took none.
    """
    for rows in batches:
        if not rows["sample"].any():
            yield rows
            continue
        was_taken = rows["sample"] <= last_sample
        yield _at_peak(rows if was_taken.all() else rows.compress(was_taken), are_codes)


def _timing_strips(key: Array, peak: Array) -> Array:
    """For each strip, the one whose pulse gives it its time: itself, or a strong neighbour."""
    strongest = own = np.arange(len(key))
    for step in range(-_REACH, _REACH + 1):
        other = np.clip(own + step, 0, len(key) - 1)
        is_connected = key[other] - key == other - own  # all strips between the two were read
        strongest = np.where(is_connected & (peak[other] > peak[strongest]), other, strongest)
    return np.where(peak < _WEAK_SHARE * peak[strongest], strongest, own)


def _at_peak(rows: Array, are_codes: bool) -> Array:
    """One reading for each strip and event. Below, a "row" is an index into the sorted samples."""
    key = strip_keys(rows)
    order = np.lexsort((rows["sample"], key))
    key, sample, signal = key[order], rows["sample"][order], rows["signal"][order]
    starts_strip = np.diff(key, prepend=-1) != 0
    strip, first_row = np.cumsum(starts_strip) - 1, np.flatnonzero(starts_strip)
    peak = np.maximum.reduceat(np.abs(signal), first_row)
    is_peak = np.abs(signal) == peak[strip]
    peak_row = np.minimum.reduceat(np.where(is_peak, np.arange(len(rows)), len(rows)), first_row)

    timing_row = peak_row[_timing_strips(key[first_row], peak)]
    chosen_row = peak_row.copy()  # it stays for a strip that has no sample at that time
    at_that_time = np.flatnonzero(sample == sample[timing_row][strip])
    chosen_row[strip[at_that_time]] = at_that_time
    reduced = rows.take(order[chosen_row])
    if not are_codes:
        linear, quadratic = _parabola(key, sample, signal, timing_row)
        delay = np.divide(-linear, 2 * quadratic, out=np.zeros_like(linear), where=quadratic != 0)
        linear, quadratic = _parabola(key, sample, signal, chosen_row)
        reduced["signal"] += delay * (linear + delay * quadratic)
    return reduced


def _parabola(key: Array, sample: Array, signal: Array, at: Array) -> tuple[Array, Array]:
    """The coefficients b and c of signal + b·t + c·t² through each row `at` and its two neighbours.

    Both are 0 where the strip has no evenly spaced samples on both sides.
    """
    before, after = np.maximum(at - 1, 0), np.minimum(at + 1, len(key) - 1)
    step = sample[at] - sample[before]
    has_both = (key[before] == key[after]) & (step > 0) & (step == sample[after] - sample[at])
    linear = (signal[after] - signal[before]) / 2
    quadratic = signal[after] - signal[at] - linear
    return np.where(has_both, linear, 0), np.where(has_both, quadratic, 0)
