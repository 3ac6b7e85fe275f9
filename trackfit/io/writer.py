"""Writing an events file, a batch at a time."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import h5py
import numpy as np
from numpy.typing import ArrayLike

from trackfit.common.types import Array, PathLike
from trackfit.detector import Detector, detector_text
from trackfit.hits.columns import HIT_TYPES

from .events import FORMAT, VERSION

_CHUNK_ROWS = (1 << 10, 1 << 16)  # the first batch's length, within these limits


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Say "No space left on device" without HDF5's buffer addresses around it."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise OSError(f"cannot write the events file: {cause}") from None


class EventsWriter:
    """A context manager that appends columns. Every call must bring the same ones."""

    def __init__(self, path: PathLike, *, detector: Detector | None) -> None:
        # Without a chunk cache, a full disk shows at the write that meets it. The file is
        # still private, so it needs no lock, which some file systems refuse.
        with _plain_errors():
            self._file = h5py.File(path, "w", rdcc_nbytes=0, locking=False)
        self.attrs = self._file.attrs
        self.attrs.update(format=FORMAT, version=VERSION)
        if detector is not None:
            self.attrs["detector"] = detector_text(detector)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            with _plain_errors():
                self._file.close()
        except OSError:
            if kind is None:  # else the first error says more
                raise

    def append_hits(self, **columns: ArrayLike | None) -> None:
        """Append to `/hits`. A column that is None is left out."""
        for name, values in columns.items():
            if values is not None:
                self._append(f"hits/{name}", np.asarray(values, HIT_TYPES[name]))

    def append_truth(self, **columns: ArrayLike) -> None:
        """Append to `/truth`."""
        for name, values in columns.items():
            dtype = np.int64 if name == "event" else np.float64
            self._append(f"truth/{name}", np.asarray(values, dtype))

    @_plain_errors()
    def _append(self, name: str, values: Array) -> None:
        """Lengthen a dataset by these rows. The first call creates it."""
        if name not in self._file:
            row = values.shape[1:]
            chunks = (int(np.clip(len(values), *_CHUNK_ROWS)), *row)
            self._file.create_dataset(
                name, (0, *row), values.dtype, maxshape=(None, *row), chunks=chunks
            )
        dataset = self._file[name]
        start = len(dataset)
        dataset.resize(start + len(values), axis=0)
        dataset[start:] = values
