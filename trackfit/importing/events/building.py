"""Turns readings in any order, from any number of files, into batches of whole events."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..job import Job
from ..readings import MAX_EVENT_ROWS, event_slots, in_event_order, planes_in
from .matching import FileCounters, match_planes
from .shifts import apply_shifts, check_shifts

_LONG_EVENT = 10  # windows; an event that lasts longer is a chain of unrelated readings
_MERGED_SHARE = 0.01  # of the events; more merged ones than this get a note
_FEWEST_EVENTS = 100  # of a plane, to tell that it is often alone
# The share of its events in which a plane may be alone. Without a trigger, noise makes many such.
_ALONE_SHARE, _ALONE_SHARE_WITHOUT_TRIGGER = 0.4, 0.9


@dataclass(eq=False)
class Part:
    """The readings of one file. For frames, the last two fields tell more of their run."""

    label: str
    batches: Iterable[Array]
    starts_run: bool = False
    last_event: int = (
        -1
    )  # of the last frame, with or without a reading; set as the batches are read


def build_events(parts: Sequence[Part], job: Job) -> Iterator[Array]:
    """Read all parts now, and return their events. With `--window`, the event numbers are times."""
    scratch = job.scratch()
    files = [FileCounters(part.label, part.batches, job, scratch) for part in parts]
    check_shifts({plane for file in files for plane in file.steps}, job)

    def readings() -> Iterator[Array]:
        yield from _run_after_run(parts, files, job)
        scratch.close()

    shifted = apply_shifts(readings(), job) if job.options.shifts else readings()
    batches = in_event_order(shifted, job.scratch())
    if job.options.window:
        batches = _split_at_pauses(batches, files, job)
    return _warning_of_lone_planes(batches, job)


def _group_into_runs(parts: Sequence[Part], files: Sequence[FileCounters]) -> list[list[int]]:
    """The indices of each run's files. Files are planes of one run until a plane comes again."""
    runs: list[list[int]] = []
    planes: set[int] = set()
    for k, file in enumerate(files):
        if not runs or parts[k].starts_run or planes & file.steps.keys():
            runs.append([])
            planes = set()
        runs[-1].append(k)
        planes |= file.steps.keys()
    return runs


def _offset_of_run(
    run: Sequence[FileCounters], earlier: dict[int, tuple[int, int]], last_event: int, job: Job
) -> int:
    """What to add to a run's event numbers if they collide with `earlier`, each plane's range."""
    spans = {plane: file.span(plane) for file in run for plane in file.steps if plane in earlier}
    # One event in common is no collision: it is a run that was cut into files within an event.
    if not any(low < earlier[k][1] and earlier[k][0] < high for k, (low, high) in spans.items()):
        return 0
    if job.options.window:
        log.info(f"{run[0].label}: a further run, so it follows in time")
        return last_event + 1 + int(run[0].window) - min(low for low, _ in spans.values())
    log.info(f"{run[0].label}: a further run, so {last_event + 1} is added to its event numbers")
    return last_event + 1


def _run_after_run(
    parts: Sequence[Part], files: Sequence[FileCounters], job: Job
) -> Iterator[Array]:
    """The readings with their final event numbers, which no two runs have in common."""
    earlier: dict[int, tuple[int, int]] = {}  # each plane's lowest and highest event so far
    last_event = -1
    for run in _group_into_runs(parts, files):
        own_files = [files[k] for k in run]
        match_planes(own_files, job)
        offset = last_event + 1 if parts[run[0]].starts_run else 0
        offset = offset or _offset_of_run(own_files, earlier, last_event, job)
        for k in run:
            for rows in files[k].renumbered():
                if int(rows["event"].max(initial=0)) + offset >= 2**63:
                    raise InputError("the runs' event numbers are too large to follow one another")
                rows["event"] += offset
                if not job.options.window:
                    rows = job.ledger.keep(
                        rows, {"the event number is negative": rows["event"] < 0}
                    )
                for plane in planes_in(rows):
                    event = rows["event"][rows["plane"] == plane]
                    event = np.append(event, earlier.get(plane, event[0]))
                    earlier[plane] = int(event.min()), int(event.max())
                yield rows
            ends = [high for _, high in earlier.values()]
            last_event = max(last_event, parts[k].last_event + offset, *ends)


def _split_at_pauses(
    batches: Iterable[Array], files: Sequence[FileCounters], job: Job
) -> Iterator[Array]:
    """Number events from 0. One ends where no reading follows within the window."""
    window = files[0].window
    events = long_events = short_pauses = 0
    unfinished = None  # the rows of the last event, which the next batch may continue

    def numbered(rows: Array, starts: Array) -> Array:
        nonlocal events, long_events
        time, sizes = rows["event"], np.diff(starts, append=len(rows))
        duration = time[starts + sizes - 1] - time[starts]
        long_events += int(np.sum(duration > _LONG_EVENT * window))
        rows["event"] = events + np.repeat(np.arange(len(starts)), sizes)
        events += len(starts)
        return rows

    for batch in batches:
        rows = batch if unfinished is None else np.concatenate([unfinished, batch])
        pause = np.diff(rows["event"])
        short_pauses += int(np.sum((pause > window) & (pause <= 2 * window)))
        starts = np.append(0, 1 + np.flatnonzero(pause > window))
        unfinished = rows[starts[-1] :]
        if len(unfinished) > MAX_EVENT_ROWS:
            raise InputError(
                f"an event has over {MAX_EVENT_ROWS:,} rows; give a shorter --window, and check "
                "that the clock does not wrap between particles"
            )
        yield numbered(rows[: starts[-1]], starts[:-1])
    if unfinished is not None:
        yield numbered(unfinished, np.zeros(1, int))

    # Pauses below one window merge events. They are about as many as those of one to two windows.
    is_crowded = max(short_pauses, long_events) > _MERGED_SHARE * events
    if is_crowded and (unordered := [file for file in files if file.may_have_short_clock]):
        job.ledger.warn(
            f"{unordered[0].label}: the times are in no order, and lie so close that --window "
            "merges unrelated events. If the clock wraps between particles, add its higher bits "
            "to the time, or keep all planes' rows in one file in the order of their readout",
            doubts_model=True,
        )
    if long_events > _MERGED_SHARE * events:
        job.ledger.warn(
            f"{long_events:,} of {events:,} events last over {_LONG_EVENT} windows, since their "
            "readings follow each other without a pause; give a shorter --window, in the unit of "
            "the time column",
            doubts_model=True,
        )


def _warning_of_lone_planes(batches: Iterable[Array], job: Job) -> Iterator[Array]:
    """Pass the batches on, and then warn of planes that seldom share an event with any other."""
    events, alone = np.zeros((2, MAX_PLANES), int)
    for rows in filter(len, batches):
        slot, planes = event_slots(rows["event"]), rows["plane"].max() + 1
        fired = np.zeros((slot[-1] + 1, planes), bool)
        fired[slot, rows["plane"]] = True
        events[:planes] += fired.sum(axis=0)
        alone[:planes] += fired[fired.sum(axis=1) == 1].sum(axis=0)
        yield rows
    share = _ALONE_SHARE_WITHOUT_TRIGGER if job.options.window else _ALONE_SHARE
    lone = np.flatnonzero((events >= _FEWEST_EVENTS) & (alone > share * events))
    if len(lone) and np.count_nonzero(events) > 1:
        advice = (
            "if only the low bits of the event numbers agree, pass --counter-bits, and if they "
            "differ by a constant, --shift"
        )
        if job.options.window:
            advice = "is --window too short, or do the clocks differ?"
        job.ledger.warn(
            f"plane {', '.join(map(str, lone))}: no other plane has a reading in "
            f"{alone[lone].sum() / events[lone].sum():.0%} of its events; {advice}",
            job.stored_planes(lone),
        )
