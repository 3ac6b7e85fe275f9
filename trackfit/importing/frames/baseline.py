"""Pedestals, common mode and noise of one chip, from frames that may be full of signal.

Nothing here depends on the signal's polarity. Arrays are (frames, channels), in float32.
"""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array

from ..options import MIN_CHIP

USUAL_CHIP = 128
DEAD_BELOW = 0.35  # times the chip's median noise
NOISY_ABOVE = 2.5
_CLIP = 3.5  # a reading this many σ out is left out of the estimates, with its two neighbours
_CLIPPED_RMS = 0.99694  # of a unit Gaussian within ±_CLIP
_ROUNDING_NOISE = 12**-0.5  # of whole ADC counts
_ROUNDS = 4


class Baseline(NamedTuple):
    """One value a channel. The pedestal is that of the middle frame."""

    pedestal: Array
    drift: Array  # from the first frame to the last
    noise: Array
    dead: Array
    noisy: Array

    def pedestals(self, frames: int) -> Array:
        return self.pedestal + _time(frames)[:, None] * self.drift


def _time(frames: int) -> Array:
    return np.linspace(-0.5, 0.5, frames, dtype=np.float32)


def _mode(values: Array) -> Array:
    """The middle of the densest third of each row. Unlike the median, it ignores a long tail."""
    ordered = np.sort(values, axis=1)
    span = ordered.shape[1] // 3
    widths = ordered[:, span:] - ordered[:, : ordered.shape[1] - span]
    start = np.argmin(widths, axis=1)
    return ordered[np.arange(len(ordered)), start + span // 2]


def _quiet_side_rms(residual: Array) -> Array:
    """Each channel's RMS on the side of zero that has no signal."""
    ties = np.count_nonzero(residual == 0, axis=0) / 2
    sides = (np.minimum(residual, 0), np.maximum(residual, 0))
    sums = np.array([np.einsum("fc,fc->c", side, side) for side in sides])
    counts = np.array([np.count_nonzero(side, axis=0) + ties for side in sides])
    variance = np.where(counts >= len(residual) / 20, sums / np.maximum(counts, 1), np.inf)
    return np.sqrt(variance.min(axis=0)).astype(np.float32)


def _typical(noise: Array) -> float:
    return float(np.median(noise[noise > 0])) if np.any(noise > 0) else np.inf


def _quiet(residual: Array, noise: Array, good: Array) -> Array:
    """1 where a reading is only noise, else 0."""
    loud = np.abs(residual) > _CLIP * noise
    spreading = loud & good
    loud[:, 1:] |= spreading[:, :-1]
    loud[:, :-1] |= spreading[:, 1:]
    return (~loud).astype(np.float32)


def _mean_of_quiet(residual: Array, quiet: Array, good: Array) -> Array:
    weight = good.astype(np.float32)
    return ((residual * quiet) @ weight / np.maximum(quiet @ weight, 1))[:, None]


def _line_through_quiet(residual: Array, quiet: Array) -> tuple[Array, Array]:
    """Each channel's straight line in time: its middle value and its rise."""
    time = _time(len(residual))
    powers = np.stack([np.ones_like(time), time, time**2])
    n, t, tt = powers @ quiet
    r, rt = powers[:2] @ (residual * quiet)
    n, tt = np.maximum(n, 1), tt + 0.5  # a weak pull to no drift, where few frames are quiet
    rise = (n * rt - t * r) / (n * tt - t * t)
    return (r - rise * t) / n, rise


def estimate_baseline(raw: Array, common_mode: bool) -> tuple[Baseline, Array]:
    """The baseline of a block of frames, and the frames without it and the common mode."""
    pedestal = _mode(raw.T)
    residual = raw - pedestal
    spread = _quiet_side_rms(residual)
    # A stuck channel does not follow the common mode, so subtracting that would lend it a noise.
    good = spread > 0.1 * _typical(spread)
    stuck = ~good
    common_mode = common_mode and int(good.sum()) >= MIN_CHIP
    if common_mode:
        for _ in range(2):
            residual -= _mode(residual[:, good])[:, None]
            residual -= (step := _mode(residual.T))
            pedestal += step
    noise, drift = _quiet_side_rms(residual), np.zeros_like(pedestal)
    # Whole ADC counts can make a small noise look like none, and then nothing would be quiet.
    noise = np.maximum(noise, 0.5 * _typical(noise[good])) if good.any() else noise
    floor = _ROUNDING_NOISE if np.array_equal(raw[0], np.round(raw[0])) else 0.0
    for _ in range(_ROUNDS):
        quiet = _quiet(residual, noise, good)
        if common_mode:
            residual -= _mean_of_quiet(residual, quiet, good)
        step, rise = _line_through_quiet(residual, quiet)
        residual -= step + _time(len(raw))[:, None] * rise
        pedestal, drift = pedestal + step, drift + rise
        count = quiet.sum(axis=0)
        variance = np.einsum("fc,fc->c", residual * quiet, residual) / np.maximum(count - 2, 1)
        noise = np.where(count >= 10, np.sqrt(variance) / _CLIPPED_RMS, noise).clip(floor)
        typical = _typical(noise[~stuck])
        dead = stuck | (np.minimum(noise, spread) < DEAD_BELOW * typical)
        noisy = ~dead & (noise > NOISY_ABOVE * typical)
        good = ~(dead | noisy)
    if common_mode and (sharing := np.count_nonzero(good)) > 1:
        noise *= np.sqrt(sharing / (sharing - 1))  # their mean took a part of each one's noise
    return Baseline(pedestal, drift, noise, dead, noisy), residual


def subtract_baseline(raw: Array, known: Baseline, common_mode: bool) -> Array:
    """The frames without a known baseline and their own common mode."""
    residual = raw - known.pedestals(len(raw))
    good = ~(known.dead | known.noisy)
    if common_mode and np.count_nonzero(good) >= MIN_CHIP:
        residual -= _mode(residual[:, good])[:, None]
        for _ in range(_ROUNDS - 1):
            residual -= _mean_of_quiet(residual, _quiet(residual, known.noise, good), good)
    return residual


def chip_slices(channels: int, chip: int) -> list[slice]:
    return [slice(start, min(start + chip, channels)) for start in range(0, channels, chip)]


def find_chip_size(raw: Array) -> int:
    """128 channels, unless a common mode over some other number leaves clearly less noise."""
    channels = raw.shape[1]
    sizes = {USUAL_CHIP, 64, 32} | {size for size in range(16, 257) if channels % size == 0}

    def noise_left(size: int) -> float:
        noises = []
        for chip in chip_slices(channels, size)[: 768 // size]:
            found = estimate_baseline(raw[:200, chip], True)[0]
            noises.append(found.noise[~(found.dead | found.noisy)])
        return float(np.concatenate(noises).mean()) if any(map(len, noises)) else np.inf

    left = {size: noise_left(size) for size in sizes if size < channels or size == USUAL_CHIP}
    enough = [size for size in left if left[size] <= 1.05 * min(left.values())]
    return USUAL_CHIP if USUAL_CHIP in enough else max(enough)
