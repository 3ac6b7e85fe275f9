"""The efficiency and resolution of a plane that was left out of the fit."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from trackfit.common.statistics import ONE_SIGMA, finite, quadrature_difference, ratio
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import cross

from .batch import Batch
from .dead_strips import dead_blocks
from .tally import Tally

# Each is a number of pitches, plus a number of the prediction's σ.
LIVE_MARGIN = (1.0, 3.0)  # from an edge or a dead strip, so that no track counts that may miss
MATCH_WINDOW = (3.0, 5.0)  # about the prediction; wide enough for a hit with a delta ray


def clopper_pearson(found: int, trials: int) -> list[float]:
    """The central 68% interval of a binomial share."""
    if not trials:
        return [math.nan, math.nan]
    tail = (1 - ONE_SIGMA) / 2
    low = special.betaincinv(found, trials - found + 1, tail) if found else 0.0
    high = special.betaincinv(found + 1, trials - found, 1 - tail) if found < trials else 1.0
    return [float(low), float(high)]


class UnderTest:
    """One plane under test, as each method's tracks see it.

    The tracks of the method `best` decide where its strips end, and which of them are dead.
    """

    def __init__(self, methods: int, geometry: Geometry, plane: int, best: int) -> None:
        self.plane, self._geometry, self._best = plane, geometry, best
        self._pitch, self._strips = geometry.pitch[plane], geometry.strips[plane]
        self._dead = np.sort(np.array(geometry.detector.plane[plane].dead, dtype=int))
        # The tracks that should have a hit, those that have one, and those that have it nearby.
        # They are counted by strip, so that dead blocks can be left out after the one pass.
        self._expected, self._with_hit, self._matched = np.zeros((3, methods, self._strips), int)
        self._residuals, self._errors = Tally(methods), Tally(methods)

    def add(self, batch: Batch, prediction: Array, error: Array) -> None:
        """Count a batch. `prediction` and its `error` are (methods, tracks)."""
        residuals = batch.residuals[self.plane]
        expected = self._on_live_strips(prediction, error) & batch.in_time
        expected &= self._between_the_ends(batch)
        matched = expected & (np.abs(residuals) <= self._distance(MATCH_WINDOW, error))
        strip = self._strip(prediction)
        for counts, flags in (
            (self._expected, expected),
            (self._with_hit, expected & np.isfinite(residuals)),
            (self._matched, matched),
        ):
            for method, own in enumerate(flags):
                np.add.at(counts[method], strip[method][own].astype(np.intp), 1)
        self._residuals.add(np.where(matched, residuals, np.nan), batch.sampled)
        self._errors.add(np.where(matched, error, np.nan), batch.sampled)

    def _distance(self, rule: tuple[float, float], error: Array) -> Array:
        """So many pitches plus so many errors, in mm."""
        pitches, sigmas = rule
        return pitches * self._pitch + sigmas * error

    def _strip(self, u: Array) -> Array:
        """The number of the strip that collects the charge of a track at u."""
        arrival = u + self._geometry.lorentz_shift[self.plane]
        return np.floor(self._geometry.strip_at(self.plane, arrival) + 0.5)

    def _on_live_strips(self, prediction: Array, error: Array) -> Array:
        """Which tracks have no edge and no listed dead strip within the margin."""
        margin = self._distance(LIVE_MARGIN, error)
        ends = self._strip(prediction - margin), self._strip(prediction + margin)
        first, last = np.minimum(*ends), np.maximum(*ends)
        dead = np.searchsorted(self._dead, last, "right") - np.searchsorted(self._dead, first)
        return (first >= 0) & (last < self._strips) & (dead == 0)

    def _between_the_ends(self, batch: Batch) -> Array | bool:
        """Which tracks surely cross between the strips' ends, if the other planes can tell."""
        geometry, plane, best = self._geometry, self.plane, self._best
        can_tell = geometry.measures_both and geometry.names == batch.source.names
        if not can_tell or geometry.length[plane] == np.inf:
            return True
        # The error of v, along the strips: that of the incoming track, and its scattering.
        z, layers = geometry.z[plane], geometry.scatterers
        variance = np.sum((layers.kink * (z - layers.z).clip(0)) ** 2)
        if (path := f"fits/{batch.source.methods[best]}/covariance") in batch.source.datasets:
            jacobian = geometry.design_at(z, geometry.axes[plane, 1, :2])
            variance += batch.read(path) @ jacobian @ jacobian
        margin = self._distance(LIVE_MARGIN, np.sqrt(variance))
        v = cross(geometry, batch.parameters[:, best]).v[plane]
        return abs(v - geometry.along[plane]) <= geometry.length[plane] / 2 - margin

    @cached_property
    def dead_blocks(self) -> list[list[int]]:
        """The first and last strip of each dead block that the detector file does not list."""
        return dead_blocks(self._expected[self._best], self._with_hit[self._best])

    @cached_property
    def _counted(self) -> Array:
        """Which strips lie clear of the dead blocks."""
        counted = self._expected.any(axis=0)
        error = np.nan_to_num(self._errors.of(self._best).median)
        margin = math.ceil(LIVE_MARGIN[0] + LIVE_MARGIN[1] * error / self._pitch)
        for first, last in self.dead_blocks:
            counted[max(first - margin, 0) : last + margin + 1] = False
        return counted

    def counts_at(self, u: Array) -> Array:
        """Whether tracks at these places count towards the efficiency."""
        return np.isin(self._strip(u), np.flatnonzero(self._counted))

    def _totals(self, method: int) -> list[int]:
        """How many tracks should have a hit, have one, and have it within the window."""
        by_strip = self._expected, self._with_hit, self._matched
        return [int(counts[method, self._counted].sum()) for counts in by_strip]

    @property
    def mostly_far_from_tracks(self) -> bool:
        """Whether most of the plane's hits lie outside the window, as when it is not aligned."""
        _, with_hit, matched = self._totals(self._best)
        return with_hit > 2 * matched

    def summary(
        self, method: int, resolution_withheld: str | None, efficiency_withheld: str | None
    ) -> dict[str, Any]:
        """One method's figures. The arguments are the reasons for leaving some out, if any."""
        expected, with_hit, matched = self._totals(method)
        residuals, errors = self._residuals.of(method), self._errors.of(method)
        resolution = quadrature_difference(residuals.deviation, errors.rms)
        figures = {
            "plane": self.plane,
            "tracks": expected,
            "matched": matched,
            "outside_window": with_hit - matched,
            "efficiency": ratio(matched, expected),
            "efficiency_interval": clopper_pearson(matched, expected),
            "efficiency_withheld": efficiency_withheld,
            "bias": residuals.mean,
            "residual_deviation": residuals.deviation,
            "prediction_error": errors.rms,
            "resolution": resolution,
            "resolution_error": ratio(self._error_of_variance(method), 2 * resolution),
            "core_resolution": quadrature_difference(residuals.width68, errors.median),
            "resolution_withheld": resolution_withheld,
            "dead_blocks": self.dead_blocks,
        }
        if resolution_withheld:
            figures.update(resolution=None, resolution_error=None, core_resolution=None)
        if efficiency_withheld:
            figures.update(efficiency=None, efficiency_interval=[None, None])
        return figures

    def _error_of_variance(self, method: int) -> float:
        """The statistical error of the squared resolution, which is a mean over the tracks."""
        residuals = self._residuals.of(method)
        centred = self._residuals.sample[method] - residuals.mean
        terms = finite(np.square(centred) - np.square(self._errors.sample[method]))
        if len(terms) < 2:
            return math.nan
        return ratio(terms.std(ddof=1), math.sqrt(residuals.count))
