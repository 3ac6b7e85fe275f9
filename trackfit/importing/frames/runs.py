"""Files of raw frames: which channels are which plane, and which files are which run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, islice, pairwise
from math import prod

import numpy as np

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..channels import ChannelMap
from ..events.building import Part
from ..job import Job
from ..readers.frame_stream import FrameStream
from ..readers.recognise import Source
from ..readers.stored_table import STACKED
from ..readers.times import off_peak, outside_time_cut
from ..readings import channel_code
from .baseline import USUAL_CHIP
from .plane import FramePlane

_TIMED_FRAMES = 20_000  # those that show the pulse's shape
_PEDESTAL_BLOCKS = 8


@dataclass(frozen=True)
class _Share:
    """The channels of a stream that one plane takes."""

    stream: FrameStream
    channels: slice

    @property
    def width(self) -> int:
        return int(self.channels.stop - self.channels.start)


def _plane_widths(stream: FrameStream, strips: Sequence[int]) -> list[int]:
    """A frame is cut as the detector's next planes are, if they add up to it."""
    totals = list(accumulate(strips))
    if prod(stream.shape) in totals:
        return list(strips[: totals.index(prod(stream.shape)) + 1])
    return [stream.shape[1]] * stream.shape[0]


def _arrange(sources: Sequence[Source], job: Job) -> list[list[_Share]]:
    """Runs of planes. Files fill the planes in turn, and a new run starts when all are full."""
    runs: list[list[_Share]] = [[]]
    options, strips = job.options, job.strips.tolist()
    files = [list(group) for _, group in groupby(sources, lambda source: source.table.path)]
    for file in files:
        before = len(runs[-1])
        for source in file:
            free = strips[len(runs[-1]) :]
            alone = len(file) == 1 and (len(files) == 1 or options.runs)
            stream = FrameStream(source, job, (sum(free) if alone else sum(free[:1])) or None)
            edges = pairwise([0, *accumulate(_plane_widths(stream, free))])
            runs[-1] += [_Share(stream, slice(*edge)) for edge in edges]
            if len(runs[-1]) > (limit := len(strips) or MAX_PLANES):
                raise InputError(
                    f"{source.label}: this makes {len(runs[-1])} planes, but "
                    f"{'the detector has' if strips else 'the limit is'} {limit}; "
                    "frames are events × channels, or events × planes × channels, and time "
                    "samples need --samples"
                )
        full = len(runs[-1]) == len(strips) if strips else len(runs[-1]) - before > 1
        if full or options.runs:
            runs.append([])
    return [run for run in runs if run]


def _learn_pedestals(planes: list[FramePlane], shares: list[_Share]) -> None:
    if [share.width for share in shares] != [plane.channels for plane in planes]:
        empty = [share.stream.source.label for share in shares if not share.stream.frames]
        raise InputError(
            f"{empty[0]}: an empty run: it has no frames"
            if empty
            else f"{shares[0].stream.source.label}: the pedestal run has planes of "
            f"{[share.width for share in shares]} channels, but the data "
            f"{[plane.channels for plane in planes]}; give --pedestal once for each file of planes"
        )
    for plane, share in zip(planes, shares, strict=True):
        blocks = islice(share.stream.blocks(), _PEDESTAL_BLOCKS)
        raw = (block.raw[..., share.channels].reshape(-1, share.width) for block in blocks)
        plane.learn_pedestals(raw, share.stream.source.label)


def _frame_planes(run: list[_Share], wiring: ChannelMap | None, job: Job) -> list[FramePlane]:
    planes, options, strips, first = [], job.options, job.strips, 0
    for number, share in enumerate(run):
        source = share.stream.source
        label = f"{source.label}, plane {number}" if len(run) > 1 else source.label
        chip = USUAL_CHIP if options.chip is None and source.format == "alibava" else options.chip
        plane, strip = np.full(share.width, number), np.arange(share.width)
        if wiring:
            plane, strip = wiring.of_frame(number, strip, first, label)
        codes, first = np.where(strip < 0, -1, channel_code(plane, strip)), first + share.width
        planes.append(FramePlane(label, codes, chip, job))
        frames, turned = share.stream.frames, "the first axis must be the event"
        if len(strips) and frames and not wiring and share.width != strips[number]:
            message = f"{label}: {share.width} channels, but the sensor has {strips[number]} strips"
            if frames == strips[number]:
                raise InputError(f"{message}, as many as there are frames; {turned}")
            if source.column == STACKED:
                raise InputError(
                    f"{message}; a row must be one frame. Name any other columns by their places, "
                    "as in --columns event=1,plane=2,time=3"
                )
            job.ledger.warn(f"{message}; if the frames hold time samples, pass --samples")
        elif not len(strips) and 0 < frames < share.width and frames % 64 == 0 < share.width % 64:
            job.ledger.warn(f"{label}: read as {frames} frames of {share.width} channels; {turned}")
    if len(counts := {share.stream.frames for share in run} - {0}) > 1:
        job.ledger.warn(f"the planes have from {min(counts):,} to {max(counts):,} frames")
    return planes


class FrameRuns:
    """`parts` give the strips around each signal. Then `planes` know the noise and the masks."""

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
        files, stacked = len({source.table.path for source in sources}), runs[0][0].stream.shape[0]
        if stacked > 1 and (files > 1 or not job.detector):
            log.info(f"a frame holds {stacked} planes (for time samples, pass --samples {stacked})")
        if len(runs) > 1:
            log.info(f"the files are {len(runs)} runs, so their events are numbered on")
        elif files > 1:
            log.info("the files are the planes of one run, in their order (for runs, pass --runs)")
        self.count = 1 if wiring and wiring.gives_planes else max(map(len, runs))  # of planes
        self.parts: list[Part] = []
        self.planes: list[FramePlane] = []
        self.frames = np.zeros(len(runs), int)  # that are kept, in each run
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
        stream, options, ledger = pairs[0][0].stream, self._job.options, self._job.ledger
        read = kept = 0
        pulse = [np.empty((2, 0))]
        for block in stream.blocks():
            frame, timely = np.arange(len(block.event)), np.ones(len(block.event), bool)
            if options.time_cut:
                if np.isnan(block.time).all():
                    raise InputError(f"{part.label}: --time-cut needs a time for each frame")
                faults = outside_time_cut(block.time, options.time_cut)
                timely = ledger.reject(faults, stream.source.table.place_among(read + frame))
            rows = np.concatenate([p.readings(block.raw[..., s.channels]) for s, p in pairs])
            if stream.source.format == "alibava" and not options.time_cut and read < _TIMED_FRAMES:
                pulse.append(np.stack([block.time, 0.0 * frame]))
                np.maximum.at(pulse[-1][1], rows["event"], np.abs(rows["signal"]))
            rows = rows.compress(timely[rows["event"]])
            rows["event"] = block.event[rows["event"]]
            yield rows
            read, kept = read + len(frame), kept + int(timely.sum())
            part.last_event = max(part.last_event, int(block.event[-1]))
            self._advance((self.parts.index(part) + block.done) / self._streams)
        if not read:
            ledger.warn(f"{part.label}: an empty run: it has no frames")
        if warning := off_peak(*np.hstack(pulse)):
            ledger.warn(f"{part.label}: {warning}")
        self.frames[run] = max(self.frames[run], kept)
