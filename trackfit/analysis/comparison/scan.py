"""One pass over a tracks file, which gathers all that `compare` says about it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from trackfit.common.console import progress_bar
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.parameters import KINK_PARAMETERS
from trackfit.io.tracks_reader import ESTIMATORS, TracksFile, estimator_of

from .batch import Batch
from .changes import Timeline
from .crossings import Crossings, crossings_of
from .goodness import Goodness
from .momentum import momentum_of
from .tally import Errors, Tally, count_rows
from .under_test import UnderTest

# A file up to this size is kept whole. Of a larger one, a random sample of about this size is kept,
# which gives a width to 0.3%.
EXACT_TRACKS = 100_000
CONVENTIONAL = ("ls", "robust")  # the estimators that need no likelihood


class SampledTracks(NamedTuple):
    """Columns of the tracks that are kept in memory. A missing dataset or a failed fit is NaN."""

    parameters: Array  # (P, methods, tracks)
    predictions: Array  # (planes, methods, tracks): u − offset, from the other planes
    # These are of the best method alone.
    covariance: Array  # (P, P, tracks)
    residual_errors: Array  # (planes, tracks)
    target_position: Array  # (2, tracks): x and y


class Scan:
    """The sums, histograms and samples of a tracks file. It holds no open file.

    A method is known by its row: its place in `methods`.

    Attributes:
        best: The method that should know the tracks best, by which the planes are judged.
        baselines: For each kind of gain, the methods that it is measured against.
        errors: Fitted minus true values, for each parameter that has truth.
        residuals: The unbiased residuals, for each plane.
        kinks: The fitted kinks at a target, by the parameter's name.
        stated_errors: (P, methods): the RMS of the σ that the fits state.
        sample: The hits of the first events, which `fit` stores.
        sampled, crossings: The tracks that are kept, and where they cross the planes. The second
            is None if the file has no detector.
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

        methods = len(self.methods)
        self.best = max(range(methods), key=self._expected_quality)
        conventional = self.rows_of(*CONVENTIONAL)
        self.baselines = {"gain": self.rows_of("ls"), "conventional_gain": conventional}
        self.errors = {n: Errors(methods, conventional) for n in self.names if n in source.truth}
        self.residuals = [Errors(methods, conventional) for _ in range(source.planes)]
        self.kinks = {name: Tally(methods) for name in self.names if name in KINK_PARAMETERS}
        self.goodness = Goodness(methods, source.planes)
        self.momentum = momentum_of(methods, self.names, source.detector)
        self.tracks_with_truth = 0
        self.timeline = None
        self.under_test = []
        if self.geometry:
            self.under_test = [UnderTest(methods, self.geometry, p, self.best) for p in source.dut]
            if self.geometry.names == self.names:
                self.timeline = Timeline(self.tracks, self.geometry, self.dut)
        self._variance_sums, self._variance_counts = np.zeros((2, len(self.names), methods))
        self._kept: dict[str, list[Array]] = defaultdict(list)

        # NaN marks a missing value throughout, so arithmetic on it is no fault.
        with np.errstate(all="ignore"):
            self._read(source, progress)
            self.stated_errors = np.sqrt(self._variance_sums / self._variance_counts)
        self.sampled = SampledTracks(*map(self._joined, SampledTracks._fields))
        self.crossings = Crossings(*map(self._joined, Crossings._fields)) if self.timeline else None

    def rows_of(self, *estimators: str) -> list[int]:
        """The rows of the methods that use one of these estimators."""
        return [row for row, name in enumerate(self.methods) if estimator_of(name) in estimators]

    def _expected_quality(self, row: int) -> tuple[int, bool, bool]:
        """A sort key: by estimator, then any algorithm over a COG, then the default algorithm."""
        method = self.methods[row]
        estimator = estimator_of(method)
        rank = ESTIMATORS.index(estimator) if estimator in ESTIMATORS else -1
        uses_cog = (self.algorithms[row] or "").startswith("cog")
        return rank, not uses_cog, method == estimator

    def _read(self, source: TracksFile, progress: bool) -> None:
        rng = np.random.default_rng(0)
        with progress_bar("comparing", self.tracks, progress) as advance:
            for rows in source.batches():
                lots = rng.random(rows.stop - rows.start) * self.tracks
                sampled = None if self.exact else np.flatnonzero(lots < EXACT_TRACKS)
                self._add(Batch(source, rows, sampled))
                advance(len(lots))

    def _keep(self, batch: Batch, columns: SampledTracks | Crossings) -> None:
        for name, values in columns._asdict().items():
            self._kept[name].append(values if self.exact else values[..., batch.sampled])

    def _joined(self, name: str) -> Array:
        return np.concatenate(self._kept.pop(name), axis=-1)

    def _add(self, batch: Batch) -> None:
        planes, parameters = len(self.residuals), len(self.names)
        self.goodness.add(batch)
        self._add_parameters(batch)
        residual_errors = batch.stack("residual_errors", planes)
        for plane, residuals in enumerate(self.residuals):
            residuals.add(batch.residuals[plane], residual_errors[plane], batch.sampled)
        if self.momentum:
            self.momentum.add(batch)
        dut_errors = batch.stack("dut_error", len(self.dut), np.float64)
        for column, under_test in enumerate(self.under_test):
            under_test.add(batch, batch.dut_predictions[column], dut_errors[column])
        columns = SampledTracks(
            parameters=batch.parameters,
            predictions=batch.stack("predictions", planes),
            covariance=batch.of_method(self.best, "covariance", (parameters, parameters)),
            residual_errors=residual_errors[:, self.best].copy(),
            target_position=batch.of_method(self.best, "target_position", (2,)),
        )
        self._keep(batch, columns)
        if self.geometry and self.timeline:
            crossings = crossings_of(batch, self.geometry, self.best)
            self.timeline.add(crossings)
            self._keep(batch, crossings)

    def _add_parameters(self, batch: Batch) -> None:
        with_truth = np.zeros(batch.size, bool)
        for column, name in enumerate(self.names):
            values, sigmas = batch.parameters[column], batch.sigmas[column]
            stated = np.isfinite(sigmas)
            self._variance_sums[column] += np.square(np.where(stated, sigmas, 0.0)).sum(axis=1)
            self._variance_counts[column] += count_rows(stated)
            if name in self.errors:
                truth = batch.truth(name)
                with_truth |= np.isfinite(truth)
                self.errors[name].add(values - truth, sigmas, batch.sampled)
            if name in self.kinks:
                self.kinks[name].add(values, batch.sampled)
        self.tracks_with_truth += int(np.count_nonzero(with_truth))
