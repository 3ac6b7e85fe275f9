"""Where in a file the frames or hits lie, and of which format they are."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from trackfit.common.errors import InputError
from trackfit.tables.containers import CONTAINERS, container_of, open_tables
from trackfit.tables.csv_header import WIDE_TABLE
from trackfit.tables.table import Table

from ..job import Job
from ..options import FRAMES, LISTS, Options
from . import stored_table
from .names import HitVocabulary, families, format_of, has_signals, match_roles, natural_order

_MOST_STATIONS = 31  # a longer axis, before one of 2 or 3, counts channels


@dataclass(frozen=True)
class Source:
    """A table of hits, or one column of frames or of the stations' positions."""

    format: str
    table: Table
    column: str = ""

    @property
    def name(self) -> str:
        return "/".join(filter(None, (self.table.name, self.column)))

    @property
    def label(self) -> str:
        return f"{self.table.path}:{self.name}" if self.name else str(self.table.path)


def _named(path: Path, wanted: str, choices: list[Source]) -> list[Source]:
    """The sources that a `--source` names: in full, by its last parts, or with wildcards."""
    name = wanted.replace(":", "/").strip("/")
    for test in (
        lambda source: source.name in (name, "/".join(name.rsplit(".", 1))),
        lambda source: f"/{source.name}".casefold().endswith(f"/{name}".casefold()),
    ):
        found = [source for source in choices if test(source)]
        if len(found) > 1:
            raise InputError(f"{path}: --source '{wanted}' could be {_listing(found)}")
        if found:
            return found
    if records := [s.table for s in choices if s.column.startswith(f"{name}.")]:
        return [s for s in choices if s.table is records[0] and not s.column]
    if found := [s for s in choices if fnmatchcase(s.name, name) or fnmatchcase(s.column, name)]:
        return sorted(found, key=lambda source: natural_order(source.name))
    raise InputError(f"{path}: there is no '{wanted}' in it; it holds {_listing(choices)}")


def _contents(found: list[Source], lists: list[Source], frames: list[Source]) -> list[Source]:
    """A name or pattern that takes in whole tables means their hits, or else their only frames."""
    tables = [source.table for source in found if not source.column]
    inside = [source for source in frames if source.table in tables]
    hits = [source for source in found if source in lists]
    return inside if tables and len(inside) == len(tables) else hits or found


def _listing(sources: list[Source]) -> str:
    return f"{', '.join(source.name for source in sources if source.name) or 'one table':.400}"


def _lists_hits(table: Table, roles: Mapping[str, str]) -> bool:
    """Whether a table's lists are sure to be hits, and not frames that are called `channels`."""
    places = ("plane", "strip", "column", "row", "x", "y", "position", "position")
    return has_signals(roles) or sum(table.is_nested(roles[r]) for r in places if r in roles) > 1


def _choose(path: Path, tables: list[Table], options: Options) -> list[Source]:
    by_name = {table.name: table for table in tables}
    is_alibava = "header" in by_name and "events" in by_name and "signal" in by_name["events"].names
    if options.format == "alibava" and not (is_alibava or options.sources):
        raise InputError(f"{path}: not ALiBaVa HDF5, which has 'header' and 'events/signal'")
    roles = {table: match_roles(table.names, options.columns) for table in tables}
    formats = {table: format_of(roles[table], options.columns) for table in tables}
    forced = options.format if options.format in LISTS else None
    whole = [Source(forced or formats[table] or "hits", table) for table in tables]
    format = "alibava" if is_alibava or options.format == "alibava" else "frames"
    columns = [Source(format, table, name) for table in tables for name in table.names]
    columns = [] if forced in ("hits", "bta") else columns
    lists = [s for s in whole if formats[s.table] and options.format not in FRAMES]
    sure = {s.table for s in lists if _lists_hits(s.table, roles[s.table])}
    frames = [s for s in columns if s.table not in sure and s.table.is_nested(s.column)]
    if options.sources:
        named = (_named(path, name, whole + columns) for name in options.sources)
        return [source for found in named for source in _contents(found, lists, frames)]
    if is_alibava and columns:
        return [Source(format, by_name["events"], "signal")]
    found = (
        [source for source in lists if source.name == "Hits"]
        or [source for source in lists if has_signals(roles[source.table])]
        or frames + [source for source in lists if source.table in sure]
        or lists
        or whole
    )
    # Links give the same data several names.
    distinct = {
        frozenset(map(s.table.identity, [s.column] if s.column else s.table.names)) for s in found
    }
    if len(distinct) > 1:
        raise InputError(
            f"{path}: name the frames or hits with --source; it holds {_listing(found)}"
        )
    if not found:
        raise InputError(f"{path}: the file holds no frames and no table of hits")
    return found[:1]


def _by_shape(source: Source, job: Job) -> Source:
    """An array of x, y (and z) for each station is positions. A column a channel is frames."""
    table, format = source.table, job.options.format
    roles = match_roles(table.names, job.options.columns)
    name = source.column or (source.format == "positions" and roles.get("position"))
    if name and format not in FRAMES and table.is_nested(name):
        shape: tuple[int, ...] = getattr(table.first_rows(name), "shape", ())
        if len(shape) == 3 and shape[1] <= _MOST_STATIONS and shape[2] in (2, 3):
            return Source("positions", table, name)
    if source.column and format == "positions":
        raise InputError(f"{source.label}: not an array of events × stations × (x, y, z)")
    chosen = format in LISTS or "strip" in job.options.columns
    if source.format == "hits" and {"position", "size"} <= roles.keys() and not chosen:
        job.ledger.warn(
            f"{source.label}: each row is read as one strip; if it is a cluster at "
            f"'{roles['position']}', pass --format positions, and else --format hits"
        )
    listed = format_of(roles, job.options.columns) in ("hits", "bta")
    if not source.column and format not in LISTS and (format in FRAMES or not listed):
        channels = max(families(table.names).values(), key=len, default=[])
        if len(channels) >= WIDE_TABLE and not any(map(table.is_nested, channels)):
            stacked = stored_table.stacked_frames(table, channels, job)
            return Source("frames", stacked, stored_table.STACKED)
    if not source.column and format in FRAMES:
        raise InputError(f"{source.label}: it holds no frames")
    return source


def _by_plane(source: Source, job: Job) -> list[Source]:
    if source.format not in FRAMES:
        return [source]
    tables = stored_table.frames_by_plane(source.table, source.column, job)
    return [Source(source.format, table, source.column) for table in tables]


def recognise(raw: Path | Table, job: Job) -> list[Source]:
    """Find the frames or hits in a file or table."""
    options, known = job.options, len(job.ledger.warnings)
    if isinstance(raw, Table):
        path, tables = raw.path, [raw]
    else:
        if options.format in CONTAINERS and options.format != container_of(raw):
            raise InputError(f"{raw}: --format is {options.format}, but the file is not")
        path, tables = (
            raw,
            open_tables(
                raw,
                job,
                job.ledger,
                HitVocabulary(options.columns),
                ";" in "".join(options.sources),
            ),
        )
    try:
        sources = _choose(path, tables, options)
    except InputError as error:  # a broken link may be the cause
        raise InputError("; ".join([str(error), *job.ledger.warnings[known:]])) from None
    return [each for source in sources for each in _by_plane(_by_shape(source, job), job)]
