"""The layout of a tracks file.

Each column is a contiguous dataset, so its rows can be written straight to their final place. The
HDF5 library only lays the file out, in memory. A kill or a full disk therefore never catches it
halfway through an update, and everything around the columns can be written again at any time.
"""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from trackfit.common.types import Array
from trackfit.estimators.results import Tracks

FORMAT = "trackfit-tracks"
VERSION = 1

Columns = dict[str, Array]  # by dataset path, with one row a track


def track_columns(tracks: Tracks, file: int, rows: Array, truth: dict[str, Array]) -> Columns:
    """The datasets' rows for one batch. `rows` holds each hit's row in input number `file`."""
    columns = {
        "event": tracks.event,
        "file": np.full(len(tracks.event), file, np.int32),
        "hits": np.append(rows, -1).take(tracks.hits),
    }
    for method, fit in tracks.fits.items():
        columns |= {f"fits/{method}/{k}": v for k, v in vars(fit).items() if v is not None}
    return columns | {f"truth/{name}": values for name, values in truth.items()}


def row_bytes(column: Array) -> int:
    return column.itemsize * math.prod(column.shape[1:])


@dataclass(frozen=True)
class Layout:
    """A tracks file without the contents of its columns."""

    offsets: dict[str, int]  # where each column begins
    pieces: list[tuple[int, bytes]]  # all the other bytes, with their offsets
    size: int


def lay_out(
    example: Columns, tracks: int, describe: Callable[[h5py.File], None] | None = None
) -> Layout:
    """Lay out columns like the example's. What `describe` adds comes after, and moves none."""
    recorder = _Recorder()
    with h5py.File(recorder, "w") as file:
        offsets = {name: _reserve(file, name, column, tracks) for name, column in example.items()}
        file.attrs.update(format=FORMAT, version=VERSION)
        if describe:
            describe(file)
    return Layout(offsets, recorder.pieces, recorder.size)


def _reserve(file: h5py.File, name: str, example: Array, tracks: int) -> int:
    """Make room for a column without writing it, and return where in the file it begins."""
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    shape = (tracks, *example.shape[1:])
    dataset = file.create_dataset(name, shape, example.dtype, dcpl=creation, track_times=False)
    return dataset.id.get_offset() or 0


class _Recorder(io.RawIOBase):
    """A file in memory that keeps only the bytes that were written, however far apart."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, content: Any) -> int:
        piece = bytes(content)
        self.pieces.append((self._position, piece))
        self._position += len(piece)
        self.size = max(self.size, self._position)
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        """Read what was written at this place, with zeros where nothing was."""
        start, content = self._position, bytearray(len(buffer))
        for offset, piece in self.pieces:
            low, high = max(offset, start), min(offset + len(piece), start + len(content))
            if low < high:
                content[low - start : high - start] = piece[low - offset : high - offset]
        memoryview(buffer).cast("B")[:] = content
        self._position += len(content)
        return len(content)
