"""Tracks as their sensors read them, so that any geometry can be tried on them."""

from typing import NamedTuple, Self

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.estimators.gaussian import GaussianFit
from trackfit.finding.settings import chi2_excess
from trackfit.trajectory import Crossing, cross

MIN_HITS = 10  # in a plane that is to be moved
TAIL_DOF = 4.0  # of the Student-t distribution that weights the tracks
# A fitted track shares the errors of its hits. Exact weights leave the two uncorrelated, and
# real ones are trusted to keep their correlation below this.
CORRELATION = 0.3
_SAME_LEAN = 0.01  # in the cosine of the angle to the beam
_LEAST_EXCESS = 1e-3  # with binary readout, most residuals can be exactly 0


class Readings(NamedTuple):
    """(tracks, planes), in mm from each sensor's centre before `offset` and `scale`."""

    position: Array  # NaN for a hole
    variance: Array

    @classmethod
    def from_u(cls, geometry: Geometry, u: Array, variance: Array | float) -> Self:
        variance = np.broadcast_to(variance / geometry.scale**2, u.shape)
        return cls((u - geometry.offset) / geometry.scale, variance)

    @property
    def present(self) -> Array:
        return np.isfinite(self.position)

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.position[rows], self.variance[rows])

    def thinned(self, most: int) -> Self:
        return self.take(slice(None, None, len(self.position) // most + 1))

    def typical_variances(self, geometry: Geometry) -> tuple[Array, Array]:
        """Each plane's median, and that of the planes with its type of sensor and its lean."""
        own = np.ma.median(np.ma.array(self.variance, mask=~self.present), axis=0)
        names, lean = np.array([p.sensor for p in geometry.detector.plane]), geometry.axes[:, 2, 2]
        alike = (names[:, None] == names) & (abs(lean[:, None] - lean) < _SAME_LEAN)
        return own.filled(1), np.ma.array([np.ma.median(own[row]) for row in alike]).filled(1)

    def u(self, geometry: Geometry) -> Array:
        return geometry.offset + geometry.scale * self.position

    def fit(self, geometry: Geometry, variance_scale: Array | float = 1.0) -> GaussianFit:
        variance = variance_scale * geometry.scale**2 * self.variance
        return GaussianFit(geometry, self.u(geometry), variance)

    def testing(self, geometry: Geometry) -> Self:
        """The tracks that test the geometry, as they have a hit to spare. Their order is kept."""
        enough = self.present.sum(0) >= MIN_HITS
        some = self._replace(position=np.where(enough, self.position, np.nan))
        if not enough.any():
            return some.take(slice(0))
        fit = some.fit(geometry)
        return some.take(fit.determined & (fit.ndof > 0) & np.isfinite(fit.chi2))


def excess(fit: GaussianFit) -> float:
    """How many times larger the typical track's χ² is than it should be."""
    return max(chi2_excess(fit), _LEAST_EXCESS)


def track_weights(fit: GaussianFit) -> Array:
    """Student's t: w = (ν + ndof) / (ν + χ²/s), where s is the `excess`."""
    return (TAIL_DOF + fit.ndof) / (TAIL_DOF + fit.chi2 / excess(fit))


def crossings(fit: GaussianFit) -> tuple[Crossing, Crossing]:
    """Of the incoming tracks: as fitted, and moved at random within their errors."""
    errors = np.sqrt(np.einsum("tii->ti", fit.covariance))
    correlation = fit.covariance / errors[:, None] / errors[:, :, None]
    root = np.linalg.cholesky(correlation + 1e-6 * np.eye(errors.shape[1]))
    steps = np.vecdot(root, np.random.default_rng(0).standard_normal(errors.shape)[:, None])
    moved = fit.parameters + steps * errors * np.sqrt(fit.chi2 / fit.ndof)[:, None]
    return fit.crossing, cross(fit.geometry, moved.T)
