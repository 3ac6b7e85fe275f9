"""Telling hits that are no track from a track with a wrong hit or a hard scatter."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.estimators.batch import TrackBatch
from trackfit.estimators.gaussian import GaussianFit

_SLACK = 3.0  # on the errors and kinks of the run's typical track
_HARD_SCATTER = 0.01  # rad: the RMS of a kink that is excused, unless the usual ones are as large


def _misfit_limit(ndof: Array) -> Array:
    return 20.0 + 2 * ndof


def _lenient_variance(geometry: Geometry, sigma: Array, error_scale: float) -> Array:
    return (_SLACK * error_scale * sigma) ** 2 + (geometry.pitch / 2) ** 2


def suspects(batch: TrackBatch, sigma: Array, error_scale: float) -> Array:
    """The few tracks that need a closer look. Errors k times as wide leave at most χ²/k²."""
    geometry, tracks = batch.model.geometry, slice(batch.count)
    wider = _lenient_variance(geometry, sigma, error_scale) / geometry.pitch**2
    kinks = (_SLACK * error_scale) ** 2 / geometry.detector.kinks.tail_variance
    least = min(kinks, (wider / batch.rough_variance[:, 0]).min())
    return np.flatnonzero(
        batch.line.chi2[tracks] > least * _misfit_limit(batch.support.ndof[tracks])
    )


def _faults(geometry: Geometry) -> tuple[Array, Array]:
    """(planes, faults): how each excusable fault moves the hits, and its prior precision."""
    levels = np.unique(geometry.scatterers.z, return_index=True)[1]
    kinks = geometry.lever_arms()[:, levels].reshape(len(geometry.z), -1)
    rms = _HARD_SCATTER + 10 * geometry.scatterers.kink.max()
    prior = np.append(1e-12 / geometry.pitch**2, np.full(kinks.shape[1], rms**-2))
    return np.hstack([np.eye(len(kinks)), kinks]), prior


def are_fakes(geometry: Geometry, position: Array, sigma: Array, error_scale: float) -> Array:
    """Which rows of (tracks, planes) positions fit no track, even with a few faults excused.

    Freeing a fault a, with the prior precision p, lowers χ² by (a·force)²/(a·W·a + p). The best
    ones are freed in turn: one for each view, or for each three spare hits, but never the last.
    """
    variance = _lenient_variance(geometry, sigma, error_scale)
    kinks = _SLACK * error_scale
    first = GaussianFit(geometry, position, variance, kinks)
    bad = first.determined & (first.ndof > 0) & (first.chi2 > _misfit_limit(first.ndof))
    if not bad.any():
        return bad
    fit = GaussianFit(geometry, position[bad], variance, kinks)
    weight, force, chi2 = fit.weight_matrices(), fit.weighted_residuals, fit.chi2
    excused = np.minimum(np.maximum((fit.ndof + 1) // 3, 1 + geometry.measures_both), fit.ndof - 1)
    (faults, prior), rows = _faults(geometry), np.arange(len(fit))
    for number in range(excused.max()):
        response, pull = weight @ faults, force @ faults
        stiffness = (
            (faults * response).sum(1).clip(0) + prior + 1e-9 * (faults**2).T @ (1 / variance)
        )
        freedom = (number < excused)[:, None] / stiffness
        best = (pull**2 * freedom).argmax(1)
        column, pull, freedom = response[rows, :, best], pull[rows, best], freedom[rows, best]
        chi2 = chi2 - pull**2 * freedom
        force = force - column * (pull * freedom)[:, None]
        weight = weight - column[:, :, None] * (column * freedom[:, None])[:, None]
    bad[bad] = chi2 > _misfit_limit(fit.ndof)
    return bad
