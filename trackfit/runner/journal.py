"""The record of a run's progress, which is also the lock on its output."""

import json
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.io.locks import try_lock

from .task import Receipt

_HANDOVER_SECONDS = 0.05  # for a run that has released its journal to delete it


@dataclass(frozen=True)
class Skip:
    """An input that turned out to be unreadable."""

    file: int
    message: str


Entry = Receipt | Skip


class Journal:
    """Lines of JSON in the folder `OUTPUT.partial`: a header, then an entry a finished batch.

    An entry is written after its rows. So however the run stops, each complete line describes rows
    that were written.
    """

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f"{output.name}.partial")
        self._path = self.folder / "journal"
        self._stream = self._open_locked(output)
        self.header: dict[str, Any] | None = None
        self.entries: list[Entry] = []
        self._ends: list[int] = []  # the byte at which each line ends
        if any(self.folder.glob("rows-*")):  # without rows, the entries describe nothing
            self._load()

    @property
    def receipts(self) -> list[Receipt]:
        return [entry for entry in self.entries if isinstance(entry, Receipt)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Release the lock, and remove the folder unless it holds finished work."""
        with self._stream:
            if self.receipts:
                return
            for path in self.folder.glob("rows-*"):
                path.unlink()
        # Windows deletes no open file, so this comes last. The next run may be using the folder.
        with suppress(OSError):
            self._path.unlink()
            self.folder.rmdir()

    def _open_locked(self, output: Path) -> IO[bytes]:
        """Open the journal and lock it. A run that holds the lock already is an `InputError`."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder}: the run needs this name for its working folder")
        while True:
            existed = self._path.exists()
            self.folder.mkdir(exist_ok=True)
            stream = self._path.open("a+b", buffering=0)
            if (locked := try_lock(stream)) is False:
                stream.close()
                raise InputError(f"{output}: another run is writing this output")
            if locked is None:
                log.warning(f"warning: {output}: no file locks here; start one run at a time on it")
            if existed:
                time.sleep(_HANDOVER_SECONDS)
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(stream.fileno()), self._path.stat()):
                    return stream
            stream.close()  # a run that has just ended removed it

    def _load(self) -> None:
        """Read the header and the entries, up to the first line that is not complete."""
        end = 0
        self._stream.seek(0)
        for line in self._stream.read().split(b"\n")[:-1]:
            try:
                fields = json.loads(line)
                if self.header is None:
                    self.header = dict(fields)
                else:
                    kind = Skip if "message" in fields else Receipt
                    self.entries.append(kind(**fields))
            except (ValueError, TypeError):
                break
            end += len(line) + 1
            self._ends.append(end)

    def start(self, header: dict[str, Any]) -> None:
        """Forget everything, and begin a new run."""
        self.header, self.entries, self._ends = header, [], []
        self._stream.truncate(0)
        self._write(header)

    def append(self, entry: Entry) -> None:
        self._write(vars(entry))
        self.entries.append(entry)

    def keep_first(self, count: int) -> None:
        """Drop the entries past this number, and any half-written line."""
        del self.entries[count:], self._ends[count + 1 :]
        self._stream.truncate(self._ends[-1])

    def _write(self, fields: dict[str, Any]) -> None:
        line = json.dumps(fields).encode() + b"\n"
        write_all(self._stream, line)
        self._ends.append((self._ends[-1] if self._ends else 0) + len(line))


def write_all(stream: IO[bytes], content: bytes | memoryview) -> None:
    """Write to an unbuffered file, which may take only a part at a time."""
    rest = memoryview(content)
    while rest:
        rest = rest[stream.write(rest) :]
