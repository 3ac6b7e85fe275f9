"""Tables that are made during the import and kept on disk, such as that of a user's decoder."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from trackfit.common.errors import InputError
from trackfit.tables.ledger import Ledger
from trackfit.tables.table import Batch, Column, Table, depth_of, from_awkward

from ..job import Job
from ..readings import Tape

# Rows that are kept together on disk: few if each holds a whole frame, and else many.
WIDE_ROWS, _NARROW_ROWS = 2**7, 2**14


def joined(parts: Sequence[Column]) -> Column:
    """The parts of a column, one after another."""
    if all(isinstance(part, pa.Array) for part in parts):
        return pa.concat_arrays(parts)
    if all(isinstance(part, np.ndarray) and part.shape[1:] == parts[0].shape[1:] for part in parts):
        return np.concatenate(parts)
    import awkward as ak

    return ak.concatenate(parts)


def _regrouped(batches: Iterable[dict[str, Column]], size: int) -> Iterator[dict[str, Column]]:
    """The same rows, `size` at a time."""
    waiting, count = [], 0
    for batch in batches:
        waiting.append(batch)
        count += len(next(iter(batch.values())))
        if count >= size:
            columns = {name: joined([part[name] for part in waiting]) for name in batch}
            stop = count - count % size
            for start in range(0, stop, size):
                yield {name: column[start : start + size] for name, column in columns.items()}
            waiting, count = (
                [{name: column[stop:] for name, column in columns.items()}],
                count - stop,
            )
    if count:
        yield {name: joined([part[name] for part in waiting]) for name in waiting[0]}


class StoredTable(Table):
    """A table of the columns in `batches`, which are gone through only once."""

    def __init__(self, path: Path, batches: Iterator[dict[str, Column]], job: Job) -> None:
        first = next(batches, None)
        if first is None:
            raise InputError(f"{path}: an empty run: it has no rows")
        super().__init__(path, "", list(first))
        self._nested = {name for name, column in first.items() if depth_of(column) > 1}
        size = WIDE_ROWS if self._nested else _NARROW_ROWS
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
    """A decoder's values as a column. A single value is repeated for all rows."""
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
        first_kinds = None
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
            kinds = {name: (isinstance(c, pa.Array), depth_of(c)) for name, c in columns.items()}
            first_kinds = first_kinds or kinds
            if changed := sorted(name for name, _ in kinds.items() ^ first_kinds.items()):
                raise InputError(f"{place}: '{changed[0]}' is missing, new, or unlike the first's")
            yield columns

    return StoredTable(path, batches(), job)
