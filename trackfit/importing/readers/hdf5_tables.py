"""The groups and datasets of an HDF5 file, as tables."""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.io.hdf5 import member, open_hdf5, text_attribute
from trackfit.io.sources import source_files

from ..ledger import Ledger
from .names import role_of
from .table import Column, SlicedTable, Table, from_awkward

# A matrix with so few columns is a table without names, and not frames.
MAX_UNNAMED_COLUMNS = 7

Datasets = dict[str, h5py.Dataset]


def _as_column(values: Array) -> Column:
    if values.dtype.kind not in "OS":
        return values
    if values.dtype.kind == "S" or isinstance(values[0], bytes | str):
        import pyarrow as pa

        return pa.array(values.tolist()).cast(pa.string())
    import awkward as ak

    return from_awkward(ak.unflatten(np.concatenate(values), [len(row) for row in values]))


def _holds_lists(dtype: np.dtype[np.generic]) -> bool:
    return bool(dtype.shape) or isinstance(h5py.check_vlen_dtype(dtype), np.dtype)


class GroupTable(SlicedTable):
    """A group with one dataset a column. None stands for a link that leads nowhere."""

    def __init__(self, path: Path, name: str, file: h5py.File, datasets: Datasets) -> None:
        super().__init__(path, name, list(datasets))
        self._file, self._datasets = file, datasets

    def rows(self, name: str) -> int:
        source_files(self._file, [f"{self.name}/{name}"])  # it refuses what is missing
        return len(self._datasets[name])

    def identity(self, name: str) -> Hashable:
        return getattr(self._datasets[name], "id", name)

    def is_nested(self, name: str) -> bool:
        if (dataset := self._datasets[name]) is None:
            return False
        return dataset.shape[1:] not in ((), (1,)) or _holds_lists(dataset.dtype)

    def read(self, name: str, start: int, stop: int) -> Column:
        values = self._datasets[name][start:stop]
        # MATLAB and others write a column as a matrix.
        return _as_column(values[:, 0] if values.shape[1:] == (1,) else values)


class DatasetTable(SlicedTable):
    """A dataset of records, or a narrow matrix whose columns are called 1, 2, 3..."""

    def __init__(self, path: Path, name: str, file: h5py.File, dataset: h5py.Dataset) -> None:
        names = dataset.dtype.names or [str(k + 1) for k in range(dataset.shape[1])]
        super().__init__(path, name, names)
        self._file, self._dataset = file, dataset

    def rows(self, name: str) -> int:
        source_files(self._file, [self.name])
        return len(self._dataset)

    def identity(self, name: str) -> Hashable:
        return self._dataset.id, name

    def is_nested(self, name: str) -> bool:
        return bool(self._dataset.dtype.names) and _holds_lists(self._dataset.dtype[name])

    def read(self, name: str, start: int, stop: int) -> Column:
        if self._dataset.dtype.names:
            return _as_column(self._dataset.fields(name)[start:stop])
        return self._dataset[start:stop, int(name) - 1]


def _datasets(file: h5py.File, ledger: Ledger) -> Iterator[tuple[str, h5py.Dataset | None]]:
    """Every dataset, also behind soft and external links, which `visititems` would skip."""
    entered = set()
    groups: list[tuple[str, h5py.Group]] = [("", file["/"])]
    for prefix, group in groups:
        # A second name for a group is listed, but not gone into again, which ends any loop.
        is_new = group not in entered
        entered.add(group)
        for leaf in group:
            try:
                item = member(group, leaf)
            except InputError as error:
                ledger.warn(str(error))
                item = None
            if item is None or (isinstance(item, h5py.Dataset) and item.shape):
                yield f"{prefix}{leaf}", item
            elif isinstance(item, h5py.Group) and is_new:
                groups.append((f"{prefix}{leaf}/", item))


def _is_table(name: str, datasets: Datasets) -> bool:
    """Records are, and so is a narrow matrix, unless it is a column such as samples of `adc`."""
    if (dataset := datasets[name]) is None or dataset.dtype.names:
        return dataset is not None
    if not (dataset.ndim == 2 and 1 < dataset.shape[1] <= MAX_UNNAMED_COLUMNS):
        return False
    lengths = (len(other) for other in datasets.values() if other and other is not dataset)
    role = role_of(name)
    return role in (None, "event", "run") or (role != "position" and len(dataset) not in lengths)


def hdf5_tables(path: Path, stack: ExitStack, ledger: Ledger) -> list[Table]:
    file = stack.enter_context(open_hdf5(path))
    groups: dict[str, Datasets] = {}
    try:
        for name, item in _datasets(file, ledger):
            group, _, leaf = name.rpartition("/")
            groups.setdefault(group, {})[leaf] = item
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: the HDF5 file is truncated or damaged: {error}") from None
    kind = text_attribute(file, "format")
    if kind == "trackfit-events" or {"seed", "signal"} <= groups.get("hits", {}).keys():
        raise InputError(f"{path}: this is an events file already; pass it to calibrate or fit")
    if kind == "trackfit-tracks":
        raise InputError(f"{path}: this is a tracks file; pass it to compare or export")
    tables: list[Table] = []
    for group, datasets in groups.items():
        for leaf in [leaf for leaf in datasets if _is_table(leaf, datasets)]:
            name = f"{group}/{leaf}".lstrip("/")
            tables.append(DatasetTable(path, name, file, datasets.pop(leaf)))
        if any(datasets.values()):
            tables.append(GroupTable(path, group, file, datasets))
    return tables
