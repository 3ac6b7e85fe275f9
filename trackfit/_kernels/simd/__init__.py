"""Explicit SIMD for numba kernels: arithmetic on `LANES` numbers at once, written as on one.

A lane is usually a track, so a kernel reads like the fit of one track, with `where` for `if`.
numba's own vectoriser gives up on loops this long. LLVM maps the vectors to any processor, and
no lane's result depends on another's.
"""

import ctypes
import math

import numpy as np

from trackfit.common.types import Array

from .annotations import Lanes, Mask, Vector
from .functions import GAUSSIAN, exp, exp2, inverse_sqrt, log, log_normal_cdf, rough_log
from .memory import lanes, load, lookup, prefetch, transpose
from .vectors import LANES, any_lane, floor, maximum, minimum, single, sqrt, where

_CACHE_LINE_BYTES = 64


def padded(count: int) -> int:
    """The length of a row with room for `count` lanes: an odd number of blocks of `LANES`.

    Rows whose length is a large power of two would compete for the same part of the CPU's cache.
    """
    blocks = math.ceil(count / LANES)
    if blocks % 2 == 0:
        blocks += 1
    return blocks * LANES


def aligned(shape: tuple[int, ...], dtype: type = np.float32) -> Array:
    """An unfilled array that starts on a cache line, so that no vector straddles an extra one."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE_BYTES, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # quicker than numpy
    return np.ndarray(shape, dtype, memory, offset=-address % _CACHE_LINE_BYTES)


def scratch(*shape: int, dtype: type = np.float32) -> Array:
    """Zeroed working memory for an array of vectors of this shape."""
    array = aligned((*shape, LANES), dtype)
    array[...] = 0
    return array


__all__ = [
    "GAUSSIAN",
    "LANES",
    "Lanes",
    "Mask",
    "Vector",
    "aligned",
    "any_lane",
    "exp",
    "exp2",
    "floor",
    "inverse_sqrt",
    "lanes",
    "load",
    "log",
    "log_normal_cdf",
    "lookup",
    "maximum",
    "minimum",
    "padded",
    "prefetch",
    "rough_log",
    "scratch",
    "single",
    "sqrt",
    "transpose",
    "where",
]
