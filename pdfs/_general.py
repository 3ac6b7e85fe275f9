"""The distribution of any algorithm under any noise that is independent from strip to strip.

`_cubature` gives each branch's density of the angle θ = arctan x at one point. This module adds up
the branches, and integrates a table of that density to get the CDF.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator, PPoly

from ._algorithms import Algorithm
from ._basics import Array, Rows
from ._cubature import BranchIntegral

# Below this density of θ, the lattice may have no node near the noise values that matter.
_FAR_TAIL = 1e-12
# The probability by which one interval of the table may be wrong. The whole CDF then holds to 10⁻⁴.
_PROBABILITY_TOLERANCE = 1e-5
# How often an interval may be halved. It bounds the work where the density jumps.
_MAX_REFINEMENTS = 8


class _BranchCdf:
    """The probability that one branch applies and gives a position below x.

    The density is tabulated against the angle ψ = arctan((x − centre)/scale). `centre` and `scale`
    are chosen so that ψ is the polar angle of the numerator N and the denominator D, once their
    noise is made equal and uncorrelated. In ψ the density is one simple peak on a finite range.

    Attributes:
        total: the probability that the branch applies.
    """

    def __init__(self, integral: BranchIntegral) -> None:
        self._integral = integral
        n_noise, d_noise = integral.forms[:2, :-1] * integral.widths
        d_width = np.linalg.norm(d_noise)
        self._centre = n_noise @ d_noise / (d_noise @ d_noise)
        self._scale = np.linalg.norm(n_noise - self._centre * d_noise) / d_width
        # The typical N and D, in those coordinates, tell where the peak is and how sharp.
        n, d = integral.forms[:2] @ np.append(integral.medians, 1) / d_width
        n = (n - self._centre * d) / self._scale
        angles = _first_angles(peak=np.arctan2(n, d), signal_to_noise=np.hypot(n, d))
        self._cumulative = self._integrate(angles)
        self.total = float(self._cumulative(np.pi / 2))

    def __call__(self, sin: Array, cos: Array) -> Array:
        """Return the probability below x = sin/cos."""
        return self._cumulative(np.arctan2(sin - self._centre * cos, self._scale * cos))

    def _density(self, angles: Array) -> Array:
        """Return the branch's density of ψ, which is that of θ times dθ/dψ."""
        cos = np.cos(angles)
        sin = self._centre * cos + self._scale * np.sin(angles)
        length = np.hypot(sin, cos)
        of_theta = list(map(self._integral.density, sin / length, cos / length))
        return np.array(of_theta) * self._scale / length**2

    def _integrate(self, angles: Array) -> PPoly:
        """Return the integral of the density, from a table that starts with these angles.

        An interval is halved for as long as interpolation predicts its midpoint badly.
        """
        values = self._density(angles)
        coarse = np.arange(len(angles) - 1)  # the intervals that are still to be halved
        for _ in range(_MAX_REFINEMENTS):
            span = angles[coarse + 1] - angles[coarse]
            middles = angles[coarse] + span / 2
            at_middles = self._density(middles)
            error = np.abs(at_middles - _interpolant(angles, values)(middles)) * span
            angles = np.insert(angles, coarse + 1, middles)
            values = np.insert(values, coarse + 1, at_middles)
            badly_predicted = np.searchsorted(angles, middles[error > _PROBABILITY_TOLERANCE])
            coarse = np.union1d(badly_predicted - 1, badly_predicted)
            if not len(coarse):
                break
        return _interpolant(angles, values).antiderivative()


def _interpolant(angles: Array, values: Array) -> PPoly:
    """Return a piecewise cubic that does not overshoot, and so never makes a density negative."""
    # It takes harmonic means of slopes, which overflow harmlessly where the density is almost zero.
    with np.errstate(over="ignore"):
        return PchipInterpolator(angles, values)


def _first_angles(peak: float, signal_to_noise: float) -> Array:
    """Return angles from −π/2 to π/2 that are dense near the peak and sparse away from it."""
    sharpness = 1 + signal_to_noise  # about 1 / the peak's width
    reach = np.arcsinh(sharpness * np.pi / 2)
    count = 16 + int(5 * reach)  # two or three angles in each width of the peak
    offsets = np.sinh(np.linspace(-reach, reach, count, endpoint=False)) / sharpness
    angles = (peak + offsets + np.pi / 2) % np.pi - np.pi / 2  # the density has the period π
    interior = angles[np.abs(angles) < np.pi / 2 - 1e-12]
    return np.union1d(interior, [-np.pi / 2, np.pi / 2])


class GeneralEngine:
    """The density and the CDF for the signals `mean + noise`.

    `mean` and the `NoiseTable`s in `noise` have the shape (clusters, strips). The methods take a
    list of points: sin θ, cos θ, and in `rows` the cluster that each point belongs to.
    """

    def __init__(self, algorithm: Algorithm, mean: Array, noise: NDArray[np.object_]) -> None:
        self._algorithm, self._mean, self._noise = algorithm, mean, noise
        self._cdfs: dict[int, list[_BranchCdf]] = {}

    def log_angular_density(self, sin: Array, cos: Array, rows: Rows) -> Array:
        """Return the logarithm of the density of θ at each point."""
        result = np.empty(len(rows))
        for row, points in _groups(rows):
            integrals = self._integrals(row)
            result[points] = [_log_density(integrals, sin[i], cos[i]) for i in points]
        return result

    def probability(self, sin: Array, cos: Array, rows: Rows, *, above: bool) -> Array:
        """Return the probability of a position above tan θ, or below it, at each point."""
        result = np.empty(len(rows))
        for row, points in _groups(rows):
            if row not in self._cdfs:
                self._cdfs[row] = [_BranchCdf(integral) for integral in self._integrals(row)]
            cdfs = self._cdfs[row]
            below = sum(cdf(sin[points], cos[points]) for cdf in cdfs)
            result[points] = below / sum(cdf.total for cdf in cdfs)
        return 1 - result if above else result

    def draw(self, rng: np.random.Generator, rows: Rows) -> Array:
        """Return random signals, one set for each entry of `rows`."""
        signals = self._mean[rows]
        for row, points in _groups(rows):
            for strip, table in enumerate(self._noise[row]):
                signals[points, strip] += table.source.rvs(size=len(points), random_state=rng)
        return signals

    def _integrals(self, row: int) -> list[BranchIntegral]:
        mean, noise = self._mean[row], self._noise[row].tolist()
        return [BranchIntegral(branch, mean, noise) for branch in self._algorithm.branches]


def _groups(rows: Rows) -> list[tuple[int, Rows]]:
    """Return each cluster that occurs in `rows`, with the indices of its points."""
    order = np.argsort(rows, kind="stable")
    clusters, starts = np.unique(rows[order], return_index=True)
    return list(zip(clusters.tolist(), np.split(order, starts)[1:], strict=True))


def _log_density(integrals: list[BranchIntegral], sin: float, cos: float) -> float:
    """Return the logarithm of the density of θ at one point, summed over the branches."""
    density = sum(integral.density(sin, cos) for integral in integrals)
    on_lattice = np.log(density) if density > 0 else -np.inf
    if density > _FAR_TAIL:
        return on_lattice
    rough = np.logaddexp.reduce([integral.rough_log_density(sin, cos) for integral in integrals])
    # The lattice is the more accurate, unless it has clearly missed most of the integral.
    return rough if rough > on_lattice + 1 else on_lattice
