"""Brings the event counters of a run's planes to the same numbers.

A counter of b bits has the "period" 2^b: after so many events it wraps, and starts again at 0.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from trackfit.common.types import Array

from ..job import Job
from ..readers.times import tick_rate
from ..readings import READING, Tape, planes_in
from .counters import FULL_BITS, Steps, Unwrapper
from .short_clock import RowOrder

_FLAG_ADVICE = "--counter-bits N keeps the N low bits of all planes, and 0 the numbers as they are"
# A plane's first and last event may differ from the others' by so many events, plus this share.
_END_SLACK, _END_SLACK_SHARE = 8, 0.01

Span = tuple[int, float]  # a plane's lowest and highest event


class FileCounters:
    """One file's readings, kept on tape, and what is known of each plane's event counter.

    Attributes:
        window: `--window` in ticks of the clock, or 0.
        steps: How each plane's numbers move from row to row.
        bits: How many low bits of each plane's numbers count.
        start: The event number that each plane's first row is to get.
    """

    def __init__(self, label: str, batches: Iterable[Array], job: Job, file: IO[bytes]) -> None:
        self.label, self._job = label, job
        self._stated_bits, window = job.options.counter_bits, job.options.window
        self.window = window * tick_rate(window) if window else 0.0
        self.steps: dict[int, Steps] = {}
        self._plane_changes = 0
        self._row_order, self._follows_rows = RowOrder(self.window), False
        self._tape = Tape(file, map(self._watch, batches))
        self.bits = dict.fromkeys(self.steps, FULL_BITS)
        self.start = {plane: steps.first for plane, steps in self.steps.items()}

    def _watch(self, rows: Array) -> Array:
        if self._stated_bits:
            rows["event"] %= 2**self._stated_bits
        strip = rows["strip"] if rows.dtype == READING else np.zeros(len(rows), int)
        for plane in planes_in(rows):
            own = rows["plane"] == plane
            event = rows["event"][own]
            self.steps.setdefault(plane, Steps(int(event[0]), self.window)).add(event, strip[own])
        self._plane_changes += int(np.count_nonzero(np.diff(rows["plane"])))
        if self.window:
            self._row_order.add(rows)
        return rows

    @property
    def may_have_short_clock(self) -> bool:
        """Whether the times have no order, and the order of the rows does not stand in for it."""
        return self._row_order.has_no_time_order and not self._follows_rows

    def follow_rows_if_clock_is_short(self) -> bool:
        """Let the order of the rows keep the events apart, if the times cannot. Say if it does."""
        order = self._row_order
        if self._stated_bits is None and order.has_no_time_order and order.keeps_events_together:
            self._follows_rows = True
            self._job.ledger.warn(
                f"{self.label}: the times jump back and forth, as those of a clock that wraps "
                "between particles, so only rows that follow each other can make one event; "
                "--counter-bits 0 sorts the rows by their times instead"
            )
        return self._follows_rows

    def keep_bits(self, plane: int, bits: int) -> None:
        self.bits[plane] = bits
        self.start[plane] %= 2**bits

    def wraps(self, plane: int) -> bool:
        return self.bits[plane] < FULL_BITS

    def span(self, plane: int) -> Span:
        """Where a counter wraps, the span has no end."""
        steps, start = self.steps[plane], self.start[plane]
        if self.wraps(plane):
            return start, np.inf
        return steps.low + start - steps.first, steps.high + start - steps.first

    def known_bits(self, plane: int) -> int:
        """How many bits of the trigger number a plane is seen to keep."""
        return self.bits[plane] if self.wraps(plane) else self.steps[plane].varying_bits

    def end(self, plane: int) -> float:
        """A plane's last event; NaN if a flag in a high bit hides it."""
        steps, bits = self.steps[plane], self.bits[plane]
        if not self.wraps(plane):
            return self.span(plane)[1]
        return self.start[plane] + steps.length(bits) if steps.high < 2**bits else np.nan

    def _moved_by(self, plane: int) -> int:
        return self.start[plane] - self.steps[plane].first

    def _unwrappers(self) -> list[Unwrapper]:
        """One for each plane that is renumbered, or one for all if their rows alternate in time.

        In that case the best counter leads, and another plane may miss whole periods of its own.
        """
        steps = self.steps
        changed = [plane for plane in steps if self.wraps(plane) or self._moved_by(plane)]
        if not changed:
            return []
        lead = max(steps, key=lambda p: (self.known_bits(p), p not in changed, steps[p].moves))
        rows_alternate = steps[lead].in_time_order and self._plane_changes >= steps[lead].moves
        if not rows_alternate:
            return [Unwrapper(steps[p].first, self.start[p], {p: self.bits[p]}, p) for p in changed]
        bits = dict.fromkeys(steps, self.bits[lead])
        for plane in steps.keys() - {lead}:
            differs = self.wraps(plane) or self._moved_by(plane) != self._moved_by(lead)
            if steps[plane].has_pattern and (differs or self.wraps(lead)):
                bits[plane] = self.known_bits(plane)
        return [Unwrapper(steps[lead].first, self.start[lead], bits, lead)]

    def renumbered(self) -> Iterator[Array]:
        """The file's readings, with event numbers or times that no longer wrap."""
        unwrappers = self._unwrappers()
        for rows in self._tape:
            if self._follows_rows:
                self._row_order.replace_times(rows)
            for unwrapper in unwrappers:
                unwrapper.renumber(rows)
            yield rows

    def warn_of_falls(self) -> None:
        """Say how numbers that fall back are read: as a wrap, or else as they are."""
        wrapping = [plane for plane in self.steps if self.wraps(plane)]
        restarting = [plane for plane, steps in self.steps.items() if steps.restarts]
        if self._stated_bits is not None or not (wrapping or restarting):
            return
        planes, window = wrapping or restarting, self._job.options.window
        plane = planes[0]
        fall = f"the event numbers fall back, first {self.steps[plane].first_fall} in plane {plane}"
        if window and wrapping:
            bits = self.bits[plane] - int(np.log2(tick_rate(window)))
            text = (
                f"the times fall back, and are read as a clock of {bits} bits; "
                "--counter-bits 0 takes them as they are"
            )
        elif window:
            text = (
                f"the times of plane {plane} rise and start again, but equal times make one "
                "event; if the clock wrapped or restarted, give one file for each of its periods"
            )
        elif wrapping:
            text = f"{fall}, and are read as a counter of {self.bits[plane]} bits; {_FLAG_ADVICE}"
        else:
            text = (
                f"{fall}, but equal numbers make one event; if a counter wrapped, give its width "
                "with --counter-bits, and if a run restarted, give one file a run"
            )
        stored = self._job.stored_planes(planes)
        self._job.ledger.warn(f"{self.label}: {text}", stored, doubts_model=not wrapping)


def _overlap(first: Span, second: Span) -> bool:
    return first[0] <= second[1] and second[0] <= first[1]


def _missing_high_bits(file: FileCounters, plane: int, target: Span, most_bits: int) -> int:
    """The multiple of a period that moves a plane's events into the `target` span, or else 0."""
    low, high = file.span(plane)
    if file.wraps(plane):
        period = 2 ** file.bits[plane]
        return int((target[0] - low + period // 2) // period * period)
    if _overlap((low, high), target) or not file.steps[plane].has_pattern:
        return 0
    slack = _END_SLACK + int(_END_SLACK_SHARE * (high - low))
    for bits in range(most_bits, file.known_bits(plane) - 1, -1):
        # The least multiple of 2^bits that lifts the plane's start to the target's.
        addition: int = -((low + slack - target[0]) // 2**bits) * 2**bits
        if high + addition <= target[1] + slack:
            return addition
    return 0


def _periods_before_start(file: FileCounters, plane: int, target: Span, job: Job) -> int:
    """What to add for a plane that is shorter than the run by whole periods of its counter.

    It started late if its end then matches the run's better than its start does now.
    """
    period, missed = 2 ** file.bits[plane], target[1] - file.end(plane)
    if not (file.wraps(plane) and missed > period / 2):
        return 0
    whole_periods = round(missed / period) * period
    started_late = abs(missed - whole_periods) < abs(file.start[plane] - target[0])
    job.ledger.warn(
        f"{file.label}: plane {plane} misses whole periods of its counter, and is taken to "
        f"{'start late' if started_late else 'end early'}; if it paused instead, its later hits "
        "are in the wrong events",
        job.stored_planes([plane]),
    )
    return int(whole_periods) if started_late else 0


def _drop_flag_bits(planes: Sequence[tuple[FileCounters, int]], job: Job) -> None:
    """A flag bit that seldom flips looks like a gap in the run, but one that other planes lack."""
    ranges = sorted(file.steps[plane].high - file.steps[plane].low for file, plane in planes)
    usual_range = ranges[(len(ranges) - 1) // 2]
    for file, plane in planes:
        bit = file.steps[plane].flag_bit(usual_range)
        if bit and not file.wraps(plane):
            file.keep_bits(plane, bit)
            job.ledger.warn(
                f"{file.label}: bit {bit} of plane {plane}'s counter is read as a flag; "
                + _FLAG_ADVICE,
                job.stored_planes([plane]),
            )


def match_planes(files: Sequence[FileCounters], job: Job) -> None:
    """Set the `bits` and `start` of each plane of one run, so that their event numbers agree."""
    if len(files) == 1 and files[0].follow_rows_if_clock_is_short():
        return
    planes = [(file, plane) for file in files for plane in file.steps]
    widths = {(f, plane): f.steps[plane].width(job.options.counter_bits) for f, plane in planes}
    if job.options.window:  # the planes share one clock, so it wraps in all of them or in none
        distinct = {bits for (f, plane), bits in widths.items() if f.steps[plane].has_pattern}
        planes = [pair for pair in planes if widths[pair] and len(distinct) == 1]
    for file, plane in planes:
        if bits := widths[file, plane]:
            file.keep_bits(plane, bits)
    for file in files:
        file.warn_of_falls()
    if planes and job.options.counter_bits != 0:
        _drop_flag_bits(planes, job)
        _follow_the_best_counter(planes, job)


def _follow_the_best_counter(planes: Sequence[tuple[FileCounters, int]], job: Job) -> None:
    """Move each plane's numbers to those of the widest counter that most planes agree with."""
    spans = [file.span(plane) for file, plane in planes]

    def merit(k: int) -> tuple[int, ...]:
        file, plane = planes[k]
        steps = file.steps[plane]
        is_complete = steps.has_pattern and not (file.wraps(plane) or steps.restarts)
        return is_complete, file.known_bits(plane), sum(_overlap(spans[k], s) for s in spans)

    best = max(range(len(planes)), key=merit)
    lead_file, lead = planes[best]
    for file, plane in planes:
        addition = _missing_high_bits(file, plane, spans[best], lead_file.bits[lead])
        file.start[plane] += addition
        if job.options.window:
            continue
        if file is not lead_file:  # within one file, the order of the rows tells
            late = _periods_before_start(file, plane, (spans[best][0], lead_file.end(lead)), job)
            file.start[plane] += late
            addition += late
        if addition:
            job.ledger.warn(
                f"{file.label}: only the low bits of plane {plane}'s event numbers match those of "
                f"plane {lead}, so its {file.steps[plane].first} is read as "
                f"{file.start[plane]}; {_FLAG_ADVICE}",
                job.stored_planes([plane]),
            )
    if min(file.span(plane)[0] for file, plane in planes) < 0:
        for file, plane in planes:
            file.start[plane] += 2 ** lead_file.known_bits(lead)
