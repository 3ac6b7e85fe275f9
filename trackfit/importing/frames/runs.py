"""Settles which channels of raw frames are which plane, and which files are which run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, islice, pairwise

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..channels import ChannelMap
from ..events.building import Part
from ..interpretation import DETECTOR, GUESSED, STATED
from ..job import Job
from ..layout.sources import Source
from ..readers.frame_stream import FrameStream
from ..readers.times import off_peak, outside_time_cut
from ..readers.wide_tables import STACKED
from ..readings import channel_code
from .baseline import USUAL_CHIP
from .plane import FramePlane

_TIMED_FRAMES = 20_000  # the first so many frames show the pulse's shape well enough
_PEDESTAL_BLOCKS = 8  # of a pedestal run; they give the noise to about 1%
_CHIP_MULTIPLE = 64  # most sensors have a multiple of so many channels


@dataclass(frozen=True)
class _Share:
    """The channels of a stream that one plane takes."""

    stream: FrameStream
    channels: slice

    @property
    def width(self) -> int:
        return int(self.channels.stop - self.channels.start)


def _plane_widths(stream: FrameStream, strips: Sequence[int]) -> list[int]:
    """The channels of each plane in a frame. If the detector's next planes add up to it, theirs."""
    totals, axes = list(accumulate(strips)), stream.axes
    if axes.planes * axes.channels in totals:
        return list(strips[: totals.index(axes.planes * axes.channels) + 1])
    return [axes.channels] * axes.planes


def _arrange(sources: Sequence[Source], job: Job) -> list[list[_Share]]:
    """Each run's planes. Files fill the planes in turn, and a new run starts when all are full."""
    runs: list[list[_Share]] = [[]]
    options, strips = job.options, job.strips.tolist()
    files = [list(group) for _, group in groupby(sources, lambda source: source.table.path)]
    for file in files:
        planes_before = len(runs[-1])
        is_whole_run = len(file) == 1 and (len(files) == 1 or options.runs)
        for source in file:
            free = strips[len(runs[-1]) :]
            flat_channels = sum(free if is_whole_run else free[:1])
            stream = FrameStream(source, free, flat_channels, len(sources), job)
            edges = pairwise([0, *accumulate(_plane_widths(stream, free))])
            runs[-1] += [_Share(stream, slice(*edge)) for edge in edges]
            if len(runs[-1]) > (limit := len(strips) or MAX_PLANES):
                raise InputError(
                    f"{source.label}: this makes {len(runs[-1])} planes, but "
                    f"{'the detector has' if strips else 'the limit is'} {limit}; it was read as "
                    f"{stream.axes}. State the axes with --axes, or time samples with --samples"
                )
        # Without a detector, a file of several planes is taken for a whole run.
        is_full = len(runs[-1]) == len(strips) if strips else len(runs[-1]) - planes_before > 1
        if is_full or options.runs:
            runs.append([])
    return [run for run in runs if run]


def _learn_pedestals(planes: list[FramePlane], shares: list[_Share]) -> None:
    """Give each plane the first blocks of its share of a pedestal run."""
    widths, needed = [share.width for share in shares], [plane.channels for plane in planes]
    if widths != needed:
        if empty := [share.stream.source.label for share in shares if not share.stream.frames]:
            raise InputError(f"{empty[0]}: an empty run: it has no frames")
        raise InputError(
            f"{shares[0].stream.source.label}: the pedestal run has planes of {widths} channels, "
            f"but the data {needed}; give --pedestal once for each file of planes"
        )
    for plane, share in zip(planes, shares, strict=True):
        blocks = islice(share.stream.blocks(), _PEDESTAL_BLOCKS)
        raw = (block.raw[..., share.channels].reshape(-1, share.width) for block in blocks)
        plane.learn_pedestals(raw, share.stream.source.label)


def _check_width(share: _Share, plane: int, label: str, job: Job) -> None:
    """Refuse, or warn of, a plane whose number of channels is not what it should be."""
    frames, width, advice = share.stream.frames, share.width, "the first axis must be the event"
    if not job.detector:
        if 0 < frames < width and frames % _CHIP_MULTIPLE == 0 and width % _CHIP_MULTIPLE:
            job.ledger.warn(f"{label}: read as {frames} frames of {width} channels; {advice}")
        return
    strips = job.strips[plane]
    if not frames or job.options.map or width == strips:
        return
    message = f"{label}: {width} channels, but the sensor has {strips} strips"
    if frames == strips:
        raise InputError(f"{message}, as many as there are frames; {advice}")
    if share.stream.source.column == STACKED:
        raise InputError(
            f"{message}; a row must be one frame. Name any other columns by their places, as in "
            "--columns event=1,plane=2,time=3. If a row holds x, y and z of each station, pass "
            "--format positions"
        )
    job.ledger.warn(
        f"{message}; if the frames hold time samples, pass --samples, if their axes have another "
        "order, --axes, and if they are positions, --format positions",
        [plane],
    )


def _frame_planes(run: list[_Share], wiring: ChannelMap | None, job: Job) -> list[FramePlane]:
    """The planes of one run, each with the strip of each of its channels."""
    planes, channels_before = [], 0
    for number, share in enumerate(run):
        source, chip = share.stream.source, job.options.chip
        label = f"{source.label}, plane {number}" if len(run) > 1 else source.label
        if chip is None and source.format == "alibava":
            chip = USUAL_CHIP
        plane, strip = np.full(share.width, number), np.arange(share.width)
        if wiring:
            plane, strip = wiring.of_frame(number, strip, channels_before, label)
        channels_before += share.width
        planes.append(
            FramePlane(label, np.where(strip < 0, -1, channel_code(plane, strip)), chip, job)
        )
        _check_width(share, number, label, job)
    if len(counts := {share.stream.frames for share in run} - {0}) > 1:
        job.ledger.warn(f"the planes have from {min(counts):,} to {max(counts):,} frames")
    return planes


class FrameRuns:
    """All runs of raw frames.

    Attributes:
        parts: For each source, the readings of the strips around each signal.
        planes: Once the parts have been read, these know each strip's noise and faults.
        count: The number of planes.
        frames: How many frames of each run were kept.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        pedestals: Sequence[Source],
        wiring: ChannelMap | None,
        job: Job,
        advance: Callable[[float], None],
    ) -> None:
        self._job, self._advance, self._streams = job, advance, len(sources)
        runs, pedestal_runs = _arrange(sources, job), _arrange(pedestals, job)
        if not any(share.stream.frames for run in runs for share in run):
            raise InputError(f"{sources[0].label}: an empty run: it has no frames")
        if len(pedestal_runs) not in (0, 1, len(runs)):
            raise InputError(f"{len(pedestal_runs)} pedestal runs do not match {len(runs)} of data")
        if len({source.table.path for source in sources}) > 1:
            answer = (
                f"{len(runs)} runs, one after another"
                if len(runs) > 1
                else "the planes of one run, in their order"
            )
            ground = DETECTOR if job.detector else GUESSED
            job.interpretation.settle(
                "files", answer, STATED if job.options.runs else ground, "--runs"
            )
        self.count = 1 if wiring and wiring.gives_planes else max(map(len, runs))
        self.parts: list[Part] = []
        self.planes: list[FramePlane] = []
        self.frames = np.zeros(len(runs), int)
        for number, run in enumerate(runs):
            planes = _frame_planes(run, wiring, job)
            if pedestal_runs and any(share.stream.frames for share in run):
                _learn_pedestals(planes, pedestal_runs[number % len(pedestal_runs)])
            self.planes += planes
            for stream, pairs in groupby(zip(run, planes, strict=True), lambda p: p[0].stream):
                part = Part(stream.source.label, (), starts_run=stream is run[0].stream)
                part.batches = self._readings(part, list(pairs), number)
                self.parts.append(part)

    def _readings(
        self, part: Part, pairs: list[tuple[_Share, FramePlane]], run: int
    ) -> Iterator[Array]:
        """The readings of one source, whose planes and their shares of it are `pairs`."""
        stream, time_cut, ledger = pairs[0][0].stream, self._job.options.time_cut, self._job.ledger
        read = kept = 0
        times, heights = [np.empty(0)], [np.empty(0)]  # of the first frames, for the pulse's shape
        for block in stream.blocks():
            count = len(block.event)
            in_time = np.ones(count, bool)
            if time_cut:
                if np.isnan(block.time).all():
                    raise InputError(f"{part.label}: --time-cut needs a time for each frame")
                place = stream.source.table.place_among(read + np.arange(count))
                in_time = ledger.reject(outside_time_cut(block.time, time_cut), place)
            rows = np.concatenate([p.readings(block.raw[..., s.channels]) for s, p in pairs])
            if stream.source.format == "alibava" and not time_cut and read < _TIMED_FRAMES:
                times.append(block.time)
                heights.append(np.zeros(count))
                np.maximum.at(heights[-1], rows["event"], np.abs(rows["signal"]))
            rows = rows.compress(in_time[rows["event"]])
            rows["event"] = block.event[rows["event"]]
            yield rows
            read, kept = read + count, kept + int(in_time.sum())
            part.last_event = max(part.last_event, int(block.event[-1]))
            self._advance((self.parts.index(part) + block.done) / self._streams)
        if not read:
            ledger.warn(f"{part.label}: an empty run: it has no frames")
        if warning := off_peak(np.concatenate(times), np.concatenate(heights)):
            ledger.warn(f"{part.label}: {warning}")
        self.frames[run] = max(self.frames[run], kept)
