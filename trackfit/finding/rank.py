"""Whether hits in some of the planes are enough to determine all parameters of a track."""

import math

from trackfit._kernels.jit import subroutine
from trackfit.common.types import Array

# A row of size up to 1 is independent of the others if its squared distance from them exceeds
# this, which is well above the rounding error.
_MIN_SQUARED_LENGTH = 1e-14


@subroutine
def determines_track(basis: Array, axes: Array, planes: int) -> bool:
    """Whether these planes' rows of the design matrix have full rank, by Gram–Schmidt.

    It gives the same answer as `estimators.support`, but can be called by compiled code.

    Args:
        basis: (all planes, parameters): the design matrix, with orthonormal columns.
        axes: (parameters, parameters): scratch space for the independent rows found so far.
        planes: A bit mask of the planes with a hit.
    """
    parameters, rank = basis.shape[1], 0
    for plane in range(len(basis)):
        if rank == parameters:
            break
        if not planes >> plane & 1:
            continue
        for i in range(parameters):
            axes[rank, i] = basis[plane, i]
        for axis in range(rank):
            overlap = 0.0
            for i in range(parameters):
                overlap += axes[axis, i] * axes[rank, i]
            for i in range(parameters):
                axes[rank, i] -= overlap * axes[axis, i]
        squared_length = 0.0
        for i in range(parameters):
            squared_length += axes[rank, i] ** 2
        if squared_length > _MIN_SQUARED_LENGTH:
            for i in range(parameters):
                axes[rank, i] /= math.sqrt(squared_length)
            rank += 1
    return rank == parameters
