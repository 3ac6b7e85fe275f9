"""What a table is in every container: named columns, which are read in batches of rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array

from .ledger import Ledger

Column = Any  # a numpy array, an Arrow array of text, or an awkward array of uneven lists
_FIRST_ROWS = 15  # enough that one short frame among them does not decide the shape


@dataclass(frozen=True)
class Batch:
    columns: dict[str, Column]
    position: Array  # each row's place in the file: its line, row or entry number
    done: float  # the fraction of the table that has been read
    entry: Array | None = None  # each row's index from 0, if blank lines make it another


class Table(ABC):
    """A CSV or Parquet file, an HDF5 group or dataset, or a ROOT tree."""

    row_word = "row"
    separator = ","
    schema = ""  # the tool that wrote the table, if its reader knows

    def __init__(self, path: Path, name: str, names: Sequence[str]) -> None:
        self.path = path
        self.name = name
        self.names = list(names)
        self.label = f"{path}:{name}" if name else str(path)

    def place(self, position: int) -> str:
        """The file and the row, for a message."""
        return f"{self.label}, {self.row_word} {position}"

    def place_among(self, positions: Array) -> Callable[[int], str]:
        """A function that gives the `place` of each row of a batch with these positions."""
        return lambda row: self.place(positions[row])

    def rows(self, name: str) -> int | None:
        """The length of a column, if it is known without reading it."""
        return None

    def is_nested(self, name: str) -> bool:
        """Whether each row of a column holds many values."""
        return False

    def identity(self, name: str) -> Hashable:
        """Equal for two columns that are the same data under different names."""
        return self.name, name

    @abstractmethod
    def batches(self, names: Sequence[str], size: int, ledger: Ledger) -> Iterator[Batch]:
        """Read about `size` rows at a time, up to the end or to any damage."""

    def first_rows(self, name: str) -> Column | None:
        """The first few values of a column, which show its type and shape. None if it is empty."""
        batch = next(self.batches([name], _FIRST_ROWS, Ledger()), None)
        return batch.columns[name] if batch else None

    def warn_of_damage(self, position: int, error: Exception, ledger: Ledger) -> None:
        detail = str(error).strip().partition("\n")[0]
        ledger.warn(
            f"{self.place(position)}: the file is truncated or damaged from here on "
            f"({detail:.100}); what comes before is kept"
        )


class SlicedTable(Table):
    """A table of which any range of rows can be read."""

    @abstractmethod
    def read(self, name: str, start: int, stop: int) -> Column: ...

    def batches(self, names: Sequence[str], size: int, ledger: Ledger) -> Iterator[Batch]:
        lengths = {name: self.rows(name) or 0 for name in names}
        start, rows = 0, min(lengths.values())
        if rows < max(lengths.values()):
            short = min(lengths, key=lengths.__getitem__)
            cause = f"the column '{short}' is truncated"
            ledger.skip(cause, max(lengths.values()) - rows, self.place(rows))
        while start < rows:
            stop = min(start + size, rows)
            try:
                columns = {name: self.read(name, start, stop) for name in names}
            except (InputError, MemoryError):
                raise
            except Exception as error:  # each decompressor has exceptions of its own
                if stop - start == 1:
                    self.warn_of_damage(start, error, ledger)
                    return
                size = (stop - start) // 2  # halve the range, to find the last readable row
                continue
            yield Batch(columns, np.arange(start, stop), stop / rows)
            start = stop


def depth_of(column: Column) -> int:
    """1 for a column of values, 2 for a column of lists, and so on."""
    return getattr(column, "ndim", 1)


def is_uneven(column: Column) -> bool:
    """Whether a column holds lists of several lengths."""
    return type(column).__module__.startswith("awkward")


def from_awkward(array: Column) -> Column:
    """An awkward array as a batch's column: numpy wherever its shape allows."""
    import awkward as ak

    if array.ndim == 1 and "string" in str(array.type):
        return ak.to_arrow(array, extensionarray=False)
    # The usual list of plain numbers is judged here, since a failed conversion is slow.
    is_plain_list = (
        isinstance(array.layout, ak.contents.ListOffsetArray) and array.layout.content.is_numpy
    )
    if is_plain_list and len(np.unique(np.diff(array.layout.offsets))) > 1:
        return array
    try:
        values = ak.to_numpy(array)
    except ValueError:
        return ak.fill_none(ak.fill_none(array, [], axis=0), np.nan)
    return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)


def from_numpy(values: Array) -> Column:
    """An array from HDF5 as a batch's column. Text and lists of any length come as objects."""
    if values.dtype.kind not in "OS":
        return values
    if values.dtype.kind == "S" or isinstance(values[0], bytes | str):
        import pyarrow as pa

        return pa.array(values.tolist()).cast(pa.string())
    import awkward as ak

    return from_awkward(ak.unflatten(np.concatenate(values), [len(row) for row in values]))


def flat_values(column: Column) -> tuple[Column, Array]:
    """A column of lists as one of values, and how many each row had."""
    if not is_uneven(column):
        return column.ravel(), np.full(len(column), math.prod(column.shape[1:]))
    import awkward as ak

    while column.ndim > 2:
        column = ak.flatten(column, axis=2)
    return from_awkward(ak.flatten(column)), ak.to_numpy(ak.num(column))
