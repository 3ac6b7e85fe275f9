"""Runs an estimator that is given by name, and returns the columns of its fit."""

from dataclasses import replace

from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.likelihood.methods import AlgorithmLike

from .batch import TrackBatch
from .columns import by_track, columns, with_effective_hits, without_failures
from .ls import fit_ls
from .ml import about_maximum, maximum
from .results import Fit
from .robust import fit_robust
from .wls import fit_wls

_ON_POSITIONS = {"ls": fit_ls, "robust": fit_robust, "wls": fit_wls}


def estimate(
    batch: TrackBatch,
    estimator: str,
    algorithm: AlgorithmLike,
    minimizer: str,
    status: Array,
    dut: tuple[int, ...],
    effective_hits: bool = False,
) -> Fit:
    """Run one method. `status` is what track finding said of each track."""
    if estimator in _ON_POSITIONS:
        solution = _ON_POSITIONS[estimator](batch, algorithm)
        return without_failures(columns(batch, solution, status, dut))

    mean, count = batch.mean(algorithm), batch.count
    if estimator == "mean":
        fit = columns(batch, mean, status, dut)
        fit = with_effective_hits(fit, batch, mean) if effective_hits else fit
    else:
        found = maximum(batch, algorithm, minimizer)
        fit = columns(batch, about_maximum(mean, found), status, dut)
        fit.status[(fit.status == 0) & (found.converged[0, :count] == 0)] = Status.NOT_CONVERGED
        fit = replace(fit, log_likelihood=found.log_likelihood[0, :count])
    outliers = by_track(mean.outlier, batch.checked, count)
    return without_failures(replace(fit, outlier_probability=outliers))
