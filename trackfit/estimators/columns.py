"""From the kernels' units to the columns of a tracks file."""

from dataclasses import replace

import numpy as np

from trackfit.common.status import Status
from trackfit.common.types import Array

from .batch import TrackBatch
from .effective import effective_hits
from .results import Fit
from .solution import Solution


def by_track(values: Array, keep: Array, count: int) -> Array:
    """(tracks, planes) from (planes, lanes), with NaN where `keep` is false."""
    out = np.empty((count, len(values)), values.dtype)
    np.multiply(values[:, :count], np.where(keep[:, :count], np.float32(1), np.nan), out=out.T)
    return out


def columns(batch: TrackBatch, solution: Solution, status: Array, dut: tuple[int, ...]) -> Fit:
    """What every estimator gives."""
    geometry, count, known = batch.model.geometry, batch.count, batch.support
    parameters, covariance = batch.parameters(solution)
    sound = np.isfinite(solution.state.sum(0) + solution.covariance.sum((0, 1)))[:count]
    status = np.where(status == 0, batch.status[:count], status).astype(np.uint8)
    status[(status == 0) & ~sound] = Status.NOT_CONVERGED

    pitch, checked = geometry.pitch[:, None].astype(np.float32), batch.checked
    spread = np.sqrt(abs(solution.variance + solution.prediction_variance))
    centred = (batch.reference_position - (geometry.offset / geometry.pitch)[:, None]).astype("f4")
    fit = Fit(
        parameters,
        covariance,
        status,
        residuals=by_track((solution.position - solution.prediction) * pitch, checked, count),
        residual_errors=by_track(spread * pitch, checked, count),
        predictions=by_track((centred + solution.prediction) * pitch, known.predictable, count),
        chi2=solution.chi2[0, :count].copy(),
        ndof=known.ndof[:count].clip(0),
        target_position=batch.place_at_target(solution) if geometry.detector.target else None,
    )
    if not dut:
        return fit
    rows = list(dut)
    pitch = geometry.pitch[rows, None]
    position = (batch.reference_position[rows] + solution.prediction[rows]) * pitch
    error = np.sqrt(abs(solution.prediction_variance[rows])) * pitch
    return replace(
        fit,
        dut_prediction=by_track(position, known.predictable[rows], count),
        dut_error=by_track(error, known.predictable[rows], count),
    )


def with_effective_hits(fit: Fit, batch: TrackBatch, mean: Solution) -> Fit:
    """In mm from the sensor's centre, before the plane's `offset` and `scale`."""
    geometry, used = batch.model.geometry, batch.used > 0
    position, variance = effective_hits(batch, mean)
    pitch, centre = geometry.pitch / geometry.scale, geometry.offset / geometry.pitch
    position = (batch.reference_position + position - centre[:, None]) * pitch[:, None]
    position *= geometry.strip_sign[:, None]
    return replace(
        fit,
        effective_positions=by_track(position, used, batch.count),
        effective_errors=by_track(np.sqrt(variance) * pitch[:, None], used, batch.count),
    )


def without_failures(fit: Fit) -> Fit:
    """NaN in every row whose status is not good."""
    failed = np.flatnonzero(fit.status)
    for column in vars(fit).values():
        if column is not None and column.dtype.kind == "f":
            column[failed] = np.nan
    return fit
