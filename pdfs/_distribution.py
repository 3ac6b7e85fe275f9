"""`Distribution`: the checks of its input, broadcasting, and the methods of `scipy.stats`.

The mathematics is in two engines: `_gaussian` for Gaussian noise, and `_general` for any other.
Both work with the angle θ = arctan x in place of the position x, because θ has a finite range.
"""

from operator import attrgetter
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._algorithms import Algorithm, Branch, find_algorithm
from ._approximations import delta_pdf, small_error_pdf
from ._basics import Array, Noise, Rows
from ._gaussian import GaussianEngine

# Above this, a peak is so narrow that rounding errors in the position would show in the density.
MAX_SIGNAL_TO_NOISE = 1e9
# In pitches. Further out, θ is too close to ±90° to resolve, and the tail's law c/|x| is used.
_FAR = 1e9
# Quantiles are searched in arcsinh(x), up to this limit. sinh(700) is close to the largest float.
_MAX_ARCSINH = 700.0
# For more quantiles than this, it saves time to find some of them first and bracket the others.
_FEW_QUANTILES = 30
# Added to each side of such a bracket, in arcsinh(x), in case a quantile lies right on its end.
_BRACKET_MARGIN = 1e-6
# The root finder stops close to the rounding error.
_ROOT_TOLERANCES = {"xatol": 1e-15, "xrtol": 1e-14, "fatol": 1e-12}
# A correlation matrix with an eigenvalue below this is singular but for rounding.
_MIN_EIGENVALUE = 1e-12

_Item = TypeVar("_Item", bound=np.generic)


class _Engine(Protocol):
    """What both engines provide. `rows` says which cluster each point belongs to."""

    def log_angular_density(self, sin: Array, cos: Array, rows: Rows) -> Array: ...
    def probability(self, sin: Array, cos: Array, rows: Rows, *, above: bool) -> Array: ...
    def draw(self, rng: np.random.Generator, rows: Rows) -> Array: ...


class Distribution:
    """The distribution of the position that an algorithm finds from noisy signals.

    Positions are in pitches from the middle strip. Each branch of the algorithm gives x = N/D when
    its conditions C are positive. With U = N − x·D, and f_U for the density of U, the density is

        p(x) = Σ_branches f_U(0) · E[ |D| · 1{C > 0} | U = 0 ].

    The methods are those of a frozen `scipy.stats` distribution. There is no mean or variance,
    because the tails fall only as 1/x².

    Args:
        algorithm: a name in `ALGORITHMS`, or an `Algorithm`.
        signals: the noise-free signals, with the strips from left to right along the last axis.
        noise: the RMS of Gaussian noise, or continuous `scipy.stats` distributions of any other
            noise (`rv_histogram` for a measured one). It broadcasts against `signals`, so give
            one for all strips or one a strip.
        correlation: for Gaussian noise, the matrix of correlations between the strips, or one
            number for every pair.

    Attributes:
        algorithm: the `Algorithm`.
        shape: the shape of the array of clusters, which is () for one cluster. Each method's
            argument broadcasts against it.

    Examples:
        Two strips share the charge. The density is ten times lower in the gap at 1/2:

        >>> cog = Distribution("cog3-right", [2, 14, 62, 58, 12], [8, 7, 8, 9, 6])
        >>> cog.pdf([0.3, 0.52]).round(4).tolist()
        [3.258, 0.3106]
    """

    def __init__(
        self,
        algorithm: str | Algorithm,
        signals: ArrayLike,
        noise: Noise,
        *,
        correlation: ArrayLike | None = None,
    ) -> None:
        self._prepare(find_algorithm(algorithm), signals, noise, correlation)

    def _prepare(
        self, algorithm: Algorithm, signals: ArrayLike, noise: Noise, correlation: ArrayLike | None
    ) -> None:
        """Check the signals and the noise, and set up the engine that suits the noise."""
        self.algorithm = algorithm
        strips = self.algorithm.strips
        mean = np.array(signals, float)
        if mean.shape[-1:] != (strips,) or not np.isfinite(mean).all():
            raise ValueError(f"signals must be {strips} finite numbers, one a strip")
        self._engine: _Engine
        is_gaussian = np.asarray(noise).dtype != object  # numbers, and not distributions
        if is_gaussian:
            factor = _noise_factor(np.asarray(noise, float), correlation, strips)
            self.shape = np.broadcast_shapes(mean.shape[:-1], factor.shape[:-2])
            mean, factor = _rescaled(self._by_cluster(mean, 1), self._by_cluster(factor, 2))
            self._engine = GaussianEngine(self.algorithm, mean, factor)
            return
        # These are imported late, because they need slow parts of scipy.
        from ._general import GeneralEngine
        from ._noise import tabulate

        if correlation is not None:
            raise ValueError("only Gaussian noise, given by its RMS, can be correlated")
        tables = _for_each_strip(tabulate(noise), strips)
        self.shape = np.broadcast_shapes(mean.shape[:-1], tables.shape[:-1])
        _check_range(mean, np.vectorize(attrgetter("width"))(tables))
        mean, tables = self._by_cluster(mean, 1), self._by_cluster(tables, 1)
        self._engine = GeneralEngine(self.algorithm, mean, tables)

    def __repr__(self) -> str:
        return f"<Distribution of {self.algorithm.name}, shape {self.shape}>"

    def pdf(self, x: ArrayLike) -> Array:
        """Return the probability density at `x`."""
        return np.exp(self.logpdf(x))

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the logarithm of the density. It stays finite where the density underflows."""
        values, rows = self._broadcast(x)
        result = np.where(np.isnan(values), np.nan, -np.inf)
        finite = np.isfinite(values)
        if finite.any():
            sin, cos = _direction(values[finite])
            angular = self._engine.log_angular_density(sin, cos, rows[finite])
            result[finite] = angular + 2 * np.log(cos)  # dθ/dx = cos²θ
        return result[()]

    def cdf(self, x: ArrayLike) -> Array:
        """Return the probability of a position below `x`."""
        return self._probability(*self._broadcast(x), above=False)[()]

    def sf(self, x: ArrayLike) -> Array:
        """Return the probability above `x`. It is 1 − cdf, but accurate in the upper tail."""
        return self._probability(*self._broadcast(x), above=True)[()]

    def ppf(self, q: ArrayLike) -> Array:
        """Return the positions at which `cdf` is `q`: the quantiles. NaN outside [0, 1]."""
        levels, rows = self._broadcast(q)
        result = np.select([levels == 0, levels == 1], [-np.inf, np.inf], np.nan)
        # Each quantile is found from its nearer tail, where the probability is the more accurate.
        for above, tail in (False, levels), (True, 1 - levels):
            wanted = (tail > 0) & (tail <= 0.5)
            if wanted.any():
                result[wanted] = self._invert(tail[wanted], rows[wanted], above)
        return result[()]

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: int | np.random.Generator | None = None,
    ) -> Array:
        """Return random positions, by drawing noisy signals and applying the algorithm.

        `random_state` is a seed or a numpy generator.
        """
        rows = self._rows() if size is None else np.broadcast_to(self._rows(), size)
        signals = self._engine.draw(np.random.default_rng(random_state), rows.ravel())
        return self.algorithm(signals).reshape(rows.shape)[()]

    def tail_pdf(self, x: ArrayLike) -> Array:
        """Return the approximation c/x², which the density approaches far out on both sides."""
        rows = self._rows().ravel()
        # c is the density of θ at 90°.
        log_c = self._engine.log_angular_density(np.ones(len(rows)), np.zeros(len(rows)), rows)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return np.exp(log_c.reshape(self.shape) - 2 * np.log(np.abs(np.asarray(x, float))))

    def small_error_pdf(self, x: ArrayLike) -> Array:
        """Return the Gaussian that linear error propagation gives. For Gaussian noise only."""
        return small_error_pdf(self.algorithm, *self._gaussian(), np.asarray(x, float))

    def delta_pdf(self, x: ArrayLike, *, gap: float) -> Array:
        """Return the Dirac-δ approximation near a `gap` at 0 or ±0.5. For Gaussian noise only."""
        return delta_pdf(self.algorithm, *self._gaussian(), np.asarray(x, float), gap)

    def _gaussian(self) -> tuple[Array, Array]:
        """Return the mean signals and the noise factors, in the shape of the clusters."""
        if not isinstance(self._engine, GaussianEngine):
            raise ValueError("this approximation needs Gaussian noise, given by its RMS")
        return self._engine.mean[self._rows()], self._engine.factor[self._rows()]

    def _by_cluster(self, values: NDArray[_Item], strip_axes: int) -> NDArray[_Item]:
        """Broadcast to one row for each cluster. The last `strip_axes` axes stay as they are."""
        row_shape = values.shape[-strip_axes:]
        return np.broadcast_to(values, self.shape + row_shape).reshape(-1, *row_shape)

    def _rows(self) -> Rows:
        """Return each cluster's row in the engine, in the shape of the clusters."""
        return np.arange(np.prod(self.shape, dtype=int)).reshape(self.shape)

    def _broadcast(self, x: ArrayLike) -> tuple[Array, Rows]:
        """Broadcast `x` against the clusters. Returns the values, and the row of each."""
        values, rows = np.broadcast_arrays(np.asarray(x, float), self._rows())
        return values, rows

    def _probability(self, x: Array, rows: Rows, *, above: bool) -> Array:
        """Return the probability of a position above `x`, or below it."""
        result = np.full(x.shape, np.nan)
        known = ~np.isnan(x)
        if known.any():
            x = x[known]
            sin, cos = _direction(np.clip(x, -_FAR, _FAR))
            clipped = self._engine.probability(sin, cos, rows[known], above=above)
            # Beyond ±_FAR, the tail's probability shrinks as 1/|x|. Within, this factor is 1.
            shrinkage = _FAR / np.maximum(np.abs(x), _FAR)
            if_tail = clipped * shrinkage
            if_complement = clipped + (1 - clipped) * (1 - shrinkage)
            is_tail = (x > 0) == above
            result[known] = np.clip(np.where(is_tail, if_tail, if_complement), 0, 1)
        return result

    def _invert(self, tail: Array, rows: Rows, above: bool) -> Array:
        """Return the positions that have the probabilities `tail` above them, or below them."""
        from scipy.optimize.elementwise import find_root

        def relative_excess(arcsinh_x: Array, tail: Array, rows: Rows) -> Array:
            found = self._probability(np.sinh(arcsinh_x), rows.astype(np.intp), above=above)
            return (found - tail) / (found + tail)

        bracket = self._bracket(tail, rows, above)
        root = find_root(relative_excess, bracket, args=(tail, rows), tolerances=_ROOT_TOLERANCES)
        return np.sinh(root.x)

    def _bracket(self, tail: Array, rows: Rows, above: bool) -> tuple[Array, Array]:
        """Return a lower and an upper limit on arcsinh(x) for each quantile of `_invert`."""
        is_one_cluster = self.shape == ()
        if len(tail) <= _FEW_QUANTILES or not is_one_cluster:
            return np.full(len(tail), -_MAX_ARCSINH), np.full(len(tail), _MAX_ARCSINH)
        # Solve every fourth quantile first. Each of the others lies between two of those.
        first_tails = np.sort(tail)[2::4]
        solved = np.arcsinh(self._invert(first_tails, rows[: len(first_tails)], above))
        where_tail_is_0 = _MAX_ARCSINH if above else -_MAX_ARCSINH
        limits = np.array([where_tail_is_0, *solved, -where_tail_is_0])
        place = np.searchsorted(first_tails, tail)
        low, high = np.sort([limits[place], limits[place + 1]], axis=0)
        return low - _BRACKET_MARGIN, high + _BRACKET_MARGIN


class BranchDistribution(Distribution):
    """One branch's part of a distribution. Its `pdf` integrates to the branch's probability."""

    def __init__(self, branch: Branch, signals: ArrayLike, noise: Noise) -> None:
        self._prepare(Algorithm("one branch", [branch]), signals, noise, None)


def _direction(x: Array) -> tuple[Array, Array]:
    """Return the sine and cosine of arctan x."""
    length = np.hypot(1, x)
    return x / length, 1 / length


def _for_each_strip(noise: NDArray[_Item], strips: int) -> NDArray[_Item]:
    """Broadcast the noise so that its last axis has one entry for each strip."""
    if noise.shape[-1:] not in ((), (1,), (strips,)):
        raise ValueError(f"give one noise or {strips}, not {noise.shape[-1]}")
    return np.broadcast_to(noise, (*noise.shape[:-1], strips))


def _noise_factor(rms: Array, correlation: ArrayLike | None, strips: int) -> Array:
    """Return a matrix F for which F·Fᵀ is the covariance of the signals."""
    rms = _for_each_strip(rms, strips)
    if not (np.isfinite(rms) & (rms > 0)).all():
        raise ValueError("the noise must be finite and above 0")
    matrix = np.asarray(0.0 if correlation is None else correlation, float)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(strips), 1.0, matrix)
    if not (
        matrix.shape[-2:] == (strips, strips)
        and np.isfinite(matrix).all()
        and np.allclose(matrix, matrix.mT)
        and np.allclose(matrix.diagonal(0, -2, -1), 1)
        and (np.linalg.eigvalsh(matrix) > _MIN_EIGENVALUE).all()
    ):
        raise ValueError(
            f"the correlation must be a number between {-1 / (strips - 1):.3g} and 1, or a "
            f"positive-definite symmetric {strips}×{strips} matrix with 1 on its diagonal"
        )
    return rms[..., None] * np.linalg.cholesky(matrix)


def _check_range(mean: Array, rms: Array) -> None:
    """Refuse a cluster whose signals and noise differ too much in size to compute with."""
    largest = np.maximum(np.abs(mean), rms).max(axis=-1)
    if (largest / MAX_SIGNAL_TO_NOISE > rms.min(axis=-1)).any():
        raise ValueError(f"no signal or noise may exceed {MAX_SIGNAL_TO_NOISE:g} times a noise")


def _rescaled(mean: Array, factor: Array) -> tuple[Array, Array]:
    """Return the signals and the noise factors in units of each cluster's largest noise.

    Positions do not depend on the unit of charge, and in this one nothing overflows.
    """
    rms = np.abs(factor).max(axis=-1)
    _check_range(mean, rms)
    unit = rms.max(axis=-1, keepdims=True)
    return mean / unit, factor / unit[..., None]
