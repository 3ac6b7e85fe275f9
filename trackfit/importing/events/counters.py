"""Event counters that wrap, keep only their low bits, or carry a flag in a high bit.

In all three cases only the low b bits count. The step between two rows is then known modulo the
period 2^b, and the steps add up to the full event number.
"""

from dataclasses import dataclass, field

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..options import MAX_COUNTER_BITS

FULL_BITS = MAX_COUNTER_BITS  # of a counter that never wraps
_FEWEST_BITS = 3  # of a counter that can be recognised
_KEPT_STEPS = 2**15  # of each sign; enough to know their distribution
_FEWEST_MOVES = 16  # with fewer, any pattern may be chance
_LATE_PARTS = 8  # a step back by up to 1/8 of a period is a row that came late, and no wrap
_RISES_PER_FALL = 3  # a counter rises at least this often for each fall
_MAX_MEAN_STEP = 1 / 5  # of a period; rows in random order step by about 2/5 of it
_FLAG_TOLERANCE = 1 / 64  # a step that flips a flag is within this share of the bit's value
_RANGE_TOLERANCE = 0.01  # the ranges of two planes' numbers may differ by this share
_RESTART_COVER = 1.05  # numbers that restart rise by more than this many times their range
_MOVES_PER_RESTART = 10  # and rise this often for each fall
_LONGEST_GAP = 8  # times the usual gap at a random moment; a longer one is not expected at a wrap
_ORDINARY_WRAPS = 0.9  # the share of the falls that must be ordinary steps modulo the period


def forward(step: Array, bits: Array | int) -> Array:
    """A step modulo 2^bits. A result in the last eighth of the period is a small step back."""
    period = np.int64(1) << bits
    late = period // _LATE_PARTS
    return (step + late) % period - late


def sign_bits(event: Array) -> int:
    """The width of a counter that was stored with a sign, or 0 if no negative numbers count up."""
    negative = event[(event < 0) & (event >= -(2**31))]
    step = np.diff(negative)
    if np.sum(step > 0) < _FEWEST_MOVES + _RISES_PER_FALL * np.sum(step < 0):
        return 0
    if negative.min() >= -(2**7) and event.max() < 2**7:
        return 8
    return 16 if negative.min() >= -(2**15) else 32


@dataclass
class Steps:
    """How the event numbers of one plane move from row to row in one file."""

    first: int
    jitter: float = 0.0  # a time stamp's step of up to this size stays within its event
    low: int = 2**63
    high: int = 0
    moves: int = 0  # steps that are not 0
    falls: int = 0  # steps downwards
    total_rise: float = 0.0  # the sum of the steps upwards
    largest_step: int = 0  # either way
    carried_bits: int = 0  # the highest bit that a carry has reached
    strip_changes: int = 0
    first_fall: str = ""
    _last: int | None = None
    _ups: Array = field(default_factory=lambda: np.empty(0, np.int64))
    _downs: Array = field(default_factory=lambda: np.empty(0, np.int64))

    def add(self, event: Array, strip: Array) -> None:
        """Take the plane's next rows."""
        before = np.append(self.first if self._last is None else self._last, event[:-1])
        step, flipped_bits = event - before, event ^ before
        step[np.abs(step) <= self.jitter] = 0
        up, down = step > 0, np.flatnonzero(step < 0)
        if len(down) and not self.falls:
            first_deep = down[np.argmax(step[down] <= step.min() / 2)]
            self.first_fall = f"from {before[first_deep]} to {event[first_deep]}"
        self._last = int(event[-1])
        self.low, self.high = min(self.low, int(event.min())), max(self.high, int(event.max()))
        self.moves += int(np.count_nonzero(step))
        self.falls += len(down)
        self.largest_step = max(self.largest_step, int(np.abs(step).max()))
        self.total_rise += step[up].sum(dtype=float)
        # A carry flips bits at least two places above its step, as 7 + 1 = 8 does. A flag does not.
        carries = flipped_bits[up & (flipped_bits // 4 >= step)]
        self.carried_bits = max(self.carried_bits, int(carries.max(initial=0)).bit_length())
        self.strip_changes += int(np.count_nonzero(np.diff(strip)))
        self._ups = np.append(self._ups, step[up][: _KEPT_STEPS - len(self._ups)])
        self._downs = np.append(self._downs, step[down][: _KEPT_STEPS - len(self._downs)])

    @property
    def has_pattern(self) -> bool:
        return self.moves >= _FEWEST_MOVES

    @property
    def varying_bits(self) -> int:
        return (self.low ^ self.high).bit_length()

    def length(self, bits: int) -> float:
        """How far a counter of so many bits has come from its first row to its last."""
        at_falls = self.falls * forward(self._downs, bits).sum() / max(len(self._downs), 1)
        return float(self.total_rise + at_falls)

    def flag_bit(self, usual_range: int) -> int | None:
        """The bit whose flips alone make the range of these numbers wider than other planes'."""
        bit = round(np.log2(max(self.largest_step, 1)))
        flips = self.has_pattern and abs(self.largest_step - 2**bit) < _FLAG_TOLERANCE * 2**bit
        excess = self.high - self.low - usual_range
        explains_excess = 2**bit / 2 < excess <= 2**bit + _RANGE_TOLERANCE * usual_range
        # A bit that a carry has reached is part of the count: the plane has only skipped numbers.
        is_above_count = bit >= self.carried_bits
        return bit if flips and explains_excess and is_above_count else None

    @property
    def _deep_falls(self) -> Array:
        """The falls that are too deep for a late row."""
        return self._downs[self._downs < -(2**self.carried_bits // _LATE_PARTS)]

    @property
    def in_time_order(self) -> bool:
        """Whether the low bits move in small steps, and the rows are not sorted by strip."""
        if not self.has_pattern or not _FEWEST_BITS <= self.carried_bits <= FULL_BITS:
            return False
        steps = np.abs(forward(np.append(self._ups, self._downs), self.carried_bits))
        is_sorted_by_strip = 0 < self.strip_changes < 2 * self.falls
        return steps.mean() <= _MAX_MEAN_STEP * 2**self.carried_bits and not is_sorted_by_strip

    @property
    def restarts(self) -> bool:
        """Whether rows in time order go through the same numbers again."""
        covers_range_again = self.total_rise > _RESTART_COVER * (self.high - self.low)
        falls_seldom = _MOVES_PER_RESTART * self.falls <= self.moves
        return (
            covers_range_again and falls_seldom and self.in_time_order and len(self._deep_falls) > 0
        )

    def width(self, stated: int | None) -> int | None:
        """The most bits modulo which the falls are ordinary steps. None if it never wraps."""
        if stated is not None:
            return stated if 0 < (_RISES_PER_FALL + 1) * self.falls <= self.moves else None
        falls = self._deep_falls
        if not (self.in_time_order and len(falls)):
            return None
        steps = np.abs(forward(self._ups, self.carried_bits)).astype(float)
        # A wrap is likelier to lie in a long gap, so each gap is weighted by its length.
        longest_gap = _LONGEST_GAP * (steps @ steps) / max(steps.sum(), 1)
        for bits in range(min(self.high.bit_length(), FULL_BITS), self.carried_bits - 1, -1):
            step_at_wrap = np.quantile(
                np.abs(forward(falls, bits)), _ORDINARY_WRAPS, method="higher"
            )
            is_ordinary = step_at_wrap <= min(longest_gap, 2**bits / 2)
            # The more often a counter wraps, the nearer it must come to both ends of its range.
            unused_numbers = 2**bits - 1 - (self.high - self.low)
            fills_range = unused_numbers < steps.min() + longest_gap / len(falls)
            if is_ordinary and fills_range:
                return bits
        return None


class Unwrapper:
    """Turns a file's wrapping numbers into rising ones. The number `first` becomes `start`.

    `bits` has the counter's width for each plane that it serves. The planes as wide as `lead` move
    the count on. Each of the others takes the nearest number that ends in its own bits.
    """

    def __init__(self, first: int, start: int, bits: dict[int, int], lead: int) -> None:
        self._last_raw, self._last_event, self._lead_bits = first, start, bits[lead]
        self._bits = np.array([bits.get(plane, 0) for plane in range(MAX_PLANES)])

    def renumber(self, rows: Array) -> None:
        """Change the event numbers of the file's next rows in place."""
        own = np.flatnonzero(self._bits[rows["plane"]])
        raw, bits = rows["event"][own], self._bits[rows["plane"][own]]
        leads = bits == self._lead_bits
        leading_raw = np.append(self._last_raw, raw[leads])
        steps = forward(np.diff(leading_raw), self._lead_bits)
        leading_events = np.cumsum(np.append(self._last_event, steps))
        self._last_raw, self._last_event = leading_raw[-1], leading_events[-1]
        latest = leading_events[np.cumsum(leads)]  # for each row, that of the last leading row
        rows["event"][own] = np.where(leads, latest, latest + forward(raw - latest, bits))
