"""Fetching memory before a kernel needs it."""

from trackfit.common.types import Array

from .jit import subroutine
from .simd import prefetch


@subroutine
def prefetch_block(array: Array, start: int) -> None:
    """Fetch a block of every row ahead of time. The processor cannot follow so many by itself."""
    for first in range(start, array.size, array.shape[-1]):
        prefetch(array, first)
