"""The table of readings, and how it is kept on disk and sorted there, so that memory stays flat."""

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
BATCH_ROWS = 2**18  # readings that are worked on at a time
MAX_EVENT_ROWS = 2**22  # an event is always in memory whole
MAX_CHANNEL = 2**31  # a channel's number must fit an int32
MAX_PIXELS = 2**16  # columns or rows of one sensor
_PAGE = 512  # rows; while they are sorted on disk, one event number a page stays in memory
_BITS = 21  # of a strip, and of a row, in a `channel_code`

T = TypeVar("T")


def readings(event: Array, dtype: np.dtype[np.void] = READING, **columns: Array | float) -> Array:
    """A table of readings. The columns that are not given are 0 or, if they are floats, NaN."""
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


def by_view(rows: Array, views: int, suffix: str = "") -> Array:
    """(rows, views) from `POSITION` rows: x and perhaps y, or their "error" or "size"."""
    return np.column_stack([rows[axis + suffix] for axis in "xy"[:views]])


def planes_of_views(rows: Array, views: int) -> Array:
    """(rows, views): the detector's plane for each view of each row."""
    return views * rows["plane"][:, None] + np.arange(views)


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
    """The plane, strip and row of a `channel_code`."""
    low = (1 << _BITS) - 1
    return code >> 2 * _BITS, (code >> _BITS) & low, code & low


class Tape(Generic[T]):
    """Batches that are kept in a file, and can be read again and again. Tapes may share a file."""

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
class _SortedPart:
    """Rows on disk that are sorted by event. `start`, `stop` and `read` are in bytes."""

    start: int
    stop: int
    page_events: Array  # the first event of each page
    read: int = 0

    def take_up_to(self, last_event: int, file: IO[bytes], dtype: np.dtype[np.void]) -> Array:
        """The rows that have not been taken yet, up to and with this event."""
        pages = int(np.searchsorted(self.page_events, last_event, "right"))
        end = min(self.start + pages * _PAGE * dtype.itemsize, self.stop)
        position = file.seek(self.start + self.read)
        rows = np.frombuffer(file.read(end - position), dtype)
        rows = rows[: np.searchsorted(rows["event"], last_event, "right")]
        self.read += rows.nbytes
        return rows

    def has_rows_up_to(self, last_event: int) -> bool:
        return bool(self.page_events[0] <= last_event) and self.start + self.read < self.stop


def _merged(batches: Iterable[Array]) -> Iterator[Array]:
    """Small batches, joined until they have at least `BATCH_ROWS` rows."""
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
    """Batches of whole events, in rising order, by an external merge sort.

    Each batch is sorted and written to the file. Then the run is cut at event numbers about
    `BATCH_ROWS` rows apart, and each range is gathered from all the sorted parts.
    """
    parts = []
    for rows in map(_sorted, _merged(batches)):
        start = file.tell()
        parts.append(
            _SortedPart(start, start + file.write(rows.data), rows["event"][::_PAGE].copy())
        )
    if not parts:
        return
    dtype, page_events = rows.dtype, np.sort(np.concatenate([part.page_events for part in parts]))
    most_pages, pages_a_batch = MAX_EVENT_ROWS // _PAGE, BATCH_ROWS // _PAGE
    later = page_events[most_pages:]
    if len(too_large := later[later == page_events[:-most_pages]]):
        raise InputError(
            f"event {too_large[0]} has more than {MAX_EVENT_ROWS:,} rows; check the event column"
        )
    cuts = np.append(page_events[pages_a_batch::pages_a_batch], np.iinfo(np.int64).max)
    for last_event in np.unique(cuts):
        taken = [
            p.take_up_to(last_event, file, dtype) for p in parts if p.has_rows_up_to(last_event)
        ]
        if any(map(len, taken)):
            yield _sorted(np.concatenate(taken))
    file.close()
