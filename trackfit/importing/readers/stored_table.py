"""Tables made on the way: from a user's decoder, or from frames with a column a channel."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES
from trackfit.tables.numbers import NumberReader, as_text
from trackfit.tables.table import Batch, Column, Table, from_awkward

from ..job import Job
from ..ledger import Ledger
from ..readings import BATCH_ROWS, Tape
from .names import match_roles
from .role_numbers import number_readers

STACKED = "ch*"  # the column that `stacked_frames` makes


def _joined(parts: Sequence[Column]) -> Column:
    if all(isinstance(part, pa.Array) for part in parts):
        return pa.concat_arrays(parts)
    if all(isinstance(part, np.ndarray) and part.shape[1:] == parts[0].shape[1:] for part in parts):
        return np.concatenate(parts)
    import awkward as ak

    return ak.concatenate(parts)


def _regrouped(batches: Iterable[dict[str, Column]], size: int) -> Iterator[dict[str, Column]]:
    """The same rows, `size` at a time."""
    waiting, count = [], 0
    for batch in chain(batches, [None]):
        if batch:
            waiting.append(batch)
            count += len(next(iter(batch.values())))
        if count >= size or (count and not batch):
            columns = {name: _joined([part[name] for part in waiting]) for name in waiting[0]}
            stop = count - count % size if batch else count
            for start in range(0, stop, size):
                yield {name: column[start : start + size] for name, column in columns.items()}
            waiting = [{name: column[stop:] for name, column in columns.items()}]
            count -= stop


class StoredTable(Table):
    """Columns that were read once, and wait on tape."""

    def __init__(self, path: Path, batches: Iterator[dict[str, Column]], job: Job) -> None:
        first = next(batches, None)
        if first is None:
            raise InputError(f"{path}: an empty run: it has no rows")
        super().__init__(path, "", list(first))
        self._nested = {name for name, column in first.items() if getattr(column, "ndim", 1) > 1}
        size = 2**7 if self._nested else 2**14
        self._tape = Tape(job.scratch(), _regrouped(chain([first], batches), size))
        self._rows = sum(len(batch[self.names[0]]) for batch in self._tape)

    def rows(self, name: str) -> int:
        return self._rows

    def is_nested(self, name: str) -> bool:
        return name in self._nested

    def batches(self, names: Sequence[str], size: int, ledger: Ledger) -> Iterator[Batch]:
        wanted = ({name: batch[name] for name in names} for batch in self._tape)
        for number, columns in enumerate(_regrouped(wanted, size)):
            position = number * size + np.arange(len(columns[names[0]]))
            yield Batch(columns, position, (position[-1] + 1) / self._rows)


def _as_column(values: ArrayLike, rows: int) -> Column:
    try:
        column = np.array(values, ndmin=1) if np.ndim(values) else np.full(rows, values)
    except ValueError:  # lists of several lengths
        column = None
    if column is None or column.dtype.kind in "OSU":
        import awkward as ak

        return from_awkward(ak.Array(values if column is None else column.tolist()))
    return column


def decoded(mappings: Iterable[Mapping[str, ArrayLike]], job: Job) -> StoredTable:
    """The table of a decoder's mappings. A single value stands for all the rows of its mapping."""
    path = Path("the decoder's output")

    def batches() -> Iterator[dict[str, Column]]:
        usual = None
        for number, mapping in enumerate(mappings):
            place = f"{path}, mapping {number}"
            if not hasattr(mapping, "keys"):
                raise InputError(f"{place}: expected names with columns, found {mapping!r:.60}")
            given = {
                str(name): list(values) if isinstance(values, Iterator) else values
                for name, values in dict(mapping).items()
            }
            lists = [v for v in given.values() if np.iterable(v) and not isinstance(v, str | bytes)]
            if len(lengths := set(map(len, lists)) or {1}) > 1:
                raise InputError(f"{place}: its columns have the lengths {sorted(lengths)}")
            if not (given and (rows := lengths.pop())):
                continue
            try:
                columns = {name: _as_column(values, rows) for name, values in given.items()}
            except (TypeError, ValueError) as error:
                raise InputError(f"{place}: not columns of numbers or text: {error}") from None
            kinds = {
                name: (isinstance(c, pa.Array), getattr(c, "ndim", 1))
                for name, c in columns.items()
            }
            usual = usual or kinds
            if odd := sorted(name for name, _ in kinds.items() ^ usual.items()):
                raise InputError(f"{place}: '{odd[0]}' is missing, new, or unlike the first's")
            yield columns

    return StoredTable(path, batches(), job)


def stacked_frames(table: Table, channels: list[str], job: Job) -> StoredTable:
    """The table with its columns of `channels` as one column of frames."""
    roles = match_roles(table.names, job.options.columns)
    channels = [name for name in channels if name not in roles.values()]
    read = NumberReader(table, f"{channels[0]}' to '{channels[-1]}", whole=False)
    beside = {role: name for role, name in roles.items() if role in ("event", "time")}
    plane = [roles["plane"]] if "plane" in roles else []
    readers = number_readers(table, beside, ())

    def batches() -> Iterator[dict[str, Column]]:
        used = None
        for batch in table.batches([*channels, *beside.values(), *plane], 2**7, job.ledger):
            if not len(batch.position):
                continue
            cells = _joined([batch.columns[name] for name in channels])
            raw = read(cells).reshape(len(channels), -1)
            if used is None:
                # No channel rises from nearly each frame to the next, as a counter or a clock does.
                rises = (np.diff(raw) > 0).sum(axis=1) >= max(0.9 * (raw.shape[1] - 1), 9)
                start = int(np.argmin(rises))
                ends_empty = channels[-1].isdecimal() and np.isnan(raw[-1]).all()
                used = slice(start, len(raw) - ends_empty)
                counter = bool(start) and "event" not in beside and not np.any(raw[0] % 1)
            if np.isnan(raw[used]).any():
                job.ledger.warn(f"{table.label}: cells that are no numbers count as not read")
            entry = batch.position if batch.entry is None else batch.entry
            columns = {STACKED: raw[used].T.astype(np.float32)}
            columns |= {} if plane else {"event": raw[0] if counter else entry}
            columns |= {name: batch.columns[name] for name in plane}
            yield columns | {role: readers[role](batch.columns[beside[role]]) for role in beside}

    return StoredTable(table.path, batches(), job)


def frames_by_plane(table: Table, frames: str, job: Job) -> list[Table]:
    """Frames beside a column of several planes as one table a plane; any other table as it is."""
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
    read = number_readers(table, {"plane": name}, labels)["plane"]

    def batches() -> Iterator[tuple[Array, dict[str, Column]]]:
        for batch in table.batches([name, frames, *beside.values()], 2**7, job.ledger):
            plane = read(batch.columns.pop(name))
            faults = {"the frame's plane is unknown": (plane < 0) | (plane >= MAX_PLANES)}
            known = job.ledger.reject(faults, table.place_among(batch.position))
            yield np.where(known, plane, -1), batch.columns

    def own(number: int) -> Iterator[dict[str, Column]]:
        for plane, columns in tape:
            if len(rows := np.flatnonzero(plane == number)):
                yield {key: _taken(column, rows) for key, column in columns.items()}

    tape = Tape(job.scratch(), batches())
    planes = {number for plane, _ in tape for number in plane.tolist()} - {-1}
    if gaps := set(range(0 if labels else 1, max(planes, default=1) + 1)) - planes:
        raise InputError(f"{table.label}: plane {min(gaps)} has no frame; list the --planes")
    return [StoredTable(table.path, own(number), job) for number in sorted(planes)]


def _taken(column: Column, rows: Array) -> Column:
    return column.take(rows) if isinstance(column, pa.Array) else column[rows]
