"""Finds each plane's polarity, noise, zero suppression and bad strips, and then its clusters."""

from collections.abc import Iterable, Iterator, Sequence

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

_SAMPLE_ROWS = 50_000  # of each plane, from which its polarity and noise are found
_CORRUPT_VALUES = 20  # so many of the largest values may be corrupt without deciding the polarity
_NOISE_REACH = 5  # times the median size of a reading; smaller ones count less for the polarity
# Noise makes many readings negative. Up to this share, or this number, they are mere faults.
_FAULTY_SHARE, _FAULTY_COUNT = 0.02, 2
_BELOW_NOISE_SHARE = 0.05  # of the readings; a zero-suppressed list has fewer below the noise
_MOST_CODES, _FEWEST_ZERO_CODES = 32, 10  # signals of 5 bits or fewer, often 0, are likely codes


def _first_readings(tape: Tape[Array]) -> dict[int, Array]:
    """The first `_SAMPLE_ROWS` readings of each plane."""
    samples: dict[int, Array] = {}
    for rows in tape:
        for plane in planes_in(rows):
            known = samples.get(plane, np.empty(0, READING))
            if len(known) < _SAMPLE_ROWS:
                more = rows.compress(rows["plane"] == plane)[: _SAMPLE_ROWS - len(known)]
                samples[plane] = np.concatenate([known, more])
    return samples


def _polarity(signal: Array) -> int:
    """+1 or -1: the side on which the signals have their long tail."""
    size = np.sort(np.abs(signal).astype(float))
    limit = size[-1 - min(_CORRUPT_VALUES, len(size) // 4)]
    clipped = np.clip(signal, -limit, limit)
    weight = np.minimum(np.abs(clipped), _NOISE_REACH * np.median(size))
    return -1 if np.sum(clipped * weight) < 0 else 1


def _look_like_codes(signal: Array) -> bool:
    has_zeros = np.sum(signal == 0) >= _FEWEST_ZERO_CODES
    return bool(has_zeros and np.isin(signal, np.arange(_MOST_CODES)).all())


def _union(parts: Iterable[Array]) -> Array:
    return np.unique(np.concatenate([np.empty(0, np.int64), *parts]))


class Survey:
    """Goes through all readings in `run`. After that, any batch of them can be clustered.

    Attributes:
        suppressed: For each plane, whether the readout has dropped the readings of mere noise.
        lowest: For each plane, the least positive signal.
        has_noise: Whether the readings bring their own noise.
        frame_noise: For each plane of raw frames, the median noise of its unmasked strips.
        listed, dead, noisy: The `channel_code`s of the strips that the detector file lists as dead,
            and of those that were found dead or noisy.
    """

    def __init__(self, pixels: bool, binary: bool, job: Job) -> None:
        self._job, self.binary = job, binary
        self.selection = Selection(pixels)
        self.suppressed = np.ones(MAX_PLANES, bool)
        self.lowest = np.full(MAX_PLANES, np.inf, np.float32)
        self._threshold = np.zeros(MAX_PLANES, np.float32)
        self.has_noise = False
        self.frame_noise: dict[int, float] = {}
        planes = job.detector.plane if job.detector else ()
        self.listed = _union(channel_code(k, np.array(p.dead, int)) for k, p in enumerate(planes))
        self.dead = self.noisy = _union(())

    def take_frames(self, planes: Sequence[FramePlane]) -> None:
        """Take the noise of raw frames, and mask the strips that were bad in most of the frames."""
        codes, slot = np.unique(np.concatenate([p.strips for p in planes]), return_inverse=True)
        tallies = np.hstack([plane.tallies for plane in planes])
        frames, dead, noisy, noise = (np.bincount(slot, row) for row in tallies)
        was_read = (codes >= 0) & (frames > 0)
        codes = codes - channel_code(self._job.first_plane, np.array(0))
        self.dead = codes[was_read & (dead > frames / 2)]
        self.noisy = codes[was_read & (noisy > frames / 2)]
        good, plane = was_read & (dead + noisy < frames / 2), split_code(codes)[0]
        for number in np.unique(plane[good]):
            own = good & (plane == number)
            self.frame_noise[number] = float(np.median(noise[own] / frames[own]))

    def run(self, tape: Tape[Array], unconnected: Iterable[Array]) -> None:
        """`unconnected` are the codes of the strips that a channel map leaves unread."""
        self.dead = _union([self.dead, *unconnected])
        self._update_mask()
        if not self.selection.pixels:
            first = _first_readings(tape)
            self.has_noise = bool(first) and all(np.all(r["noise"] > 0) for r in first.values())
            for plane, rows in first.items():
                self._survey_plane(plane, rows["signal"], rows["noise"])
        self._find_bad_channels(tape)

    def _update_mask(self) -> None:
        self.selection.masked_strips = _union([self.listed, self.dead, self.noisy])

    def _survey_plane(self, plane: int, signal: Array, noise: Array) -> None:
        """Set a plane's polarity, noise, threshold and zero suppression from its first readings."""
        selection, options = self.selection, self._job.options
        selection.polarity[plane] = POLARITIES.get(options.polarity or "") or _polarity(signal)
        signal = signal * selection.polarity[plane]
        sensor = self._job.sensors[plane] if self._job.sensors else None
        negative = signal[signal < 0]
        shows_noise = len(negative) > max(_FAULTY_SHARE * len(signal), _FAULTY_COUNT)
        if np.all(noise > 0):
            selection.noise[plane] = np.median(noise)
        elif sensor and sensor.noise:
            selection.noise[plane] = sensor.noise
        elif shows_noise:
            selection.noise[plane] = np.sqrt(np.mean(np.square(negative, dtype=float)))
        if np.isnan(selection.noise[plane]) and (options.seed_cut or options.neighbour_cut):
            raise InputError("the cuts are in units of the noise, which needs --detector here")

        if plane in self.frame_noise:
            self.suppressed[plane] = False
        if self.binary or options.adc_values:  # the readout has called each reading a hit
            return
        below_noise = (signal > 0) & (signal < selection.noise[plane])
        if sensor and sensor.threshold and not shows_noise:
            self._threshold[plane] = sensor.threshold
        elif shows_noise or below_noise.mean() > _BELOW_NOISE_SHARE:
            self.suppressed[plane] = False
        if _look_like_codes(signal):
            self._job.ledger.warn(
                "the signals are small whole numbers, and 0 counts as none; if they are codes, "
                "pass --adc-values, and if the readout is binary, --columns adc=none"
            )

    def _passes_cut(self, readings: Readings, sigmas: float, stated: float | None) -> Array:
        """A zero-suppressed plane has been cut already, so only a stated cut applies to it."""
        above = readings.signal > sigmas * readings.noise
        return above if stated else above | self.suppressed[readings.plane]

    def _members_and_seeds(self, readings: Readings) -> tuple[Array, Array]:
        """Which readings may be part of a cluster, and which may start one."""
        options, member = self._job.options, readings.signal > 0
        seed = member & (readings.signal >= self._threshold[readings.plane])
        if not self.selection.pixels:
            member &= self._passes_cut(readings, options.neighbour_sigmas, options.neighbour_cut)
            seed &= self._passes_cut(readings, options.seed_sigmas, options.seed_cut)
        return member | seed, seed

    def _fired(self, tape: Tape[Array]) -> Iterator[Readings]:
        """Each batch's readings that may start a cluster. It keeps `lowest` up to date."""
        for rows in tape:
            readings = self.selection.apply(rows, Ledger())
            positive = readings.signal > 0
            np.minimum.at(self.lowest, readings.plane[positive], readings.signal[positive])
            yield readings.take(self._members_and_seeds(readings)[1])

    def _find_bad_channels(self, tape: Tape[Array]) -> None:
        selection, occupancy = self.selection, Occupancy(self.selection.pixels)
        for fired in self._fired(tape):
            occupancy.add(fired)
        if not self._job.options.mask:
            return
        hot = occupancy.hot(self._fired(tape))
        if selection.pixels:
            selection.masked_pixels = hot
        else:
            silent = np.setdiff1d(occupancy.silent(), selection.masked_strips)
            self.dead, self.noisy = np.union1d(self.dead, silent), np.union1d(self.noisy, hot)
            self._update_mask()

    def clusters(self, rows: Array, ledger: Ledger) -> Clusters:
        """The clusters of a batch. The readings that are in none are counted in the ledger."""
        readings = self.selection.apply(rows, ledger)
        member, seed = self._members_and_seeds(readings)
        if self.selection.pixels:
            good = ledger.reject({"the signal is not positive": ~member}, readings.place)
            # A cluster spans a pixel that stayed below its threshold, unless the readout is binary.
            return find_pixel_clusters(readings.take(good), link=1 if self.binary else 2)
        clusters = find_clusters(readings, member, seed, self.selection.masked_strips)
        left_out = (clusters.label < 0) & self.suppressed[readings.plane] & (readings.signal != 0)
        ledger.reject({"the signal is too low for a cluster": left_out}, readings.place)
        return clusters
