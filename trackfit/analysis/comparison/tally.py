"""One quantity of every method, gathered batch by batch in bounded memory."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property
from typing import Literal

import numpy as np

from trackfit.common import statistics
from trackfit.common.statistics import Gain, ratio
from trackfit.common.types import Array

from .distributions import Binned, Distribution, Exact


class Tally:
    """Takes (methods, tracks) arrays, with NaN where a method has no value.

    A small file is kept whole. Of a large one it keeps histograms of all tracks, and a random
    sample for the plots and the statistical errors. Methods are known by their row.
    """

    def __init__(self, methods: int, baselines: Sequence[int] = ()) -> None:
        self._methods = methods
        self._baselines = baselines
        self._kept: list[Array] = []
        self._whole: dict[int, Distribution] = {}
        self._binned: dict[int, Binned] = {}
        # A gain compares two methods on the tracks that both fitted. So under (a, b), this keeps
        # the values of method a on the few tracks where b has none, to be taken away later.
        self._unpaired: dict[tuple[int, int], Binned] = {}

    def add(self, values: Array, sampled: Array | None) -> None:
        """Add a batch. `sampled` lists the tracks to keep, or is None if the file is kept whole."""
        self._kept.append(values if sampled is None else values[:, sampled])
        if sampled is None:
            return
        for method, own in enumerate(values):
            if method not in self._binned:
                first = Exact(own)  # the first values say where the bins should be finest
                if not first.count:
                    continue
                self._binned[method] = Binned(first.median)
            self._binned[method].add(own)
        if self._baselines:
            present = np.isfinite(values)
            in_some_only = np.flatnonzero(present.any(axis=0) & ~present.all(axis=0))
            self._add_unpaired(values[:, in_some_only], present[:, in_some_only])

    def _add_unpaired(self, values: Array, present: Array) -> None:
        """Count the values that one method has and another lacks, if either is a baseline."""
        alone = present[:, None, :] & ~present[None, :, :]
        for first, second in np.argwhere(alone.any(axis=2)).tolist():
            if first in self._baselines or second in self._baselines:
                if (first, second) not in self._unpaired:
                    self._unpaired[first, second] = Binned(self._binned[first].centre)
                self._unpaired[first, second].add(values[first][alone[first, second]])

    @cached_property
    def sample(self) -> Array:
        """The kept values, (methods, tracks). Read it only after the last batch."""
        kept, self._kept = self._kept, []
        return np.concatenate(kept, axis=1) if kept else np.empty((self._methods, 0))

    @cached_property
    def _present(self) -> Array:
        """Where `sample` has a value."""
        return np.isfinite(self.sample)

    def of(self, method: int) -> Distribution:
        """All of one method's values."""
        if method not in self._whole:
            self._whole[method] = self._binned.get(method) or Exact(self.sample[method])
        return self._whole[method]

    def _shared(self, method: int, other: int) -> Distribution:
        """The method's values on the tracks where the other has one too."""
        if method in self._binned:
            part = self._unpaired.get((method, other))
            return self._binned[method].without(part) if part else self.of(method)
        in_both = self._present[method] & self._present[other]
        if np.count_nonzero(in_both) == self.of(method).count:
            return self.of(method)
        return Exact(self.sample[method][in_both])

    def gains(
        self, method: int, measure: Literal["rms", "width68"], rivals: Iterable[Sequence[int]]
    ) -> Iterator[tuple[Gain, int] | None]:
        """For each list of baselines, the gain over the best of them, and that one's row."""
        tracks, gains = {}, {}  # by baseline
        for baseline in self._baselines:
            theirs, own = self._shared(baseline, method), self._shared(method, baseline)
            tracks[baseline] = own.count
            gains[baseline] = ratio(getattr(theirs, measure), getattr(own, measure))

        @cache
        def with_error(baseline: int) -> Gain:
            """The relative error is measured on the sample, and scaled to the whole file."""
            sampled = statistics.gain(self.sample[baseline], self.sample[method], measure)
            in_sample = np.count_nonzero(self._present[baseline] & self._present[method])
            error = sampled.error / sampled.value * math.sqrt(in_sample / tracks[baseline])
            return Gain(gains[baseline], gains[baseline] * error)

        for baselines in rivals:
            most = max((tracks[baseline] for baseline in baselines), default=0)
            # A baseline that failed on most of these tracks would be the best by chance alone.
            fair = [b for b in baselines if 2 * tracks[b] >= most > 0 and 0 < gains[b] < math.inf]
            # In a tie, a conventional fit is measured against itself.
            best = min(fair, key=lambda b: (gains[b], b != method, b), default=None)
            yield None if best is None else (with_error(best), best)


class Errors:
    """Errors, and how they compare with the σ that each fit stated for them."""

    def __init__(self, methods: int, baselines: Sequence[int]) -> None:
        self.values = Tally(methods, baselines)
        self.pulls = Tally(methods)
        self.stated = np.zeros(methods, np.int64)
        self.within_1_sigma = np.zeros(methods, np.int64)
        self.beyond_3_sigma = np.zeros(methods, np.int64)

    def add(self, values: Array, sigmas: Array, sampled: Array | None) -> None:
        with np.errstate(all="ignore"):
            pulls = np.divide(values, sigmas, dtype=np.float32)
        self.values.add(values, sampled)
        self.pulls.add(pulls, sampled)
        sizes = np.abs(pulls)
        self.stated += count_rows(sizes >= 0)
        self.within_1_sigma += count_rows(sizes <= 1)
        self.beyond_3_sigma += count_rows(sizes > 3)


def count_rows(flags: Array) -> Array:
    """The number of true values in each row. Several times faster than a sum along an axis."""
    return np.array([np.count_nonzero(row) for row in flags], dtype=np.int64)
