"""The stages of an import, joined."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array

from .channels import UNMAPPED, ChannelMap, map_channels
from .clusters.hits import choose_reach, cluster_hits, detector_to_store, with_findings
from .clusters.survey import Survey
from .codes import calibrate_codes
from .events.building import Part, build_events
from .frames.runs import FrameRuns
from .job import Job
from .numbering import Numbering
from .options import FRAMES
from .positions import position_hits
from .readers.hit_lists import HitTable, open_lists
from .readers.recognise import Source
from .readers.times import OUT_OF_TIME
from .readings import Tape
from .samples import reduce_samples
from .summary import ImportSummary, Tally
from .writing import write_events


def run_chain(
    sources: Sequence[Source], pedestals: Sequence[Source], output: Path, job: Job
) -> ImportSummary:
    """Read, map channels, build events, reduce samples, calibrate codes, cluster, and write."""
    options, format, label = job.options, sources[0].format, sources[0].label
    wiring = ChannelMap(Path(options.map), job) if options.map else None
    with job.bar("reading") as advance:
        if format in FRAMES:
            frames, table = FrameRuns(sources, pedestals, wiring, job, advance), None
            parts = frames.parts
        else:
            tables = open_lists(sources, bool(wiring and wiring.gives_planes), job)
            frames, table, parts = None, tables[0], _files(tables, wiring, job, advance)
        pixels, binary = format == "bta", bool(table and "adc" not in table.roles)
        numbering = Numbering(pixels, table.views if table else 1, binary, job)
        for part in parts:
            part.batches = numbering.watch(part.batches)
        readings = build_events(parts, job)
    numbering.settle()
    readings = numbering.from_zero(readings)

    if table and format == "positions":
        tape, reach, survey = Tape(job.scratch(), readings), 0, None
        hits, detector = position_hits(tape, table, job), job.detector
    else:
        readings = reduce_samples(readings, are_codes=bool(options.adc_values))
        tape = Tape(job.scratch(), calibrate_codes(readings, pixels, job))
        survey = Survey(pixels, binary or (not pixels and _only_ones(tape, job)), job)
        if frames:
            survey.take_frames(frames.planes, numbering.first_plane)
        survey.run(tape, wiring.unconnected(job.strips, numbering.first_plane) if wiring else ())
        reach = choose_reach(tape, survey, job)
        hits = cluster_hits(tape, survey, reach, job)
        detector = job.detector and detector_to_store(job.detector, survey, job)

    count = len(job.strips) or max(numbering.planes, frames.count if frames else 0)
    tally = write_events(output, hits, len(tape), detector, count, job)
    _review(label, tally, bool(frames), bool(pedestals), job)
    planes = [tally.summary(plane) for plane in range(count)]
    if survey:
        planes = [with_findings(plane, k, survey, job) for k, plane in enumerate(planes)]
    if not detector and any(plane.dead or plane.noisy for plane in planes):
        log.info("list the masked strips under 'dead' in your detector file")
    events = int(frames.frames.sum()) if frames else numbering.events
    skipped, warnings = dict(job.ledger.skipped), tuple(job.ledger.warnings)
    return ImportSummary(format, events, reach and 2 * reach + 1, tuple(planes), skipped, warnings)


def _only_ones(tape: Tape[Array], job: Job) -> bool:
    """Whether the signals are a binary readout's, which writes 1 for each strip that fired."""
    if any(0 < sensor.threshold <= 1 for sensor in job.sensors):  # the file says what a 1 means
        return False
    return all(np.all(rows["signal"] == 1) for rows in tape) and sum(map(len, tape)) >= 100


def _files(
    tables: Sequence[HitTable],
    wiring: ChannelMap | None,
    job: Job,
    advance: Callable[[float], None],
) -> list[Part]:
    """Each file's readings, with their channels mapped."""

    def moved(done: int, share: float) -> None:
        advance((done + share) / len(tables))

    def readings(path: Path, own: Iterable[HitTable]) -> Iterator[Array]:
        count = 0
        for table in own:
            batches = table.batches(partial(moved, tables.index(table)))
            if "strip" in table.roles:
                batches = map_channels(batches, table, wiring, job)
            for rows in batches:
                count += len(rows)
                yield rows
        if not count and len(files) > 1:
            job.ledger.warn(f"{path}: an empty run: it has no usable hit")

    files = [(path, list(own)) for path, own in groupby(tables, lambda table: table.table.path)]
    return [Part(str(path), readings(path, own)) for path, own in files]


def _review(label: str, tally: Tally, frames: bool, has_pedestals: bool, job: Job) -> None:
    """Say what was skipped or is missing. A list of which nothing is left is refused."""
    ledger = job.ledger
    causes = ledger.causes()
    if ledger.skipped["the plane number is out of range"] > tally.clusters.sum() / 20:
        causes.append("if the planes are not numbered 0, 1, 2..., list their numbers with --planes")
    if ledger.skipped[UNMAPPED] > tally.clusters.sum() and not job.options.chip:
        causes.append("if the map is that of one chip, give a chip's channels with --chip")
    if not (frames or tally.clusters.any()):
        cause = "; ".join(causes + ledger.warnings) or "an empty run"
        raise InputError(f"{label}: no usable hit: {cause}")
    for cause in causes:
        if not (cause.startswith(OUT_OF_TIME) and tally.clusters.any()):  # that was asked for
            ledger.warn(cause)
    if empty := ", ".join(map(str, np.flatnonzero(tally.clusters == 0))):
        advice = "; a signal that is in every frame, as a laser's is, needs --pedestal"
        ledger.warn(f"no cluster in plane {empty}{advice * (frames and not has_pedestals)}")
