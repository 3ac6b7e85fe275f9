"""Least squares on the track model, for plain tables of positions in mm with one row a track."""

from functools import cached_property, lru_cache

import numpy as np

from trackfit._kernels.simd import padded
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import Crossing, cross

from .kink_momentum import q_over_p_for_kinks
from .least_squares import least_squares
from .linearisation import linearise
from .model import TrackModel
from .solution import Solution
from .support import support


@lru_cache(maxsize=4)
def _model_of(geometry: Geometry) -> TrackModel:
    return TrackModel(geometry)


class GaussianFit:
    """The generalised least-squares fit of each track.

    Let A be the design matrix, and V the covariance of the positions u from hit errors and kinks.
    With the track's parameters eliminated, the weight matrix and the χ² are

        W = V⁻¹ - V⁻¹A(AᵀV⁻¹A)⁻¹AᵀV⁻¹,    χ² = u·W·u.

    Args:
        geometry: The planes and their material.
        position: (tracks, planes): u, or NaN for a hole.
        variance: Of each position; it broadcasts.
        kink_scale: A factor on the RMS of every kink.

    Attributes:
        present: (tracks, planes): where there is a hit.
        determined, ndof, chi2, parameters, covariance: Of each track. Only the first two mean
            anything for a track that is not determined.
        status: Of each track: 0, or why it cannot be followed through the field.
        prediction, prediction_variance: (tracks, planes): u from the other hits, or NaN.
        weighted_residuals: (tracks, planes): W·u, which is each unbiased residual over its
            variance. It is 0 for a hole.
    """

    def __init__(
        self,
        geometry: Geometry,
        position: Array,
        variance: Array | float,
        kink_scale: float = 1.0,
    ) -> None:
        self.geometry, self._count = geometry, len(position)
        self._model = model = _model_of(geometry)
        self.present = np.isfinite(position) & np.isfinite(variance) & (np.asarray(variance) > 0)
        pitch, tracks = geometry.pitch, slice(self._count)

        # The kernels work in pitches, and about a first, rough fit of each track.
        self._used = self._to_lanes(self.present, 0).astype(np.float32)
        measured = self._to_lanes(np.where(self.present, position / pitch, 0), 0)
        self._variance = self._to_lanes(np.where(self.present, variance / pitch**2, 1), 1)
        known = support(geometry, self.present.T)
        determined = self._to_lanes(known.determined[:, None], 0)[0] > 0
        self._reference = reference = linearise(
            model, self._used, measured, self._variance, self._variance, determined
        )
        reference.kink_variance[:] *= kink_scale**2
        self.status = reference.status[tracks]
        known = known.without(self.status != 0)
        self.determined, self.ndof = known.determined, known.ndof.astype(int)

        self._solution = fit = self._solve(measured - reference.position)
        self.chi2, self.weighted_residuals = fit.chi2[0, tracks], self._weighted_residuals(fit)
        correction = model.readout @ fit.state[: model.count]
        self.parameters = (reference.parameters + correction).T[tracks]
        self.covariance = model.parameter_covariance(fit.covariance)[tracks]
        to_mm = np.where(known.predictable.T, pitch, np.nan)
        self.prediction = (reference.position + fit.prediction).T[tracks] * to_mm
        self.prediction_variance = fit.prediction_variance.T[tracks] * to_mm**2

    def __len__(self) -> int:
        return self._count

    def _to_lanes(self, table: Array, fill: float) -> Array:
        """The table transposed, and padded with `fill` to whole blocks of the kernels' lanes."""
        lanes = np.full((table.shape[1], padded(self._count)), fill, float)
        lanes[:, : self._count] = table.T
        return lanes

    def _solve(self, position: Array) -> Solution:
        """Fit (planes, lanes) positions, in pitches from the reference tracks."""
        reference = self._reference
        chain = self._model.whole, reference.rows, reference.kicks, reference.kink_variance
        return least_squares(*chain, self._used, position, self._variance, dtype=float)

    def _weighted_residuals(self, fit: Solution) -> Array:
        weighted = (fit.position - fit.prediction) / (fit.variance + fit.prediction_variance)
        return (weighted * self._used).T[: self._count] / self.geometry.pitch

    def weight_matrices(self) -> Array:
        """(tracks, planes, planes): W. Column i is W·u for a track whose hit i is 1 mm off."""
        one_mm = np.diag(1 / self.geometry.pitch)
        columns = [self._weighted_residuals(self._solve(shift[:, None])) for shift in one_mm]
        return np.stack(columns, axis=1)

    def kink_shifts(self, other: Geometry | None = None) -> Array:
        """(tracks, planes, kinks, directions): how far a kink of one RMS moves each hit, in mm.

        The kinks are the groups of layers in `KinkLayout`. Each track has its own RMS, for its path
        and its momentum. `other` is the same detector with other material, whose kinks are wanted.
        """
        reference, tracks = self._reference, slice(self._count)
        model = _model_of(other) if other else self._model
        path = model.propagator.follow(
            reference.parameters,
            model.basis,
            q_over_p=q_over_p_for_kinks(self._model, reference.parameters, self._solution),
            has_hit=self._used,
        )
        planes, layout = len(self.geometry.z), model.propagator.kinks
        rows = path.rows[:planes, : model.count, tracks].transpose(2, 0, 1)
        kicks = path.kicks[:, : model.count, tracks] * np.sqrt(path.kink_variance[:, None, tracks])
        shifts = rows @ kicks.T * (model.behind * self.geometry.pitch[:, None])
        shifts[~self.determined] = 0
        return shifts.reshape(self._count, planes, len(layout.z), len(layout.directions))

    @cached_property
    def crossing(self) -> Crossing:
        """Where the incoming tracks would meet the planes without kinks."""
        return cross(self.geometry, self.parameters.T)
