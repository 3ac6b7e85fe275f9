"""One quick pass over an events file, which cuts it into batches of whole events."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.models import Form

from .events import EventsFile

MAX_HITS_PER_EVENT = 1_000_000  # an event is never split, so this bounds the memory
_MAX_BATCH_SIGNALS = 1_000_000  # makes the batches of very wide hits shorter
_BLOCK = 1 << 17  # rows that are read at once


class EventRange(NamedTuple):
    """The event numbers from `first` up to, but not including, `end`."""

    first: int = 0
    end: int | None = None

    def __str__(self) -> str:
        return f"{self.first}:{self.end or ''}"

    def holds(self, event: Array) -> Array:
        return (event >= self.first) & (self.end is None or event < self.end)


ALL_EVENTS = EventRange()
EventRangeLike = str | range | tuple[int | None, int | None] | None


def parse_event_range(given: EventRangeLike) -> EventRange:
    """Read "FIRST:END", a pair or a range. Either end may be left out."""
    if given is None:
        return ALL_EVENTS
    ends = (given.start, given.stop) if isinstance(given, range) and given.step == 1 else given
    if isinstance(ends, tuple | list):
        ends = ":".join("" if end is None else str(end) for end in ends)
    if not (match := re.fullmatch(r"\s*(\d{0,20})\s*:\s*(\d{0,20})\s*", str(ends))):
        raise InputError(
            f"--events takes FIRST:END in whole numbers, such as 1000:5000, 1000: or :5000; "
            f"found {given!r}"
        )
    first, end = int(match[1] or 0), int(match[2]) if match[2] else None
    if end is not None and end <= first:
        raise InputError(f"--events {ends} is empty: END is not included, so it must exceed FIRST")
    return EventRange(first, end)


@dataclass(frozen=True)
class Plan:
    """A file's batches. They depend on its events, and not on the order of its rows."""

    path: str
    form: Form
    event_range: EventRange
    span: tuple[int, int]  # the lowest and highest event numbers in the whole file
    in_order: bool  # the rows are sorted by event
    events: int
    first_event: Array  # (batches,)
    edges: Array  # (batches + 1,): rows, once sorted by event

    def __len__(self) -> int:
        return len(self.first_event)

    @property
    def sizes(self) -> Array:
        return np.diff(self.edges)

    def batch_of(self, event: Array) -> Array:
        return np.searchsorted(self.first_event, event, side="right") - 1


class _OutOfOrderError(Exception):
    """The rows are not sorted by event."""


def plan_batches(events: EventsFile, batch_hits: int, event_range: EventRange = ALL_EVENTS) -> Plan:
    """Check every event and plane number, and cut about every `batch_hits` hits."""
    batch_hits = min(batch_hits, _MAX_BATCH_SIGNALS // events.width)
    starts = range(0, len(events), _BLOCK)
    for start in starts:
        events.read("plane", start, start + _BLOCK)  # reading checks the values
    try:
        blocks = (events.read("event", start, start + _BLOCK) for start in starts)
        return _cut(events, blocks, batch_hits, event_range, in_order=True)
    except _OutOfOrderError:
        index = np.empty(len(events), np.int64)
        for start in starts:
            index[start : start + _BLOCK] = events.read("event", start, start + _BLOCK)
        index.sort()
        blocks = (index[start : start + _BLOCK] for start in starts)
        return _cut(events, blocks, batch_hits, event_range, in_order=False)


def check_together(plans: Collection[Plan]) -> None:
    """Refuse files that differ in their form of hits, or of which none has an event to take."""
    first, *others = plans
    for plan in others:
        if plan.form != first.form:
            raise InputError(
                f"{first.path} holds {first.form}, but {plan.path} holds {plan.form}; "
                "take one form of hits at a time"
            )
    if not any(plan.events for plan in plans):
        low, high = min(plan.span[0] for plan in plans), max(plan.span[1] for plan in plans)
        files = f"{first.path} and the other inputs" if others else first.path
        raise InputError(
            f"{files}: --events {first.event_range} "
            f"selects no event; the event numbers run from {low} to {high}"
        )


def _cut(
    events: EventsFile, blocks: Iterable[Array], batch_hits: int, wanted: EventRange, in_order: bool
) -> Plan:
    """The plan, from all event numbers in rising order, which come in blocks."""
    first_event, edges, ends = [], [], []
    count = 0  # of the wanted events
    next_cut = 0  # the first event that begins at or after this row starts a batch
    stop = 0  # the row after the last wanted event
    for block, offset, starts in _event_starts(events.path, blocks):
        ends += [int(block[0]), int(block[-1])]
        stop += len(block) if wanted.end is None else int(np.sum(block < wanted.end))
        starts = starts[wanted.holds(block[starts])]
        count += len(starts)
        while (at := np.searchsorted(starts, next_cut - offset)) < len(starts):
            first_event.append(block[starts[at]])
            edges.append(offset + int(starts[at]))
            next_cut = edges[-1] + batch_hits
    return Plan(
        path=events.path,
        form=events.form,
        event_range=wanted,
        span=(ends[0], ends[-1]),
        in_order=in_order,
        events=count,
        first_event=np.array(first_event),
        edges=np.array([*edges, stop]),
    )


def _event_starts(path: str, blocks: Iterable[Array]) -> Iterator[tuple[Array, int, Array]]:
    """Each block of event numbers, its first row, and the places in it where an event begins."""
    offset, last_event, last_start = 0, -1, 0
    for block in blocks:
        if block[0] < last_event or (block[1:] < block[:-1]).any():
            raise _OutOfOrderError
        starts = np.flatnonzero(np.concatenate([[block[0] != last_event], block[1:] != block[:-1]]))
        # The limit exceeds a block, so only an event that continues from the last can pass it.
        continued_to = offset + (starts[0] if len(starts) else len(block))
        if continued_to - last_start > MAX_HITS_PER_EVENT:
            raise InputError(
                f"{path}: event {last_event} has more than {MAX_HITS_PER_EVENT:,} hits, "
                "which is the limit; check /hits/event"
            )
        yield block, offset, starts
        if len(starts):
            last_start = offset + starts[-1]
        offset, last_event = offset + len(block), block[-1]
