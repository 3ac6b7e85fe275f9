"""Which tracks have the hits to fix all their parameters, by the nominal geometry."""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.geometry import unit_vectors


class Support(NamedTuple):
    determined: Array  # (tracks,) bool: every parameter
    predictable: Array  # (planes, tracks) bool: this plane's position, from the other planes
    ndof: Array  # (tracks,) int16

    def without(self, lost: Array) -> "Support":
        """The same, with nothing known of the flagged tracks."""
        if not lost.any():
            return self
        return self._replace(
            determined=self.determined & ~lost, predictable=self.predictable & ~lost
        )


def nominal_design(geometry: Geometry) -> Array:
    """(planes, P), in pitches. Alignment does not change it, nor what it can measure."""
    direction = unit_vectors(geometry.nominal_angle) / geometry.pitch[:, None]
    return geometry.design_at(geometry.nominal_z, direction)


def support(geometry: Geometry, used: Array) -> Support:
    """For (planes, tracks) flags. The work is done once for each pattern of planes."""
    keys = np.zeros(used.shape[1], np.uint64)
    for plane, flags in enumerate(used):
        keys |= flags.astype(np.uint64) << np.uint64(plane)
    distinct = np.unique(np.append(keys[keys != keys[:1]], keys[:1]))  # most tracks are alike
    patterns = (distinct[:, None] >> np.arange(len(used), dtype=np.uint64)) & np.uint64(1) > 0
    rows, count = np.linalg.qr(nominal_design(geometry))[0], len(geometry.names)
    inverse = np.linalg.inv((rows.T * patterns[:, None, :]) @ rows + 1e-13 * np.eye(count))
    determined = np.trace(inverse, axis1=1, axis2=2) < 1e10
    leverage = ((rows @ inverse) * rows).sum(-1)
    predictable = determined[:, None] & (~patterns | (leverage < 1 - 1e-7))
    ndof = (patterns.sum(1) - count).astype(np.int16)
    which = distinct.searchsorted(keys)
    return Support(determined[which], np.take(predictable.T, which, axis=1), ndof[which])
