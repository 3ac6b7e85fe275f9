"""One pass over a tracks file, which gathers all that `compare` says about it."""

from collections import defaultdict

import numpy as np

from trackfit.common.console import progress_bar
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.io.tracks_reader import ESTIMATORS, TracksFile, estimator_of

from .batch import Batch
from .changes import Timeline
from .crossings import Crossings, crossings_of
from .goodness import Goodness
from .momentum import Momentum
from .tally import Errors, count_rows
from .under_test import UnderTest

# A file up to this size is kept whole; of a larger one, a sample of about this size.
EXACT_TRACKS = 100_000
CONVENTIONAL = ("ls", "robust")


class Scan:
    """It holds no open file, so it outlives `source`. Methods are known by their row.

    Attributes:
        best: The method that should know the tracks best, by which the planes are judged.
        baselines: For each kind of gain, the methods that it is measured against.
        later_tracks: How many are not the first of their event.
        kept: Columns of the sampled tracks.
    """

    def __init__(self, source: TracksFile, progress: bool = False) -> None:
        self.path, self.tracks = source.path, source.tracks
        self.methods, self.names = source.methods, source.names
        self.algorithms = source.algorithms
        self.sample = source.sample()
        self.counts = source.counts()
        self.notes = source.notes
        self.exact = source.tracks <= EXACT_TRACKS
        self.geometry = Geometry(source.detector) if source.detector else None
        self.dut, self.reference = source.dut, source.reference

        count, estimators = len(self.methods), list(map(estimator_of, self.methods))
        self.best = max(range(count), key=self._promise)
        self.baselines = {
            key: [row for row in range(count) if estimators[row] in kinds]
            for key, kinds in (("gain", ("ls",)), ("conventional_gain", CONVENTIONAL))
        }
        baselines = self.baselines["conventional_gain"]
        self.errors = {n: Errors(count, baselines) for n in self.names if n in source.truth}
        self.residuals = [Errors(count, baselines) for _ in range(source.planes)]
        self.goodness = Goodness(count, source.planes)
        self.tracks_with_truth = self.later_tracks = 0
        self._variance_sums, self._variance_counts = np.zeros((2, len(self.names), count))
        self.momentum = self.timeline = None
        self.under_test = []
        if self.geometry:
            self.under_test = [UnderTest(count, self.geometry, p, self.best) for p in source.dut]
            if self.geometry.detector.field and "curvature" in self.names:
                self.momentum = Momentum(count, self.geometry.detector.field)
            if self.geometry.names == self.names:
                self.timeline = Timeline(self.tracks, self.geometry, self.dut)
        self._parts: dict[str, list[Array]] = defaultdict(list)
        # NaN marks a missing value throughout, so arithmetic on it is no fault.
        with np.errstate(all="ignore"):
            self._read(source, progress)
            self.stated_errors = np.sqrt(self._variance_sums / self._variance_counts)
        self.kept = {n: np.concatenate(self._parts.pop(n), axis=-1) for n in list(self._parts)}
        self.crossings = None
        if self.timeline:
            self.crossings = Crossings(*map(self.kept.pop, Crossings._fields))

    def _promise(self, row: int) -> tuple[int, bool, bool]:
        method, estimator = self.methods[row], estimator_of(self.methods[row])
        rank = ESTIMATORS.index(estimator) if estimator in ESTIMATORS else -1
        return rank, not (self.algorithms[row] or "").startswith("cog"), method == estimator

    def _read(self, source: TracksFile, progress: bool) -> None:
        rng = np.random.default_rng(0)
        with progress_bar("comparing", self.tracks, progress) as advance:
            for rows in source.batches():
                draws = rng.random(rows.stop - rows.start) * self.tracks
                sampled = None if self.exact else np.flatnonzero(draws < EXACT_TRACKS)
                self._add(Batch(source, rows, sampled))
                advance(len(draws))

    def _keep(self, batch: Batch, **columns: Array) -> None:
        for name, values in columns.items():
            self._parts[name].append(values if self.exact else values[..., batch.sampled])

    def _add(self, batch: Batch) -> None:
        planes = len(self.residuals)
        self.goodness.add(batch)
        self._add_parameters(batch)
        sigmas = batch.stack("residual_errors", planes)
        for plane, residuals in enumerate(self.residuals):
            residuals.add(batch.residuals[plane], sigmas[plane], batch.sampled)
        if self.momentum:
            self.momentum.add(batch)
        errors = batch.stack("dut_error", len(self.dut), np.float64)
        for column, tested in enumerate(self.under_test):
            tested.add(batch, batch.dut_predictions[column], errors[column])
        if not (self.geometry and self.timeline):
            return
        crossings = crossings_of(batch, self.geometry, self.best)
        self.timeline.add(crossings)
        self.later_tracks += int(np.count_nonzero(np.diff(crossings.event) == 0))
        self._keep(batch, **crossings._asdict())
        if f"fits/{self.methods[self.best]}/predictions" in batch.source.datasets:
            self._keep(batch, predictions=batch.stack("predictions", planes))
            self._keep(batch, parameters=batch.parameters, sigmas=batch.sigmas[:, self.best])

    def _add_parameters(self, batch: Batch) -> None:
        with_truth = np.zeros(batch.size, bool)
        for column, name in enumerate(self.names):
            sigmas = batch.sigmas[column]
            stated = np.isfinite(sigmas)
            self._variance_sums[column] += np.square(np.where(stated, sigmas, 0.0)).sum(axis=1)
            self._variance_counts[column] += count_rows(stated)
            if name in self.errors:
                truth = batch.truth(name)
                with_truth |= np.isfinite(truth)
                self.errors[name].add(batch.parameters[column] - truth, sigmas, batch.sampled)
        self.tracks_with_truth += int(np.count_nonzero(with_truth))
