"""The probability that a standard normal vector z lies in a polyhedron, accurate in the far tails.

A polyhedron is a set of inequalities `normal·z + offset > 0`, one for each face. Magnify it about
the origin by a factor t that grows from 1 to infinity. In the end it holds all of the probability
if the origin is inside, and none otherwise. On the way, probability flows through the faces, so

    P = 1{origin inside} − Σ_faces ∫₁^∞ a·φ(t·a)·P_face(t) dt,

where a is the face's offset and φ the normal density. P_face is the probability of the face within
its own plane. That is the same problem in one dimension less, so the formula is applied again.

The result is a sum over *chains*. A chain starts at the origin, steps perpendicularly onto the
plane of one face, then within that plane onto a second face's, and so on. It contributes if it ends
in the polyhedron; `_chain_integrals` says how much. A chain that ends at the distance r carries the
factor exp(−r²/2). So no term is much larger than the result, and no accuracy is lost in the sum.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from ._basics import ROOT_2PI, Array, Rows
from ._chain_integrals import NEGLIGIBLE, chain_integrals

# In rad. Faces that are closer in angle than this differ only by rounding, and count as parallel.
_PARALLEL = 1e-13
# A chain that ends exactly on a face is moved inside by this fraction of its last step. That is too
# little to change a result, but it gives the next step a sign.
_NUDGE = 1e-17
# The relative rounding error of a sum of 64-bit floats.
_ROUNDING = 1e-16


@dataclass
class _Chains:
    """Chains with equally many steps. Every array has one row for each chain.

    Attributes:
        point: which of the caller's sums the chain belongs to.
        normal, offset: the faces that the chain has not stepped onto, as seen from its end.
        steps: the lengths of its steps.
        distance2: the squared distance of its end from the origin, plus the caller's `distance2`.
        weight: the coefficient of the chain's integral.
        flux: the coefficient of the integral without the first step. Only a first moment has it.
    """

    point: Rows
    normal: Array
    offset: Array
    steps: Array
    distance2: Array
    weight: Array
    flux: Array

    def __getitem__(self, rows: Rows | NDArray[np.bool_]) -> "_Chains":
        return _Chains(*(getattr(self, field.name)[rows] for field in fields(self)))


def log_integral(normal: Array, offset: Array, distance2: Array, *, moment: bool) -> Array:
    """Return log Σ exp(−distance2/2) · E[w · 1{all normal·z + offset > 0}] for standard normal z.

    There is one sum for each point, and each term of a sum has its own polyhedron.

    Args:
        normal: (points, terms, faces, dimensions). Normals may be zero or linearly dependent.
        offset: (points, terms, faces). An offset of +inf means that there is no such face.
        distance2: (points, terms). It gives each term a factor, which may be too small for a float.
        moment: if false, w = 1 and the expectation is a probability. If true, w is the first
            face's `normal·z + offset`.
    """
    points, terms, faces, dimensions = normal.shape
    normal, offset = normal.reshape(-1, faces, dimensions), offset.reshape(-1, faces)
    count = len(offset)
    gradient = normal[:, 0] if moment else np.zeros((count, dimensions))
    chains = _Chains(
        np.arange(count) // terms,
        *_normalise_faces(normal, offset, np.full((count, 1), _NUDGE)),
        steps=np.empty((count, 0)),
        distance2=distance2.ravel(),
        weight=offset[:, 0] if moment else np.ones(count),
        flux=np.zeros(count),
    )
    nearest = np.full(points, np.inf)  # each sum's smallest `distance2` so far
    contributing = []
    for length in range(faces + 1):
        ends_inside = (chains.offset > 0).all(axis=1)
        inside = chains[np.flatnonzero(ends_inside)]
        np.minimum.at(nearest, inside.point, inside.distance2)
        contributing.append(inside)
        if length == faces or not len(chains.point):
            break
        chains = _extend(chains, nearest + NEGLIGIBLE, gradient if length == 0 else None)
    return _log_sum(contributing, nearest)


def _normalise_faces(normal: Array, offset: Array, last_step: Array) -> tuple[Array, Array]:
    """Return the same faces with normals of length 1, and with the degenerate ones resolved.

    An inequality that always holds gets the offset +inf, and one that never holds gets −inf.
    """
    length = np.sqrt(np.einsum("nfd,nfd->nf", normal, normal))
    is_constant = length <= _PARALLEL
    length[is_constant] = np.inf
    normal = normal / length[..., None]
    always_or_never = np.where(offset > _PARALLEL * last_step, np.inf, -np.inf)
    offset = np.where(is_constant, always_or_never, offset / np.where(is_constant, 1, length))
    offset = np.where(np.abs(offset) < _NUDGE * last_step, _NUDGE * last_step, offset)
    # Of two faces with the same normal, the one with the larger offset adds nothing.
    for i, j in zip(*np.triu_indices(offset.shape[1], 1), strict=True):
        difference = normal[:, i] - normal[:, j]
        angle2 = np.einsum("nd,nd->n", difference, difference)
        rows = np.flatnonzero(angle2 <= (2 * _PARALLEL) ** 2)
        redundant = np.where(offset[rows, i] > offset[rows, j], i, j)
        offset[rows, redundant] = np.inf
    return normal, offset


def _extend(chains: _Chains, max_distance2: Array, gradient: Array | None) -> _Chains:
    """Return the chains with one more step: one new chain for each remaining face.

    Chains that would end beyond their sum's `max_distance2` are dropped. `gradient` is that of the
    weight w, and is given for the first step only.
    """
    distance2 = chains.distance2[:, None] + chains.offset**2
    is_near = distance2 < max_distance2[chains.point, None]
    is_empty = np.isneginf(chains.offset).any(axis=1, keepdims=True)
    rows, face = np.nonzero(is_near & ~is_empty)
    step, axis = chains.offset[rows, face], chains.normal[rows, face]

    others = np.arange(chains.offset.shape[1] - 1)
    others = np.where(others >= face[:, None], others + 1, others)
    normal, offset = chains.normal[rows[:, None], others], chains.offset[rows[:, None], others]
    # Project the other faces onto this one's plane. The usual n − cos·axis loses its digits where
    # two faces are nearly parallel, so the cosine is written as side − versine, with side = ±1.
    side = np.copysign(1, np.einsum("nfd,nd->nf", normal, axis))
    difference = normal - side[..., None] * axis[:, None]
    versine = side * np.einsum("nfd,nfd->nf", difference, difference) / 2
    normal = difference + versine[..., None] * axis[:, None]
    offset = (offset - side * step[:, None]) + versine * step[:, None]

    sign = -np.sign(step)
    flux = chains.flux[rows] * sign if gradient is None else (gradient[rows] * axis).sum(axis=1)
    return _Chains(
        chains.point[rows],
        *_normalise_faces(normal, offset, np.abs(step[:, None])),
        steps=np.column_stack([chains.steps[rows], np.abs(step)]),
        distance2=distance2[rows, face],
        weight=chains.weight[rows] * sign,
        flux=flux,
    )


def _log_sum(contributing: list[_Chains], nearest: Array) -> Array:
    """Add up each point's chains, and return the logarithm.

    The factor exp(−nearest/2) is taken out of each sum, so that nothing underflows.
    """
    total, sum_of_sizes = np.zeros((2, len(nearest)))
    for candidates in contributing:
        chains = candidates[candidates.distance2 < nearest[candidates.point] + NEGLIGIBLE]
        slack = chains.distance2 - nearest[chains.point]
        value = chains.weight * chain_integrals(chains.steps, slack)
        size = np.abs(value)
        if chains.flux.any():
            value += chains.flux * chain_integrals(chains.steps[:, 1:], slack) / ROOT_2PI
        scale = np.exp(-slack / 2)
        total += np.bincount(chains.point, value * scale, len(nearest))
        sum_of_sizes += np.bincount(chains.point, size * scale, len(nearest))
    # Terms that cancel may leave a total just below zero. It is raised to the rounding error.
    total = np.maximum(total, _ROUNDING * sum_of_sizes)
    with np.errstate(divide="ignore"):
        return np.log(total) - nearest / 2
