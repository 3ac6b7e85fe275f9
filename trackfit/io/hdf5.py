"""The numeric datasets of an HDF5 file, read in ranges of rows."""

import math

import h5py

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.hits.mapping import as_type
from trackfit.tables.hdf5_files import member, reading


def is_numeric(node: object) -> bool:
    return isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf" and bool(node.shape)


class Column:
    """A numeric dataset that is read in ranges of rows."""

    def __init__(self, file: h5py.File, name: str) -> None:
        self.path, self.name = file.filename, name
        with reading(self.path, name):
            dataset = member(file, name)
            if dataset is None or not is_numeric(dataset):
                raise self.fault("must be an array of integers or floats")
            self.shape: tuple[int, ...] = dataset.shape
            plain = not (dataset.is_virtual or dataset.external)
            self.is_elsewhere = not plain or dataset.id.fileno != file.id.fileno
            access = _access_with_cache(dataset)
            del dataset  # a dataset takes its cache from the first handle that opens it
            self._dataset = h5py.Dataset(
                h5py.h5d.open(file.id, name.encode(), dapl=access), readonly=True
            )

    def __len__(self) -> int:
        return self.shape[0]

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {self.name} {cause}")

    def read(self, start: int, stop: int, dtype: type | None = None) -> Array:
        """Rows in this type, or else in the one that the file has."""
        with reading(self.path, f"rows {start} to {min(stop, len(self)) - 1} of {self.name}"):
            values = self._dataset[start:stop]
        return values if dtype is None else as_type(values, dtype)


def _access_with_cache(dataset: h5py.Dataset) -> h5py.h5p.PropDAID:
    """Room for two rows of chunks, so that a sequential read unpacks each chunk only once."""
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    if chunks := dataset.chunks:
        across = math.prod(-(-n // c) for n, c in zip(dataset.shape[1:], chunks[1:], strict=True))
        size = 2 * across * math.prod(chunks) * dataset.dtype.itemsize
        direct = across == 1 and dataset.id.get_create_plist().get_nfilters() == 0
        access.set_chunk_cache(1009, 0 if direct else size, 1.0)
    return access
