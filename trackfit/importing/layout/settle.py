"""Opens the input, and settles each file's source, its planes and its format, in that order."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from trackfit.common.errors import InputError
from trackfit.tables.containers import CONTAINERS, container_of, open_tables
from trackfit.tables.table import Table

from ..interpretation import GUESSED, STATED
from ..job import Job
from ..options import FRAMES
from ..readers.allpix_text import is_allpix_text, read_allpix_text
from ..readers.wide_tables import frames_by_plane
from .formats import settle_format
from .names import HitVocabulary
from .planes import check_plane_column, join_plane_columns
from .sources import Source, choose_sources


def _tables_of(path: Path, job: Job) -> list[Table]:
    options, container = job.options, container_of(path)
    if options.format in CONTAINERS and options.format != container:
        raise InputError(f"{path}: --format is {options.format}, but the file is not")
    if container == "csv" and (options.format == "allpix" or is_allpix_text(path)):
        return [read_allpix_text(path, job)]
    names_a_cycle = any(";" in name for name in options.sources)
    return open_tables(path, job, job.ledger, HitVocabulary(options.columns), names_a_cycle)


def _sources_in(raw: Path | Table, job: Job) -> list[Source]:
    earlier_warnings = len(job.ledger.warnings)
    path, tables = (raw.path, [raw]) if isinstance(raw, Table) else (raw, _tables_of(raw, job))
    try:
        sources = choose_sources(path, tables, job.options)
    except InputError as error:  # a broken link, which gave a warning, may be the cause
        raise InputError("; ".join([str(error), *job.ledger.warnings[earlier_warnings:]])) from None
    if names := ", ".join(source.name for source in sources if source.name):
        ground = STATED if job.options.sources else GUESSED
        job.interpretation.settle("source", f"{names:.100}", ground, "--source")
    return sources


def settle_sources(
    inputs: Sequence[Path | Table], pedestal_files: Sequence[Path], job: Job
) -> tuple[list[Source], list[Source]]:
    """The sources of the data, and those of the pedestal run, each with its final format."""
    data = [source for raw in inputs for source in _sources_in(raw, job)]
    pedestals = [source for path in pedestal_files for source in _sources_in(path, job)]
    joined = join_plane_columns([*data, *pedestals], job)
    for source in joined:
        check_plane_column(source, job)
    data, pedestals = (
        [own for source in part for own in _one_for_each_plane(settle_format(source, job), job)]
        for part in (joined[: len(data)], joined[len(data) :])
    )
    _check_together(data, pedestals, job)
    return data, pedestals


def _one_for_each_plane(source: Source, job: Job) -> list[Source]:
    if source.format not in FRAMES:
        return [source]
    tables = frames_by_plane(source.table, source.column, job)
    return [replace(source, table=table) for table in tables]


def _check_together(sources: list[Source], pedestals: list[Source], job: Job) -> None:
    """Refuse files of different formats, and options that their format has no use for."""
    first = sources[0]
    for source in sources:
        both_are_frames = source.format in FRAMES and first.format in FRAMES
        if source.format != first.format and not both_are_frames:
            raise InputError(
                f"{source.label} has the format {source.format}, but {first.label} has "
                f"{first.format}; import them apart"
            )
    if pedestals and (lists := [s for s in (*sources, *pedestals) if s.format not in FRAMES]):
        raise InputError(f"{lists[0].label}: this is a table of hits, but --pedestal is for frames")
    job.options.check_use(first.format, first.label)
