"""The array types and the normal density that all modules share."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Rows = NDArray[np.intp]  # indices into the first axis of another array

ROOT_2PI = float(np.sqrt(2 * np.pi))


class Continuous(Protocol):
    """The methods that this package calls on a continuous distribution of `scipy.stats`."""

    def logpdf(self, x: ArrayLike) -> Array: ...
    def cdf(self, x: ArrayLike) -> Array: ...
    def ppf(self, q: ArrayLike) -> Array: ...
    def rvs(self, *, size: int, random_state: np.random.Generator) -> Array: ...
    def support(self) -> tuple[float, float]: ...


# The RMS of Gaussian noise, or the distribution of any other: one for all strips, or one for each.
Noise = ArrayLike | Continuous | Sequence[Continuous]


def normal_pdf(deviation: Array, rms: Array | float = 1.0) -> Array:
    """Return the density of a Gaussian with this RMS, at a distance `deviation` from its mean."""
    return np.exp(-((deviation / rms) ** 2) / 2) / (ROOT_2PI * rms)
