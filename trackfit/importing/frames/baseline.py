"""Estimates the pedestals, common mode and noise of one chip, from frames that may hold signals.

A raw value is pedestal + common mode + noise + signal. The pedestal belongs to the channel, and
drifts slowly. The common mode belongs to the frame, and is the same in all channels of a chip.
A "quiet" reading is one without signal. Nothing here depends on the signal's polarity.
Arrays are (frames, channels), in float32.
"""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array

from ..options import MIN_CHIP

USUAL_CHIP = 128  # channels
# A channel is dead or noisy if its noise is beyond these multiples of the chip's median. Those of
# working channels seldom differ from it by more than a factor of two.
DEAD_BELOW, NOISY_ABOVE = 0.35, 2.5
_STUCK_BELOW = 0.1  # of the chip's median spread, which includes the common mode
_CLIP = 3.5  # σ; a reading further out is not quiet, and nor are its two neighbours
_CLIPPED_RMS = 0.99694  # of a unit Gaussian within ±_CLIP
_SIGMA_PER_MEDIAN = 1.4826  # of a Gaussian, per median of its absolute value
_ROUNDING_NOISE = 12**-0.5  # of whole ADC counts
_ROUNDS = 4  # of refining the estimates; they have settled by then
_LEAST_SIDE_SHARE = 1 / 20  # of the frames, for one side of the pedestal to give an RMS
_FEWEST_QUIET = 10  # readings of a channel, to give its noise
_LEAST_START_NOISE = 0.5  # of the median; whole ADC counts can make a small noise look like none
_DRIFT_DAMPING = 0.5  # is added to Σt², which pulls the drift to 0 where few frames are quiet
# The search for the chip's size tries it on so many first frames and channels.
_TRIAL_FRAMES, _TRIAL_CHANNELS = 200, 768
_TRIAL_SIZES = range(16, 257)
_NOISE_TOLERANCE = 1.05  # a size is as good as the best if it leaves no more noise than this


class Baseline(NamedTuple):
    """One value for each channel. The pedestal is that of the middle frame."""

    pedestal: Array
    drift: Array  # from the first frame to the last
    noise: Array
    dead: Array
    noisy: Array

    def pedestals(self, frames: int) -> Array:
        """(frames, channels): the pedestals with their drift."""
        return self.pedestal + _time(frames)[:, None] * self.drift


def _time(frames: int) -> Array:
    """Each frame's time within its block, from -0.5 to 0.5."""
    return np.linspace(-0.5, 0.5, frames, dtype=np.float32)


def _mode(values: Array) -> Array:
    """The middle of the densest third of each row. Unlike the median, it ignores a long tail."""
    ordered = np.sort(values, axis=1)
    span = ordered.shape[1] // 3
    widths = ordered[:, span:] - ordered[:, : ordered.shape[1] - span]
    start = np.argmin(widths, axis=1)
    return ordered[np.arange(len(ordered)), start + span // 2]


def _quiet_side_rms(residual: Array) -> Array:
    """Each channel's RMS on the side of zero where it is smaller: the side that has no signal."""
    half_of_zeros = np.count_nonzero(residual == 0, axis=0) / 2
    sides = (np.minimum(residual, 0), np.maximum(residual, 0))
    sums = np.array([np.einsum("fc,fc->c", side, side) for side in sides])
    counts = np.array([np.count_nonzero(side, axis=0) + half_of_zeros for side in sides])
    has_enough = counts >= _LEAST_SIDE_SHARE * len(residual)
    variance = np.where(has_enough, sums / np.maximum(counts, 1), np.inf)
    return np.sqrt(variance.min(axis=0)).astype(np.float32)


def _typical(noise: Array) -> float:
    """The median of the positive values."""
    return float(np.median(noise[noise > 0])) if np.any(noise > 0) else np.inf


def _spread(residual: Array) -> Array:
    """Each channel's RMS without its signals, by which dead ones are found.

    In few frames the mode can lie far to one side, whose RMS is then too small. So a low RMS must
    be confirmed by the median distance from the mode, which that error only makes larger.
    """
    spread = _quiet_side_rms(residual)
    low = spread < 2 * DEAD_BELOW * _typical(spread)  # with room, as the median is low too
    from_median = _SIGMA_PER_MEDIAN * np.median(np.abs(residual[:, low]), axis=0)
    spread[low] = np.maximum(spread[low], from_median)
    return spread


def _quiet(residual: Array, noise: Array, good: Array) -> Array:
    """1 where a reading is quiet, and else 0. Only a `good` channel's signal has neighbours."""
    loud = np.abs(residual) > _CLIP * noise
    has_signal = loud & good
    loud[:, 1:] |= has_signal[:, :-1]
    loud[:, :-1] |= has_signal[:, 1:]
    return (~loud).astype(np.float32)


def _common_mode(residual: Array, quiet: Array, good: Array) -> Array:
    """(frames, 1): the mean of the good channels' quiet readings."""
    weight = good.astype(np.float32)
    return ((residual * quiet) @ weight / np.maximum(quiet @ weight, 1))[:, None]


def _fit_line(residual: Array, quiet: Array) -> tuple[Array, Array]:
    """Each channel's least-squares line in time through its quiet readings: its middle and rise."""
    time = _time(len(residual))
    powers = np.stack([np.ones_like(time), time, time**2])
    count, sum_t, sum_tt = powers @ quiet
    sum_r, sum_rt = powers[:2] @ (residual * quiet)
    count, sum_tt = np.maximum(count, 1), sum_tt + _DRIFT_DAMPING
    rise = (count * sum_rt - sum_t * sum_r) / (count * sum_tt - sum_t * sum_t)
    return (sum_r - rise * sum_t) / count, rise


def estimate_baseline(raw: Array, common_mode: bool) -> tuple[Baseline, Array]:
    """The baseline of a block of frames, and the frames without it and the common mode.

    Modes give a start that signals do not bias. Means of the quiet readings then refine it.
    """
    pedestal = _mode(raw.T)
    residual = raw - pedestal
    spread = _spread(residual)
    # A stuck channel does not follow the common mode, so subtracting that would lend it a noise.
    good = spread > _STUCK_BELOW * _typical(spread)
    stuck = ~good
    common_mode = common_mode and int(good.sum()) >= MIN_CHIP
    if common_mode:
        for _ in range(2):  # each of the two modes sharpens the other
            residual -= _mode(residual[:, good])[:, None]
            correction = _mode(residual.T)
            residual -= correction
            pedestal += correction
    noise, drift = _quiet_side_rms(residual), np.zeros_like(pedestal)
    if good.any():
        noise = np.maximum(noise, _LEAST_START_NOISE * _typical(noise[good]))
    least_noise = _ROUNDING_NOISE if np.array_equal(raw[0], np.round(raw[0])) else 0.0

    for _ in range(_ROUNDS):
        quiet = _quiet(residual, noise, good)
        if common_mode:
            residual -= _common_mode(residual, quiet, good)
        correction, rise = _fit_line(residual, quiet)
        residual -= correction + _time(len(raw))[:, None] * rise
        pedestal, drift = pedestal + correction, drift + rise
        count = quiet.sum(axis=0)
        squares = np.einsum("fc,fc->c", residual * quiet, residual)
        rms = np.sqrt(squares / np.maximum(count - 2, 1))  # the line took two degrees of freedom
        noise = np.where(count >= _FEWEST_QUIET, rms / _CLIPPED_RMS, noise).clip(least_noise)
        typical = _typical(noise[~stuck])
        dead = stuck | (np.minimum(noise, spread) < DEAD_BELOW * typical)
        noisy = ~dead & (noise > NOISY_ABOVE * typical)
        good = ~(dead | noisy)
    if common_mode and (channels := np.count_nonzero(good)) > 1:
        noise *= np.sqrt(channels / (channels - 1))  # their mean took a part of each one's noise
    return Baseline(pedestal, drift, noise, dead, noisy), residual


def subtract_baseline(raw: Array, known: Baseline, common_mode: bool) -> Array:
    """The frames without a known baseline, and without their own common mode."""
    residual = raw - known.pedestals(len(raw))
    good = ~(known.dead | known.noisy)
    if common_mode and np.count_nonzero(good) >= MIN_CHIP:
        residual -= _mode(residual[:, good])[:, None]
        for _ in range(_ROUNDS - 1):
            residual -= _common_mode(residual, _quiet(residual, known.noise, good), good)
    return residual


def chip_slices(channels: int, chip: int) -> list[slice]:
    return [slice(start, min(start + chip, channels)) for start in range(0, channels, chip)]


def find_chip_size(raw: Array) -> int:
    """128 channels, unless a common mode over some other number leaves clearly less noise."""
    channels = raw.shape[1]
    sizes = {USUAL_CHIP, USUAL_CHIP // 2, USUAL_CHIP // 4}
    sizes |= {size for size in _TRIAL_SIZES if channels % size == 0}

    def noise_left(size: int) -> float:
        noises = []
        for chip in chip_slices(channels, size)[: _TRIAL_CHANNELS // size]:
            found = estimate_baseline(raw[:_TRIAL_FRAMES, chip], common_mode=True)[0]
            noises.append(found.noise[~(found.dead | found.noisy)])
        return float(np.concatenate(noises).mean()) if any(map(len, noises)) else np.inf

    noise = {size: noise_left(size) for size in sizes if size < channels or size == USUAL_CHIP}
    good_sizes = [size for size in noise if noise[size] <= _NOISE_TOLERANCE * min(noise.values())]
    return USUAL_CHIP if USUAL_CHIP in good_sizes else max(good_sizes)
