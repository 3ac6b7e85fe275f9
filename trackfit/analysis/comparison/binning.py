"""A histogram that needs no range, since its bins grow in proportion to their distance from 0.

The bits of a positive float32, read as an integer, rise with its value. Dropping all but the first
7 bits of the mantissa therefore numbers 128 bins in each factor of two, without a logarithm.
"""

import numpy as np

from trackfit._kernels.jit import kernel
from trackfit.common.types import Array

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127  # of a float32
_WITHOUT_SIGN = 0x7FFFFFFF
_KEPT_BITS = 7
_DROPPED_BITS = _MANTISSA_BITS - _KEPT_BITS
# The bins reach from 2⁻⁴⁴, far below any error in mm, rad or 1/mm, up to 2¹⁶.
_LOWEST_POWER, _HIGHEST_POWER = -44, 16
_FIRST_BIN = (_EXPONENT_BIAS + _LOWEST_POWER) << _KEPT_BITS
_BINS_PER_SIGN = (_HIGHEST_POWER - _LOWEST_POWER) << _KEPT_BITS

_EDGE_BITS = (_FIRST_BIN + np.arange(1, _BINS_PER_SIGN + 1, dtype=np.int32)) << _DROPPED_BITS
_POSITIVE_EDGES = _EDGE_BITS.view(np.float32)
EDGES = np.concatenate([-_POSITIVE_EDGES[::-1], [0.0], _POSITIVE_EDGES]).astype(float)


@kernel
def fill(counts: Array, values: Array, centre: float) -> tuple[int, float, float]:
    """Count the finite values by their distance from `centre`, in the bins of `EDGES`.

    Returns their number, their sum and the sum of their squares.
    """
    count, total, squares = 0, 0.0, 0.0
    for row in range(len(values)):
        value = np.float64(values[row])
        if np.isfinite(value):
            count += 1
            total += value
            squares += value * value
            bits = int(np.float32(value - centre).view(np.int32))
            outward = ((bits & _WITHOUT_SIGN) >> _DROPPED_BITS) - _FIRST_BIN
            outward = min(max(outward, 0), _BINS_PER_SIGN - 1)
            # This is -1 - outward for a negative value. A branch on the sign would be slow.
            signed = outward ^ (bits >> 31)
            counts[np.uint64(_BINS_PER_SIGN + signed)] += 1
    return count, total, squares
