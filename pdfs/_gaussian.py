"""The exact distribution of any algorithm under Gaussian noise.

A branch gives the position x = N/D when its conditions C are positive. N, D and C are linear forms:
weighted sums of the signals. Write x = tan θ, and rotate (N, D) by the angle θ:

    U = N·cos θ − D·sin θ,    V = N·sin θ + D·cos θ.

U is zero exactly where N/D = x. With f_U for the density of U, the density of θ is

    Σ_branches f_U(0) · E[|V| · 1{C > 0} | U = 0].

U, V and C are jointly Gaussian, so this and the CDF are integrals of a Gaussian over polyhedra,
which `_polyhedra` computes. No step divides by x, so the result holds at the gaps and far out too.
"""

import numpy as np

from ._algorithms import Algorithm
from ._basics import ROOT_2PI, Array, Rows
from ._polyhedra import log_integral

_BLOCK = 2048  # points that are evaluated at once; it keeps the temporary arrays small


class GaussianEngine:
    """The density and the CDF for the signals `mean + factor·z`, with standard normal z.

    `mean` has the shape (clusters, strips), and `factor` (clusters, strips, strips). The methods
    take a list of points: sin θ, cos θ, and in `rows` the cluster that each point belongs to.
    """

    def __init__(self, algorithm: Algorithm, mean: Array, factor: Array) -> None:
        self.mean, self.factor = mean, factor
        faces = 2 + max(len(branch.conditions) for branch in algorithm.branches)
        # For each branch, the rows N, D and the conditions. Rows of zeros pad the shorter branches.
        self._forms = np.zeros((len(algorithm.branches), faces, algorithm.strips))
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
        """Return random signals, one set for each entry of `rows`."""
        z = rng.standard_normal((len(rows), self.mean.shape[1]))
        if len(self.mean) == 1:
            return self.mean + z @ self.factor[0].T
        return self.mean[rows] + np.einsum("nij,nj->ni", self.factor[rows], z)

    def _log_density(self, sin: Array, cos: Array, rows: Rows) -> Array:
        """Return log Σ f_U(0)·E[|V|·1{C > 0} | U = 0]."""
        forms = self._forms_with_u(sin, cos)
        forms[:, :, 1] = _outer(sin, self._forms[:, 0]) + _outer(cos, self._forms[:, 1])  # V
        normal, offset, rms = self._standardised(forms, rows)
        # Fix U = 0. That shifts the other forms, and removes the part of their noise along U.
        u_normal, u_offset = normal[:, :, :1], offset[:, :, :1]
        correlation = (normal[:, :, 1:] * u_normal).sum(axis=-1)
        normal = normal[:, :, 1:] - correlation[..., None] * u_normal
        offset = offset[:, :, 1:] - correlation * u_offset
        # Each term has the factor f_U(0)·RMS(V), which is passed on as exp(−distance2/2).
        u_rms, v_rms = rms[..., 0], rms[..., 1]
        distance2 = u_offset[..., 0] ** 2 - 2 * np.log(v_rms / u_rms / ROOT_2PI)
        normal, offset = _with_both_signs(normal, offset, faces=1)  # |V| is V or −V
        return log_integral(normal, offset, np.tile(distance2, 2), moment=True)

    def _probability(self, sin: Array, cos: Array, rows: Rows, above: bool) -> Array:
        """Return Σ P(U > 0, D > 0, C > 0) + P(U < 0, D < 0, C > 0), with −U for "below"."""
        forms = self._forms_with_u(sin, cos)
        if not above:
            forms[:, :, 0] *= -1
        normal, offset, _ = self._standardised(forms, rows)
        normal, offset = _with_both_signs(normal, offset, faces=2)
        return np.exp(log_integral(normal, offset, np.zeros(offset.shape[:2]), moment=False))

    def _forms_with_u(self, sin: Array, cos: Array) -> Array:
        """Return the rows U, D and the conditions, as (points, branches, rows, strips)."""
        forms = np.repeat(self._forms[None], len(sin), axis=0)
        forms[:, :, 0] = _outer(cos, self._forms[:, 0]) - _outer(sin, self._forms[:, 1])
        return forms

    def _standardised(self, forms: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """Write each form as `rms·(normal·z + offset)`, with a normal of length 1.

        Returns the normals, the offsets and the RMS values. Padding gets the offset +inf.
        """
        normal = forms @ self.factor[rows, None]
        offset = np.einsum("nbfs,ns->nbf", forms, self.mean[rows])
        rms = np.linalg.norm(normal, axis=-1)
        padding = ~self._forms.any(axis=-1)
        rms[:, padding] = 1
        offset[:, padding] = np.inf
        return normal / rms[..., None], offset / rms, rms


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def _outer(coefficient: Array, forms: Array) -> Array:
    """Multiply each branch's form by each point's coefficient: (points, branches, strips)."""
    return coefficient[:, None, None] * forms


def _with_both_signs(normal: Array, offset: Array, faces: int) -> tuple[Array, Array]:
    """Append a copy of each branch in which the first `faces` inequalities are reversed.

    The copy covers the case in which noise has made the denominator negative.
    """
    sign = np.where(np.arange(offset.shape[-1]) < faces, -1.0, 1.0)
    return (
        np.concatenate([normal, normal * sign[:, None]], axis=1),
        np.concatenate([offset, offset * sign], axis=1),
    )
