"""Converts an estimator's solution to the columns of a tracks file.

The kernels work in pitches from the reference track, with the track as the last axis. The file has
millimetres, and one row for each track.
"""

from dataclasses import replace

import numpy as np

from trackfit.common.status import Status
from trackfit.common.types import Array

from .batch import TrackBatch
from .effective import effective_hits
from .results import Fit
from .solution import Solution


def by_track(values: Array, keep: Array, count: int) -> Array:
    """The (tracks, planes) table of (planes, lanes) values, with NaN where `keep` is false."""
    table = values[:, :count].T.copy()
    planes, tracks = np.divmod(np.flatnonzero(~keep[:, :count]), max(count, 1))
    table[tracks, planes] = np.nan
    return table


def _final_status(batch: TrackBatch, solution: Solution, status: Array) -> Array:
    """Each track's first failure: in track finding, in the rough fit, or in this solution."""
    tracks = slice(batch.count)
    status = np.where(status == Status.GOOD, batch.status[tracks], status).astype(np.uint8)
    total = solution.state.sum(axis=0) + solution.covariance.sum(axis=(0, 1))
    status[(status == Status.GOOD) & ~np.isfinite(total[tracks])] = Status.NOT_CONVERGED
    return status


def columns(batch: TrackBatch, solution: Solution, status: Array, dut: tuple[int, ...]) -> Fit:
    """The columns that every estimator gives. `status` comes from track finding."""
    geometry, count = batch.model.geometry, batch.count
    has_residual, has_prediction = batch.checked, batch.support.predictable
    parameters, covariance = batch.parameters(solution)

    pitch = geometry.pitch[:, None].astype(np.float32)
    residual = solution.position - solution.prediction
    residual_error = np.sqrt(abs(solution.variance + solution.prediction_variance))
    sensor_centre = (geometry.offset / geometry.pitch)[:, None]
    prediction = (batch.reference_position - sensor_centre).astype(np.float32) + solution.prediction
    fit = Fit(
        parameters,
        covariance,
        _final_status(batch, solution, status),
        residuals=by_track(residual * pitch, has_residual, count),
        residual_errors=by_track(residual_error * pitch, has_residual, count),
        predictions=by_track(prediction * pitch, has_prediction, count),
        chi2=solution.chi2[0, :count].copy(),
        ndof=batch.support.ndof[:count].clip(0),
        target_position=batch.place_at_target(solution) if geometry.detector.target else None,
    )
    return _with_planes_under_test(fit, batch, solution, list(dut)) if dut else fit


def _with_planes_under_test(fit: Fit, batch: TrackBatch, solution: Solution, dut: list[int]) -> Fit:
    """Add the prediction in each plane under test and its error, in float64."""
    pitch, has_prediction = batch.model.geometry.pitch[dut, None], batch.support.predictable[dut]
    position = (batch.reference_position[dut] + solution.prediction[dut]) * pitch
    error = np.sqrt(abs(solution.prediction_variance[dut])) * pitch
    return replace(
        fit,
        dut_prediction=by_track(position, has_prediction, batch.count),
        dut_error=by_track(error, has_prediction, batch.count),
    )


def with_effective_hits(fit: Fit, batch: TrackBatch, mean: Solution) -> Fit:
    """Add the effective hits, in mm from the sensor's centre, before `offset` and `scale`."""
    geometry, used = batch.model.geometry, batch.used > 0
    position, variance = effective_hits(batch, mean)
    pitch = (geometry.pitch / geometry.scale)[:, None]
    sensor_centre = (geometry.offset / geometry.pitch)[:, None]
    position = (batch.reference_position + position - sensor_centre) * pitch
    position *= geometry.strip_sign[:, None]
    return replace(
        fit,
        effective_positions=by_track(position, used, batch.count),
        effective_errors=by_track(np.sqrt(variance) * pitch, used, batch.count),
    )


def without_failures(fit: Fit) -> Fit:
    """The fit, changed in place to hold NaN in every row whose status is not good."""
    failed = np.flatnonzero(fit.status)
    for column in vars(fit).values():
        if column is not None and column.dtype.kind == "f":
            column[failed] = np.nan
    return fit
