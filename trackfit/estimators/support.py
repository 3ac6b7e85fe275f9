"""Which tracks have enough hits to fix all their parameters, by the nominal geometry."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.geometry import unit_vectors

# The design matrix is made orthonormal, so with all hits each parameter has the variance 1.
_REGULARISATION = 1e-13  # added to the information, so that it can always be inverted
_LARGEST_VARIANCE = 1e10  # beyond it, a parameter is fixed only by that addition
_FULL_LEVERAGE = 1 - 1e-7  # a hit with this leverage alone fixes the track in its plane


class Support(NamedTuple):
    """What the hits of each track can measure."""

    determined: Array  # (tracks,) bool: every parameter
    predictable: Array  # (planes, tracks) bool: this plane's position, from the other planes
    ndof: Array  # (tracks,) int16: the hits minus the parameters

    def without(self, lost: Array) -> "Support":
        """The same, with nothing known of the tracks that are flagged as `lost`."""
        if not lost.any():
            return self
        return self._replace(
            determined=self.determined & ~lost, predictable=self.predictable & ~lost
        )


def nominal_design(geometry: Geometry) -> Array:
    """The (planes, P) design matrix, in pitches. Alignment changes neither it nor its rank."""
    direction = unit_vectors(geometry.nominal_angle) / geometry.pitch[:, None]
    return geometry.design_at(geometry.nominal_z, direction)


@lru_cache(maxsize=4)
def _orthonormal_design(geometry: Geometry) -> Array:
    return np.linalg.qr(nominal_design(geometry))[0]


def support(geometry: Geometry, used: Array) -> Support:
    """The support of tracks whose hits are flagged in the (planes, tracks) array `used`.

    The work is done once for each pattern of planes that occurs.
    """
    planes = np.arange(len(used), dtype=np.uint64)
    has_hit = used.astype(bool)
    # A pattern's key has a bit for each plane. Most tracks have the first one, the full pattern.
    incomplete = np.flatnonzero(~has_hit.all(axis=0))
    keys = (has_hit[:, incomplete] << planes[:, None]).sum(axis=0, dtype=np.uint64)
    distinct, pattern_numbers = np.unique(keys, return_inverse=True)
    patterns = np.ones((1 + len(distinct), len(planes)), bool)
    patterns[1:] = (distinct[:, None] >> planes) & np.uint64(1)
    pattern_of_track = np.zeros(used.shape[1], np.intp)
    pattern_of_track[incomplete] = 1 + pattern_numbers

    rows, count = _orthonormal_design(geometry), len(geometry.names)
    information = (rows.T * patterns[:, None, :]) @ rows
    covariance = np.linalg.inv(information + _REGULARISATION * np.eye(count))
    determined = np.trace(covariance, axis1=1, axis2=2) < _LARGEST_VARIANCE
    leverage = ((rows @ covariance) * rows).sum(axis=-1)
    predictable = determined[:, None] & (~patterns | (leverage < _FULL_LEVERAGE))
    ndof = (patterns.sum(axis=1) - count).astype(np.int16)
    return Support(
        determined[pattern_of_track],
        np.take(predictable.T, pattern_of_track, axis=1),
        ndof[pattern_of_track],
    )
