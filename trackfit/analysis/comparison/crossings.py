"""Where one method's tracks cross the planes, and what the planes saw of them."""

from typing import NamedTuple

import numpy as np

from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import cross

from .batch import Batch


class Crossings(NamedTuple):
    """Arrays are (planes, tracks), but for the first two."""

    file: Array
    event: Array
    u: Array
    v: Array
    slope: Array
    expected: Array  # whether the plane should have a hit
    seen: Array  # whether it has
    residual: Array


def crossings_of(batch: Batch, geometry: Geometry, method: int) -> Crossings:
    source, residual = batch.source, batch.residuals[:, method]
    u, v, slope, *_ = cross(geometry, batch.parameters[:, method])
    u[source.dut] = batch.dut_predictions[:, method]
    # A plane that dies may leave too few for a fit.
    unfitted = (batch.status[method] == Status.TOO_FEW_PLANES) & batch.seen.any(axis=0)
    expected = geometry.covers(u, v) | unfitted
    expected[source.dut] &= batch.in_time & ~unfitted
    file = batch.read("file") if "file" in source.datasets else np.zeros(batch.size, int)
    return Crossings(file, batch.read("event"), u, v, slope, expected, batch.seen, residual)
