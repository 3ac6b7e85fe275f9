"""Finds where in a file the frames or hits lie."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from trackfit.common.errors import InputError
from trackfit.tables.names import natural_order
from trackfit.tables.table import Table

from ..options import FRAMES, LISTS, Options
from .names import format_of, has_signals, match_roles, sample_columns


@dataclass(frozen=True)
class Source:
    """A table of hits, or one column of a table that holds frames or the stations' positions."""

    format: str
    table: Table
    column: str = ""

    @property
    def name(self) -> str:
        return "/".join(filter(None, (self.table.name, self.column)))

    @property
    def label(self) -> str:
        return f"{self.table.path}:{self.name}" if self.name else str(self.table.path)


def _listing(sources: list[Source]) -> str:
    return f"{', '.join(source.name for source in sources if source.name) or 'one table':.400}"


def _named(path: Path, wanted: str, choices: list[Source]) -> list[Source]:
    """The sources that a `--source` names: in full, by its last parts, or with wildcards."""
    name = wanted.replace(":", "/").strip("/")
    spellings = name, "/".join(name.rsplit(".", 1))  # tree/branch may be written tree.branch
    in_full = [s for s in choices if s.name in spellings]
    by_ending = [s for s in choices if f"/{s.name}".casefold().endswith(f"/{name}".casefold())]
    if found := in_full or by_ending:
        if len(found) > 1:
            raise InputError(f"{path}: --source '{wanted}' could be {_listing(found)}")
        return found
    # The name of a list of records, such as `hits` for `hits.strip`, means their table.
    if tables := [s.table for s in choices if s.column.startswith(f"{name}.")]:
        return [s for s in choices if s.table is tables[0] and not s.column]
    if found := [s for s in choices if fnmatchcase(s.name, name) or fnmatchcase(s.column, name)]:
        return sorted(found, key=lambda source: natural_order(source.name))
    raise InputError(f"{path}: there is no '{wanted}' in it; it holds {_listing(choices)}")


def _contents(found: list[Source], lists: list[Source], frames: list[Source]) -> list[Source]:
    """What a name of whole tables means: their frames if each has one column of them, or hits."""
    tables = [source.table for source in found if not source.column]
    inside = [source for source in frames if source.table in tables]
    if tables and len(inside) == len(tables):
        return inside
    return [source for source in found if source in lists] or found


def _lists_signals(table: Table, roles: Mapping[str, str]) -> bool:
    """Whether a table has strips or pixels with their signals, or with their time samples."""
    return has_signals(roles) or ("strip" in roles and bool(sample_columns(table.names, None)))


def _surely_lists_hits(table: Table, roles: Mapping[str, str], options: Options) -> bool:
    """Whether a table lists hits. A lone list that is called `channels` may be a frame instead."""
    nested = {role for role, name in roles.items() if table.is_nested(name)}
    coordinates = nested & {"plane", "strip", "column", "row", "x", "y"}
    if "+" in options.columns.get("plane", ""):
        coordinates.add("plane")
    return _lists_signals(table, roles) or "position" in nested or len(coordinates) > 1


def _data_of(source: Source) -> frozenset[object]:
    """Equal for two sources that are the same data, since HDF5 links give data several names."""
    names = [source.column] if source.column else source.table.names
    return frozenset(map(source.table.identity, names))


def choose_sources(path: Path, tables: list[Table], options: Options) -> list[Source]:
    """The sources that `--source` names, or else the one that a file plainly holds."""
    by_name = {table.name: table for table in tables}
    is_alibava = "header" in by_name and "events" in by_name and "signal" in by_name["events"].names
    if options.format == "alibava" and not (is_alibava or options.sources):
        raise InputError(f"{path}: not ALiBaVa HDF5, which has 'header' and 'events/signal'")
    roles = {table: match_roles(table.names, options.columns) for table in tables}
    formats = {table: format_of(roles[table], options.columns) for table in tables}
    stated_format = options.format if options.format in LISTS else None
    frame_format = "alibava" if is_alibava or options.format == "alibava" else "frames"

    whole_tables = [Source(stated_format or formats[table] or "hits", table) for table in tables]
    columns = [Source(frame_format, table, name) for table in tables for name in table.names]
    if stated_format in ("hits", "bta"):
        columns = []
    lists = [s for s in whole_tables if formats[s.table] and options.format not in FRAMES]
    sure_lists = [s for s in lists if _surely_lists_hits(s.table, roles[s.table], options)]
    of_hits = {source.table for source in sure_lists}
    frames = [s for s in columns if s.table not in of_hits and s.table.is_nested(s.column)]

    if options.sources:
        named = (_named(path, name, whole_tables + columns) for name in options.sources)
        return [source for found in named for source in _contents(found, lists, frames)]
    if is_alibava and columns:
        return [Source(frame_format, by_name["events"], "signal")]
    # The first of these kinds that the file has is taken.
    found = (
        [source for source in lists if source.name == "Hits"]
        or [source for source in lists if _lists_signals(source.table, roles[source.table])]
        or frames + sure_lists
        or lists
        or whole_tables
    )
    if len(set(map(_data_of, found))) > 1:
        raise InputError(
            f"{path}: name the frames or hits with --source; it holds {_listing(found)}"
        )
    if not found:
        raise InputError(f"{path}: the file holds no frames and no table of hits")
    return found[:1]
