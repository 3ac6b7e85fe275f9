"""Renumbers the events of a run, so that one event has the same number in all detector planes.

A run is one period of data taking, in one or more files. Each row of a file is a "reading" (a
strip, pixel or cluster) with an event number from its plane's counter. The planes' numbers can
disagree in three ways:

- A counter of b bits "wraps": it starts again at 0 after 2^b events, which is its "period".
- A plane lacks high bits that the others have, even if it does not wrap during the run.
- A high bit is a "flag": a status bit that is no part of the count.

Make a `FileCounters` for each file, call `match_planes` on those of one run, and then take the
corrected rows from each one's `renumbered`.

`--counter-bits N` states the counters' width, and 0 leaves the numbers as they are. Without the
option (None), the widths are found from the data.

With `--window`, the time within which readings form one event, the "event" column holds time
stamps instead. They are in whole "ticks" (see `tick_rate`), and wrap as event numbers do.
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
# A plane's first and last event may differ from the others' by `_END_SLACK` events, plus
# `_END_SLACK_SHARE` of the range of its event numbers.
_END_SLACK, _END_SLACK_SHARE = 8, 0.01

Span = tuple[int, float]  # a plane's lowest and highest event number


class FileCounters:
    """One file's readings, and what is known of each plane's event counter.

    The constructor reads all `batches` of rows once, and keeps them in the temporary `file`.

    Attributes:
        label: The input's name in warnings.
        window: `--window` in ticks, or 0 without that option.
        steps: For each plane, statistics of its numbers as read, and of their row-to-row steps.
        bits: For each plane, how many low bits of its numbers are used; `FULL_BITS` for all.
        start: The event number that each plane's first row is to get.
    """

    def __init__(self, label: str, batches: Iterable[Array], job: Job, file: IO[bytes]) -> None:
        self.label, self._job = label, job
        self._stated_bits, window = job.options.counter_bits, job.options.window
        self.window = window * tick_rate(window) if window else 0.0
        self.steps: dict[int, Steps] = {}
        self._plane_changes = 0  # how often a row's plane differs from the previous row's
        self._row_order, self._follows_rows = RowOrder(self.window), False
        self._tape = Tape(file, map(self._watch, batches))
        self.bits = dict.fromkeys(self.steps, FULL_BITS)
        self.start = {plane: steps.first for plane, steps in self.steps.items()}

    def _watch(self, rows: Array) -> Array:
        """Cut a batch's numbers to `--counter-bits`, if given, and add it to the statistics."""
        if self._stated_bits:
            rows["event"] %= 2**self._stated_bits
        # Rows of cluster positions have no strip number.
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
        """Whether the times jump back and forth, yet are still used to sort the rows.

        The cause may be a "short clock": one with so few bits that it wraps between particles.
        """
        return self._row_order.has_no_time_order and not self._follows_rows

    def follow_rows_if_clock_is_short(self) -> bool:
        """Decide whether to separate the events by row order instead of time; True if so.

        This is done, with a warning, if the times jump back and forth, each event's rows follow
        each other, and `--counter-bits` is not given.
        """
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
        """Use only the lowest `bits` bits of this plane's numbers."""
        self.bits[plane] = bits
        self.start[plane] %= 2**bits

    def wraps(self, plane: int) -> bool:
        """Whether only the plane's low bits are used, because of a wrap or of a flag."""
        return self.bits[plane] < FULL_BITS

    def span(self, plane: int) -> Span:
        """A plane's lowest and highest number once renumbered; (start, infinity) if it wraps."""
        steps, start = self.steps[plane], self.start[plane]
        if self.wraps(plane):
            return start, np.inf
        return steps.low + start - steps.first, steps.high + start - steps.first

    def known_bits(self, plane: int) -> int:
        """How many low bits of the true event number a plane is known to record.

        This is its counter's width if it wraps, and else the bits up to the highest that changes.
        """
        return self.bits[plane] if self.wraps(plane) else self.steps[plane].varying_bits

    def end(self, plane: int) -> float:
        """A plane's last event number once renumbered; NaN if a flag bit distorts its steps."""
        steps, bits = self.steps[plane], self.bits[plane]
        if not self.wraps(plane):
            return self.span(plane)[1]
        return self.start[plane] + steps.length(bits) if steps.high < 2**bits else np.nan

    def _moved_by(self, plane: int) -> int:
        """What renumbering adds to the number of the plane's first row."""
        return self.start[plane] - self.steps[plane].first

    def _unwrappers(self) -> list[Unwrapper]:
        """The `Unwrapper`s, which turn this file's numbers as read into the final ones.

        Each plane whose numbers change gets its own, unless the planes' rows are interleaved in
        time order. Then one serves all: the "lead", the plane with the most known bits, keeps the
        count, and the others take their high bits from it. A plane is then numbered correctly
        even after a gap longer than its counter's period.
        """
        steps = self.steps
        changed = [plane for plane in steps if self.wraps(plane) or self._moved_by(plane)]
        if not changed:
            return []
        lead = max(steps, key=lambda p: (self.known_bits(p), p not in changed, steps[p].moves))
        # In interleaved rows, the plane changes at least as often as the lead's number does.
        rows_alternate = steps[lead].in_time_order and self._plane_changes >= steps[lead].moves
        if not rows_alternate:
            return [Unwrapper(steps[p].first, self.start[p], {p: self.bits[p]}, p) for p in changed]
        bits = dict.fromkeys(steps, self.bits[lead])
        for plane in steps.keys() - {lead}:
            differs = self.wraps(plane) or self._moved_by(plane) != self._moved_by(lead)
            # `has_pattern`: the plane's number changes often enough to judge its counter.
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
        """Warn if numbers fall back, and say how they are read, unless `--counter-bits` is given.

        A wrap is undone. Numbers that "restart", going through the same values again without a
        recognised wrap, are left as they are, so different events may be merged.
        """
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
    """What to add to a plane's numbers to move them into the `target` span; 0 if nothing fits.

    For a counter that wraps, this is the multiple of its period that brings its start nearest to
    the target's. For any other, the width b is unknown: each is tried, from `most_bits` down to
    the plane's known bits, until a multiple of 2^b makes its span fit.
    """
    low, high = file.span(plane)
    if file.wraps(plane):
        period = 2 ** file.bits[plane]
        return int((target[0] - low + period // 2) // period * period)
    if _overlap((low, high), target) or not file.steps[plane].has_pattern:
        return 0
    slack = _END_SLACK + int(_END_SLACK_SHARE * (high - low))
    for bits in range(most_bits, file.known_bits(plane) - 1, -1):
        # The least multiple of 2^bits that brings `low` to at least `target[0] - slack`.
        addition: int = -((low + slack - target[0]) // 2**bits) * 2**bits
        if high + addition <= target[1] + slack:
            return addition
    return 0


def _periods_before_start(file: FileCounters, plane: int, target: Span, job: Job) -> int:
    """What to add to the numbers of a wrapping plane that started whole periods late, or else 0.

    A plane that ends over half a period before the run (`target`) either started late or ended
    early. It is taken to have started late if, moved by whole periods, its end is nearer to the
    run's end than its unmoved start is to the run's start. Both cases give a warning.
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
    """Find flag bits that seldom flip, and use only the bits below them.

    A flip looks like a gap in the run, but one that the other planes lack: it widens the plane's
    range of numbers beyond the median range by about the bit's value.
    """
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
    # Each counter's width in bits, or None if it is not taken to wrap.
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
    """Choose one plane as the "lead", and shift the planes' `start` to match its numbers.

    The first choice is a plane whose number changes often enough to judge, and neither wraps nor
    restarts. Ties go to the most known bits, and then to the span that overlaps the most others.
    """
    spans = [file.span(plane) for file, plane in planes]

    def merit(k: int) -> tuple[int, ...]:
        file, plane = planes[k]
        steps = file.steps[plane]
        is_reliable = steps.has_pattern and not (file.wraps(plane) or steps.restarts)
        return is_reliable, file.known_bits(plane), sum(_overlap(spans[k], s) for s in spans)

    best = max(range(len(planes)), key=merit)
    lead_file, lead = planes[best]
    for file, plane in planes:
        addition = _missing_high_bits(file, plane, spans[best], lead_file.bits[lead])
        file.start[plane] += addition
        if job.options.window:
            continue
        if file is not lead_file:  # in the lead's file, `_unwrappers` uses the row order instead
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
    # A plane that began before the lead may now start below 0. If so, move all planes up alike,
    # by whole periods of the lead's known bits, so that those bits keep their values.
    lowest = min(file.span(plane)[0] for file, plane in planes)
    if lowest < 0:
        period = 2 ** lead_file.known_bits(lead)
        periods_below_zero = -(lowest // period)
        for file, plane in planes:
            file.start[plane] += periods_below_zero * period
