"""Some rows of a tracks file, with the methods side by side."""

from functools import cached_property

import numpy as np

from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.io.tracks_reader import TracksFile

NOT_FINITE = -1  # a status of our own, for a fit that is called good but has no finite parameters


class Batch:
    """Columns come as (…, methods, tracks), with NaN for a failed fit or a missing dataset.

    Attributes:
        sampled: The tracks that are to be kept in memory, or None for all of them.
        status: (methods, tracks).
        parameters: (P, methods, tracks).
    """

    def __init__(self, source: TracksFile, rows: slice, sampled: Array | None) -> None:
        self.source, self.rows, self.sampled = source, rows, sampled
        self.size = rows.stop - rows.start
        self.status = np.array(
            [self.read(f"fits/{method}/status") for method in source.methods], np.int64
        )
        self.parameters = self.stack("parameters", len(source.names), np.float64)
        finite = np.isfinite(self.parameters).all(axis=0)
        self.status[(self.status == Status.GOOD) & ~finite] = NOT_FINITE
        self.parameters[:, ~finite] = np.nan

    def read(self, name: str) -> Array:
        return self.source.read(name, self.rows)

    def stack(self, name: str, columns: int, dtype: type = np.float32) -> Array:
        """A dataset of every method as (columns, methods, tracks); of a matrix, the diagonal."""
        stacked: Array = np.empty((columns, len(self.source.methods), self.size), dtype)
        for row, method in enumerate(self.source.methods):
            path = f"fits/{method}/{name}"
            if path not in self.source.datasets:
                stacked[:, row] = np.nan
                continue
            values = self.read(path)
            if values.ndim == 3:
                values = values.diagonal(axis1=1, axis2=2)
            stacked[:, row] = values.T
            stacked[:, row, np.flatnonzero(self.status[row])] = np.nan
        return stacked

    def of_method(self, row: int, name: str, shape: tuple[int, ...]) -> Array:
        """One method's dataset as (*shape, tracks)."""
        path = f"fits/{self.source.methods[row]}/{name}"
        if path not in self.source.datasets:
            return np.full((*shape, self.size), np.nan, np.float32)
        values = self.read(path).astype(np.float32)
        values[np.flatnonzero(self.status[row])] = np.nan
        return np.moveaxis(values, 0, -1)

    @cached_property
    def sigmas(self) -> Array:
        """(P, methods, tracks): the stated error of each parameter."""
        return np.sqrt(self.stack("covariance", len(self.source.names), np.float64))

    @cached_property
    def residuals(self) -> Array:
        return self.stack("residuals", self.source.planes)

    @cached_property
    def dut_predictions(self) -> Array:
        return self.stack("dut_prediction", len(self.source.dut), np.float64)

    @cached_property
    def has_hit(self) -> Array:
        """(planes, tracks): where a track has a hit."""
        if "hits" in self.source.datasets:
            return np.ascontiguousarray(self.read("hits").T >= 0)
        return np.asarray(np.isfinite(self.residuals).any(axis=1))

    @cached_property
    def in_time(self) -> Array:
        """Which tracks have a hit in every reference plane."""
        return np.asarray(self.has_hit[self.source.reference].all(axis=0))

    def truth(self, name: str) -> Array:
        return self.read(f"truth/{name}").astype(float)
