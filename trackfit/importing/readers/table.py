"""One view of every container: named columns, read in batches of rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from trackfit.common.types import Array

from ..ledger import Ledger

Column = Any  # a numpy array, an Arrow array of text, or an awkward array of uneven lists


@dataclass(frozen=True)
class Batch:
    columns: dict[str, Column]
    position: Array  # each row's number in the file
    done: float  # the fraction of the table that has been read
    entry: Array | None = None  # each row's count from 0, where lines that are no rows intervene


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
        return f"{self.label}, {self.row_word} {position}"

    def place_among(self, positions: Array) -> Callable[[int], str]:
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
        """Read about `size` rows at a time, as far as the file is sound."""

    def first_rows(self, name: str) -> Column | None:
        batch = next(self.batches([name], 15, Ledger()), None)
        return batch and batch.columns[name]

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
            except MemoryError:
                raise
            except Exception as error:  # each decompressor has exceptions of its own
                if stop - start == 1:
                    self.warn_of_damage(start, error, ledger)
                    return
                size = (stop - start) // 2  # close in on the last sound row
                continue
            yield Batch(columns, np.arange(start, stop), stop / rows)
            start = stop


def depth_of(column: Column) -> int:
    """1 for a column of values, 2 for a column of lists, and so on."""
    return getattr(column, "ndim", 1)


def is_uneven(column: Column) -> bool:
    return type(column).__module__.startswith("awkward")


def from_awkward(array: Column) -> Column:
    """An awkward array as a batch's column: numpy wherever its shape allows."""
    import awkward as ak

    if array.ndim == 1 and "string" in str(array.type):
        return ak.to_arrow(array, extensionarray=False)
    try:
        values = ak.to_numpy(array)
    except ValueError:
        return ak.fill_none(ak.fill_none(array, [], axis=0), np.nan)
    return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)


def flat_values(column: Column) -> tuple[Column, Array]:
    """A column of lists as one of values, and how many each row had."""
    if not is_uneven(column):
        return column.ravel(), np.full(len(column), math.prod(column.shape[1:]))
    import awkward as ak

    while column.ndim > 2:
        column = ak.flatten(column, axis=2)
    return from_awkward(ak.flatten(column)), ak.to_numpy(ak.num(column))
