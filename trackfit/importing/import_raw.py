"""`import_raw`: checks its arguments, finds its files, and starts the import."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import cast

from numpy.typing import ArrayLike

from trackfit.common.errors import InputError
from trackfit.common.notes import collect_notes
from trackfit.common.types import PathLike
from trackfit.detector import DetectorLike, load_detector
from trackfit.io.output import atomic_output
from trackfit.io.replacing import keep_data
from trackfit.tables.names import natural_order

from .chain import run_chain
from .geometry.allpix import convert_allpix
from .geometry.corryvreckan import convert_corryvreckan
from .geometry.recognise import geometry_program
from .job import Job
from .layout.settle import settle_sources
from .options import (
    Options,
    parse_axes,
    parse_columns,
    parse_list,
    parse_numbers,
    parse_shifts,
    parse_word,
)
from .readers.stored_table import decoded
from .summary import ImportSummary

Columns = Mapping[str, ArrayLike]
Raw = PathLike | Iterable[PathLike] | Columns | Iterable[Columns]


def import_raw(
    raw: Raw,
    output: PathLike,
    *,
    format: str | None = None,
    detector: DetectorLike | None = None,
    pedestal: PathLike | Sequence[PathLike] | None = None,
    source: str | Sequence[str] | None = None,
    columns: str | Mapping[str, str | int] | None = None,
    planes: str | Sequence[str | int] | None = None,
    runs: bool = False,
    chip: int | None = None,
    polarity: str | None = None,
    seed_cut: float | None = None,
    neighbour_cut: float | None = None,
    mask: bool = True,
    progress: bool = False,
    map: PathLike | None = None,
    window: float | None = None,
    counter_bits: int | None = None,
    time_cut: str | Sequence[float] | None = None,
    samples: int | None = None,
    adc_values: str | Sequence[float] | None = None,
    charge_offset: float | None = None,
    first_pixel: int | None = None,
    unit: str | None = None,
    origin: str | None = None,
    axes: str | Sequence[str] | None = None,
    shift: str | Sequence[str] | None = None,
    drop_repeats: bool = False,
) -> ImportSummary:
    """Turn raw frames, hit lists, pixel tables or positions into an events file.

    Args:
        raw: A file or a glob pattern, or several. Files of one plane each come in their order.
            Or an iterable of mappings from column names to arrays, as a decoder yields them.
            Or a geometry file of Corryvreckan or Allpix Squared.
        output: The events file or, for a geometry file, the detector file.
        format: `alibava`, `frames`, `hits`, `bta`, `positions`, `corryvreckan` or `allpix`. By
            default it is recognised.
        detector: A detector file, preset or `Detector`. It is stored with the events, with the
            masked strips added to its `dead` lists.
        pedestal: A run of frames without signal, in files like those of `raw`.
        source: The datasets, groups, trees or branches to read.
        columns: A hit list's column, by name or by position from 1, for any role, such as
            `event`, `plane`, `strip` or `adc`. The name `none` says that a role has no column.
            With `plane=A+B`, each pair of values in the columns A and B is a plane.
        planes: The values of a hit list's plane column, in the detector's order.
        runs: Whether the files are runs of the same planes, one after another.
        chip: How many channels share a common mode, or 0 for none. By default it is found.
            For a hit list that counts its channels within each chip, the channels of a chip.
        polarity: `positive` or `negative`. By default it is found for each plane.
        seed_cut: A cluster needs a strip above this many times its noise (5).
        neighbour_cut: A cluster extends over the strips above this many times their noise (2.5).
            Neither cut applies to a zero-suppressed list unless it is given.
        mask: Whether to look for dead and noisy strips.
        progress: Whether to draw a progress bar on a terminal.
        map: A channel map: a table of `channel` and `strip`, and perhaps `plane` and `chip`.
            For pixels, a table of `chip_column`, `chip_row`, `column`, `row` and perhaps `plane`.
        window: Builds events from the time column: a longer pause, in its unit, ends one.
        counter_bits: How many low bits of the event numbers count, or 0 to take the numbers as
            they are. By default counters that wrap, are short or have flags are recognised.
        time_cut: The first and the last time to keep, as a pair or as "10:25".
        samples: The length of the frames' axis of time samples.
        adc_values: The signal of each ADC code, from code 0. The last means "at least".
        charge_offset: What is added to each ADC value. By default 1 for pixels whose charges are
            whole numbers, unless a known tool wrote them otherwise, and else 0.
        first_pixel: Whether columns and rows count from 0 or 1. By default it is recognised.
        unit: That of positions: `mm`, `cm`, `m`, `um`, `nm` or `pitch`. By default it is the one
            in the column's name, or mm.
        origin: Whether positions count from the sensor's `centre` or `corner`. By default their
            range tells.
        axes: What each axis of a frame counts: `plane`, `chip`, `channel` or `sample`.
        shift: "PLANE:N" adds N to the event numbers of this plane of the input, and
            "PLANE:N@EVENT" does so from that event on. Several may be given.
        drop_repeats: Whether to drop a cluster that only repeats one of the event before.

    Returns:
        How the input was read, and what was found, skipped and masked.

    Examples:
        >>> import trackfit
        >>> hits = {"event": [0, 0, 1], "plane": 0, "strip": [17, 18, 40], "adc": [90, 35, 120]}
        >>> found = trackfit.import_raw([hits], "events.h5")
        >>> found.events, found.planes[0].clusters, found.planes[0].cluster_size
        (2, 2, 1.5)
    """
    options = Options(
        format=parse_word(format),
        sources=parse_list(source),
        columns=parse_columns(columns),
        planes=parse_list(planes),
        runs=runs,
        chip=chip,
        polarity=parse_word(polarity),
        seed_cut=seed_cut,
        neighbour_cut=neighbour_cut,
        mask=mask,
        map=map,
        window=window,
        counter_bits=counter_bits,
        time_cut=parse_numbers(time_cut, "--time-cut"),
        samples=samples,
        adc_values=parse_numbers(adc_values, "--adc-values"),
        charge_offset=charge_offset,
        first_pixel=first_pixel,
        unit=parse_word(unit),
        origin=parse_word(origin),
        axes=parse_axes(axes),
        shifts=parse_shifts(shift),
        drop_repeats=drop_repeats,
    )
    paths, mappings = _files_or_mappings(raw)
    pedestal_paths = _paths(pedestal or ())
    checked = None if detector is None else load_detector(detector)
    with (
        collect_notes("import") as notes,
        atomic_output(output, [*paths, *pedestal_paths, detector, map]) as partial,
        Job(options, checked, partial.parent, progress) as job,
    ):
        program = geometry_program(paths[0]) if paths else None
        if options.format == "corryvreckan" or (program and options.format == "allpix"):
            program = options.format
        if program:
            return _convert_geometry(program, paths, output, partial, job)
        keep_data(output, may_replace=("events", "tracks"))
        sources, pedestals = settle_sources(
            [decoded(mappings, job)] if mappings else paths, pedestal_paths, job
        )
        return run_chain(sources, pedestals, partial, notes, job)


def _convert_geometry(
    program: str, paths: Sequence[Path], output: PathLike, partial: Path, job: Job
) -> ImportSummary:
    """Write the detector file to `partial`, which becomes `output` once all has gone well."""
    if len(paths) != 1:
        raise InputError("give one geometry file")
    keep_data(output)
    convert = convert_allpix if program == "allpix" else convert_corryvreckan
    partial.write_text(convert(paths[0], job.ledger), encoding="utf-8")
    return ImportSummary(program, 0, 0, (), {}, tuple(job.ledger.warnings))


def _files_or_mappings(raw: Raw) -> tuple[list[Path], Iterable[Columns] | None]:
    """The files that `raw` names, or else the mappings that it holds or yields."""
    is_several = isinstance(raw, Iterable) and not (hasattr(raw, "keys") or isinstance(raw, str))
    items = iter(cast(Iterable[Columns], raw if is_several else [raw]))
    if (first := next(items, None)) is None:
        raise InputError("no file to import")
    if not isinstance(first, str | os.PathLike):
        return [], chain([first], items)
    paths = _paths(cast(list[PathLike], [first, *items]))
    resolved = [path.resolve() for path in paths]
    if len(set(resolved)) < len(resolved):
        twice = next(path for path in paths if resolved.count(path.resolve()) > 1)
        raise InputError(f"{twice}: the file is given twice")
    return paths, None


def _paths(given: PathLike | Sequence[PathLike]) -> list[Path]:
    """The paths, with each pattern replaced by its matches. An existing name is never a pattern."""
    paths = []
    for path in [given] if isinstance(given, str | os.PathLike) else given:
        name = os.fspath(path)
        matches = [] if os.path.exists(name) else glob.glob(name, recursive=True)
        paths += sorted(matches, key=natural_order) or [name]
    return [Path(path) for path in paths]
