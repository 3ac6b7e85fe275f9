"""Learns from the data how each plane was read out and which channels are bad, then finds clusters.

A reading is the signal of one channel (a strip or a pixel) in one event. A cluster is a group of
neighbouring channels that a particle fired. It needs a seed: a reading high enough to start it.
A masked channel is one whose readings are ignored, because it is dead or noisy.

For a plane of strips, the first readings also give its noise, its polarity (the sign of a
particle's signal), and whether it is zero-suppressed (the readout has dropped the readings that are
only noise). A plane of pixels always counts as positive and zero-suppressed.
"""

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
_CORRUPT_VALUES = 20  # up to this many of the largest signals are clipped when finding the polarity
_NOISE_REACH = 5  # times the median |signal|; smaller signals may be noise, and get less weight
# Without zero suppression, noise makes many readings negative. If the negative ones are within this
# share of the readings, or within this count, they are taken for corrupt values and not for noise.
_FAULTY_SHARE, _FAULTY_COUNT = 0.02, 2
# A plane is not zero-suppressed if more than this share of its signals lie between 0 and the noise.
_BELOW_NOISE_SHARE = 0.05
# An ADC code is the number of a range of signals, not the signal itself. Signals are likely to be
# such codes if all are whole numbers below `_MOST_CODES`, and at least `_FEWEST_ZERO_CODES` are 0.
_MOST_CODES, _FEWEST_ZERO_CODES = 32, 10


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
    """+1 or -1: the side on which the signals have their long tail.

    Noise is symmetric about 0 and particles are not, so this is the sign of a weighted sum of the
    signals. The largest few, at most a quarter of all, are clipped in case they are corrupt.
    """
    signal = signal[signal != 0]  # zeros have no side, and would pull the median size to 0
    if not len(signal):
        return 1
    size = np.sort(np.abs(signal).astype(float))
    limit = size[-1 - min(_CORRUPT_VALUES, len(size) // 4)]
    clipped = np.clip(signal, -limit, limit)
    weight = np.minimum(np.abs(clipped), _NOISE_REACH * np.median(size))
    return -1 if np.sum(clipped * weight) < 0 else 1


def _look_like_codes(signal: Array) -> bool:
    """Whether the signals seem to be the codes of an ADC with 5 bits or fewer."""
    has_zeros = np.sum(signal == 0) >= _FEWEST_ZERO_CODES
    return bool(has_zeros and np.isin(signal, np.arange(_MOST_CODES)).all())


def _union(parts: Iterable[Array]) -> Array:
    return np.unique(np.concatenate([np.empty(0, np.int64), *parts]))


class Survey:
    """What the readings show about the planes. Call `run` once, then `clusters` for each batch.

    For raw frames, which hold the ADC value of every strip in every event, call `take_frames`
    before `run`.

    Attributes:
        binary: Whether the readout says only which channels fired, and gives no signal.
        selection: Holds the polarities, noises and masks, and applies them to a batch.
        suppressed: For each plane, whether it is zero-suppressed.
        lowest: For each plane, the least positive signal once the polarity is applied. It stands
            in for the readout's threshold if the detector file gives none.
        has_noise: Whether the sampled readings of strips all have a value in their `noise` column.
        frame_noise: For each plane of raw frames, the median noise of its unmasked strips.
        listed, dead, noisy: The strips that the detector file lists as dead, and those that were
            found dead or noisy. Each is a `channel_code`: its plane and number in one integer.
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
        # Add up each strip's tallies: its frames, those in which it was dead, those in which it was
        # noisy, and its noise summed over the frames.
        codes, slot = np.unique(np.concatenate([p.strips for p in planes]), return_inverse=True)
        tallies = np.hstack([plane.tallies for plane in planes])
        frames, dead, noisy, noise_sum = (np.bincount(slot, row) for row in tallies)
        was_read = (codes >= 0) & (frames > 0)  # a channel without a strip has the code -1
        # Number the planes from 0, whatever number the input gives to its first.
        codes = codes - channel_code(self._job.first_plane, np.array(0))
        self.dead = codes[was_read & (dead > frames / 2)]
        self.noisy = codes[was_read & (noisy > frames / 2)]
        good, plane = was_read & (dead + noisy < frames / 2), split_code(codes)[0]
        for number in np.unique(plane[good]):
            own = good & (plane == number)
            self.frame_noise[number] = float(np.median(noise_sum[own] / frames[own]))

    def run(self, tape: Tape[Array], unconnected: Iterable[Array]) -> None:
        """Go through all readings, to find how each plane was read out and which channels to mask.

        Args:
            tape: The readings, in batches that can be read more than once.
            unconnected: The `channel_code`s of the strips to which the channel map (`--map`) wires
                no readout channel. They count as dead.
        """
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
        # The noise comes from the readings' own column, or else from the detector file, or else
        # from the RMS of the negative signals, which no particle causes. Otherwise it stays NaN.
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
        # A readout that is binary, or that gives ADC codes, lists only the channels that fired.
        if self.binary or options.adc_values:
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

    def _passes_cut(self, readings: Readings, sigmas: float, user_cut: float | None) -> Array:
        """Which signals exceed `sigmas` times their noise.

        `user_cut` is the cut as the user gave it, or None if `sigmas` is a default. Then all
        readings of a zero-suppressed plane pass, because its readout has made a cut already.
        """
        above = readings.signal > sigmas * readings.noise
        return above if user_cut else above | self.suppressed[readings.plane]

    def _members_and_seeds(self, readings: Readings) -> tuple[Array, Array]:
        """Which readings may be part of a cluster, and which may start one."""
        options, member = self._job.options, readings.signal > 0
        seed = member & (readings.signal >= self._threshold[readings.plane])
        if not self.selection.pixels:
            member &= self._passes_cut(readings, options.neighbour_sigmas, options.neighbour_cut)
            seed &= self._passes_cut(readings, options.seed_sigmas, options.seed_cut)
        return member | seed, seed

    def _fired(self, tape: Tape[Array]) -> Iterator[Readings]:
        """Yield each batch's readings that may be seeds, and update `lowest` on the way."""
        for rows in tape:
            # A throwaway ledger: dropped readings are counted later, in `clusters`.
            readings = self.selection.apply(rows, Ledger())
            positive = readings.signal > 0
            np.minimum.at(self.lowest, readings.plane[positive], readings.signal[positive])
            yield readings.take(self._members_and_seeds(readings)[1])

    def _find_bad_channels(self, tape: Tape[Array]) -> None:
        """Mask the hot channels and the silent strips, unless masking is switched off.

        A hot channel fires far more often than its neighbours, and a silent strip almost never.
        The first pass over the tape runs even without masking, because it sets `lowest`.
        """
        selection, occupancy = self.selection, Occupancy(self.selection.pixels)
        for fired in self._fired(tape):
            occupancy.add(fired)
        if not self._job.options.mask:
            return
        # A second pass tells noisy channels from those that a narrow beam or a laser hits.
        hot = occupancy.hot(self._fired(tape))
        if selection.pixels:
            selection.masked_pixels = hot
        else:
            silent = np.setdiff1d(occupancy.silent(), selection.masked_strips)
            self.dead, self.noisy = np.union1d(self.dead, silent), np.union1d(self.noisy, hot)
            self._update_mask()

    def clusters(self, rows: Array, ledger: Ledger) -> Clusters:
        """The clusters of a batch of readings.

        The ledger counts the dropped readings by reason. It does not count the strips outside
        clusters whose signal is 0 or whose plane is not zero-suppressed, as those are expected.
        """
        readings = self.selection.apply(rows, ledger)
        member, seed = self._members_and_seeds(readings)
        if self.selection.pixels:
            good = ledger.reject({"the signal is not positive": ~member}, readings.place)
            # With link=2, a cluster bridges a gap of one pixel, which may have stayed below its
            # threshold. With a binary readout, the pixels must touch.
            return find_pixel_clusters(readings.take(good), link=1 if self.binary else 2)
        clusters = find_clusters(readings, member, seed, self.selection.masked_strips)
        left_out = (clusters.label < 0) & self.suppressed[readings.plane] & (readings.signal != 0)
        ledger.reject({"the signal is too low for a cluster": left_out}, readings.place)
        return clusters
