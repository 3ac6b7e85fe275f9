"""Tables with one row an event and one column a channel or a coordinate, as tables of arrays."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES
from trackfit.tables.ledger import Ledger
from trackfit.tables.names import unit_in
from trackfit.tables.numbers import NumberReader, as_text, matching
from trackfit.tables.table import Batch, Column, Table

from ..job import Job
from ..layout.names import families, match_roles
from ..readings import BATCH_ROWS, Tape
from .role_numbers import number_readers
from .stored_table import WIDE_ROWS, StoredTable, joined

STACKED = "ch*"  # the column of frames that `stacked_frames` makes
# A counter or a clock rises from nearly each frame to the next, and a channel from only half.
_RISING_SHARE, _FEWEST_RISES = 0.9, 9
_STATION_ROWS = 2**14  # of positions, which are read at a time
_MISSING_VALUE = r"(?i)^(|-+|[-+]?nan|#?n/?a|none|null)$"  # as programs and people write it


def _row_numbers(batch: Batch) -> Array:
    return batch.position if batch.entry is None else batch.entry


def _matrix(batch: Batch, names: Sequence[str], read: NumberReader) -> Array:
    """These columns as a (columns, rows) array of numbers."""
    return read(joined([batch.columns[name] for name in names])).reshape(len(names), -1)


def _leading_counters(raw: Array) -> int:
    """How many of the first columns of a (columns, rows) array are counters or clocks."""
    rises = (np.diff(raw) > 0).sum(axis=1)
    return int(np.argmin(rises >= max(_RISING_SHARE * (raw.shape[1] - 1), _FEWEST_RISES)))


def _has_z_of_stations(raw: Array) -> bool:
    """Whether every third column of a (columns, rows) array is constant, and only those."""
    spread = np.fmax.reduce(raw, axis=1) - np.fmin.reduce(raw, axis=1)
    return len(raw) % 3 == 0 and np.array_equal(spread == 0, np.arange(len(raw)) % 3 == 2)


def stacked_frames(table: Table, channels: list[str], job: Job) -> tuple[StoredTable, str]:
    """The table with its columns `channels` as one column of frames, and that column's name."""
    roles = match_roles(table.names, job.options.columns)
    channels = [name for name in channels if name not in roles.values()]
    read = NumberReader(table, f"{channels[0]}' to '{channels[-1]}", whole=False)
    timing = {role: name for role, name in roles.items() if role in ("event", "time")}
    plane = [roles["plane"]] if "plane" in roles else []
    readers = number_readers(table, timing, ())

    def batches() -> Iterator[dict[str, Column]]:
        used, first_is_event = None, False
        for batch in table.batches([*channels, *timing.values(), *plane], WIDE_ROWS, job.ledger):
            if not len(batch.position):
                continue
            raw = _matrix(batch, channels, read)
            if used is None:  # the first rows settle which columns are channels
                counters = _leading_counters(raw)
                ends_with_separator = channels[-1].isdecimal() and np.isnan(raw[-1]).all()
                used = slice(counters, -1 if ends_with_separator else None)
                first_is_event = counters > 0 and not np.any(raw[0] % 1)
                if _has_z_of_stations(raw[used]) and not job.options.format:
                    job.ledger.warn(
                        f"{table.label} is read as frames, but every third column is constant; if "
                        "a row holds x, y and z of each station, pass --format positions"
                    )
            if np.isnan(raw[used]).any():
                job.ledger.warn(f"{table.label}: cells that are no numbers count as not read")
            columns = {STACKED: raw[used].T.astype(np.float32)}
            columns |= {name: batch.columns[name] for name in plane}
            columns |= {name: readers[role](batch.columns[name]) for role, name in timing.items()}
            if not plane and "event" not in timing:
                columns["event"] = raw[0] if first_is_event else _row_numbers(batch)
            yield columns

    return StoredTable(table.path, batches(), job), STACKED


def _values_a_station(count: int, job: Job) -> int | None:
    """3 for rows of (x, y, z) for each station, or 2 for rows of (x, y) that fill the detector."""
    stations = len(job.strips) // 2
    if job.detector and count == 2 * stations:
        return 2
    if count % 3 == 0 and (not job.detector or count == 3 * stations):
        return 3
    return None


def _by_station(values: Array, label: str, job: Job) -> Array:
    """A (rows, numbers) array as (rows, stations, coordinates)."""
    count, stations = values.shape[1], len(job.strips) // 2
    if width := _values_a_station(count, job):
        return values.reshape(len(values), -1, width)
    ends_with_separator = count > 1 and np.isnan(values[:, -1]).all()
    if ends_with_separator and (width := _values_a_station(count - 1, job)):
        return values[:, :-1].reshape(len(values), -1, width)
    of_detector = f"the detector's {stations} stations" if job.detector else "each station"
    raise InputError(
        f"{label}: a row has {count} numbers, which are not x, y and z for {of_detector}; name "
        "any other column by its place, as in --columns event=1, or if a row is one cluster, "
        "name its columns, as in --columns event=1,plane=2,position=3"
    )


def _count_unreadable(
    batch: Batch, names: Sequence[str], values: Array, table: Table, job: Job
) -> None:
    """Tell the ledger of the cells in these columns that hold neither a number nor a missing value.

    `values` is the (rows, columns) array of their numbers.
    """
    for name, numbers in zip(names, values.T, strict=True):
        rows = np.flatnonzero(np.isnan(numbers))
        if len(rows) and isinstance(column := batch.columns[name], pa.Array):
            rows = rows[~matching(as_text(column.take(rows)), _MISSING_VALUE)]
            if len(rows):
                place = table.place(batch.position[rows[0]])
                job.ledger.skip("a coordinate is not a number", len(rows), place)


def stacked_stations(table: Table, column: str, job: Job) -> tuple[StoredTable, str] | None:
    """A table of one row a track, as a column of stations × coordinates, and that column's name.

    A row's numbers are the list in `column`, or the columns x0, y0, x1..., or those of a table
    without a header. If the table has none of these, the result is None.
    """
    stated = match_roles(table.names, job.options.columns)
    beside = {role: name for role, name in stated.items() if role in ("event", "time")}
    numbered = families(table.names)
    if column:
        names, width = [column], None
        beside = {r: n for r, n in beside.items() if table.rows(n) == table.rows(column)}
    elif "x" in numbered and len(numbered["x"]) == len(numbered.get("y", ())):
        names, width = (
            [name for xy in zip(numbered["x"], numbered["y"], strict=True) for name in xy],
            2,
        )
    elif all(name.isdecimal() for name in table.names):
        names, width = [name for name in table.names if name not in stated.values()], None
    else:
        return None
    read, readers = NumberReader(table, names[0], whole=False), number_readers(table, beside, ())
    name = f"stations [{unit}]" if (unit := unit_in(names[0])) else "stations"

    def batches() -> Iterator[dict[str, Column]]:
        for batch in table.batches([*names, *beside.values()], _STATION_ROWS, job.ledger):
            if not len(batch.position):
                continue
            if column:
                values = read(batch.columns[column])
            else:
                values = _matrix(batch, names, read).T
                _count_unreadable(batch, names, values, table, job)
            if width:
                columns = {name: values.reshape(len(values), -1, width)}
            else:
                columns = {name: _by_station(values, table.label, job)}
            columns |= {own: readers[role](batch.columns[own]) for role, own in beside.items()}
            if "event" not in beside:
                columns["event"] = _row_numbers(batch)
            yield columns

    return StoredTable(table.path, batches(), job), name


def frames_by_plane(table: Table, frames: str, job: Job) -> list[Table]:
    """Frames that stand beside a plane column, as one table a plane; any other table as it is."""
    labels, roles = job.options.planes, match_roles(table.names, job.options.columns)
    beside = {
        role: roles[role]
        for role in roles.keys() & {"event", "time", "plane"}
        if not table.is_nested(roles[role]) and table.rows(roles[role]) == table.rows(frames)
    }
    name = beside.pop("plane", "")
    first = next(table.batches([name], BATCH_ROWS, Ledger()), None) if name else None
    if not (first and table.is_nested(frames)) or len(as_text(first.columns[name]).unique()) < 2:
        return [table]
    read_plane = number_readers(table, {"plane": name}, labels)["plane"]

    def with_planes() -> Iterator[tuple[Array, dict[str, Column]]]:
        for batch in table.batches([name, frames, *beside.values()], WIDE_ROWS, job.ledger):
            plane = read_plane(batch.columns.pop(name))
            faults = {"the frame's plane is unknown": (plane < 0) | (plane >= MAX_PLANES)}
            known = job.ledger.reject(faults, table.place_among(batch.position))
            yield np.where(known, plane, -1), batch.columns

    def of_plane(number: int) -> Iterator[dict[str, Column]]:
        for plane, columns in tape:
            if len(rows := np.flatnonzero(plane == number)):
                yield {key: _taken(column, rows) for key, column in columns.items()}

    tape = Tape(job.scratch(), with_planes())
    planes = {number for plane, _ in tape for number in plane.tolist()} - {-1}
    first_needed = 0 if labels else 1  # plain numbers may count from 1
    if missing := set(range(first_needed, max(planes, default=1) + 1)) - planes:
        raise InputError(f"{table.label}: plane {min(missing)} has no frame; list the --planes")
    return [StoredTable(table.path, of_plane(number), job) for number in sorted(planes)]


def _taken(column: Column, rows: Array) -> Column:
    return column.take(rows) if isinstance(column, pa.Array) else column[rows]
