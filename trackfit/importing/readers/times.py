"""Time columns: as the clock of a readout without a trigger, and for a cut."""

from collections.abc import Callable, Sequence

import numpy as np

from trackfit.common.types import Array
from trackfit.tables.numbers import NOT_WHOLE, as_whole

OUT_OF_TIME = "the time is outside --time-cut"
_BINS = 20


def tick_rate(window: float) -> float:
    """Ticks in one unit of the time column: a power of two that resolves the window well."""
    return float(2.0 ** max(np.ceil(np.log2(1024 / window)), 0))


class Clock:
    """Times as whole ticks, so that they sort and wrap as event numbers do."""

    def __init__(self, window: float) -> None:
        self._rate = tick_rate(window)
        self._start: int | None = None

    def ticks(self, time: Array, exact: Callable[[], Array]) -> Array:
        """`exact` gives the times as whole numbers, where they have more digits than a float."""
        known = np.abs(time) < 2**63
        if self._start is None and known.any():
            usual = int(np.median(time[known]))
            self._start = usual if abs(usual) > min(2**52, 2**60 / self._rate) else 0
        since = time - float(self._start or 0)
        if np.any(np.abs(time[known]) > 2**53):
            since = np.where(exact() == NOT_WHOLE, since, exact() - (self._start or 0))
        since = np.where(np.abs(since) < 2**61 / self._rate, since, np.nan)
        return as_whole(np.round(since * self._rate))


def outside_time_cut(time: Array, cut: Sequence[float]) -> dict[str, Array]:
    return {OUT_OF_TIME: ~((time >= cut[0]) & (time <= cut[1]))}


def off_peak(time: Array, height: Array) -> str | None:
    """A warning, if the frames' highest signals show that many missed the pulse's peak."""
    order = np.argsort(time)[: np.count_nonzero(np.isfinite(time))]
    if len(order) < 25 * _BINS or np.ptp(time[order]) == 0:
        return None
    bins = np.array_split(order, _BINS)
    pulse = np.array([np.mean(np.sort(height[b])[: int(0.9 * len(b))]) for b in bins])
    if np.count_nonzero(pulse < 0.6 * pulse.max()) < 3:
        return None
    near = np.flatnonzero(pulse >= 0.85 * pulse.max())
    return (
        "the signals depend on the frames' time; to keep only those near the pulse's peak, pass "
        f"--time-cut {time[bins[near[0]][0]]:.3g}:{time[bins[near[-1]][-1]]:.3g}"
    )
