"""The groups and datasets of an HDF5 file, as tables."""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from trackfit.common.errors import InputError

from .hdf5_files import member, open_hdf5, text_attribute
from .hdf5_sources import source_files
from .ledger import Ledger
from .names import Vocabulary
from .pandas_table import PandasTable, is_data_frame
from .table import Column, SlicedTable, Table, from_numpy

# A matrix with at most so many columns is a table whose columns have no names.
MAX_UNNAMED_COLUMNS = 7

Datasets = dict[str, h5py.Dataset]


def _holds_lists(dtype: np.dtype[np.generic]) -> bool:
    return bool(dtype.shape) or isinstance(h5py.check_vlen_dtype(dtype), np.dtype)


class GroupTable(SlicedTable):
    """A group with one dataset a column. None stands for a link that leads nowhere."""

    def __init__(self, path: Path, name: str, file: h5py.File, datasets: Datasets) -> None:
        super().__init__(path, name, list(datasets))
        self._file, self._datasets = file, datasets

    def rows(self, name: str) -> int:
        source_files(self._file, [f"{self.name}/{name}"])  # refuses a missing source file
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
        return from_numpy(values[:, 0] if values.shape[1:] == (1,) else values)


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
            return from_numpy(self._dataset.fields(name)[start:stop])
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


def _is_table(name: str, datasets: Datasets, vocabulary: Vocabulary) -> bool:
    """Whether a dataset is a table of its own, and not one column of its group."""
    dataset = datasets[name]
    if dataset is None:
        return False
    if dataset.dtype.names:
        return True
    is_narrow_matrix = dataset.ndim == 2 and 1 < dataset.shape[1] <= MAX_UNNAMED_COLUMNS
    if not is_narrow_matrix:
        return False
    lengths = (len(other) for other in datasets.values() if other and other is not dataset)
    return vocabulary.is_table(name, as_long_as_others=len(dataset) in lengths)


def _refuse_own_files(path: Path, file: h5py.File, groups: dict[str, Datasets]) -> None:
    kind = text_attribute(file, "format")
    if kind == "trackfit-events" or {"seed", "signal"} <= groups.get("hits", {}).keys():
        raise InputError(f"{path}: this is an events file already; pass it to calibrate or fit")
    if kind == "trackfit-tracks":
        raise InputError(f"{path}: this is a tracks file; pass it to compare or export")


def hdf5_tables(
    path: Path, stack: ExitStack, ledger: Ledger, vocabulary: Vocabulary
) -> list[Table]:
    """Each pandas frame, each dataset that is a table, and each group of the other datasets."""
    file = stack.enter_context(open_hdf5(path))
    groups: dict[str, Datasets] = {}
    try:
        for name, item in _datasets(file, ledger):
            group, _, leaf = name.rpartition("/")
            groups.setdefault(group, {})[leaf] = item
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: the HDF5 file is truncated or damaged: {error}") from None
    _refuse_own_files(path, file, groups)
    tables: list[Table] = []
    for group, datasets in groups.items():
        if "/_i_table/" in f"/{group}/":  # the search index that PyTables keeps for a table
            continue
        if is_data_frame(file[group or "/"]):
            tables.append(PandasTable(path, group, file[group or "/"]))
            continue
        for leaf in [leaf for leaf in datasets if _is_table(leaf, datasets, vocabulary)]:
            name = f"{group}/{leaf}".lstrip("/")
            tables.append(DatasetTable(path, name, file, datasets.pop(leaf)))
        if any(datasets.values()):
            tables.append(GroupTable(path, group, file, datasets))
    return tables
