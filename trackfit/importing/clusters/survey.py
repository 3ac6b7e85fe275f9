"""What the readings say about each plane: polarity, noise, zero suppression and bad strips."""

from collections.abc import Iterable, Sequence

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..frames.plane import FramePlane
from ..job import Job
from ..ledger import Ledger
from ..options import POLARITIES
from ..readings import READING, Tape, channel_code, planes_in, split_code
from .occupancy import Occupancy
from .pixels import find_pixel_clusters
from .selection import Readings, Selection
from .strips import Clusters, find_clusters

_SAMPLE_ROWS = 50_000


def _first_readings(tape: Tape[Array]) -> dict[int, Array]:
    samples: dict[int, Array] = {}
    for rows in tape:
        for plane in planes_in(rows):
            known = samples.get(plane, np.empty(0, READING))
            if len(known) < _SAMPLE_ROWS:
                more = rows.compress(rows["plane"] == plane)[: _SAMPLE_ROWS - len(known)]
                samples[plane] = np.concatenate([known, more])
    return samples


def _polarity(signal: Array) -> int:
    """The side with the long tail. Noise counts little, and a few wild values cannot decide."""
    size = np.sort(np.abs(signal).astype(float))
    tame = np.clip(signal, *np.array([-1, 1]) * size[-1 - min(20, len(size) // 4)])
    return -1 if np.sum(tame * np.minimum(np.abs(tame), 5 * np.median(size))) < 0 else 1


def _look_like_codes(signal: Array) -> bool:
    return bool(np.sum(signal == 0) >= 10 and np.isin(signal, np.arange(32)).all())


def _codes(parts: Iterable[Array]) -> Array:
    return np.unique(np.concatenate([np.empty(0, np.int64), *parts]))


class Survey:
    """Two passes over the tape, after which any batch of it can be clustered."""

    def __init__(self, pixels: bool, binary: bool, job: Job) -> None:
        self._job, self.binary = job, binary
        self.selection = Selection(pixels)
        self.suppressed = np.ones(MAX_PLANES, bool)  # whether readings of mere noise are absent
        self.lowest = np.full(MAX_PLANES, np.inf, np.float32)  # the least positive signal
        self._threshold = np.zeros(MAX_PLANES, np.float32)
        self.has_noise = False  # whether the readings bring their own
        self.frame_noise: dict[int, float] = {}  # the median over a plane's unmasked strips
        planes = job.detector.plane if job.detector else ()
        self.listed = _codes(channel_code(k, np.array(p.dead, int)) for k, p in enumerate(planes))
        self.dead = self.noisy = _codes(())

    def take_frames(self, planes: Sequence[FramePlane], first_plane: int) -> None:
        """Mask the strips that were masked in more than half of the frames."""
        codes, slot = np.unique(np.concatenate([p.strips for p in planes]), return_inverse=True)
        tallies = np.hstack([plane.tallies for plane in planes])
        frames, dead, noisy, noise = (np.bincount(slot, row) for row in tallies)
        frames, codes = frames * (codes >= 0), codes - channel_code(first_plane, np.array(0))
        self.dead, self.noisy = (codes[(2 * n > frames) & (frames > 0)] for n in (dead, noisy))
        good, plane = 2 * (dead + noisy) < frames, split_code(codes)[0]
        for number in np.unique(plane[good]):
            own = good & (plane == number)
            self.frame_noise[number] = float(np.median(noise[own] / frames[own]))

    def run(self, tape: Tape[Array], unconnected: Iterable[Array]) -> None:
        self.dead = _codes([self.dead, *unconnected])
        self._update_mask()
        if not self.selection.pixels:
            first = _first_readings(tape)
            self.has_noise = bool(first) and all(np.all(r["noise"] > 0) for r in first.values())
            for plane, rows in first.items():
                self._judge_plane(plane, rows["signal"], rows["noise"])
        self._count_readings(tape)

    def _update_mask(self) -> None:
        self.selection.masked_strips = _codes([self.listed, self.dead, self.noisy])

    def _judge_plane(self, plane: int, signal: Array, noise: Array) -> None:
        selection, options = self.selection, self._job.options
        selection.polarity[plane] = POLARITIES.get(options.polarity or "") or _polarity(signal)
        signal = signal * selection.polarity[plane]
        sensor = self._job.sensors[plane] if self._job.sensors else None
        negative = signal[signal < 0]
        # A few negative values are faults. Noise gives many.
        two_sided = len(negative) > max(0.02 * len(signal), 2)
        if np.all(noise > 0):
            selection.noise[plane] = np.median(noise)
        elif sensor and sensor.noise:
            selection.noise[plane] = sensor.noise
        elif two_sided:
            selection.noise[plane] = np.sqrt(np.mean(np.square(negative, dtype=float)))
        if self.binary or options.adc_values:
            pass  # the readout has called each of them a hit
        elif sensor and sensor.threshold and not two_sided:
            self._threshold[plane] = sensor.threshold
        elif two_sided or np.mean((signal > 0) & (signal < selection.noise[plane])) > 0.05:
            self.suppressed[plane] = False
        if not (options.adc_values or self.binary) and _look_like_codes(signal):
            self._job.ledger.warn(
                "the signals are small whole numbers, and 0 counts as none; if they are codes, "
                "pass --adc-values, and if the readout is binary, --columns adc=none"
            )
        if plane in self.frame_noise:
            self.suppressed[plane] = False
        if np.isnan(selection.noise[plane]) and (options.seed_cut or options.neighbour_cut):
            raise InputError("the cuts are in units of the noise, which needs --detector here")

    def _levels(self, readings: Readings) -> tuple[Array, Array]:
        """Which readings may be part of a cluster, and which may make one."""
        options, signal = self._job.options, readings.signal
        member = signal > 0
        strong = member & (signal >= self._threshold[readings.plane])
        if not self.selection.pixels:
            suppressed = self.suppressed[readings.plane]
            for flags, sigmas, chosen in (
                (member, options.neighbour_sigmas, options.neighbour_cut),
                (strong, options.seed_sigmas, options.seed_cut),
            ):
                flags &= (signal > sigmas * readings.noise) | (suppressed & (chosen is None))
        return member | strong, strong

    def _count_readings(self, tape: Tape[Array]) -> None:
        occupancy, selection = Occupancy(), self.selection
        for rows in tape:
            readings = selection.apply(rows, Ledger())
            fired = readings.take(self._levels(readings)[1])
            occupancy.add(channel_code(fired.plane, fired.strip, fired.row))
            positive = readings.signal > 0
            np.minimum.at(self.lowest, readings.plane[positive], readings.signal[positive])
        if self._job.options.mask and selection.pixels:
            selection.masked_pixels = occupancy.hot(pixels=True)
        elif self._job.options.mask:
            silent = np.setdiff1d(occupancy.silent(), selection.masked_strips)
            self.dead = np.union1d(self.dead, silent)
            self.noisy = np.union1d(self.noisy, occupancy.hot(pixels=False))
            self._update_mask()

    def clusters(self, rows: Array, ledger: Ledger) -> Clusters:
        readings = self.selection.apply(rows, ledger)
        member, strong = self._levels(readings)
        if self.selection.pixels:
            good = ledger.reject({"the signal is not positive": ~member}, readings.place)
            # A cluster spans a pixel that stayed below its threshold, unless the readout is binary.
            return find_pixel_clusters(readings.take(good), link=1 if self.binary else 2)
        clusters = find_clusters(readings, member, strong, self.selection.masked_strips)
        stray = (clusters.label < 0) & self.suppressed[readings.plane] & (readings.signal != 0)
        ledger.reject({"the signal is too low for a cluster": stray}, readings.place)
        return clusters


def strips_of(codes: Array, plane: int) -> tuple[int, ...]:
    planes, strips, _ = split_code(codes)
    return tuple(strips[planes == plane].tolist())
