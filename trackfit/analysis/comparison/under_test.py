"""The efficiency and resolution of a plane that was left out of the fit."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from trackfit.common.statistics import ONE_SIGMA, finite, ratio
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import cross

from .batch import Batch
from .dead_strips import dead_blocks
from .tally import Tally

# Each is a number of pitches, plus a number of the prediction's σ.
LIVE_MARGIN = (1.0, 3.0)
MATCH_WINDOW = (3.0, 5.0)


def clopper_pearson(found: int, trials: int) -> list[float]:
    """The central 68% interval of a binomial share."""
    if not trials:
        return [math.nan, math.nan]
    tail = (1 - ONE_SIGMA) / 2
    low = special.betaincinv(found, trials - found + 1, tail) if found else 0.0
    high = special.betaincinv(found + 1, trials - found, 1 - tail) if found < trials else 1.0
    return [float(low), float(high)]


def _quadrature_difference(total: float, part: float) -> float:
    return math.sqrt(total * total - part * part) if total > part else math.nan


class UnderTest:
    """One plane under test, as each method's tracks see it. The method `best` finds its limits."""

    def __init__(self, methods: int, geometry: Geometry, plane: int, best: int) -> None:
        self.plane, self._geometry, self._best = plane, geometry, best
        self._pitch, self._strips = geometry.pitch[plane], geometry.strips[plane]
        self._dead = np.sort(np.array(geometry.detector.plane[plane].dead, dtype=int))
        # Counts are by strip, so that dead blocks can be left out after the one pass.
        self._aimed, self._with_hit, self._matched = np.zeros((3, methods, self._strips), np.int64)
        self._residuals, self._errors = Tally(methods), Tally(methods)

    def _strip(self, u: Array) -> Array:
        arrival = u + self._geometry.lorentz_shift[self.plane]
        return np.floor(self._geometry.strip_at(self.plane, arrival) + 0.5)

    def _on_live_strips(self, prediction: Array, error: Array) -> Array:
        margin = LIVE_MARGIN[0] * self._pitch + LIVE_MARGIN[1] * error
        ends = self._strip(prediction - margin), self._strip(prediction + margin)
        first, last = np.minimum(*ends), np.maximum(*ends)
        dead = np.searchsorted(self._dead, last, "right") - np.searchsorted(self._dead, first)
        return (first >= 0) & (last < self._strips) & (dead == 0)

    def _between_the_ends(self, batch: Batch) -> Array | bool:
        """Which tracks surely cross between the strips' ends, if the other planes can tell."""
        geometry, plane, best = self._geometry, self.plane, self._best
        known = geometry.measures_both and geometry.names == batch.source.names
        if not known or geometry.length[plane] == np.inf:
            return True
        z, kinks = geometry.z[plane], geometry.scatterers
        variance = np.sum((kinks.kink * (z - kinks.z).clip(0)) ** 2)
        if (path := f"fits/{batch.source.methods[best]}/covariance") in batch.source.datasets:
            along = geometry.design_at(z, geometry.axes[plane, 1, :2])
            variance += batch.read(path) @ along @ along
        margin = LIVE_MARGIN[0] * self._pitch + LIVE_MARGIN[1] * np.sqrt(variance)
        v = cross(geometry, batch.parameters[:, best]).v[plane]
        return abs(v - geometry.along[plane]) <= geometry.length[plane] / 2 - margin

    def add(self, batch: Batch, prediction: Array, error: Array) -> None:
        residuals = batch.residuals[self.plane]
        aimed = self._on_live_strips(prediction, error) & batch.in_time
        aimed &= self._between_the_ends(batch)
        window = MATCH_WINDOW[0] * self._pitch + MATCH_WINDOW[1] * error
        matched = aimed & (np.abs(residuals) <= window)
        strip = self._strip(prediction)
        for counts, flags in (
            (self._aimed, aimed),
            (self._with_hit, aimed & np.isfinite(residuals)),
            (self._matched, matched),
        ):
            for method, own in enumerate(flags):
                np.add.at(counts[method], strip[method][own].astype(np.intp), 1)
        self._residuals.add(np.where(matched, residuals, np.nan), batch.sampled)
        self._errors.add(np.where(matched, error, np.nan), batch.sampled)

    @cached_property
    def dead_blocks(self) -> list[list[int]]:
        return dead_blocks(self._aimed[self._best], self._with_hit[self._best])

    @cached_property
    def _counted(self) -> Array:
        """The strips that lie clear of the dead blocks."""
        counted = self._aimed.any(axis=0)
        error = np.nan_to_num(self._errors.of(self._best).median)
        margin = math.ceil(LIVE_MARGIN[0] + LIVE_MARGIN[1] * error / self._pitch)
        for first, last in self.dead_blocks:
            counted[max(first - margin, 0) : last + margin + 1] = False
        return counted

    def counts_at(self, u: Array) -> Array:
        """Whether tracks at these places count towards the efficiency."""
        return np.isin(self._strip(u), np.flatnonzero(self._counted))

    def summary(self, method: int, doubt: str | None) -> dict[str, Any]:
        """`doubt` is why the residuals do not show the resolution, if they do not."""
        aimed, with_hit, matched = (
            int(counts[method, self._counted].sum())
            for counts in (self._aimed, self._with_hit, self._matched)
        )
        residuals, errors = self._residuals.of(method), self._errors.of(method)
        resolution = _quadrature_difference(residuals.deviation, errors.rms)
        offsets = self._residuals.sample[method] - residuals.mean
        excess = finite(np.square(offsets) - np.square(self._errors.sample[method]))
        spread = ratio(excess.std(ddof=1), residuals.count**0.5) if len(excess) > 1 else math.nan
        figures = {
            "resolution": resolution,
            "resolution_error": ratio(spread, 2 * resolution),
            "core_resolution": _quadrature_difference(residuals.width68, errors.median),
        }
        return {
            "plane": self.plane,
            "tracks": aimed,
            "matched": matched,
            "outside_window": with_hit - matched,
            "efficiency": ratio(matched, aimed),
            "efficiency_interval": clopper_pearson(matched, aimed),
            "bias": residuals.mean,
            "residual_deviation": residuals.deviation,
            "prediction_error": errors.rms,
            **(dict.fromkeys(figures) if doubt else figures),
            "resolution_withheld": doubt,
            "dead_blocks": self.dead_blocks,
        }
