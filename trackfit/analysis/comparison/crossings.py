"""Where one method's tracks cross the planes, and whether the planes have a hit there."""

from typing import NamedTuple

import numpy as np

from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import cross

from .batch import Batch


class Crossings(NamedTuple):
    """`file` and `event` have one entry a track, and the others are (planes, tracks)."""

    file: Array
    event: Array
    u: Array  # across the strips, without scattering
    v: Array  # along them
    expected: Array  # whether the plane should have a hit
    has_hit: Array
    residual: Array


def crossings_of(batch: Batch, geometry: Geometry, method: int) -> Crossings:
    """At a plane under test, u is the fit's own prediction, which allows for scattering."""
    source = batch.source
    u, v, *_ = cross(geometry, batch.parameters[:, method])
    u[source.dut] = batch.dut_predictions[:, method]
    # A plane that dies may leave too few hits for a fit. Such a track has no crossings, but it
    # must still count as a miss, or the death would go unseen.
    unfitted = (batch.status[method] == Status.TOO_FEW_PLANES) & batch.has_hit.any(axis=0)
    expected = geometry.covers(u, v) | unfitted
    expected[source.dut] &= batch.in_time & ~unfitted
    file = batch.read("file") if "file" in source.datasets else np.zeros(batch.size, int)
    residual = batch.residuals[:, method]
    return Crossings(file, batch.read("event"), u, v, expected, batch.has_hit, residual)
