"""The exact distribution of the position that an algorithm finds from signals with Gaussian noise.

The signals are the charges on a cluster: a few neighbouring strips of a detector. An algorithm has
one or more cases, its branches. A branch gives the position x = N/D, in strip pitches, when all of
its conditions C are positive. N, D and each C are linear forms: weighted sums of the signals.
Write x = tan θ with cos θ ≥ 0, and rotate (N, D) by the angle θ:

    U = N·cos θ − D·sin θ,    V = N·sin θ + D·cos θ.

U is zero exactly where N/D = x. With f_U for the density of U, the density of θ is

    Σ_branches f_U(0) · E[|V| · 1{C > 0} | U = 0].

Here 1{C > 0} is 1 if all conditions hold and 0 otherwise, and |V| = |dU/dθ| is the Jacobian.

U, V and C are jointly Gaussian, so this density and the CDF are integrals of a Gaussian over
polyhedra: regions bounded by linear inequalities, one for each face. `_polyhedra` computes them.
No step divides by x, so the result holds for every x: far out in the tails, and in the gaps, which
are the dips in the density at x = 0 or ±1/2 where an algorithm changes branch.
"""

import numpy as np

from ._algorithms import Algorithm
from ._basics import ROOT_2PI, Array, Rows
from ._polyhedra import log_integral

_BLOCK = 2048  # points that are evaluated at once; it keeps the temporary arrays small


class GaussianEngine:
    """The density and the CDF for the signals `mean + factor·z`, with standard normal z.

    `mean` holds the noise-free signals, with the shape (clusters, strips). `factor` has the shape
    (clusters, strips, strips), and factor·factorᵀ is the covariance of a cluster's noise.

    A point is one angle θ at which one cluster's distribution is evaluated. The arguments `sin`,
    `cos` and `rows` have one entry for each point: sin θ, cos θ, and the cluster's row in `mean`.
    """

    def __init__(self, algorithm: Algorithm, mean: Array, factor: Array) -> None:
        self.mean, self.factor = mean, factor
        form_count = 2 + max(len(branch.conditions) for branch in algorithm.branches)
        # The coefficients of N, D and the conditions, in this order, as (branches, forms, strips).
        # Branches with fewer conditions are padded with forms that are all zero.
        self._forms = np.zeros((len(algorithm.branches), form_count, algorithm.strips))
        for forms, branch in zip(self._forms, algorithm.branches, strict=True):
            forms[: 2 + len(branch.conditions)] = [
                branch.numerator,
                branch.denominator,
                *branch.conditions,
            ]

    def log_angular_density(self, sin: Array, cos: Array, rows: Rows) -> Array:
        """Return the logarithm of the density of θ at each point."""
        blocks = _blocks(len(rows))
        return np.concatenate([self._log_density(sin[b], cos[b], rows[b]) for b in blocks])

    def probability(self, sin: Array, cos: Array, rows: Rows, *, above: bool) -> Array:
        """Return the probability of a position above tan θ, or below it, at each point."""
        blocks = _blocks(len(rows))
        return np.concatenate([self._probability(sin[b], cos[b], rows[b], above) for b in blocks])

    def draw(self, rng: np.random.Generator, rows: Rows) -> Array:
        """Return random noisy signals, one set for each cluster that `rows` lists."""
        z = rng.standard_normal((len(rows), self.mean.shape[1]))
        if len(self.mean) == 1:
            return self.mean + z @ self.factor[0].T
        return self.mean[rows] + np.einsum("nij,nj->ni", self.factor[rows], z)

    def _log_density(self, sin: Array, cos: Array, rows: Rows) -> Array:
        """Return log Σ f_U(0)·E[|V|·1{C > 0} | U = 0], with the sum over the branches."""
        forms = self._forms_with_u(sin, cos)
        # Replace D by V.
        forms[:, :, 1] = _outer(sin, self._forms[:, 0]) + _outer(cos, self._forms[:, 1])
        normal, offset, rms = self._standardised(forms, rows)
        # Condition on U = 0. That shifts the means of V and C, and removes the part of their noise
        # that is correlated with U. U itself is dropped, so V becomes the first form.
        u_normal, u_offset = normal[:, :, :1], offset[:, :, :1]
        correlation = (normal[:, :, 1:] * u_normal).sum(axis=-1)
        normal = normal[:, :, 1:] - correlation[..., None] * u_normal
        offset = offset[:, :, 1:] - correlation * u_offset
        # V was divided by v_rms, so each branch's integral must be multiplied by f_U(0)·v_rms.
        # That may underflow, so `log_integral` takes it as distance2 = −2·log(f_U(0)·v_rms).
        u_rms, v_rms = rms[..., 0], rms[..., 1]
        distance2 = u_offset[..., 0] ** 2 - 2 * np.log(v_rms / u_rms / ROOT_2PI)
        # |V| is V where V > 0, and −V where −V > 0. `log_integral` adds up both regions of all
        # branches, and `moment=True` weights each integral with its first form, which is V or −V.
        normal, offset = _with_both_signs(normal, offset, negated=1)
        return log_integral(normal, offset, np.tile(distance2, 2), moment=True)

    def _probability(self, sin: Array, cos: Array, rows: Rows, above: bool) -> Array:
        """Return the sum over the branches of P(U > 0, D > 0, C > 0) + P(U < 0, D < 0, C > 0).

        That is the probability above tan θ, because U/D = (N/D − tan θ)·cos θ is positive there.
        For the probability below, −U takes the place of U.
        """
        forms = self._forms_with_u(sin, cos)
        if not above:
            forms[:, :, 0] *= -1
        normal, offset, _ = self._standardised(forms, rows)
        normal, offset = _with_both_signs(normal, offset, negated=2)
        return np.exp(log_integral(normal, offset, np.zeros(offset.shape[:2]), moment=False))

    def _forms_with_u(self, sin: Array, cos: Array) -> Array:
        """Return the forms U, D and the conditions, as (points, branches, forms, strips)."""
        forms = np.repeat(self._forms[None], len(sin), axis=0)
        forms[:, :, 0] = _outer(cos, self._forms[:, 0]) - _outer(sin, self._forms[:, 1])
        return forms

    def _standardised(self, forms: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """Write each form as `rms·(normal·z + offset)`, and return (normal, offset, rms).

        `rms` is the form's standard deviation, and `offset` its mean divided by `rms`. `normal` is
        the unit vector in the space of z that is perpendicular to the plane on which the form is 0.
        Padding gets the offset +inf, which makes it a condition that always holds.
        """
        normal = forms @ self.factor[rows, None]
        offset = np.einsum("nbfs,ns->nbf", forms, self.mean[rows])
        rms = np.linalg.norm(normal, axis=-1)
        padding = ~self._forms.any(axis=-1)
        rms[:, padding] = 1
        offset[:, padding] = np.inf
        return normal / rms[..., None], offset / rms, rms


def _blocks(count: int) -> list[slice]:
    """Return the slices that split `count` points into blocks of at most `_BLOCK`."""
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def _outer(coefficient: Array, forms: Array) -> Array:
    """Multiply each branch's form by each point's coefficient: (points, branches, strips)."""
    return coefficient[:, None, None] * forms


def _with_both_signs(normal: Array, offset: Array, negated: int) -> tuple[Array, Array]:
    """Append a copy of each branch in which the first `negated` forms have the opposite sign.

    The copy covers the case in which noise has made the denominator D negative. In the density
    that is the case V < 0, because D = V·cos θ where U = 0.
    """
    sign = np.where(np.arange(offset.shape[-1]) < negated, -1.0, 1.0)
    return (
        np.concatenate([normal, normal * sign[:, None]], axis=1),
        np.concatenate([offset, offset * sign], axis=1),
    )
