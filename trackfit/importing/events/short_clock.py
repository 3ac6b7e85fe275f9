"""Time stamps from a clock so short that it wraps, often many times, between two particles.

Such a time says nothing about the order of the events, and sorting by it merges unrelated ones.
But if the rows are in the order in which they were taken, an event's rows follow each other. The
times are then replaced by ones that keep the steps within an event, and leap between events.
"""

import numpy as np

from trackfit.common.types import Array

_NEAR = 3  # windows; rows that follow each other within this time may belong to one event
_LEAP = 100  # windows; the pause that is put between rows that cannot
# A clock that wraps less often than once in ten pauses is unwrapped as a counter is.
_LEAST_FALL_SHARE = 0.1
# Unrelated times differ by 1/3 of their range on average. Rows that only come late jump far less.
_LEAST_JUMP_SHARE = 1 / 8
_LEAST_NEAR_SHARE = 1 / 3  # of the steps between rows; in shuffled rows next to none are near
_FEWEST_JUMPS = 16  # with fewer, any pattern may be chance


class RowOrder:
    """How the time moves from row to row in one file. Times and `window` are in ticks."""

    def __init__(self, window: float) -> None:
        self._near, self._leap = _NEAR * window, int(_LEAP * window)
        self._low, self._high = 2**63, -(2**63)
        self._steps = self._jumps = self._falls = 0
        self._jump_sum = 0.0
        self._plane_changes = self._near_plane_changes = 0
        self._last: tuple[int, int] | None = None  # the last row's time, as read and as replaced

    def add(self, rows: Array) -> None:
        if not len(rows):
            return
        time = rows["event"]
        step, changes_plane = np.diff(time), np.diff(rows["plane"]) != 0
        is_jump = np.abs(step) > self._near
        self._low, self._high = min(self._low, int(time.min())), max(self._high, int(time.max()))
        self._steps += len(step)
        self._jumps += int(is_jump.sum())
        self._falls += int(np.sum(is_jump & (step < 0)))
        self._jump_sum += np.abs(step[is_jump]).sum(dtype=float)
        self._plane_changes += int(changes_plane.sum())
        self._near_plane_changes += int(np.sum(changes_plane & ~is_jump))

    @property
    def has_no_time_order(self) -> bool:
        """Whether the time often falls, and jumps across its whole range."""
        if self._jumps < _FEWEST_JUMPS or self._falls < _LEAST_FALL_SHARE * self._jumps:
            return False
        return self._jump_sum / self._jumps > _LEAST_JUMP_SHARE * (self._high - self._low)

    @property
    def keeps_events_together(self) -> bool:
        """Whether the rows of an event follow each other, in all its planes."""
        if self._plane_changes:
            planes_alternate = self._plane_changes >= self._jumps / 2
            are_near = self._near_plane_changes >= _LEAST_NEAR_SHARE * self._plane_changes
            return planes_alternate and are_near
        return self._steps - self._jumps >= _LEAST_NEAR_SHARE * self._steps

    def replace_times(self, rows: Array) -> None:
        """Give the next rows of the file times that rise from event to event."""
        if not len(rows):
            return
        time, period = rows["event"].copy(), self._high - self._low + 1
        last_read, last_replaced = self._last or (int(time[0]), self._high)
        # The shortest way round the clock, since it may also wrap within an event.
        step = (np.diff(time, prepend=last_read) + period // 2) % period - period // 2
        step[np.abs(step) > self._near] = self._leap
        rows["event"] = last_replaced + np.cumsum(step)
        self._last = int(time[-1]), int(rows["event"][-1])
