"""The tracks of one batch, ready for any estimator. Work that methods share is done once."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.hits.clusters import AnyHits
from trackfit.likelihood.methods import AlgorithmLike, resolutions
from trackfit.likelihood.outliers import hit_scores
from trackfit.likelihood.track_hits import TrackHits

from .least_squares import least_squares
from .linearisation import linearise
from .mean import likelihood_mean
from .model import TrackModel
from .solution import Solution
from .support import support

_ROUGH_VARIANCE = 0.1  # pitch², of a hit's position before anything is known of the sensor


class TrackBatch:
    """Arrays are (planes, lanes), where the lanes past `count` are padding.

    Kernels work in float32, so positions are in pitches from a rough reference track.
    """

    def __init__(
        self,
        model: TrackModel,
        clusters: list[AnyHits],
        rough: Array,
        present: Array,
        dut: Sequence[int] = (),
    ) -> None:
        """`rough` (in mm) and `present` are (planes, tracks); the planes `dut` are left out."""
        geometry = model.geometry
        self.model, self.count = model, present.shape[1]
        pitch, lanes = geometry.pitch[:, None], len(clusters[0].centre)
        self.present = np.zeros((len(clusters), lanes), bool)
        self.present[:, : self.count] = present
        self.used = self.present.astype(np.float32)
        self.used[list(dut)] = 0
        self.support = support(geometry, self.used)

        position = np.zeros(self.used.shape)
        np.divide(rough, pitch, out=position[:, : self.count], where=present)
        known = resolutions(geometry.sensors, "cluster", 0.0) ** 2
        self.rough_variance = np.maximum(known, _ROUGH_VARIANCE)[:, None]
        variance = np.where(known > 0, known, _ROUGH_VARIANCE)[:, None]
        self.line = linearise(
            model, self.used, position, variance, self.rough_variance, self.support.determined
        )
        # Why each track has no reference track, or 0.
        self.status = np.where(self.support.determined, self.line.status, Status.TOO_FEW_PLANES)
        self.support = self.support.without(self.line.status != 0)
        self.line.kink_variance[:] *= model.stated_share[:, None].astype(np.float32)
        self.reference, self.reference_position = self.line.parameters, self.line.position
        self.origin = np.empty(self.used.shape, np.float32)  # of each hit's own coordinates
        for plane, hits in enumerate(clusters):
            self.origin[plane] = hits.centre / pitch[plane] - self.reference_position[plane]
        self.origin *= self.present

        depth = (geometry.thickness / geometry.pitch)[:, None].astype(np.float32)
        path = depth * (self.line.slope - geometry.lorentz_slope[:, None].astype(np.float32))
        path = np.where(self.present & self.support.determined, path, 0)
        self.hits = TrackHits(geometry.detector, clusters, path)
        self._means: dict[AlgorithmLike, Solution] = {}

    def with_sensors(self, detector: Detector) -> Self:
        """The same tracks and geometry, read with another detector's sensor models."""
        other = copy(self)
        other.hits, other._means = TrackHits(detector, self.hits.clusters, self.hits.path), {}
        return other

    @property
    def checked(self) -> Array:
        """Where a hit has an unbiased residual."""
        return self.present & self.support.predictable

    def parameters(self, solution: Solution) -> tuple[Array, Array]:
        """The (tracks, P) parameters, and their covariance."""
        model, tracks = self.model, slice(self.count)
        values = self.reference + model.readout @ solution.state[: model.count]
        return values.T[tracks].copy(), model.parameter_covariance(solution.covariance)[tracks]

    def place_at_target(self, solution: Solution) -> Array:
        """(tracks, 2): x and y in mm where each track, with its fitted kinks, meets the target."""
        model, line, before = self.model, self.line, self.model.before_target
        kicks = line.kicks[before, :, : 1 if model.shares_kicks else None]
        state = solution.state + np.sum(kicks * solution.kink[before, None], axis=0)
        rows = line.target_rows[:, :, : 1 if model.shares_rows else None]
        return (line.target + np.sum(rows * state, axis=1)).T[: self.count].copy()

    def gaussian(self, position: Array, variance: Array | float) -> Solution:
        """Least squares on positions from the reference track."""
        chain = self.model.whole, self.line.rows, self.line.kicks, self.line.kink_variance
        parts = self.model.independent_views
        return least_squares(*chain, self.used, position, variance, parts=parts)

    def least_squares(self, algorithm: AlgorithmLike, variance: Array | float) -> Solution:
        return self.gaussian(self.origin + self.hits.positions(algorithm), variance)

    def mean(self, algorithm: AlgorithmLike) -> Solution:
        if algorithm not in self._means:
            self._means[algorithm] = self.mean_of(self.hits.mixtures(algorithm))
        return self._means[algorithm]

    def mean_of(self, mixtures: Array) -> Solution:
        return likelihood_mean(self.model, self.line, self.used, self.origin, mixtures)

    def scores(self, mixtures: Array, solution: Solution | None = None) -> Array:
        """How well each hit agrees with the other planes: its log-density there, else 0."""
        solution = solution or self.mean_of(mixtures)
        variance = np.where(self.checked, solution.prediction_variance, 1)
        impact = np.where(self.checked, solution.prediction - self.origin, 0)
        return hit_scores(mixtures, impact, variance) * self.checked
