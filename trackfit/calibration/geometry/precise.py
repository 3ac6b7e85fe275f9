"""The alignment proper: one robust least-squares problem for the keys of all planes.

The tracks' own parameters are eliminated from it, as in the Millepede method. For one track, W is
the weight matrix of its residuals r (see `GaussianFit`), and J holds their derivatives in the keys.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.plane import MAX_TILT
from trackfit.estimators.gaussian import GaussianFit
from trackfit.trajectory import Crossing, cross

from .placement import (
    KEYS,
    OFFSET,
    SCALE,
    SLANT,
    TILT,
    geometry_of,
    placed,
    placement,
    residual_derivatives,
)
from .prior import Prior, alignment_prior, likeliest_root
from .readings import Readings, chi2_ratio

MAX_STRETCH = 3.0  # the most that `scale` may change by; beyond it, the plane's angle must be wrong
_MOST_STEPS = 20  # an alignment usually ends within five
_SETTLED = 1.0  # a step that gains less χ² than this is the last
_STUDENT_DOF = 4.0  # of the Student-t distribution that weights the tracks; a common robust choice
_ROBUST_RESPONSE = 0.8  # how much a sum with those weights follows a small shift; a plain sum has 1
# A fitted track shares the errors of its hits. With exact weights the two are uncorrelated, and
# real weights are trusted to keep their correlation below this.
_TRACK_HIT_CORRELATION = 0.3
_SENSOR_FLAW = 0.003  # of a residual's width: no real sensor follows its model more closely
_ROUNDING = 1e-9  # relative; less information than this is numerical noise
_INFORMATION_HITS = 2000  # in each plane; enough to know the information matrix to a few per cent


def _track_weights(fit: GaussianFit) -> Array:
    """Each track's weight, which is small if its χ² is far above the typical one.

    It is Student's (ν + ndof) / (ν + χ²/s), where s is the `chi2_ratio`. All weights are then
    scaled to the actual size of the residuals, so that the hits' errors need not be right.
    """
    ratio = chi2_ratio(fit)
    weight = (_STUDENT_DOF + fit.ndof) / (_STUDENT_DOF + fit.chi2 / ratio)
    variance_scale = max((weight**2 @ fit.chi2) / (weight @ fit.ndof), ratio / 2)
    return weight * (_ROBUST_RESPONSE**2 / variance_scale)


def _smeared_crossing(fit: GaussianFit) -> Crossing:
    """Where the fitted tracks meet the planes, once each is moved at random within its errors."""
    errors = np.sqrt(np.einsum("tii->ti", fit.covariance))
    correlation = fit.covariance / errors[:, None] / errors[:, :, None]
    root = np.linalg.cholesky(correlation + 1e-6 * np.eye(errors.shape[1]))
    normal = np.random.default_rng(0).standard_normal(errors.shape)
    steps = np.vecdot(root, normal[:, None])
    smeared = fit.parameters + steps * errors * np.sqrt(fit.chi2.clip(0) / fit.ndof)[:, None]
    return cross(fit.geometry, smeared.T)


def _information(derivatives: Array, weight_matrices: Array) -> Array:
    """Σ JᵀWJ over the tracks, for (tracks, planes, keys) derivatives J."""
    tracks, planes, _ = derivatives.shape
    rows = []
    for plane in range(planes):
        weighted = weight_matrices[:, plane, :, None] * derivatives
        rows.append(derivatives[:, plane].T @ weighted.reshape(tracks, -1))
    return np.vstack(rows)


def _linear_problem(fit: GaussianFit, tracks: Readings) -> tuple[Array, Array]:
    """R and y, such that y = R·(the step to the true placement) + errors of unit variance.

    With the track weights w, the normal equations are H·step = −g, where H = Σ w·JᵀWJ and
    g = Σ w·JᵀWr. The covariance of g is H, plus two biases that grow with the number of tracks N:

    - N·ρ²·Σ w·δJᵀWδJ, where ρ is `_TRACK_HIT_CORRELATION`, and δJ is the error that J has from the
      fitted track. In a parallel beam the slopes are all error, and this leaves z to the survey.
    - N·`_SENSOR_FLAW`² times each plane's own block of H. It keeps a sensor's small flaws from
      driving the modes in which large moves of many planes nearly cancel.
    """
    geometry, weight = fit.geometry, _track_weights(fit)
    derivatives = np.nan_to_num(residual_derivatives(geometry, fit.crossing))  # if it curls up
    gradient = np.einsum("tp,tpk->pk", weight[:, None] * fit.weighted_residuals, derivatives)

    # H only steers the steps and sizes the errors, so a random sample of each plane's hits will do.
    share_of_plane = _INFORMATION_HITS / fit.present.sum(0).clip(_INFORMATION_HITS)
    probability = (fit.present * share_of_plane).max(1)
    chosen = np.random.default_rng(0).random(len(fit)) < probability
    weight, sample = (weight / probability)[chosen], tracks.take(chosen)
    sample_fit = fit if chosen.all() else sample.fit(geometry)
    matrices = sample_fit.weight_matrices() * weight[:, None, None]
    derivatives = np.nan_to_num(residual_derivatives(geometry, sample_fit.crossing))
    smeared = residual_derivatives(geometry, _smeared_crossing(sample_fit))
    smeared = np.where(np.isnan(smeared), derivatives, smeared)

    information = _information(derivatives, matrices)
    from_track_errors = _information(smeared - derivatives, matrices)
    own_blocks = information * np.kron(np.eye(len(geometry.z)), np.ones((len(KEYS), len(KEYS))))
    biases = _TRACK_HIT_CORRELATION**2 * from_track_errors + _SENSOR_FLAW**2 * own_blocks
    covariance = information + len(fit) * biases

    # The keys differ by many powers of ten, so each is measured by its effect on the residuals.
    precision = np.where(sample.present, weight[:, None] / sample.variance, 0)
    unit = np.sqrt(np.einsum("tp,tpk->pk", precision, smeared**2)).ravel()
    unit[unit < _ROUNDING * unit.max()] = np.inf
    variances, modes = np.linalg.eigh(covariance / np.outer(unit, unit))
    measured = variances > _ROUNDING
    whiten = (modes[:, measured] / np.sqrt(variances[measured])).T / unit
    return whiten @ information, -whiten @ gradient.ravel()


def _gain_matrix(
    geometry: Geometry, prior: Prior, moved: Array, design: Array, measured: Array
) -> Array:
    """K, such that the corrections are K·y. With the prior's root Z, K = Z(ZᵀRᵀRZ + 1)⁻¹ZᵀRᵀ."""
    root = likeliest_root(geometry, prior, moved, design, measured)
    left, values, right = np.linalg.svd(design @ root, full_matrices=False)
    return root @ (right.T * (values / (1 + values**2))) @ left.T


def align(detector: Detector, tracks: Readings, surveyed: Detector) -> Detector:
    """Place the planes, by Gauss–Newton steps from `detector`, with a prior around `surveyed`.

    If the steps do not settle, the placement with the smallest χ² on the way is returned.
    """
    tracks, fit = tracks.fit_overdetermined(geometry_of(detector))
    if fit is None:
        return detector
    prior, centre, values = alignment_prior(surveyed), placement(surveyed), placement(detector)
    # The rough alignment may have moved an offset that the survey fixes.
    values[:, OFFSET] = np.where(prior.width, values, centre)[:, OFFSET]
    prior.width[~tracks.present.any(0)] = 0
    centre = np.where(prior.width > 0, centre, values)

    step_share, last_gain, by_chi2 = 1.0, np.inf, {}
    for _ in range(_MOST_STEPS):
        if not np.array_equal(values, placement(fit.geometry.detector)):
            # A step may bend some tracks so far that they can no longer be followed.
            tracks, fit = tracks.fit_overdetermined(Geometry(placed(detector, values)))
            if fit is None:
                break
        geometry, moved = fit.geometry, values - centre
        design, measured = _linear_problem(fit, tracks)
        measured += design @ moved.ravel()
        corrections = _gain_matrix(geometry, prior, moved, design, measured) @ measured
        goal = centre + corrections.reshape(centre.shape)
        if _fix_impossible_keys(prior, centre, goal):
            continue
        by_chi2[chi2_ratio(fit)] = geometry.detector
        gain = np.sum((design @ (goal - values).ravel()) ** 2)
        if gain < _SETTLED:
            return placed(detector, goal)
        # A tilt near 0 acts mostly through its cosine, which can send full steps back and forth.
        step_share = step_share / 2 if gain > last_gain else min(1.0, 1.5 * step_share)
        last_gain = gain
        values = _after_step(values, step_share * (goal - values), prior)
    return by_chi2[min(by_chi2)] if by_chi2 else detector


def _after_step(values: Array, step: Array, prior: Prior) -> Array:
    """The placement after a step.

    A tilt shrinks the pitch that the beam sees by its cosine. The step knows only the linear part
    of that, so `scale` makes up for the rest.
    """
    tilt, change = np.radians([values[:, TILT], step[:, TILT]])
    nonlinear_part = np.cos(tilt + change) / np.cos(tilt) * np.exp(np.tan(tilt) * change)
    values = values + step
    values[:, SCALE] /= np.where(prior.width[:, SCALE] > 0, nonlinear_part, 1)
    return values


def _fix_impossible_keys(prior: Prior, centre: Array, goal: Array) -> bool:
    """Whether the goal is impossible. If so, `prior` and `centre` are changed to fix its keys."""
    stretch = goal[:, SCALE] / centre[:, SCALE]
    if stretch.max() > MAX_STRETCH or stretch.min() < 1 / MAX_STRETCH:
        prior.width[:, [TILT, SLANT, SCALE]] = 0
        return True
    too_steep = np.isin(np.arange(len(KEYS)), [TILT, SLANT]) & (abs(goal) > MAX_TILT)
    centre[too_steep] = np.copysign(MAX_TILT, goal[too_steep])
    prior.width[too_steep] = 0
    return bool(too_steep.any())


def placement_errors(detector: Detector, tracks: Readings, surveyed: Detector) -> Array:
    """(planes, keys): the error of each correction, and 0 for a key that is not fitted.

    It is the correction's scatter over repeated runs, in the frame that the survey defines. A key
    that tracks barely see does not scatter either. So the error is never less than the one that
    the key would have if all other planes were fixed.
    """
    geometry, prior = geometry_of(detector), alignment_prior(surveyed)
    tracks, fit = tracks.fit_overdetermined(geometry)
    if fit is None:
        return prior.width
    design, measured = _linear_problem(fit, tracks)
    moved = placement(detector) - placement(surveyed)
    measured += design @ moved.ravel()
    scatter = np.linalg.norm(_gain_matrix(geometry, prior, moved, design, measured), axis=1)

    # Each plane's own (measurements, keys) block, with the keys in units of their priors.
    blocks = (design.reshape(-1, *prior.width.shape) * prior.width).transpose(1, 0, 2)
    variance_alone = np.linalg.inv(blocks.mT @ blocks + np.eye(len(KEYS))).diagonal(0, 1, 2)
    error_alone = prior.width * np.sqrt(abs(variance_alone))
    return np.maximum(scatter.reshape(error_alone.shape), error_alone)
