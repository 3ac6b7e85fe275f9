"""A data frame as pandas' `to_hdf` stores it, read without pandas.

pandas keeps columns of one type together as a "block": a matrix, with the list of its columns'
names beside it. The default layout ("fixed") has two datasets a block. The layout "table" has one
dataset of records, with one field a block.
"""

import io
import pickle
from collections.abc import Callable, Hashable
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array

from .hdf5_files import text_attribute
from .table import Column, SlicedTable, from_numpy

ReadRows = Callable[[int, int], Array]  # from the first row to before the last
_NO_NAME = "N."  # the pickle of None


class _Inert:
    """Stands in for each class and function that a pickle names, and only keeps its data."""

    def __init__(self, *arguments: object) -> None:
        self.state: Any = None

    def __call__(self, *arguments: object) -> "_Inert":
        return _Inert()

    def __setstate__(self, state: object) -> None:
        self.state = state


class _DataUnpickler(pickle.Unpickler):
    """pandas pickles its text. A pickle can name any code to run, so none of that is looked up."""

    def find_class(self, module: str, name: str) -> type:
        return _Inert


def _unpickled(content: bytes) -> Any:
    return _DataUnpickler(io.BytesIO(content)).load()


def _text(value: object) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _names(labels: list[object]) -> list[str]:
    """Columns that are only numbered are called 1, 2, 3..., as in any table without a header."""
    return [str(label + 1) if isinstance(label, int) else _text(label) for label in labels]


def _text_block(dataset: h5py.Dataset) -> Array:
    """A block of Python objects as (rows, columns) text. All but text and numbers become ""."""
    # The state of a pickled numpy array is (version, shape, type, order, values row by row).
    _, shape, _, _, values = _unpickled(dataset[0].tobytes()).state
    cells = [str(value) if isinstance(value, str | int | float) else "" for value in values]
    return np.array(cells, object).reshape(shape[0], -1)


def _column_of_matrix(matrix: Callable[[], Any], column: int, start: int, stop: int) -> Array:
    return matrix()[start:stop, column]


def _column_of_field(
    records: h5py.Dataset, field: str, column: int, start: int, stop: int
) -> Array:
    return records.fields(field)[start:stop].reshape(stop - start, -1)[:, column]


def _index_level(values: h5py.Dataset, codes: h5py.Dataset | None, start: int, stop: int) -> Array:
    return values[start:stop] if codes is None else values[:][codes[start:stop]]


def _fixed_columns(group: h5py.Group) -> tuple[dict[str, ReadRows], int]:
    """The columns of the layout "fixed" in the frame's order, then its named indices; its rows."""
    columns: dict[str, ReadRows] = {}
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        is_text = values.dtype.kind == "O"
        matrix = cache(partial(_text_block, values)) if is_text else partial(lambda v: v, values)
        for k, name in enumerate(_names(group[f"block{block}_items"][:].tolist())):
            columns[name] = partial(_column_of_matrix, matrix, k)
    columns = {name: columns[name] for name in _names(group["axis0"][:].tolist())}

    levels = [(group["axis1"], None)] if "axis1" in group else []
    for level in range(int(group.attrs.get("axis1_nlevels", 0))):
        levels.append((group[f"axis1_level{level}"], group[f"axis1_label{level}"]))
    for values, codes in levels:
        if (index_name := text_attribute(values, "name")) not in (None, _NO_NAME):
            columns.setdefault(str(index_name), partial(_index_level, values, codes))
    values, codes = levels[0]
    is_empty = "shape" in values.attrs  # pandas stores one dummy value, and the true shape
    return columns, 0 if is_empty else len(values if codes is None else codes)


def _table_columns(group: h5py.Group) -> tuple[dict[str, ReadRows], int]:
    """The columns of the layout "table" in the frame's order, and its number of rows."""
    records, columns = group["table"], {}
    for field in _unpickled(bytes(group.attrs["values_cols"])):
        labels = _unpickled(bytes(records.attrs[f"{field}_kind"]))
        for k, name in enumerate(_names(labels)):
            columns[name] = partial(_column_of_field, records, field, k)
    [(_, labels)] = _unpickled(bytes(group.attrs["non_index_axes"]))
    return {name: columns[name] for name in _names(labels)}, len(records)


_LAYOUTS = {"frame": _fixed_columns, "frame_table": _table_columns}


def is_data_frame(group: h5py.Group) -> bool:
    return text_attribute(group, "pandas_type") in _LAYOUTS


class PandasTable(SlicedTable):
    def __init__(self, path: Path, name: str, group: h5py.Group) -> None:
        try:
            self._columns, self._rows = _LAYOUTS[str(text_attribute(group, "pandas_type"))](group)
        except (KeyError, IndexError, TypeError, ValueError, pickle.UnpicklingError) as error:
            raise InputError(
                f"{path}: cannot read the pandas frame '{name}' ({error!s:.100}); "
                "save it with to_csv or to_parquet"
            ) from None
        super().__init__(path, name, list(self._columns))
        self._group = group

    def rows(self, name: str) -> int:
        return self._rows

    def identity(self, name: str) -> Hashable:
        return self._group.id, name

    def read(self, name: str, start: int, stop: int) -> Column:
        return from_numpy(self._columns[name](start, stop))
