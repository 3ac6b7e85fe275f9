"""Runs the stages of an import, from its settled sources to the events file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from trackfit.common.console import log
from trackfit.common.notes import Note, notes_json
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.io.writer import EventsWriter

from .channels import ChannelMap, map_channels
from .clusters.hits import choose_reach, cluster_hits
from .clusters.stored_detector import detector_to_store, with_findings
from .clusters.survey import Survey
from .codes import calibrate_codes
from .events.building import Part, build_events
from .frames.runs import FrameRuns
from .job import Job
from .layout.numbering import Numbering, settle_first_plane
from .layout.origin import settle_scale
from .layout.ranges import Ranges
from .layout.schemas import schema_of
from .layout.sources import Source
from .options import FRAMES
from .pixel_map import PixelMap
from .positions import position_hits
from .readers.hit_lists import HitTable, open_lists
from .readings import Tape
from .review import review
from .samples import reduce_samples
from .summary import ImportSummary
from .writing import Found, write_hits

_FEWEST_ONES = 100  # readings; fewer could all have the signal 1 by chance


@dataclass(frozen=True)
class _Input:
    """The input once it has been read. It is either `frames` or `tables`."""

    readings: Iterator[Array]  # in batches of whole events, with all numbers counted from 0
    numbering: Numbering
    last_sample: int
    frames: FrameRuns | None
    tables: Sequence[HitTable]
    wiring: ChannelMap | None


@dataclass(frozen=True)
class _Hits:
    """The hits, ready to be written. Positions have no `survey`, and a `reach` of 0."""

    batches: Iterable[Found]
    count: int  # of the batches
    detector: Detector | None
    survey: Survey | None = None
    reach: int = 0  # strips that are stored on each side of a seed


def run_chain(
    sources: Sequence[Source],
    pedestals: Sequence[Source],
    output: Path,
    notes: list[Note],
    job: Job,
) -> ImportSummary:
    """Read the sources, make their hits, and write these with the `notes` that have been given."""
    format = sources[0].format
    read = _read(sources, pedestals, job)
    hits = _from_positions(read, job) if format == "positions" else _clustered(read, format, job)
    count = len(job.strips) or max(read.numbering.planes, read.frames.count if read.frames else 0)
    with EventsWriter(output, detector=hits.detector) as writer:
        tally = write_hits(writer, hits.batches, hits.count, count, job)
        review(sources[0].label, tally, read.tables, bool(pedestals), job)
        writer.attrs["notes"] = notes_json(notes)

    planes = [tally.summary(plane) for plane in range(count)]
    if hits.survey:
        planes = [with_findings(plane, k, hits.survey, job) for k, plane in enumerate(planes)]
    if not job.detector and any(plane.dead or plane.noisy for plane in planes):
        log.info("list the masked strips under 'dead' in your detector file")
    return ImportSummary(
        format=format,
        events=int(read.frames.frames.sum()) if read.frames else read.numbering.events,
        window=2 * hits.reach + 1 if hits.reach else 0,
        planes=tuple(planes),
        skipped=dict(job.ledger.skipped),
        warnings=tuple(job.ledger.warnings),
        read_as=job.interpretation.lines(),
    )


def _read(sources: Sequence[Source], pedestals: Sequence[Source], job: Job) -> _Input:
    """Read every source once, and then settle the numbering from the ranges that were seen."""
    format, map_file = sources[0].format, job.options.map
    pixels = format == "bta"
    wiring = ChannelMap(Path(map_file), job) if map_file and not pixels else None
    pixel_map = PixelMap(Path(map_file), job) if map_file and pixels else None
    ranges, frames, tables = Ranges(pixels), None, []
    with job.bar("reading") as advance:
        if format in FRAMES:
            frames = FrameRuns(sources, pedestals, wiring, job, advance)
            parts = frames.parts
            for part in parts:
                part.batches = ranges.watch(part.batches)
        else:
            tables = open_lists(sources, bool(wiring and wiring.gives_planes), job)
            job.views = tables[0].views
            parts = _one_part_a_file(tables, wiring, ranges, job, advance)
        readings = build_events(parts, job)

    settle_first_plane(ranges, job)
    mapped_planes: set[int] = set()
    if pixel_map and ranges.schemas:
        mapped_planes = pixel_map.settle(ranges.schemas)
        readings = pixel_map.apply(readings)
    numbering = Numbering(ranges, pixels, _has_no_signals(tables), mapped_planes, job)
    return _Input(
        numbering.from_zero(readings), numbering, ranges.last_sample, frames, tables, wiring
    )


def _one_part_a_file(
    tables: Sequence[HitTable],
    wiring: ChannelMap | None,
    ranges: Ranges,
    job: Job,
    advance: Callable[[float], None],
) -> list[Part]:
    """Each file's readings, with strips in place of their channels."""

    def show_progress(tables_done: int, fraction: float) -> None:
        advance((tables_done + fraction) / len(tables))

    def readings(path: Path, own_tables: Iterable[HitTable]) -> Iterator[Array]:
        count = 0
        for table in own_tables:
            batches = table.batches(partial(show_progress, tables.index(table)))
            if "strip" in table.roles:
                batches = map_channels(batches, table, wiring, job)
            for rows in ranges.watch(batches, schema_of(table.table)):
                count += len(rows)
                yield rows
        if not count and len(files) > 1:
            job.ledger.warn(f"{path}: an empty run: it has no usable hit")

    files = [(path, list(own)) for path, own in groupby(tables, lambda table: table.table.path)]
    return [Part(str(path), readings(path, own)) for path, own in files]


def _has_no_signals(tables: Sequence[HitTable]) -> bool:
    return bool(tables) and "adc" not in tables[0].roles


def _has_only_ones(tape: Tape[Array], job: Job) -> bool:
    """Whether the signals are those of a binary readout, which writes 1 for each fired strip."""
    if any(0 < sensor.threshold <= 1 for sensor in job.sensors):  # then 1 is a real signal
        return False
    return all(np.all(rows["signal"] == 1) for rows in tape) and sum(map(len, tape)) >= _FEWEST_ONES


def _from_positions(read: _Input, job: Job) -> _Hits:
    tape, table = Tape(job.scratch(), read.readings), read.tables[0]
    if not any(map(len, tape)):
        return _Hits((), 0, job.detector)
    scale = settle_scale(tape, table, job)
    return _Hits(position_hits(tape, table, scale, job), len(tape), job.detector)


def _clustered(read: _Input, format: str, job: Job) -> _Hits:
    pixels = format == "bta"
    readings = reduce_samples(read.readings, read.last_sample, bool(job.options.adc_values))
    tape = Tape(job.scratch(), calibrate_codes(readings, pixels, job))
    binary = _has_no_signals(read.tables) or (not pixels and _has_only_ones(tape, job))
    survey = Survey(pixels, binary, job)
    if read.frames:
        survey.take_frames(read.frames.planes)
    survey.run(tape, read.wiring.unconnected() if read.wiring else ())
    reach = choose_reach(tape, survey, job)
    detector = detector_to_store(job.detector, survey, job) if job.detector else None
    return _Hits(cluster_hits(tape, survey, reach, job), len(tape), detector, survey, reach)
