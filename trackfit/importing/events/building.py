"""Readings in any order, from any number of files, become batches of whole events."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..job import Job
from ..readings import MAX_EVENT_ROWS, event_slots, in_event_order, planes_in
from .matching import Numbers, match_planes

_LONG = 10  # windows


@dataclass(eq=False)
class Part:
    """The readings of one file. Frames know more of their run than their readings tell."""

    label: str
    batches: Iterable[Array]
    starts_run: bool = False
    last_event: int = -1  # once the batches are read


def build_events(parts: Sequence[Part], job: Job) -> Iterator[Array]:
    """Read all parts at once. With `--window`, their event numbers are times."""
    scratch = job.scratch()
    files = [Numbers(part.label, part.batches, job, scratch) for part in parts]
    window = files[0].jitter

    def readings() -> Iterator[Array]:
        yield from _runs_in_turn(parts, files, job, window)
        scratch.close()

    batches = in_event_order(readings(), job.scratch())
    return _check_company(_by_time(batches, window, job) if window else batches, job)


def _runs_in_turn(
    parts: Sequence[Part], files: Sequence[Numbers], job: Job, window: float
) -> Iterator[Array]:
    """Files are planes of one run until a plane comes again. Runs must not collide."""
    runs: list[list[int]] = []
    for k, file in enumerate(files):
        repeats = runs and any(file.steps.keys() & files[j].steps.keys() for j in runs[-1])
        runs += [[]] if repeats or parts[k].starts_run or not runs else []
        runs[-1].append(k)
    seen: dict[int, tuple[int, int]] = {}
    last = -1
    for run in runs:
        match_planes([files[k] for k in run], job)
        spans = {p: files[k].span(p) for k in run for p in files[k].steps if p in seen}
        shift = last + 1 if parts[run[0]].starts_run else 0
        # One event in common is a run that was cut into files in the middle of an event.
        if not shift and any(a < seen[p][1] and seen[p][0] < b for p, (a, b) in spans.items()):
            shift = last + 1 + (int(window) - min(a for a, _ in spans.values()) if window else 0)
            added = "it follows in time" if window else f"{shift} is added to its event numbers"
            log.info(f"{files[run[0]].label}: a further run, so {added}")
        for k in run:
            for rows in files[k].renumbered():
                if int(rows["event"].max(initial=0)) + shift >= 2**63:
                    raise InputError("the runs' event numbers are too large to follow one another")
                rows["event"] += shift
                negative = (rows["event"] < 0) & (not window)
                rows = job.ledger.keep(rows, {"the event number is negative": negative})
                for plane in planes_in(rows):
                    event = rows["event"][rows["plane"] == plane]
                    event = np.append(event, seen.get(plane, event[0]))
                    seen[plane] = int(event.min()), int(event.max())
                yield rows
            last = max(last, parts[k].last_event + shift, *(end for _, end in seen.values()))


def _by_time(batches: Iterable[Array], window: float, job: Job) -> Iterator[Array]:
    """An event ends where no reading follows within the window. Events are numbered from 0."""
    events = long = 0
    rest = None

    def numbered(rows: Array, starts: Array) -> Array:
        nonlocal events, long
        time, sizes = rows["event"], np.diff(starts, append=len(rows))
        long += int(np.sum(time[starts + sizes - 1] - time[starts] > _LONG * window))
        rows["event"] = events + np.repeat(np.arange(len(starts)), sizes)
        events += len(starts)
        return rows

    for batch in batches:
        rows = batch if rest is None else np.concatenate([rest, batch])
        starts = np.append(0, 1 + np.flatnonzero(np.diff(rows["event"]) > window))
        rest = rows[starts[-1] :]
        if len(rest) > MAX_EVENT_ROWS:
            raise InputError(f"an event has over {MAX_EVENT_ROWS:,} rows; give a shorter --window")
        yield numbered(rows[: starts[-1]], starts[:-1])
    if rest is not None:
        yield numbered(rest, np.zeros(1, int))
    if long > events / 100:
        job.ledger.warn(
            f"{long:,} of {events:,} events last over {_LONG} windows, since their readings follow "
            "each other without a pause; give a shorter --window, in the unit of the time column"
        )


def _check_company(batches: Iterable[Array], job: Job) -> Iterator[Array]:
    """Warn of planes that seldom share an event with any other."""
    events, alone = np.zeros((2, MAX_PLANES), int)
    for rows in filter(len, batches):
        slot = event_slots(rows["event"])
        fired = np.zeros((slot[-1] + 1, rows["plane"].max() + 1), bool)
        fired[slot, rows["plane"]] = True
        events[: fired.shape[1]] += fired.sum(axis=0)
        alone[: fired.shape[1]] += fired[fired.sum(axis=1) == 1].sum(axis=0)
        yield rows
    # Without a trigger, noise alone makes many events of one plane.
    share = 0.9 if job.options.window else 0.4
    lonely = np.flatnonzero((events >= 100) & (alone > share * events))
    if len(lonely) and np.count_nonzero(events) > 1:
        advice = "if only the low bits of the event numbers agree, pass --counter-bits"
        if job.options.window:
            advice = "is --window too short, or do the clocks differ?"
        job.ledger.warn(
            f"plane {', '.join(map(str, lonely))}: no other plane has a reading in "
            f"{alone[lonely].sum() / events[lonely].sum():.0%} of its events; {advice}"
        )
