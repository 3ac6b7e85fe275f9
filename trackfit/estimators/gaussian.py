"""Least squares on the track model for plain tables of positions, in mm, a row a track."""

from functools import cached_property, lru_cache

import numpy as np

from trackfit._kernels.simd import padded
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import Crossing, cross

from .least_squares import least_squares
from .linearisation import linearise
from .model import TrackModel
from .solution import Solution
from .support import support


@lru_cache(maxsize=4)
def _model_of(geometry: Geometry) -> TrackModel:
    """Summed over a run, the usual prior would stiffen an alignment's weak modes."""
    return TrackModel(geometry, flat=1e-11)


class GaussianFit:
    """With A the design matrix and V the covariance of the positions u, kinks included:

        W = V⁻¹ - V⁻¹A(AᵀV⁻¹A)⁻¹AᵀV⁻¹,    force = W·u,    χ² = u·W·u

    Args:
        geometry: The planes and their material.
        position: (tracks, planes): u, or NaN for a hole.
        variance: Of each position; it broadcasts.
        kink_scale: A factor on the RMS of every kink.

    Attributes:
        present: (tracks, planes): where there is a hit.
        determined, ndof, chi2, parameters, covariance: Of each track. Only the first two mean
            anything for a track that is not determined.
        prediction, prediction_variance: (tracks, planes): u from the other hits, or NaN.
        force: (tracks, planes), 0 for a hole.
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
        self._used = self._lanes(self.present, 0).astype(np.float32)
        pitch = geometry.pitch
        measured = self._lanes(np.where(self.present, position / pitch, 0), 0)
        self._variance = self._lanes(np.where(self.present, variance / pitch**2, 1), 1)
        known = support(geometry, self.present.T)
        determined = self._lanes(known.determined[:, None], 0)[0] > 0
        self._line = linearise(
            model, self._used, measured, self._variance, self._variance, determined
        )
        self._line.kink_variance[:] *= kink_scale**2

        known = known.without(self._line.status[: self._count] != 0)
        self.determined, self.ndof = known.determined, known.ndof.astype(int)
        fit = self._solve(measured - self._line.position)
        tracks = slice(self._count)
        self.chi2, self.force = fit.chi2[0, tracks], self._force(fit)
        self.parameters = (self._line.parameters + model.readout @ fit.state[: model.count]).T[
            tracks
        ]
        self.covariance = model.parameter_covariance(fit.covariance)[tracks]
        scale = np.where(known.predictable.T, pitch, np.nan)
        self.prediction = (self._line.position + fit.prediction).T[tracks] * scale
        self.prediction_variance = fit.prediction_variance.T[tracks] * scale**2

    def __len__(self) -> int:
        return self._count

    def _lanes(self, table: Array, fill: float) -> Array:
        out = np.full((table.shape[1], padded(self._count)), fill, float)
        out[:, : self._count] = table.T
        return out

    def _solve(self, position: Array) -> Solution:
        arrays = self._model.whole, self._line.rows, self._line.kicks, self._line.kink_variance
        return least_squares(*arrays, self._used, position, self._variance, dtype=float)

    def _force(self, fit: Solution) -> Array:
        pull = (fit.position - fit.prediction) / (fit.variance + fit.prediction_variance)
        return (pull * self._used).T[: self._count] / self.geometry.pitch

    def weight_matrices(self) -> Array:
        """(tracks, planes, planes): W, a column at a time, as the force of one displaced hit."""
        units = np.diag(1 / self.geometry.pitch)
        return np.stack([self._force(self._solve(unit[:, None])) for unit in units], axis=1)

    @cached_property
    def crossing(self) -> Crossing:
        """Where the incoming tracks would meet the planes without kinks."""
        return cross(self.geometry, self.parameters.T)
