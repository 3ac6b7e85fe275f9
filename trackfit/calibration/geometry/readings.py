"""Tracks as their sensors read them, so that any geometry can be tried on them."""

from typing import NamedTuple, Self

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.estimators.gaussian import GaussianFit
from trackfit.finding.settings import chi2_excess

MIN_HITS = 10  # a plane with fewer hits on tracks is not moved: one wrong hit would decide
_SAME_INCLINATION = 0.01  # like planes agree to this in the cosine of their angle to the beam
_LEAST_CHI2_RATIO = 1e-3  # with binary readout, most residuals can be exactly 0


class Readings(NamedTuple):
    """(tracks, planes) tables, in mm from each sensor's centre before `offset` and `scale`."""

    position: Array  # NaN for a hole
    variance: Array

    @classmethod
    def from_u(cls, geometry: Geometry, u: Array, variance: Array | float) -> Self:
        """From positions and variances in the coordinate u of this geometry."""
        variance = np.broadcast_to(variance / geometry.scale**2, u.shape)
        return cls((u - geometry.offset) / geometry.scale, variance)

    @property
    def present(self) -> Array:
        return np.isfinite(self.position)

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.position[rows], self.variance[rows])

    def thinned(self, most: int) -> Self:
        """Every n-th track, so that at most this many remain."""
        return self.take(slice(None, None, len(self.position) // most + 1))

    def only_planes(self, kept: Array) -> Self:
        """The same tracks, with holes in the planes that are not flagged."""
        return self._replace(position=np.where(kept, self.position, np.nan))

    def plane_variances(self) -> Array:
        """The median variance of each plane's hits, or 1 for a plane without hits."""
        return self._median_variances().filled(1)

    def variances_of_like_planes(self, geometry: Geometry) -> Array:
        """For each plane, the median variance among planes of its sensor type and inclination."""
        own = self._median_variances()
        sensor = np.array([plane.sensor for plane in geometry.detector.plane])
        cosine = geometry.axes[:, 2, 2]
        alike = (sensor[:, None] == sensor) & (abs(cosine[:, None] - cosine) < _SAME_INCLINATION)
        return np.array([np.ma.filled(np.ma.median(own[row]), 1.0) for row in alike])

    def _median_variances(self) -> np.ma.MaskedArray:
        return np.ma.median(np.ma.array(self.variance, mask=~self.present), axis=0)

    def u(self, geometry: Geometry) -> Array:
        """The positions in the coordinate u of this geometry."""
        return geometry.offset + geometry.scale * self.position

    def fit(self, geometry: Geometry, variance_scale: Array | float = 1.0) -> GaussianFit:
        """The least-squares fit of all tracks, with a factor on each plane's variances."""
        variance = variance_scale * geometry.scale**2 * self.variance
        return GaussianFit(geometry, self.u(geometry), variance)

    def overdetermined(self, geometry: Geometry) -> Self:
        """The tracks that have more hits than parameters, and so can test the geometry.

        Their order is kept. Planes with under `MIN_HITS` hits are left out.
        """
        return self.fit_overdetermined(geometry)[0]

    def fit_overdetermined(self, geometry: Geometry) -> tuple[Self, GaussianFit | None]:
        """The `overdetermined` tracks and their fit, which is None for under `MIN_HITS` tracks."""
        enough = self.present.sum(0) >= MIN_HITS
        tracks = self.only_planes(enough)
        if not enough.any():
            return tracks.take(slice(0)), None
        fit = tracks.fit(geometry)
        kept = fit.determined & (fit.ndof > 0) & np.isfinite(fit.chi2)
        if kept.sum() < MIN_HITS:
            return tracks.take(kept), None
        if kept.all():
            return tracks, fit
        return tracks.take(kept).fit_overdetermined(geometry)


def chi2_ratio(fit: GaussianFit) -> float:
    """The median track's χ² over its expected value. It is never 0."""
    return max(chi2_excess(fit), _LEAST_CHI2_RATIO) if fit.determined.any() else 1.0
