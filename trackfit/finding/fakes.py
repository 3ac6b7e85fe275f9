"""Recognising fake tracks: sets of hits that do not come from one particle.

An event with one hit in each plane is taken as a track without a search, so its hits may be
unrelated. A large χ² alone does not prove that, since real tracks have *faults* too: an outlying
hit, or a hard scatter. So the test is lenient in two ways. It uses much wider errors than the
run's typical track needs, and it forgives each track its worst few faults. A track whose χ² is
still too large is a fake.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.estimators.batch import TrackBatch
from trackfit.estimators.gaussian import GaussianFit

# Hit errors and kinks are taken to be this many times those of the run's typical track. That
# covers their ordinary tails.
_ERROR_MARGIN = 3.0
# The RMS of a forgiven kink is this many rad, plus this many times the largest ordinary RMS. It is
# finite, because a kink of any size would make a track of almost any hits.
_HARD_SCATTER_ANGLE, _HARD_SCATTER_FACTOR = 0.01, 10
_OUTLIER_PRECISION = 1e-12  # 1/pitches²: a forgiven hit may lie at practically any distance
_SPARE_HITS_PER_FAULT = 3  # a longer track has more chances of a fault, and is forgiven more


def _chi2_limit(ndof: Array) -> Array:
    """The χ² above which hits are no track. Gaussian errors exceed it twice in 10⁵ at most."""
    return 20.0 + 2 * ndof


def _lenient_variance(geometry: Geometry, sigma: Array, error_scale: float) -> Array:
    """(planes,): a hit's widened variance. Half a pitch allows for a seed on the wrong strip."""
    return (_ERROR_MARGIN * error_scale * sigma) ** 2 + (geometry.pitch / 2) ** 2


def possible_fakes(batch: TrackBatch, sigma: Array, error_scale: float) -> Array:
    """The indices of the few tracks that `are_fakes` has to test.

    The batch has a χ² already, from narrower errors. Variances that are all at least k times as
    large give at most χ²/k, so a track with χ²/k below the limit cannot be a fake.
    """
    geometry, tracks = batch.model.geometry, slice(batch.count)
    hit_variance = _lenient_variance(geometry, sigma, error_scale) / geometry.pitch**2
    hit_ratio = (hit_variance / batch.rough_variance[:, 0]).min()
    kink_ratio = (_ERROR_MARGIN * error_scale) ** 2 / geometry.detector.kinks.tail_variance
    limit = min(kink_ratio, hit_ratio) * _chi2_limit(batch.support.ndof[tracks])
    return np.flatnonzero(batch.line.chi2[tracks] > limit)


def are_fakes(geometry: Geometry, position: Array, sigma: Array, error_scale: float) -> Array:
    """For each track, whether its χ² stays above the limit when its worst faults are forgiven.

    Args:
        geometry: The detector.
        position: (tracks, planes): u in mm, or NaN for no hit.
        sigma: (planes,): the RMS error of a hit, in mm.
        error_scale: The factor on `sigma` and on the kinks that the run's typical track needs.
    """
    variance = _lenient_variance(geometry, sigma, error_scale)
    kink_scale = _ERROR_MARGIN * error_scale
    fit = GaussianFit(geometry, position, variance, kink_scale)
    is_fake = fit.determined & (fit.ndof > 0) & (fit.chi2 > _chi2_limit(fit.ndof))
    if is_fake.any():
        fit = GaussianFit(geometry, position[is_fake], variance, kink_scale)
        is_fake[is_fake] = _chi2_without_faults(fit, variance) > _chi2_limit(fit.ndof)
    return is_fake


def _faults(geometry: Geometry) -> tuple[Array, Array]:
    """The faults that can be forgiven: an outlier in each plane, and a kink in x or y at each z.

    Returns:
        How a fault of size 1 moves each hit, as (planes, faults); and 1/variance of each size.
    """
    planes = len(geometry.z)
    _, one_at_each_z = np.unique(geometry.scatterers.z, return_index=True)
    kinks = geometry.lever_arms()[:, one_at_each_z].reshape(planes, -1)
    kink_rms = _HARD_SCATTER_ANGLE + _HARD_SCATTER_FACTOR * geometry.scatterers.kink.max()
    precision = np.append(
        _OUTLIER_PRECISION / geometry.pitch**2, np.full(kinks.shape[1], kink_rms**-2)
    )
    return np.hstack([np.eye(planes), kinks]), precision


def _chi2_without_faults(fit: GaussianFit, variance: Array) -> Array:
    """Each track's χ² after its worst faults have been made free parameters, one after another.

    Write χ² = u·W·u, with the fit's weight matrix W, and call r = W·u the weighted residuals. A
    fault moves the hits along a vector a, and its size has the prior precision p. Fitting that size
    lowers χ² by (a·r)² / (a·W·a + p), and changes W and r by a term of rank one.
    """
    # At least one fault for each measured coordinate, but one degree of freedom must remain.
    coordinates = 2 if fit.geometry.measures_both else 1
    allowed = np.maximum((fit.ndof + 1) // _SPARE_HITS_PER_FAULT, coordinates)
    allowed = np.minimum(allowed, fit.ndof - 1)

    faults, prior_precision = _faults(fit.geometry)
    # For a fault that the track's parameters can mimic, a·W·a is only a rounding error.
    rounding = 1e-9 * (faults**2).T @ (1 / variance)
    weight, weighted_residuals, chi2 = fit.weight_matrices(), fit.weighted_residuals, fit.chi2
    tracks = np.arange(len(fit))
    for forgiven in range(allowed.max()):
        weighted_faults = weight @ faults  # W·a, as (tracks, planes, faults)
        overlaps = weighted_residuals @ faults  # a·r
        precision = (faults * weighted_faults).sum(axis=1).clip(0) + prior_precision + rounding
        size_variances = np.where((forgiven < allowed)[:, None], 1 / precision, 0.0)

        worst = (overlaps**2 * size_variances).argmax(axis=1)
        column = weighted_faults[tracks, :, worst]
        overlap, size_variance = overlaps[tracks, worst], size_variances[tracks, worst]
        chi2 = chi2 - overlap**2 * size_variance
        weighted_residuals = weighted_residuals - column * (overlap * size_variance)[:, None]
        weight = weight - column[:, :, None] * (column * size_variance[:, None])[:, None]
    return chi2
