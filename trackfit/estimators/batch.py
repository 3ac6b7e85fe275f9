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

# The variance of a hit's position, in pitch², before anything is known of the sensor. It is a
# little above the 1/12 of naming only the strip.
_ROUGH_VARIANCE = 0.1


class TrackBatch:
    """The hits of many tracks, each with a rough fit: its *reference track*.

    The kernels work in float32, so positions are in pitches from the reference track. They take
    whole blocks of tracks, so arrays are (planes, lanes), and the lanes past `count` are padding.

    Attributes:
        model: The track model.
        count: The number of tracks.
        present: Where a track has a hit.
        used: 1 where that hit takes part in the fit, else 0.
        support: What each track's hits can measure.
        line: The reference tracks, and the linear model about them.
        reference, reference_position: Their (P, lanes) parameters, and their u in each plane.
        rough_variance: (planes, 1): the variance of a hit by which the rough fit finds outliers.
        status: (lanes,): 0, or why a track has no reference track.
        hits: The hits' positions and likelihoods, each in its own coordinate.
        origin: Where that coordinate is 0, from the reference track.
    """

    def __init__(
        self,
        model: TrackModel,
        clusters: list[AnyHits],
        rough: Array,
        present: Array,
        dut: Sequence[int] = (),
    ) -> None:
        """Make the rough fit to the (planes, tracks) positions `rough`, in mm.

        `present` has the same shape. The planes `dut` are left out of every fit.
        """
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
        measured_variance = resolutions(geometry.sensors, "cluster", 0.0)[:, None] ** 2
        variance = np.where(measured_variance > 0, measured_variance, _ROUGH_VARIANCE)
        self.rough_variance = np.maximum(measured_variance, _ROUGH_VARIANCE)
        self.line = linearise(
            model, self.used, position, variance, self.rough_variance, self.support.determined
        )
        self.status = np.where(self.support.determined, self.line.status, Status.TOO_FEW_PLANES)
        self.support = self.support.without(self.line.status != Status.GOOD)
        self.line.kink_variance[:] *= model.stated_share[:, None].astype(np.float32)
        self.reference, self.reference_position = self.line.parameters, self.line.position

        self.origin = np.empty(self.used.shape, np.float32)
        for plane, hits in enumerate(clusters):
            self.origin[plane] = hits.centre / pitch[plane] - self.reference_position[plane]
        self.origin[~self.present] = 0
        self.hits = TrackHits(geometry.detector, clusters, self._path_across_strips())
        self._means: dict[AlgorithmLike, Solution] = {}

    def _path_across_strips(self) -> Array:
        """How far each track's charge is spread across the strips, in pitches and with a sign."""
        geometry = self.model.geometry
        thickness = (geometry.thickness / geometry.pitch)[:, None].astype(np.float32)
        slope = self.line.slope - geometry.lorentz_slope[:, None].astype(np.float32)
        return np.where(self.present & self.support.determined, thickness * slope, 0)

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
        kicks = line.kicks[before, :, :1] if model.shares_kicks else line.kicks[before]
        state = solution.state + np.sum(kicks * solution.kink[before, None], axis=0)
        rows = line.target_rows[:, :, :1] if model.shares_rows else line.target_rows
        return (line.target + np.sum(rows * state, axis=1)).T[: self.count].copy()

    def gaussian(self, position: Array, variance: Array | float) -> Solution:
        """Least squares on (planes, lanes) positions, in pitches from the reference track."""
        chain = self.model.whole, self.line.rows, self.line.kicks, self.line.kink_variance
        parts = self.model.independent_views
        return least_squares(*chain, self.used, position, variance, parts=parts)

    def least_squares(self, algorithm: AlgorithmLike, variance: Array | float) -> Solution:
        """Least squares on the positions that this algorithm gives."""
        return self.gaussian(self.origin + self.hits.positions(algorithm), variance)

    def mean(self, algorithm: AlgorithmLike) -> Solution:
        """The estimator `mean` with this algorithm's likelihoods. It is computed only once."""
        if algorithm not in self._means:
            self._means[algorithm] = self.mean_of(self.hits.mixtures(algorithm))
        return self._means[algorithm]

    def mean_of(self, mixtures: Array) -> Solution:
        """The estimator `mean` with these (planes, components, 3, lanes) likelihoods."""
        return likelihood_mean(self.model, self.line, self.used, self.origin, mixtures)

    def scores(self, mixtures: Array, solution: Solution | None = None) -> Array:
        """Each hit's log-likelihood at the prediction from the other planes, or 0 without one.

        The predictions come from `solution`, or else from `mean` with these mixtures.
        """
        solution = solution or self.mean_of(mixtures)
        variance = np.where(self.checked, solution.prediction_variance, 1)
        impact = np.where(self.checked, solution.prediction - self.origin, 0)
        return np.where(self.checked, hit_scores(mixtures, impact, variance), 0)
