"""Brings the counters of a run's planes to the same numbers."""

from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from trackfit.common.types import Array

from ..job import Job
from ..readers.times import tick_rate
from ..readings import READING, Tape, planes_in
from .counters import FULL, Counter, Steps

_FLAG = "--counter-bits N keeps the N low bits of all planes, and 0 the numbers as they are"
_AS_THEY_ARE = "--counter-bits 0 takes them as they are"


class Numbers:
    """One file's readings on tape, with the `Steps` of each plane."""

    def __init__(self, label: str, batches: Iterable[Array], job: Job, file: IO[bytes]) -> None:
        self.label, self._job = label, job
        self._stated, window = job.options.counter_bits, job.options.window
        self.jitter = window * tick_rate(window) if window else 0.0
        self.steps: dict[int, Steps] = {}
        self._plane_changes = 0
        self._tape = Tape(file, map(self._watch, batches))
        self.bits = dict.fromkeys(self.steps, FULL)
        self.start = {plane: steps.first for plane, steps in self.steps.items()}

    def keep_bits(self, plane: int, bits: int) -> None:
        self.bits[plane] = bits
        self.start[plane] %= 2**bits

    def _watch(self, rows: Array) -> Array:
        if self._stated:
            rows["event"] %= 2**self._stated
        strip = rows["strip"] if rows.dtype == READING else 0 * rows["plane"]
        for plane in planes_in(rows):
            own = rows["plane"] == plane
            event = rows["event"][own]
            self.steps.setdefault(plane, Steps(int(event[0]), self.jitter)).add(event, strip[own])
        self._plane_changes += int(np.count_nonzero(np.diff(rows["plane"])))
        return rows

    def wraps(self, plane: int) -> bool:
        return self.bits[plane] < FULL

    def span(self, plane: int) -> tuple[int, float]:
        """A plane's lowest and highest event. Where a counter wraps, the end is open."""
        steps, start = self.steps[plane], self.start[plane]
        if self.wraps(plane):
            return start, np.inf
        return steps.low + start - steps.first, steps.high + start - steps.first

    def reach(self, plane: int) -> int:
        """How many bits of the trigger number a plane is seen to keep."""
        return self.bits[plane] if self.wraps(plane) else self.steps[plane].varying_bits

    def end(self, plane: int) -> float:
        """A plane's last event; NaN if a flag hides it."""
        steps, bits = self.steps[plane], self.bits[plane]
        if not self.wraps(plane):
            return self.span(plane)[1]
        return self.start[plane] + steps.length(bits) if steps.high < 2**bits else np.nan

    def _is_changed(self, plane: int) -> bool:
        return self.wraps(plane) or self.start[plane] != self.steps[plane].first

    def _counters(self) -> list[Counter]:
        """One for all planes if their rows alternate in time: a plane may then miss whole turns."""
        steps, changed = self.steps, list(filter(self._is_changed, self.steps))
        if not changed:
            return []
        lead = max(steps, key=lambda p: (self.reach(p), p not in changed, steps[p].moves))
        if not (steps[lead].in_time_order and self._plane_changes >= steps[lead].moves):
            return [Counter(steps[p].first, self.start[p], {p: self.bits[p]}, p) for p in changed]
        moved = self.start[lead] - steps[lead].first
        bits = dict.fromkeys(steps, self.bits[lead])
        for plane, own in steps.items():
            differs = self.wraps(plane) or self.start[plane] - own.first != moved
            if own.has_pattern and (differs or self.wraps(lead)):
                bits[plane] = self.reach(plane) if plane != lead else bits[lead]
        return [Counter(steps[lead].first, self.start[lead], bits, lead)]

    def renumbered(self) -> Iterator[Array]:
        counters = self._counters()
        for rows in self._tape:
            for counter in counters:
                counter.renumber(rows)
            yield rows

    def warn_of_falls(self) -> None:
        wrapping = [plane for plane in self.steps if self.wraps(plane)]
        restarting = [plane for plane, steps in self.steps.items() if steps.restarts]
        if self._stated is not None or not (wrapping or restarting):
            return
        plane, window = (wrapping or restarting)[0], self._job.options.window
        if window and wrapping:
            bits = self.bits[plane] - int(np.log2(tick_rate(window)))
            what = f"the times fall back, and are read as a clock of {bits} bits; {_AS_THEY_ARE}"
        elif window:
            what = (
                f"the times of plane {plane} rise and start again, but equal times make one "
                "event; if the clock wrapped or restarted, give one file a turn"
            )
        else:
            fall = f"the event numbers fall back, first {self.steps[plane].first_fall}"
            what = f"{fall} in plane {plane}, " + (
                f"and are read as a counter of {self.bits[plane]} bits; {_FLAG}"
                if wrapping
                else "but equal numbers make one event; if a counter wrapped, give its width "
                "with --counter-bits, and if a run restarted, give one file a run"
            )
        self._job.ledger.warn(f"{self.label}: {what}")


def _overlap(first: tuple[int, float], second: tuple[int, float]) -> bool:
    return first[0] <= second[1] and second[0] <= first[1]


def _shift(file: Numbers, plane: int, target: tuple[int, float], most_bits: int) -> int:
    """The whole turns that bring a plane's events to the `target` span, or 0 if none do."""
    low, high = file.span(plane)
    if file.wraps(plane):
        turn = 2 ** file.bits[plane]
        return int((target[0] - low + turn // 2) // turn * turn)
    if _overlap((low, high), target) or not file.steps[plane].has_pattern:
        return 0
    slack = 8 + int(high - low) // 100
    for bits in range(most_bits, file.reach(plane) - 1, -1):
        shift: int = -((low + slack - target[0]) // 2**bits) * 2**bits
        if high + shift <= target[1] + slack:
            return shift
    return 0


def _late_turns(file: Numbers, plane: int, target: tuple[float, float], job: Job) -> int:
    """A plane that misses turns of its counter started late, if it ends better than it starts."""
    turn, missed = 2 ** file.bits[plane], target[1] - file.end(plane)
    if not (file.wraps(plane) and missed > turn / 2):
        return 0
    turns = round(missed / turn)
    late = abs(missed - turns * turn) < abs(file.start[plane] - target[0])
    job.ledger.warn(
        f"{file.label}: plane {plane} misses whole turns of its counter, and is taken to "
        f"{'start late' if late else 'end early'}; if it paused instead, its later hits are in "
        "the wrong events"
    )
    return int(late * turns * turn)


def _drop_flags(planes: Sequence[tuple[Numbers, int]], job: Job) -> None:
    """A flag that seldom flips looks like a gap in the run, but one that other planes lack."""
    widths = sorted(file.steps[plane].high - file.steps[plane].low for file, plane in planes)
    for file, plane in planes:
        bit = file.steps[plane].flag_bit(widths[(len(widths) - 1) // 2])
        if bit and not file.wraps(plane):
            file.keep_bits(plane, bit)
            job.ledger.warn(
                f"{file.label}: bit {bit} of plane {plane}'s counter is read as a flag; {_FLAG}"
            )


def match_planes(files: Sequence[Numbers], job: Job) -> None:
    """Move each plane's numbers to those of the widest counter that most planes agree with."""
    planes = [(file, plane) for file in files for plane in file.steps]
    widths = {(f, plane): f.steps[plane].width(job.options.counter_bits) for f, plane in planes}
    if job.options.window:  # the planes share a clock, so rows in blocks are not taken for turns
        shared = {bits for (f, plane), bits in widths.items() if f.steps[plane].has_pattern}
        planes = [pair for pair in planes if widths[pair] and len(shared) == 1]
    for file, plane in planes:
        if bits := widths[file, plane]:
            file.keep_bits(plane, bits)
    for file in files:
        file.warn_of_falls()
    if not planes or job.options.counter_bits == 0:
        return
    _drop_flags(planes, job)
    spans = [file.span(plane) for file, plane in planes]

    def merit(k: int) -> tuple[int, ...]:
        file, plane = planes[k]
        steps = file.steps[plane]
        whole = steps.has_pattern and not (file.wraps(plane) or steps.restarts)
        return whole, file.reach(plane), sum(_overlap(spans[k], other) for other in spans)

    best = max(range(len(planes)), key=merit)
    leading, lead = planes[best]
    for file, plane in planes:
        shift = _shift(file, plane, spans[best], leading.bits[lead])
        file.start[plane] += shift
        if file is not leading and not job.options.window:  # in one file, the rows' order tells
            late = _late_turns(file, plane, (spans[best][0], leading.end(lead)), job)
            file.start[plane] += late
            shift += late
        if shift and not job.options.window:
            job.ledger.warn(
                f"{file.label}: only the low bits of plane {plane}'s event numbers match those of "
                f"plane {lead}, so its {file.steps[plane].first} is read as "
                f"{file.start[plane]}; {_FLAG}"
            )
    if min(file.span(plane)[0] for file, plane in planes) < 0:
        for file, plane in planes:
            file.start[plane] += 2 ** leading.reach(lead)
