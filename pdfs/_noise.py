"""Any continuous noise distribution, as tables that are quick to read at many points."""

import numpy as np
from numpy.typing import NDArray

from ._basics import Array, Continuous, Noise

# With this many cells, linear interpolation is accurate to about 10⁻⁷.
_CELLS = 2**16
# The tables reach 10¹⁰ noise widths each way, which leaves out only 10⁻¹⁰ of a Cauchy distribution.
_REACH = float(np.arcsinh(1e10))
# Quantiles are tabulated against logit(p) = log(p/(1 − p)). ±36 is p = 2·10⁻¹⁶ from either end,
# which is as close to 1 as a float can come.
_MAX_LOGIT = 36.0
# The cells next to a bound of the noise, whose probabilities come from the exact CDF.
_END_CELLS = 64
_GAUSSIAN_QUARTILE_RANGE = 1.349  # in σ
# Densities between exp(−745) and exp(−699) are close to underflow, and may have lost their digits.
_UNRELIABLE_LOG_DENSITY = (-745, -699)
# If a distribution's last reliable log density lies in this range, it ends there by underflow.
_LOG_DENSITY_BEFORE_UNDERFLOW = (-700, -600)

LOG_ZERO = -1e200  # stands for log 0, where −inf would turn into NaN
TINY = 1e-300  # added to a number that may be 0, before a logarithm or a division


class _Curve:
    """Linear interpolation between evenly spaced values. Beyond the ends it is constant."""

    def __init__(self, first: float, last: float, values: Array) -> None:
        self._first = first
        self._cells_per_unit = (len(values) - 1) / (last - first)
        self._values = values
        self._rise = np.append(np.diff(values), 0)

    def __call__(self, x: Array) -> Array:
        place = np.clip((x - self._first) * self._cells_per_unit, 0, len(self._values) - 1)
        cell = place.astype(np.intp)
        return self._values[cell] + (place - cell) * self._rise[cell]


class NoiseTable:
    """Tables of the log density, the CDF and the quantiles of a `scipy.stats` distribution.

    The grid is evenly spaced in arcsinh((z − median)/width), so it is linear in the core and
    logarithmic in the tails. The CDF and the quantiles are integrated from the density, because
    scipy can take a millisecond for each value of its own.

    Attributes:
        source: the distribution itself.
        median: its median.
        width: the σ of a Gaussian with the same distance between the quartiles.
        support: its lowest and highest value, which may be infinite.
    """

    def __init__(self, source: Continuous) -> None:
        self.source = source
        lower, self.median, upper = (float(q) for q in source.ppf([0.25, 0.5, 0.75]))
        if not 0 < upper - lower < np.inf:
            raise ValueError("the noise distribution has invalid parameters or no width")
        self.width = (upper - lower) / _GAUSSIAN_QUARTILE_RANGE
        self.support = tuple(float(end) for end in source.support())

        first, last = np.clip(self._to_grid(np.array(self.support)), -_REACH, _REACH)
        grid = self.median + self.width * np.sinh(np.linspace(first, last, 2 * _CELLS + 1))
        edges, middles = grid[::2], grid[1::2]
        log_density = self._log_density_at(middles)
        probability = self._cell_probabilities(edges, log_density)
        for end in 0, -1:  # these values hold right up to the bounds, so use the cells' averages
            if probability[end] > 0:
                log_density[end] = np.log(probability[end]) - np.log(np.diff(edges)[end])

        # Each tail is summed from its own end, so that it keeps its relative accuracy.
        below = np.append(0, probability.cumsum())
        above = np.append(probability[::-1].cumsum()[::-1], 0)
        logit = np.log(below + TINY) - np.log(above + TINY)
        quantiles = np.interp(np.linspace(-_MAX_LOGIT, _MAX_LOGIT, _CELLS), logit, edges)

        half_cell = (last - first) / _CELLS / 2
        self._log_density = _Curve(first + half_cell, last - half_cell, log_density)
        self._cdf = _Curve(first, last, below)
        self._quantile = _Curve(-_MAX_LOGIT, _MAX_LOGIT, quantiles)

    def logpdf(self, z: Array) -> Array:
        """Return the log density at the noise values `z`, or `LOG_ZERO` outside the support."""
        inside = (z >= self.support[0]) & (z <= self.support[1])
        return np.where(inside, self._log_density(self._to_grid(z)), LOG_ZERO)

    def cdf(self, z: Array) -> Array:
        """Return the probability of noise below `z`."""
        return self._cdf(self._to_grid(z))

    def ppf(self, p: Array) -> Array:
        """Return the noise values below which the probabilities `p` lie."""
        p = np.clip(p, 1e-16, 1 - 1e-16)  # keeps the logit finite
        return self._quantile(np.log(p / (1 - p)))

    def _to_grid(self, z: Array) -> Array:
        return np.arcsinh((z - self.median) / self.width)

    def _cell_probabilities(self, edges: Array, log_density: Array) -> Array:
        """Return the probability of each cell, from the log density at its middle."""
        probability = np.exp(log_density) * np.diff(edges)
        # The density may be infinite at a bound, and then a cell's middle does not represent it.
        if np.isfinite(self.support[0]):
            probability[:_END_CELLS] = np.diff(self.source.cdf(edges[: _END_CELLS + 1]))
        if np.isfinite(self.support[1]):
            probability[-_END_CELLS:] = np.diff(self.source.cdf(edges[-_END_CELLS - 1 :]))
        return np.maximum(probability, 0) / probability.sum()

    def _log_density_at(self, z: Array) -> Array:
        """Return the source's log density at rising values `z`, with no infinity and no NaN.

        Some distributions compute log(pdf), which fails in the tails where the pdf underflows.
        Those tails are continued as straight lines.
        """
        with np.errstate(all="ignore"):
            values = np.array(self.source.logpdf(z), float)
        low, high = _UNRELIABLE_LOG_DENSITY
        reliable = np.flatnonzero(np.isfinite(values) & ((values < low) | (values > high)))
        low, high = _LOG_DENSITY_BEFORE_UNDERFLOW
        for end, inwards in (reliable[0], 1), (reliable[-1], -1):
            if low < values[end] < high:
                slope = (values[end] - values[end + inwards]) / (z[end] - z[end + inwards])
                beyond = np.sign(end - np.arange(len(z))) == inwards
                values[beyond] = values[end] + slope * (z[beyond] - z[end])
        return np.where(np.isfinite(values), np.maximum(values, LOG_ZERO), LOG_ZERO)


def tabulate(noise: Noise) -> NDArray[np.object_]:
    """Return an array of `NoiseTable`s. A distribution that occurs twice is tabulated once.

    `noise` is one distribution, nested lists of them, or one whose parameters are arrays.
    """
    tables: dict[int, NoiseTable] = {}

    def table(source: Continuous) -> NoiseTable:
        if not all(hasattr(source, name) for name in ("logpdf", "cdf", "ppf", "rvs", "support")):
            raise ValueError(f"{source!r} is no continuous distribution of scipy.stats")
        if id(source) not in tables:
            tables[id(source)] = NoiseTable(source)
        return tables[id(source)]

    return np.vectorize(table, otypes=[object])(_as_array_of_distributions(noise))


def _as_array_of_distributions(noise: Noise) -> NDArray[np.object_]:
    """Return an array of distributions whose parameters are single numbers."""
    from scipy.stats.distributions import rv_frozen

    if not isinstance(noise, rv_frozen) or np.ndim(noise.support()[0]) == 0:
        return np.asarray(noise, object)
    positional = len(noise.args)

    def freeze(*values: float) -> Continuous:
        keywords = dict(zip(noise.kwds, values[positional:], strict=True))
        return noise.dist(*values[:positional], **keywords)

    return np.vectorize(freeze, otypes=[object])(*noise.args, *noise.kwds.values())
