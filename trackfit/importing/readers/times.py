"""Time columns: as the clock of a readout without a trigger, and for a cut."""

from collections.abc import Callable, Sequence

import numpy as np

from trackfit.common.types import Array
from trackfit.tables.numbers import NOT_WHOLE, as_whole

OUT_OF_TIME = "the time is outside --time-cut"
_TICKS_A_WINDOW = 1024  # at least, so that rounding a time to ticks hardly moves it
_EXACT_FLOATS = 2**53  # up to here, a float holds every whole number
_MAX_TICKS = 2**61  # so that a difference of two times fits an int64
# The pulse's shape is found in so many bins of time, of at least so many frames each.
_BINS, _FRAMES_A_BIN = 20, 25
_WITHOUT_TAIL = 0.9  # the share of a bin's signals that is averaged; the Landau tail is left out
_LOW_PULSE, _FEWEST_LOW_BINS = 0.6, 3  # so many bins below this share of the peak get a warning
_NEAR_PEAK = 0.85  # of the peak; the advised cut keeps the times above it


def tick_rate(window: float) -> float:
    """Ticks in one unit of the time column. As a power of two, it keeps a clock's wrap one too."""
    return float(2.0 ** max(np.ceil(np.log2(_TICKS_A_WINDOW / window)), 0))


class Clock:
    """Turns times into whole ticks, so that they sort and wrap as event numbers do."""

    def __init__(self, window: float) -> None:
        self._rate = tick_rate(window)
        self._origin: int | None = None  # is subtracted from huge times, such as ns since 1970

    def ticks(self, time: Array, exact: Callable[[], Array]) -> Array:
        """`exact` gives the times as whole numbers, where they have more digits than a float."""
        is_number = np.abs(time) < 2**63
        if self._origin is None and is_number.any():
            usual = int(np.median(time[is_number]))
            is_huge = abs(usual) > min(_EXACT_FLOATS, _MAX_TICKS / self._rate) / 2
            self._origin = usual if is_huge else 0
        origin = self._origin or 0
        since = time - float(origin)
        if np.any(np.abs(time[is_number]) > _EXACT_FLOATS):
            whole = exact()
            since = np.where(whole == NOT_WHOLE, since, whole - origin)
        since = np.where(np.abs(since) < _MAX_TICKS / self._rate, since, np.nan)
        return as_whole(np.round(since * self._rate))


def outside_time_cut(time: Array, cut: Sequence[float]) -> dict[str, Array]:
    return {OUT_OF_TIME: ~((time >= cut[0]) & (time <= cut[1]))}


def off_peak(time: Array, height: Array) -> str | None:
    """A warning, if the frames' highest signals show that many missed the pulse's peak."""
    order = np.argsort(time)[: np.count_nonzero(np.isfinite(time))]
    if len(order) < _FRAMES_A_BIN * _BINS or np.ptp(time[order]) == 0:
        return None
    bins = np.array_split(order, _BINS)
    pulse = np.array([np.mean(np.sort(height[b])[: int(_WITHOUT_TAIL * len(b))]) for b in bins])
    if np.count_nonzero(pulse < _LOW_PULSE * pulse.max()) < _FEWEST_LOW_BINS:
        return None
    near = np.flatnonzero(pulse >= _NEAR_PEAK * pulse.max())
    first, last = time[bins[near[0]][0]], time[bins[near[-1]][-1]]
    return (
        "the signals depend on the frames' time; to keep only those near the pulse's peak, pass "
        f"--time-cut {first:.3g}:{last:.3g}"
    )
