"""Event counters that wrap, keep only their low bits, or carry a flag in a high one.

All three say that only the low bits count. A step between two rows is then known modulo 2^bits,
and the steps add up to the full number.
"""

from dataclasses import dataclass, field

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

FULL = 62  # the bits of a counter that never wraps
_SAMPLE = 2**15  # steps of each sign that are kept
_FEWEST_MOVES = 16  # with fewer, any pattern may be chance


def forward(step: Array, bits: Array | int) -> Array:
    """A step modulo 2^bits. The last eighth of a turn counts as a row that came late."""
    turn = np.int64(1) << bits
    return (step + turn // 8) % turn - turn // 8


def sign_bits(event: Array) -> int:
    """The width of a counter that was stored with a sign, or 0 if negative numbers do not count."""
    step = np.diff(negative := event[(event < 0) & (event >= -(2**31))])
    if np.sum(step > 0) < _FEWEST_MOVES + 3 * np.sum(step < 0):
        return 0
    if negative.min() >= -(2**7) and event.max() < 2**7:
        return 8
    return 16 if negative.min() >= -(2**15) else 32


@dataclass
class Steps:
    """How the event numbers of one plane move from row to row in one file."""

    first: int
    jitter: float = 0.0  # a step of a time stamp that stays within its event
    low: int = 2**63
    high: int = 0
    moves: int = 0
    falls: int = 0
    rise: float = 0.0  # the sum of the steps upwards
    leap: int = 0  # the largest step either way
    counted: int = 0  # the highest bit that a carry has reached
    strip_changes: int = 0
    first_fall: str = ""
    _last: int | None = None
    _ups: Array = field(default_factory=lambda: np.empty(0, np.int64))
    _downs: Array = field(default_factory=lambda: np.empty(0, np.int64))

    def add(self, event: Array, strip: Array) -> None:
        before = np.append(self.first if self._last is None else self._last, event[:-1])
        step, flipped = event - before, event ^ before
        step[np.abs(step) <= self.jitter] = 0
        up, down = step > 0, np.flatnonzero(step < 0)
        if len(down) and not self.falls:
            fall = down[np.argmax(step[down] <= step.min() / 2)]
            self.first_fall = f"from {before[fall]} to {event[fall]}"
        self._last = int(event[-1])
        self.low, self.high = min(self.low, int(event.min())), max(self.high, int(event.max()))
        self.moves += int(np.count_nonzero(step))
        self.falls += len(down)
        self.leap = max(self.leap, int(np.abs(step).max()))
        self.rise += step[up].sum(dtype=float)
        # A carry flips bits far above the size of its step. A flag does not.
        carries = flipped[up & (flipped // 4 >= step)]
        self.counted = max(self.counted, int(carries.max(initial=0)).bit_length())
        self.strip_changes += int(np.count_nonzero(np.diff(strip)))
        self._ups = np.append(self._ups, step[up][: _SAMPLE - len(self._ups)])
        self._downs = np.append(self._downs, step[down][: _SAMPLE - len(self._downs)])

    @property
    def has_pattern(self) -> bool:
        return self.moves >= _FEWEST_MOVES

    @property
    def varying_bits(self) -> int:
        return (self.low ^ self.high).bit_length()

    def length(self, bits: int) -> float:
        """How far a counter of so many bits has come from its first row to its last."""
        falls = self.falls * forward(self._downs, bits).sum() / max(len(self._downs), 1)
        return float(self.rise + falls)

    def flag_bit(self, usual_width: int) -> int | None:
        """The bit whose flips alone spread these numbers wider than the other planes' are."""
        bit = round(np.log2(max(self.leap, 1)))
        flips = self.has_pattern and abs(self.leap - 2**bit) < 2**bit / 64
        excess = self.high - self.low - usual_width
        return bit if flips and 2**bit / 2 < excess <= 2**bit + usual_width / 100 else None

    @property
    def _breaks(self) -> Array:
        """The falls that are too deep for a late row."""
        return self._downs[self._downs < -(2**self.counted // 8)]

    @property
    def in_time_order(self) -> bool:
        """Whether the low bits move in small steps, and not because the rows go strip by strip."""
        if not self.has_pattern or not 3 <= self.counted <= FULL:
            return False
        steps = np.abs(forward(np.append(self._ups, self._downs), self.counted))
        return steps.mean() <= 2**self.counted / 5 and not 0 < self.strip_changes < 2 * self.falls

    @property
    def restarts(self) -> bool:
        """Whether rows in time order go through the same numbers again."""
        again = self.rise > 1.05 * (self.high - self.low) and 10 * self.falls <= self.moves
        return again and self.in_time_order and bool(len(self._breaks))

    def width(self, stated: int | None) -> int | None:
        """The most bits in which every fall is an ordinary step. None if nothing needs that."""
        if stated is not None:
            return stated if 0 < 4 * self.falls <= self.moves else None
        if not (self.in_time_order and len(self._breaks)):
            return None
        steps = np.abs(forward(self._ups, self.counted)).astype(float)
        gap = 8 * (steps @ steps) / max(steps.sum(), 1)  # large, for one at a random place
        for bits in range(min(self.high.bit_length(), FULL), self.counted - 1, -1):
            jump = np.quantile(np.abs(forward(self._breaks, bits)), 0.9, method="higher")
            unused = 2**bits - 1 - (self.high - self.low)
            if jump <= min(gap, 2**bits / 2) and unused < steps.min() + gap / len(self._breaks):
                return bits
        return None


class Counter:
    """Counts on from `start`, which stands for the number `first` in the file.

    `bits` has the width for each plane that it serves. Those as wide as `lead` move the count;
    the others take the nearest number that ends in their own bits.
    """

    def __init__(self, first: int, start: int, bits: dict[int, int], lead: int) -> None:
        self._raw, self._event, self._lead = first, start, bits[lead]
        self._bits = np.array([bits.get(plane, 0) for plane in range(MAX_PLANES)])

    def renumber(self, rows: Array) -> None:
        own = np.flatnonzero(self._bits[rows["plane"]])
        raw, bits = rows["event"][own], self._bits[rows["plane"][own]]
        leads = bits == self._lead
        leading = np.append(self._raw, raw[leads])
        count = np.cumsum(np.append(self._event, forward(np.diff(leading), self._lead)))
        self._raw, self._event = leading[-1], count[-1]
        count = count[np.cumsum(leads)]
        rows["event"][own] = np.where(leads, count, count + forward(raw - count, bits))
