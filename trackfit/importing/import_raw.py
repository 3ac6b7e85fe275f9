"""`import_raw`: its arguments, its files, and the way into the chain."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import cast

from numpy.typing import ArrayLike

from trackfit.common.errors import InputError
from trackfit.common.types import PathLike
from trackfit.detector import DetectorLike, load_detector
from trackfit.io.output import atomic_output
from trackfit.io.replacing import keep_data

from .chain import run_chain
from .corryvreckan import convert_geometry, is_geometry
from .job import Job
from .layout.plane_pairs import PairedTable, in_plane_order, paired_columns, pairs_in
from .options import FRAMES, Options, parse_columns, parse_list, parse_numbers, parse_word
from .readers.names import natural_order
from .readers.recognise import Source, recognise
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
) -> ImportSummary:
    """Turn raw frames, hit lists, pixel tables or positions into an events file.

    Args:
        raw: A file or a glob pattern, or several. Files of one plane each come in their order.
            Or an iterable of mappings from column names to arrays, as a decoder yields them.
            Or a Corryvreckan geometry file.
        output: The events file or, for a geometry file, the detector file.
        format: `alibava`, `frames`, `hits`, `bta`, `positions` or `corryvreckan`. By default it
            is recognised.
        detector: A detector file, preset or `Detector`. It is stored with the events, with the
            masked strips added to its `dead` lists.
        pedestal: A run of frames without signal, in files like those of `raw`.
        source: The datasets, groups, trees or branches to read.
        columns: A hit list's column, by name or by position from 1, for any role, such as
            `event`, `plane`, `strip` or `adc`. The name `none` says that a role has no column.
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
        window: Builds events from the time column: a longer pause, in its unit, ends one.
        counter_bits: How many low bits of the event numbers count, or 0 to take the numbers as
            they are. By default counters that wrap, are short or have flags are recognised.
        time_cut: The first and the last time to keep, as a pair or as "10:25".
        samples: The length of the frames' axis of time samples.
        adc_values: The signal of each ADC code, from code 0. The last means "at least".
        charge_offset: What is added to each ADC value: 1 for pixels, and else 0.
        first_pixel: Whether columns and rows count from 0 or 1. By default it is recognised.
        unit: That of positions: `mm`, `cm`, `m`, `um`, `nm` or `pitch`. By default it is the one
            in the column's name, or mm.
        origin: Whether positions count from the sensor's `centre` or `corner`. By default their
            range tells.

    Returns:
        What was found, skipped and masked.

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
    )
    (paths, mappings), pedestal_paths = _files_or_mappings(raw), _paths(pedestal or ())
    checked = None if detector is None else load_detector(detector)
    with (
        atomic_output(output, [*paths, *pedestal_paths, detector, map]) as partial,
        Job(options, checked, partial.parent, progress) as job,
    ):
        if options.format == "corryvreckan" or (paths and is_geometry(paths[0])):
            keep_data(output)
            partial.write_text(convert_geometry(paths, job.ledger), encoding="utf-8")
            return ImportSummary("corryvreckan", 0, 0, (), {}, tuple(job.ledger.warnings))
        keep_data(output, may_replace=("events", "tracks"))
        inputs = [decoded(mappings, job)] if mappings else paths
        sources = [source for each in inputs for source in recognise(each, job)]
        pedestals = [source for path in pedestal_paths for source in recognise(path, job)]
        wanted = options.columns.get("plane", "")
        parts = [paired_columns(source.table, wanted) for source in sources]
        if all(parts):
            pairs = in_plane_order(
                set().union(*(pairs_in(s.table, p) for s, p in zip(sources, parts, strict=True)))
            )
            sources = [
                Source(s.format, PairedTable(s.table, own, wanted, pairs), s.column)
                for s, own in zip(sources, parts, strict=True)
            ]
        _check_together(sources, pedestals, options)
        return run_chain(sources, pedestals, partial, job)


def _files_or_mappings(raw: Raw) -> tuple[list[Path], Iterable[Columns] | None]:
    several = isinstance(raw, Iterable) and not (hasattr(raw, "keys") or isinstance(raw, str))
    items = iter(cast(Iterable[Columns], raw if several else [raw]))
    if (first := next(items, None)) is None:
        raise InputError("no file to import")
    if not isinstance(first, str | os.PathLike):
        return [], chain([first], items)
    paths = _paths(cast(list[PathLike], [first, *items]))
    real = [path.resolve() for path in paths]
    if len(set(real)) < len(real):
        twice = next(path for path in paths if real.count(path.resolve()) > 1)
        raise InputError(f"{twice}: the file is given twice")
    return paths, None


def _paths(given: PathLike | Sequence[PathLike]) -> list[Path]:
    """Each pattern gives way to its matches, with plane2 before plane10. A file's own name wins."""
    paths = []
    for path in [given] if isinstance(given, str | os.PathLike) else given:
        name = os.fspath(path)
        matches = [] if os.path.exists(name) else glob.glob(name, recursive=True)
        paths += sorted(matches, key=natural_order) or [name]
    return list(map(Path, paths))


def _check_together(sources: list[Source], pedestals: list[Source], options: Options) -> None:
    first = sources[0]
    for source in sources:
        if len({"frames" if s.format in FRAMES else s.format for s in (source, first)}) > 1:
            raise InputError(
                f"{source.label} has the format {source.format}, but {first.label} has "
                f"{first.format}; import them apart"
            )
    if pedestals and (lists := [s for s in (*sources, *pedestals) if s.format not in FRAMES]):
        raise InputError(f"{lists[0].label}: this is a table of hits, but --pedestal is for frames")
    options.check_use(first.format, first.label)
