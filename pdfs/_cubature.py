"""One branch's density under any independent noise, by numerical integration over the strips.

As in `_gaussian`, the position is x = N/D = tan θ, and the branch adds to the density of θ

    f_U(0) · E[|V| · 1{C > 0} | U = 0],    U = N·cos θ − D·sin θ,    V = N·sin θ + D·cos θ.

The equation U = 0 fixes the noise of one strip, the *pivot*, once that of the others is given. The
other strips are integrated one inside another, each over the quantiles of its noise. A condition C
becomes a limit of integration for the last strip that it involves. The integrand is then
continuous even for noise with sharp edges, and a lattice rule integrates it accurately.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import logsumexp

from ._algorithms import Branch
from ._basics import Array
from ._noise import LOG_ZERO, TINY, NoiseTable

# Korobov lattice rules, as (points, multiplier), by the number of dimensions. Each multiplier gives
# a small worst-case error. The sizes give the density to about 10⁻⁵ of its peak for smooth noise.
_RULES = {1: (1021, 1), 2: (2584, 1597), 3: (4093, 1391), 4: (12281, 1164)}
_LARGEST_RULE = (32749, 3729)
# The far tails need only a rough value, so their search uses a small lattice and few rounds.
_SEARCH_RULE = (1021, 76)
_SEARCH_ROUNDS = 5
# The search starts this many times wider than the signals and the noise, so as to miss nothing.
_SEARCH_MARGIN = 10
# The last round spans sinh(2.5) ≈ 6 noise widths each way, which holds a whole peak.
_FINAL_REACH = 2.5
# In σ. If V is further than this from zero, noise almost never changes its sign.
_SIGN_IS_CERTAIN = 4
# A coefficient below this fraction of its form's largest one is a rounding error.
_ROUNDING = 1e-14


@cache
def _lattice(points: int, multiplier: int, dimensions: int) -> Array:
    """Return the (dimensions, points) nodes of a Korobov lattice in the unit cube."""
    generator = [pow(multiplier, power, points) for power in range(dimensions)]
    return (np.outer(generator, np.arange(points)) % points + 0.5) / points


@cache
def _quantile_rule(dimensions: int) -> tuple[Array, Array]:
    """Return nodes in the unit cube, and their weights.

    The lattice is mapped so that its nodes are dense near 0 and 1, where the noise has its tails.
    """
    u = _lattice(*_RULES.get(dimensions, _LARGEST_RULE), dimensions)
    nodes = u - np.sin(2 * np.pi * u) / (2 * np.pi)
    jacobian = (1 - np.cos(2 * np.pi * u)).prod(axis=0)
    return nodes, jacobian / jacobian.sum()


@dataclass(frozen=True)
class _Integrand:
    """A branch at one θ, after U = 0 has been solved for the pivot's noise.

    Each form has a coefficient for each strip's noise, followed by a constant.

    Attributes:
        pivot: the strip whose noise is fixed by U = 0.
        strips: the other strips that the branch involves, from the outermost integral inwards.
        log_jacobian: −log|coefficient of the pivot in U|.
        pivot_noise: the form that gives the pivot's noise.
        v: the form V.
        conditions: the forms that must be positive.
    """

    pivot: int
    strips: list[int]
    log_jacobian: float
    pivot_noise: Array
    v: Array
    conditions: Array


class BranchIntegral:
    """One branch's part of the density of θ = arctan x, for one cluster's mean signals.

    Attributes:
        forms: N, D and the conditions, as coefficients of the strips' noise and a constant.
        widths, medians: those of each strip's noise.
    """

    def __init__(self, branch: Branch, mean: Array, noise: Sequence[NoiseTable]) -> None:
        forms = np.array([branch.numerator, branch.denominator, *branch.conditions])
        self.forms = np.column_stack([forms, forms @ mean])
        self.widths = np.array([table.width for table in noise])
        self.medians = np.array([table.median for table in noise])
        self._noise = noise
        self._largest_signal = np.abs(mean).max()
        self._in_ratio = np.count_nonzero(forms[:2], axis=0) > 0  # the strips in N or D
        self._in_branch = np.count_nonzero(forms, axis=0) > 0
        self._cached_noise: dict[tuple[int, int, int], Array] = {}

    def density(self, sin: float, cos: float) -> float:
        """Return f_U(0)·E[|V|·1{C > 0} | U = 0] at the angle with this sine and cosine."""
        integrand = self._integrand(sin, cos)
        typical_v = integrand.v @ np.append(self.medians, 1)
        v_width = np.linalg.norm(integrand.v[:-1] * self.widths)
        if abs(typical_v) > _SIGN_IS_CERTAIN * v_width:
            return self._integrate(integrand, integrand.conditions)
        # |V| has a corner at 0, which a lattice integrates badly. So V > 0 and V < 0 are split.
        halves = (np.vstack([integrand.conditions, sign * integrand.v]) for sign in (1, -1))
        return sum(self._integrate(integrand, conditions) for conditions in halves)

    def _integrate(self, integrand: _Integrand, conditions: Array) -> float:
        """Integrate over the region in which all `conditions` are positive."""
        dimensions = len(integrand.strips)
        if dimensions > 1 and not self._in_ratio[integrand.strips[-1]]:
            # The innermost strip appears only in conditions, so its CDF is its whole integral.
            dimensions -= 1
        nodes, weight = _quantile_rule(dimensions)
        # Each strip's noise at each node. The last row multiplies the forms' constants.
        z = np.zeros((self.forms.shape[1], len(weight)))
        z[-1] = 1
        for axis, strip in enumerate(integrand.strips):
            inner_strips = integrand.strips[axis + 1 :]
            is_limit = ~conditions[:, inner_strips].any(axis=1)
            if is_limit.any():
                start, probability = self._allowed_range(strip, conditions[is_limit], z)
                conditions = conditions[~is_limit]
                weight = weight * probability
                if axis < dimensions:
                    z[strip] = self._noise[strip].ppf(start + probability * nodes[axis])
            elif axis < dimensions:
                z[strip] = self._noise_without_limits(strip, axis, dimensions)
        log_pivot_density = self._noise[integrand.pivot].logpdf(integrand.pivot_noise @ z)
        values = np.exp(log_pivot_density + integrand.log_jacobian) * np.abs(integrand.v @ z)
        return float(weight @ values)

    def rough_log_density(self, sin: float, cos: float) -> float:
        """Return a rough logarithm of `density`, for the far tails.

        There the noise that gives θ is so unlikely that the usual lattice has no node near it. So
        a lattice is centred on the likeliest noise found so far and shrunk, several times. The
        last one gives the integral.
        """
        integrand = self._integrand(sin, cos)
        strips, pivot = integrand.strips, integrand.pivot
        u = 2 * _lattice(*_SEARCH_RULE, len(strips)) - 1
        widths = self.widths[strips, None]
        largest = self._largest_signal + np.abs(self.medians).max()
        first_reach = np.arcsinh(_SEARCH_MARGIN + _SEARCH_MARGIN * largest / widths)
        likeliest = np.append(self.medians, 1.0)
        for reach in np.linspace(first_reach, _FINAL_REACH, _SEARCH_ROUNDS):
            z = np.repeat(likeliest[:, None], u.shape[1], axis=1)
            z[strips] += widths * np.sinh(reach * u)
            z[pivot] = integrand.pivot_noise @ z
            log_density = sum(self._noise[i].logpdf(z[i]) for i in [pivot, *strips])
            allowed = (integrand.conditions @ z >= 0).all(axis=0)
            log_density = np.where(allowed, log_density, LOG_ZERO)
            likeliest = z[:, log_density.argmax()]
        volume = (2 * reach * widths * np.cosh(reach * u)).prod(axis=0) / u.shape[1]
        total = logsumexp(log_density + np.log(volume * np.abs(integrand.v @ z) + TINY))
        if total > LOG_ZERO * 1e-20:  # no real logarithm comes near LOG_ZERO
            return float(total + integrand.log_jacobian)
        return -np.inf

    def _integrand(self, sin: float, cos: float) -> _Integrand:
        """Choose the pivot for this angle, and eliminate its noise from all forms."""
        numerator, denominator, *conditions = self.forms
        u = cos * numerator - sin * denominator
        v = sin * numerator + cos * denominator
        # The strip that adds most noise to U is the pivot: its density then varies most slowly.
        noise_in_u = np.abs(u[:-1]) * self.widths
        pivot = int(noise_in_u.argmax())

        # If the pivot's noise is bounded, its bounds are further conditions.
        pivot_noise, constant = np.eye(len(u))[[pivot, -1]]
        lowest, highest = self._noise[pivot].support
        if np.isfinite(lowest):
            conditions.append(pivot_noise - lowest * constant)
        if np.isfinite(highest):
            conditions.append(highest * constant - pivot_noise)

        forms = np.array([pivot_noise, v, *conditions])
        forms -= np.outer(forms[:, pivot], u / u[pivot])
        coefficients = forms[:, :-1]  # a view, so that the next lines change `forms`
        largest = np.abs(coefficients).max(axis=1, keepdims=True)
        coefficients[np.abs(coefficients) < _ROUNDING * largest] = 0

        # The strips of N and D come first, and those that appear only in conditions last.
        order = np.lexsort((noise_in_u, ~self._in_ratio))
        strips = [int(i) for i in order if self._in_branch[i] and i != pivot]
        return _Integrand(pivot, strips, -np.log(abs(u[pivot])), forms[0], forms[1], forms[2:])

    def _allowed_range(self, strip: int, conditions: Array, z: Array) -> tuple[Array, Array]:
        """Find the range of this strip's noise in which the conditions hold, at each node.

        Returns the quantile at which the range starts, and the range's probability.
        """
        start, end = np.zeros(1), np.ones(1)
        # Each condition reads slope·noise + rest > 0. The strip's own row of z is still 0.
        for slope, rest in zip(conditions[:, strip], conditions @ z, strict=True):
            if slope > 0:
                start = np.maximum(start, self._noise[strip].cdf(-rest / slope))
            elif slope < 0:
                end = np.minimum(end, self._noise[strip].cdf(-rest / slope))
            else:
                end = end * np.heaviside(rest, 0.5)
        return start, np.maximum(end - start, 0)

    def _noise_without_limits(self, strip: int, axis: int, dimensions: int) -> Array:
        """Return the strip's noise at the rule's nodes. It is the same for all θ, so it is kept."""
        key = strip, axis, dimensions
        if key not in self._cached_noise:
            nodes, _ = _quantile_rule(dimensions)
            self._cached_noise[key] = self._noise[strip].ppf(nodes[axis])
        return self._cached_noise[key]
