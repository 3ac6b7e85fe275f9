"""Turns one plane's raw frames into signals, block after block."""

from collections.abc import Iterable

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array

from ..job import Job
from ..options import MIN_CHIP
from ..readings import READING, readings, split_code
from .baseline import Baseline, chip_slices, estimate_baseline, find_chip_size, subtract_baseline

MIN_FRAMES = 20  # to estimate a baseline at all
_FRAMES_FOR_CHIP_NOISE = 40  # to compare a chip's noise with that of the pedestal run
_ENOUGH_FRAMES = 100  # a smaller block keeps the baseline that is already known
_STEADY_SIGMAS = 4.0  # a pedestal that has moved so far from the pedestal run's is a steady signal
_STEADY_REACH = 2  # strips on each side of a steady signal, which share it
# A steady signal, such as a laser's, covers at most so many strips, or this share of them.
_MOST_STEADY, _MOST_STEADY_SHARE = 8, 0.1
_NOISE_RATIO = 1.2  # between a pedestal run and the data, beyond which they differ
_MARGIN = 7  # strips that are kept on each side of a signal
_FILLED_SHARE = 0.25  # frames with fewer values other than 0 have been zero-suppressed


def _filled(raw: Array) -> tuple[Array, Array]:
    """The frames with the channel's median for each NaN or infinity, and where those were."""
    unread = ~np.isfinite(raw)
    if not unread.any():
        return raw, unread
    ordered = np.sort(np.where(unread, np.inf, raw), axis=0)
    median = ordered[np.count_nonzero(~unread, axis=0) // 2, np.arange(raw.shape[1])]
    return np.where(unread, np.nan_to_num(median, posinf=0), raw), unread


class FramePlane:
    """Follows a plane's pedestals through a run, and tallies the strips that it masks.

    Attributes:
        strips: The `channel_code` of each channel, or -1 for one that is not connected.
        chip: The channels that share a common mode; 0 for none, and None until it is found.
        tallies: (4, channels): the frames read, those in which the channel was dead, those in
            which it was noisy, and its noise summed over the frames.
    """

    def __init__(self, label: str, strips: Array, chip: int | None, job: Job) -> None:
        self.label, self.strips = label, strips
        channels = self.channels = len(strips)
        self._by_strip = np.argsort(strips)[np.count_nonzero(strips < 0) :]
        self.chip, self._options, self._ledger = chip, job.options, job.ledger
        self._known: Baseline | None = None
        self._from_pedestal_run = self._noise_warned = False
        self.tallies = np.zeros((4, channels))

    def _chips(self, raw: Array) -> list[slice]:
        if self.chip is None:
            self.chip = find_chip_size(raw)
        return chip_slices(self.channels, self.chip or self.channels)

    def _estimate(self, raw: Array) -> tuple[Baseline, Array]:
        """`estimate_baseline` of each chip, joined."""
        chips = [estimate_baseline(raw[:, chip], self.chip != 0) for chip in self._chips(raw)]
        baselines, signals = zip(*chips, strict=True)
        return Baseline(*map(np.concatenate, zip(*baselines, strict=True))), np.hstack(signals)

    def learn_pedestals(self, blocks: Iterable[Array], label: str) -> None:
        """Take the baseline from the blocks of a pedestal run."""
        found = [self._estimate(_filled(raw)[0])[0] for raw in blocks if len(raw) >= MIN_FRAMES]
        if not found:
            raise InputError(f"{label}: a pedestal run needs at least {MIN_FRAMES} frames")
        squared = [block._replace(noise=block.noise**2) for block in found]
        pedestal, drift, variance, dead, noisy = np.mean(squared, axis=0)
        # A channel is bad if it was so in at least half of the blocks.
        self._known = Baseline(
            pedestal, np.zeros_like(drift), np.sqrt(variance), dead >= 0.5, noisy >= 0.5
        )
        self._from_pedestal_run = True

    def _noise(self, own: Baseline, known: Baseline, raw: Array) -> Array:
        """The pedestal run's noise, except on chips where the data's is clearly another."""
        good, noise = ~(own.dead | known.dead | known.noisy), known.noise.copy()
        # Few frames, or a laser's pulses, hide a single strip's noise.
        trusted = ~own.noisy & (len(raw) >= _ENOUGH_FRAMES)
        for chip in self._chips(raw):
            before, now = known.noise[chip][good[chip]], own.noise[chip][good[chip]]
            ratio = float(np.median(now / before)) if len(now) >= MIN_CHIP else 1.0
            if 1 / _NOISE_RATIO < ratio < _NOISE_RATIO:
                continue
            noise[chip] = np.where(trusted, own.noise, ratio * known.noise)[chip]
            if not self._noise_warned:
                self._noise_warned = True
                usual = np.median(before)
                self._ledger.warn(
                    f"{self.label}, from channel {chip.start}: the noise is {usual:.3g} in the "
                    f"pedestal run, but {ratio * usual:.3g} in the data, so the data give the noise"
                )
        return noise

    def _follow_drift(self, raw: Array, known: Baseline) -> Baseline:
        """The block's own pedestals, except where a steady signal, such as a laser, hides them."""
        own = self._estimate(raw)[0]
        noise = self._noise(own, known, raw)
        good = ~(own.dead | known.dead | known.noisy)
        # How far each pedestal has moved by the block's start, and how far its whole chip has.
        common = np.zeros(self.channels, np.float32)
        moved = own.pedestal - own.drift / 2 - known.pedestal
        for chip in self._chips(raw):
            if self.chip and good[chip].any():
                common[chip] = np.median(moved[chip][good[chip]])
        steady = good & (np.abs(moved - common) > _STEADY_SIGMAS * noise)
        if np.count_nonzero(steady) > max(_MOST_STEADY, _MOST_STEADY_SHARE * self.channels):
            self._ledger.warn(
                f"{self.label}: the pedestal run does not match, so the data give the pedestals"
            )
            self._from_pedestal_run = False
            return own
        steady = (
            np.convolve(steady, np.ones(2 * _STEADY_REACH + 1))[_STEADY_REACH:-_STEADY_REACH] > 0
        )
        return Baseline(
            pedestal=np.where(steady, known.pedestal + common, own.pedestal),
            drift=np.where(steady, 0, own.drift),
            noise=noise,
            dead=known.dead | own.dead,
            noisy=known.noisy | (own.noisy & ~steady),
        )

    def _signals(self, raw: Array) -> tuple[Baseline, Array]:
        """The baseline of a block, and its frames without it."""
        baseline = self._known
        if baseline is None and len(raw) < MIN_FRAMES:
            raise InputError(
                f"{self.label}: {len(raw)} frames are too few to find the pedestals; "
                "give a pedestal run with --pedestal"
            )
        if baseline is None or (len(raw) >= _ENOUGH_FRAMES and not self._from_pedestal_run):
            baseline, signal = self._estimate(raw)
        else:
            if len(raw) >= _ENOUGH_FRAMES:
                baseline = self._follow_drift(raw, baseline)
            elif len(raw) >= _FRAMES_FOR_CHIP_NOISE and self._from_pedestal_run:
                noise = self._noise(self._estimate(raw)[0], baseline, raw)
                baseline = baseline._replace(noise=noise)
            signal = np.empty_like(raw)
            for chip in self._chips(raw):
                own = Baseline(*(values[chip] for values in baseline))
                signal[:, chip] = subtract_baseline(raw[:, chip], own, self.chip != 0)
        # The next block starts from this one's last pedestals, but from a pedestal run's masks.
        before = self._known if self._known and self._from_pedestal_run else baseline
        last = baseline.pedestal + baseline.drift / 2
        self._known = before._replace(pedestal=last, drift=np.zeros_like(last))
        return baseline, signal

    def readings(self, raw: Array) -> Array:
        """The strips around every signal of either sign that passes the seed cut.

        `raw` is (frames, samples, channels). Each sample counts as a frame for the baseline.
        The readings have the index of their frame as their event.
        """
        shape, cut, mask = raw.shape, self._options.seed_sigmas, self._options.mask
        raw, unread = _filled(raw.reshape(-1, self.channels))
        if np.count_nonzero(raw) < _FILLED_SHARE * raw.size:
            signal, noise, kept = raw, np.full(self.channels, np.nan), (raw != 0) & ~unread
        else:
            baseline, signal = self._signals(raw)
            dead = baseline.dead
            if not mask:  # a channel that never changes cannot be used even so
                dead = dead & (np.ptp(raw, axis=0) == 0)
            noise, noisy = baseline.noise, baseline.noisy & mask
            self.tallies += len(raw) * np.array([np.ones_like(noise), dead, noisy, noise])
            usable = ~(unread | dead | noisy)
            loud = ((np.abs(signal) > cut * noise) & usable).reshape(shape).any(axis=1)
            kept = np.repeat(self._around(loud), shape[1], axis=0) & usable
        row, channel = np.nonzero(kept & (self.strips >= 0))
        frame, sample = np.divmod(row, shape[1])
        plane, strip, _ = split_code(self.strips[channel])
        values = {"signal": signal[row, channel], "noise": noise[channel]}
        return readings(frame, READING, plane=plane, strip=strip, sample=sample, **values)

    def _around(self, loud: Array) -> Array:
        """(frames, channels): which channels' strips lie within the margin of a `loud` one."""
        near, order = np.zeros_like(loud), self._by_strip
        frame, place = np.nonzero(loud[:, order])
        for step in range(-_MARGIN, _MARGIN + 1):
            near[frame, order[np.clip(place + step, 0, len(order) - 1)]] = True
        return near
