"""The growing output. Rows go straight to their place in the future tracks file."""

import os
from collections.abc import Callable
from io import FileIO
from pathlib import Path

import h5py
import numpy as np

from trackfit.common.console import log
from trackfit.io.output import publish
from trackfit.io.tracks import Columns, lay_out, row_bytes

from .journal import Journal, Skip, write_all
from .task import Receipt, Result, checksum

_COPY_ROWS = 1 << 15  # tracks that are copied at a time, which keeps the memory flat


class _RowFile:
    """A file with room for a number of tracks.

    It is open only while in use, since Windows cannot rename or delete an open file.
    """

    def __init__(self, path: Path, example: Columns, capacity: int) -> None:
        self.path, self.capacity, self._example = path, capacity, example
        self._offsets = lay_out(example, capacity).offsets
        path.touch()

    def open(self) -> FileIO:
        return FileIO(self.path, "r+")

    def _place(self, name: str, row: int) -> int:
        """Where a row of one column begins in the file, in bytes."""
        return self._offsets[name] + row * row_bytes(self._example[name])

    def write(self, start: int, columns: Columns) -> None:
        """Write these columns from row `start` on."""
        with self.open() as stream:
            for name, example in self._example.items():
                stream.seek(self._place(name, start))
                column = columns[name].astype(example.dtype, casting="no", copy=False)
                write_all(stream, column.reshape(-1).view(np.uint8).data)

    def read(self, start: int, count: int) -> Columns:
        """Read `count` rows from row `start` on. What lies past the end of the file is 0."""
        columns = {
            name: np.zeros((count, *example.shape[1:]), example.dtype)
            for name, example in self._example.items()
        }
        with self.open() as stream:
            for name, column in columns.items():
                stream.seek(self._place(name, start))
                stream.readinto(column.reshape(-1).view(np.uint8).data)
        return columns


class Store:
    """The rows of the batches that a journal lists as finished.

    They lie in a file named `rows-N`, which has room for N tracks. It starts with room for one
    track an event. If that turns out right, the file becomes the output without any copy.
    """

    def __init__(self, journal: Journal, example: Columns, expected_tracks: int) -> None:
        self.journal, self._example = journal, example
        suffixes = (path.name.removeprefix("rows-") for path in journal.folder.glob("rows-*"))
        capacities = [int(suffix) for suffix in suffixes if suffix.isdigit()]
        # A kill during a move can leave two files. Each then holds every finished row.
        capacity = capacities[0] if capacities and journal.entries else expected_tracks
        for path in journal.folder.glob("rows-*"):
            if not journal.entries or path != self._path(capacity):
                path.unlink()
        self._rows = _RowFile(self._path(capacity), example, capacity)
        self.tracks = 0
        self._recover()

    def _path(self, capacity: int | str) -> Path:
        return self.journal.folder / f"rows-{capacity}"

    def _recover(self) -> None:
        """Keep the batches up to the first whose rows were lost, as they can be in a power cut."""
        intact = 0
        for entry in self.journal.entries:
            if isinstance(entry, Receipt):
                if checksum(self._rows.read(self.tracks, entry.tracks)) != entry.checksum:
                    log.warning("warning: saved tracks are damaged from row %d on", self.tracks)
                    break
                self.tracks += entry.tracks
            intact += 1
        self.journal.keep_first(intact)
        if self.tracks:
            log.info("Resuming after %s tracks.", f"{self.tracks:,}")

    def append(self, result: Result) -> None:
        """Write the rows of one batch, and then its entry in the journal."""
        columns, receipt = result
        if self.tracks + receipt.tracks > self._rows.capacity:
            self._move(2 * (self.tracks + receipt.tracks))
        self._rows.write(self.tracks, columns)
        self.journal.append(receipt)
        self.tracks += receipt.tracks

    def skip(self, skip: Skip) -> None:
        """Drop the tracks of a file that failed halfway, since a part of a file would mislead."""
        self.journal.keep_first(sum(entry.file != skip.file for entry in self.journal.entries))
        self.journal.append(skip)
        self.tracks = sum(receipt.tracks for receipt in self.journal.receipts)

    def _move(self, capacity: int) -> None:
        """Copy the rows to a file of another size."""
        old, new = self._rows, _RowFile(self._path("new"), self._example, capacity)
        try:
            for start in range(0, self.tracks, _COPY_ROWS):
                new.write(start, old.read(start, min(_COPY_ROWS, self.tracks - start)))
            os.replace(new.path, self._path(capacity))
        finally:
            new.path.unlink(missing_ok=True)
        old.path.unlink()
        self._rows = _RowFile(self._path(capacity), self._example, capacity)

    def finish(self, output: Path, describe: Callable[[h5py.File], None]) -> None:
        """Write the HDF5 structure around the rows, and give the file its name."""
        if self.tracks != self._rows.capacity:
            self._move(self.tracks)
        layout = lay_out(self._example, self.tracks, describe)
        with self._rows.open() as stream:
            for offset, piece in layout.pieces:
                stream.seek(offset)
                write_all(stream, piece)
            stream.truncate(layout.size)
        publish(self._rows.path, output)
        self.journal.keep_first(0)
