"""One track's likelihood for iminuit, the reference maximiser."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from trackfit._kernels.jit import kernel
from trackfit.common.types import Array
from trackfit.likelihood.methods import AlgorithmLike
from trackfit.likelihood.outliers import outlier_density

from .batch import TrackBatch
from .surface import Maximum

if TYPE_CHECKING:
    from iminuit import Minuit

_NEGLIGIBLE_MODE = 1e-4  # pitches: a combination of kinks that moves the hits less is left out
_HUGE_COST = 1e30  # in place of NaN


@kernel
def _cost(
    values: Array, design: Array, mixture: Array, floor: Array, prior: Array, gradient: Array
) -> float:
    """Minus the log-likelihood at these argument values. Its gradient is put into `gradient`."""
    cost = 0.0
    for a in range(len(values)):
        cost += 0.5 * prior[a] * values[a] ** 2
        gradient[a] = prior[a] * values[a]
    for hit in range(len(design)):
        position = 0.0
        for a in range(len(values)):
            position += design[hit, a] * values[a]
        density, slope = floor[hit], 0.0
        for k in range(mixture.shape[1]):
            weight, variance = mixture[hit, k, 0], mixture[hit, k, 2]
            distance = mixture[hit, k, 1] - position
            term = (
                weight * math.exp(-0.5 * distance**2 / variance) / math.sqrt(2 * math.pi * variance)
            )
            density += term
            slope += term * distance / variance
        cost -= math.log(density)
        for a in range(len(values)):
            gradient[a] -= slope / density * design[hit, a]
    return cost


class TrackCost:
    """Minus the log-likelihood of one track of a batch.

    Its arguments are the state, or else the `physical` parameters. Then come the independent
    combinations of the kinks and the hidden parameters, each in units of its RMS.
    """

    errordef = 0.5

    def __init__(
        self, batch: TrackBatch, algorithm: AlgorithmLike, track: int, physical: bool = False
    ) -> None:
        model, mean, count = batch.model, batch.mean(algorithm), batch.model.count
        self._track, self._kink_rms = track, np.sqrt(mean.kink_variance[:, track], dtype=float)
        rows = batch.line.rows[:, :, 0 if model.shares_rows else track]
        kicks = batch.line.kicks[:, :, 0 if model.shares_kicks else track]
        kinks = rows @ kicks.T * model.behind * self._kink_rms
        # The singular vectors are the independent combinations: at most one for each plane.
        effects = np.hstack([rows[:, count:], kinks])
        shapes, sizes, modes = np.linalg.svd(effects, full_matrices=False)
        kept = sizes > _NEGLIGIBLE_MODE
        self._modes = modes[kept]
        if physical:
            self._basis, self._reference = model.readout, batch.reference[:, track]
        else:
            self._basis, self._reference = np.eye(count), np.zeros(count)
        covariance = self._basis @ mean.covariance[:count, :count, track] @ self._basis.T
        self._steps = np.append(np.sqrt(covariance.diagonal()), np.ones(kept.sum()))

        used, design = batch.used[:, track] > 0, rows[:, :count] @ np.linalg.inv(self._basis)
        mixture = batch.hits.mixtures(algorithm)[..., track].astype(float)
        mixture[:, :, 1] += (batch.origin[:, track] + design @ self._reference)[:, None]
        design = np.hstack([design, (shapes * sizes)[:, kept]])
        self._design = np.ascontiguousarray(design[used])
        self._mixture = np.ascontiguousarray(mixture[used])
        self._floor = outlier_density(mean.variance[used, track].astype(float))
        self._prior = np.append(np.zeros(count), np.ones(kept.sum()))

    def _evaluate(self, values: Array) -> tuple[float, Array]:
        gradient = np.empty(len(values))
        arrays = self._design, self._mixture, self._floor, self._prior, gradient
        return _cost(np.asarray(values, float), *arrays), gradient

    def __call__(self, values: Array) -> float:
        cost = self._evaluate(values)[0]
        # MINOS may try NaN, and does not recover from one in return.
        return cost if math.isfinite(cost) else _HUGE_COST

    def gradient(self, values: Array) -> Array:
        return self._evaluate(values)[1]

    def arguments(self, found: Maximum) -> Array:
        """The cost's arguments at this track's point in `found`."""
        state, hidden = np.split(found.state[:, self._track], [len(self._basis)])
        others = np.append(hidden, found.kink[:, self._track] / self._kink_rms)
        return np.append(self._reference + self._basis @ state, self._modes @ others)

    def minimise(self, found: Maximum, names: Sequence[str] | None = None) -> "Minuit":
        """Run MIGRAD from the point in `found`, and once more after SIMPLEX if it fails."""
        from iminuit import Minuit

        kinks = [f"kink{number}" for number in range(len(self._modes))]
        labels = None if names is None else [*names, *kinks]
        minuit = Minuit(self, self.arguments(found), grad=self.gradient, name=labels)
        minuit.errors = self._steps
        minuit.migrad(iterate=2)
        return minuit
