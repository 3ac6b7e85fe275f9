"""The table of readings, and the two ways in which it waits on disk."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Generic, TypeVar

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array

_PLACE = [("event", "i8"), ("plane", "i4")]
# One strip or pixel at one time. A strip has its chip in `row` until it is mapped, and then 0.
READING = np.dtype(
    _PLACE
    + [(name, "i4") for name in ("strip", "row", "sample")]
    + [(name, "f4") for name in ("signal", "noise")]
)
# One cluster that the readout has found: `x` alone, or with `y`.
POSITION = np.dtype(
    _PLACE
    + [(name, "f8") for name in ("x", "y")]
    + [(name, "f4") for name in ("xerror", "yerror", "xsize", "ysize", "signal")]
)
BATCH_ROWS = 2**18
MAX_EVENT_ROWS = 2**22
_PAGE = 512  # one event number in this many rows stays in memory
_BITS = 21

T = TypeVar("T")


def readings(event: Array, dtype: np.dtype[np.void] = READING, **columns: Array | float) -> Array:
    """The columns that are not given are 0 or, if they are floats, NaN."""
    rows = np.empty(len(event), dtype)
    for name in dtype.names or ():
        rows[name] = columns.get(name, np.nan if dtype[name].kind == "f" else 0)
    rows["event"] = event
    return rows


def planes_in(rows: Array) -> list[int]:
    return np.flatnonzero(np.bincount(rows["plane"])).tolist()


def axes_of(pixels: bool) -> dict[str, str]:
    """The field that holds each view's number, and the word for it."""
    return {"strip": "column", "row": "row"} if pixels else {"strip": "strip"}


def event_slots(event: Array) -> Array:
    """For rows in event order: 0 for those of the first event, 1 for the next, and so on."""
    return np.cumsum(np.diff(event, prepend=event[:1]) != 0)


def look_up(ordered: Array, wanted: Array) -> tuple[Array, Array]:
    """Where each wanted value is in a sorted array, and whether it is there at all."""
    slot = np.searchsorted(ordered, wanted).clip(max=len(ordered) - 1)
    return slot, ordered[slot] == wanted


def channel_code(plane: Array | int, strip: Array, row: Array | int = 0) -> Array:
    """One int64 for a strip or pixel, which sorts by plane, strip and row."""
    return (((np.asarray(plane, np.int64) << _BITS) + strip) << _BITS) + row


def split_code(code: Array) -> tuple[Array, Array, Array]:
    low = (1 << _BITS) - 1
    return code >> 2 * _BITS, (code >> _BITS) & low, code & low


class Tape(Generic[T]):
    """Batches that can be gone through again and again, in their order. Tapes may share a file."""

    def __init__(self, file: IO[bytes], batches: Iterable[T]) -> None:
        self._file = file
        self._starts = []
        for batch in batches:
            self._starts.append(file.seek(0, 2))
            pickle.dump(batch, file, pickle.HIGHEST_PROTOCOL)

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[T]:
        for start in self._starts:
            self._file.seek(start)
            yield pickle.load(self._file)


@dataclass
class _Stretch:
    """Rows on disk that are sorted by event."""

    start: int  # in bytes, like `stop`
    stop: int
    index: Array  # the first event of each page
    read: int = 0


def _merged(batches: Iterable[Array]) -> Iterator[Array]:
    """Small batches, joined until they are large."""
    waiting, count = [], 0
    for rows in batches:
        waiting.append(rows)
        count += len(rows)
        if count >= BATCH_ROWS:
            yield np.concatenate(waiting)
            waiting, count = [], 0
    if count:
        yield np.concatenate(waiting)


def _sorted(rows: Array) -> Array:
    return rows.take(np.argsort(rows["event"], kind="stable"))


def in_event_order(batches: Iterable[Array], file: IO[bytes]) -> Iterator[Array]:
    """An external merge sort, which gives batches of whole events."""
    stretches, last = [], np.iinfo(np.int64).max
    for rows in map(_sorted, _merged(batches)):
        start = file.tell()
        stretches.append(_Stretch(start, start + file.write(rows.data), rows["event"][::_PAGE] + 0))
    if not stretches:
        return
    dtype, index = rows.dtype, np.sort(np.concatenate([stretch.index for stretch in stretches]))
    pages, step = MAX_EVENT_ROWS // _PAGE, BATCH_ROWS // _PAGE
    if len(crowded := index[pages:][index[pages:] == index[:-pages]]):
        raise InputError(
            f"event {crowded[0]} has more than {MAX_EVENT_ROWS:,} rows; check the event column"
        )

    def read(stretch: _Stretch, last_event: int) -> Array:
        size = int(np.searchsorted(stretch.index, last_event, "right")) * _PAGE * dtype.itemsize
        start = file.seek(stretch.start + stretch.read)
        rows = np.frombuffer(file.read(min(stretch.start + size, stretch.stop) - start), dtype)
        rows = rows[: np.searchsorted(rows["event"], last_event, "right")]
        stretch.read += rows.nbytes
        return rows

    for last_event in np.unique(np.append(index[step::step], last)):
        due = [s for s in stretches if s.index[0] <= last_event and s.start + s.read < s.stop]
        if due and len(rows := np.concatenate([read(stretch, last_event) for stretch in due])):
            yield _sorted(rows)
    file.close()
