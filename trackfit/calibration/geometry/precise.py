"""The precise alignment: one least-squares fit of where all planes are, robust against bad tracks.

`rough.py` first brings the planes close enough for tracks to be found. The terms used here are:

- *Keys*: the six numbers that place a plane, named as in the detector file. `offset` shifts it
  across its strips, and `z_shift` along z. `rotation` turns it about z, `tilt` about its strips,
  and `slant` about the axis across them. `scale` multiplies its pitch, the spacing of the strips.
- *Placement*: the (planes, keys) table of their values.
- *Survey*: the placement and its uncertainties, as known before any track. It gives a Gaussian
  prior, in which a width of 0 *fixes* a key, that is, holds it constant.
- *Correction*: a key's fitted value minus the centre of its prior, normally its surveyed value.

For one track, r holds the residuals (hit minus track) and J their derivatives with respect to the
keys. Its χ² is rᵀWr, where the weight matrix W already allows for refitting the track (see
`GaussianFit`). So the keys are the only unknowns, as in the Millepede method of alignment.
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

# The largest factor by which `scale` may grow or shrink. Beyond it, the plane's `angle` (the
# direction of its strips) must be wrong.
MAX_STRETCH = 3.0
_MOST_STEPS = 20  # an alignment usually ends within five
_SETTLED = 1.0  # a step that is expected to lower χ² by less than this is the last
_STUDENT_DOF = 4.0  # ν of the Student-t distribution that weights the tracks; a common choice
# If all residuals shift a little, their Student-weighted mean moves by about this fraction of the
# shift, because a residual loses weight as it grows.
_ROBUST_RESPONSE = 0.8
# With an exact W, the error of a fitted track is uncorrelated with its residuals, although both
# come from the same hits. A real W is trusted to keep that correlation below this.
_TRACK_HIT_CORRELATION = 0.3
_SENSOR_FLAW = 0.003  # the systematic error that any real sensor has, over the RMS of its residuals
_ROUNDING = 1e-9  # a relative size below which a number is taken for rounding error
_INFORMATION_HITS = 2000  # in each plane; enough to know `_information` to a few per cent


def _track_weights(fit: GaussianFit) -> Array:
    """Each track's weight w, a factor on its W that is small if its χ² is far above the typical.

    It is the Student-t weight (ν + ndof) / (ν + χ²/s). Here ndof is the track's degrees of freedom,
    and s is `chi2_ratio`: the tracks' median χ² over its expected value. One common factor then
    adapts all weights to the actual size of the residuals, so the hits' errors need not be right.
    """
    ratio = chi2_ratio(fit)
    weight = (_STUDENT_DOF + fit.ndof) / (_STUDENT_DOF + fit.chi2 / ratio)
    # The actual variance of a weighted sum of residuals, over the one that the weights imply.
    # Dividing such a sum by its response gives the shift, so the response enters squared.
    variance_scale = max((weight**2 @ fit.chi2) / (weight @ fit.ndof), ratio / 2)
    return weight * (_ROBUST_RESPONSE**2 / variance_scale)


def _smeared_crossing(fit: GaussianFit) -> Crossing:
    """Where the fitted tracks meet the planes, once each is moved at random within its errors.

    Each track's errors are scaled by √(χ²/ndof), to match the size of its own residuals.
    """
    errors = np.sqrt(np.einsum("tii->ti", fit.covariance))
    correlation = fit.covariance / errors[:, None] / errors[:, :, None]
    # The 1e-6 keeps the matrix positive definite if two parameters are fully correlated.
    cholesky = np.linalg.cholesky(correlation + 1e-6 * np.eye(errors.shape[1]))
    normal = np.random.default_rng(0).standard_normal(errors.shape)
    pulls = np.vecdot(cholesky, normal[:, None])
    smeared = fit.parameters + pulls * errors * np.sqrt(fit.chi2.clip(0) / fit.ndof)[:, None]
    return cross(fit.geometry, smeared.T)


def _information(derivatives: Array, weight_matrices: Array) -> Array:
    """The information matrix Σ JᵀWJ, summed over tracks, for (tracks, planes, keys) derivatives J.

    It has one row and one column for each key of each plane.
    """
    tracks, planes, _ = derivatives.shape
    rows = []
    for plane in range(planes):
        weighted = weight_matrices[:, plane, :, None] * derivatives
        rows.append(derivatives[:, plane].T @ weighted.reshape(tracks, -1))
    return np.vstack(rows)


def _linear_problem(fit: GaussianFit, tracks: Readings) -> tuple[Array, Array]:
    """Reduce the tracks to a few independent measurements y of the step to the true placement.

    Returns the design matrix R and y, such that y = R·step + errors of unit variance.

    With the track weights w, χ² is least where H·step = −g. Here H = Σ w·JᵀWJ is the information
    matrix, and g = Σ w·JᵀWr is the gradient of χ²/2. The statistical covariance of g is H. Two
    systematic errors are added to it. They do not average out over the N tracks, hence a factor N:

    - N·ρ²·Σ w·δJᵀWδJ, where ρ is `_TRACK_HIT_CORRELATION`, and δJ is the error that J has from the
      fitted track. For example, the derivative for `z_shift` is minus the track's slope. In a
      parallel beam the fitted slopes are only noise, and this term keeps them from moving z.
    - N·`_SENSOR_FLAW`² times the blocks of H that link a plane's keys with each other. Large moves
      of many planes can nearly cancel in the residuals ("weak modes"). This term keeps a sensor's
      small flaws from causing such moves.
    """
    geometry, weight = fit.geometry, _track_weights(fit)
    # A derivative is NaN where the track curls up in the magnetic field before reaching the plane.
    derivatives = np.nan_to_num(residual_derivatives(geometry, fit.crossing))
    gradient = np.einsum("tp,tpk->pk", weight[:, None] * fit.weighted_residuals, derivatives)

    # H only steers the steps and sizes the errors, so a random sample of each plane's hits will do.
    # A chosen track's weight is divided by its probability, so that it stands for those left out.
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

    # The keys' effects on the residuals differ by many powers of ten, so each key is rescaled by
    # the size of its effect, `unit`. A key with no effect gets an infinite one, and drops out.
    precision = np.where(sample.present, weight[:, None] / sample.variance, 0)
    unit = np.sqrt(np.einsum("tp,tpk->pk", precision, smeared**2)).ravel()
    unit[unit < _ROUNDING * unit.max()] = np.inf
    # Along the eigenvectors of its covariance, g has independent components. `whiten` takes them,
    # and divides each by its standard deviation.
    variances, modes = np.linalg.eigh(covariance / np.outer(unit, unit))
    kept = variances > _ROUNDING
    whiten = (modes[:, kept] / np.sqrt(variances[kept])).T / unit
    return whiten @ information, -whiten @ gradient.ravel()


def _gain_matrix(
    geometry: Geometry, prior: Prior, moved: Array, design: Array, measured: Array
) -> Array:
    """The matrix K for which K·y is the most probable corrections, given the tracks and the prior.

    `design` is R, and `measured` is y = R·corrections + errors of unit variance. `moved` holds the
    corrections so far. Then K = Z(ZᵀRᵀRZ + 1)⁻¹ZᵀRᵀ, where ZZᵀ is the prior's covariance. Its
    "root" Z depends on y, because the tracks choose the widths that the survey does not state.
    """
    root = likeliest_root(geometry, prior, moved, design, measured)
    left, values, right = np.linalg.svd(design @ root, full_matrices=False)
    return root @ (right.T * (values / (1 + values**2))) @ left.T


def align(detector: Detector, tracks: Readings, surveyed: Detector) -> Detector:
    """The detector with its planes moved to fit the tracks, under a prior around `surveyed`.

    Starting from `detector`, each step refits the tracks and solves the linearised problem (the
    Gauss–Newton method). If the steps do not settle, the placement with the smallest `chi2_ratio`
    on the way is returned. With too few tracks that have more hits than parameters, nothing moves.
    """
    tracks, fit = tracks.fit_overdetermined(geometry_of(detector))
    if fit is None:
        return detector
    prior, centre, values = alignment_prior(surveyed), placement(surveyed), placement(detector)
    # The rough alignment may have moved an offset that the survey fixes. Put it back.
    values[:, OFFSET] = np.where(prior.width, values, centre)[:, OFFSET]
    # Fix the keys of planes without hits, and centre the prior of each fixed key on its value now.
    prior.width[~tracks.present.any(0)] = 0
    centre = np.where(prior.width > 0, centre, values)

    step_share, last_drop, tried = 1.0, np.inf, {}
    for _ in range(_MOST_STEPS):
        if not np.array_equal(values, placement(fit.geometry.detector)):
            # A step may bend some tracks so far that they can no longer be followed.
            tracks, fit = tracks.fit_overdetermined(Geometry(placed(detector, values)))
            if fit is None:
                break
        geometry, moved = fit.geometry, values - centre
        design, measured = _linear_problem(fit, tracks)
        measured += design @ moved.ravel()  # it now measures the whole corrections, not the step
        corrections = _gain_matrix(geometry, prior, moved, design, measured) @ measured
        goal = centre + corrections.reshape(centre.shape)
        if _fix_impossible_keys(prior, centre, goal):
            continue
        tried[chi2_ratio(fit)] = geometry.detector
        chi2_drop = np.sum((design @ (goal - values).ravel()) ** 2)  # expected of a full step
        if chi2_drop < _SETTLED:
            return placed(detector, goal)
        # A tilt near 0 acts mostly through its cosine, which can send full steps back and forth.
        # So take a smaller share of the step whenever the goal has moved further away.
        step_share = step_share / 2 if chi2_drop > last_drop else min(1.0, 1.5 * step_share)
        last_drop = chi2_drop
        values = _after_step(values, step_share * (goal - values), prior)
    return tried[min(tried)] if tried else detector


def _after_step(values: Array, step: Array, prior: Prior) -> Array:
    """The placement after a step.

    Seen along the beam, a tilted plane's pitch is proportional to scale·cos(tilt). The step was
    computed as if log cos(tilt) were linear in the tilt. `scale`, unless it is fixed, makes up for
    the difference, so that this product changes as the step intended.
    """
    tilt, change = np.radians([values[:, TILT], step[:, TILT]])
    nonlinear_part = np.cos(tilt + change) / np.cos(tilt) * np.exp(np.tan(tilt) * change)
    values = values + step
    values[:, SCALE] /= np.where(prior.width[:, SCALE] > 0, nonlinear_part, 1)
    return values


def _fix_impossible_keys(prior: Prior, centre: Array, goal: Array) -> bool:
    """Whether the placement `goal` is impossible. If so, fix keys so that it can be solved again.

    If any `scale` is beyond `MAX_STRETCH`, the tilt, slant and scale of all planes are fixed at
    `centre`. Otherwise, each tilt or slant beyond `MAX_TILT` is fixed at that limit. Both `prior`
    and `centre` are changed in place.
    """
    stretch = goal[:, SCALE] / centre[:, SCALE]
    if stretch.max() > MAX_STRETCH or stretch.min() < 1 / MAX_STRETCH:
        prior.width[:, [TILT, SLANT, SCALE]] = 0
        return True
    too_steep = np.isin(np.arange(len(KEYS)), [TILT, SLANT]) & (abs(goal) > MAX_TILT)
    centre[too_steep] = np.copysign(MAX_TILT, goal[too_steep])
    prior.width[too_steep] = 0
    return bool(too_steep.any())


def placement_errors(detector: Detector, tracks: Readings, surveyed: Detector) -> Array:
    """(planes, keys): the error of each correction, and 0 where `alignment_prior` fixes the key.

    It is the larger of two estimates:

    - The correction's RMS scatter over repeated runs with the same survey. This leaves out moves of
      the whole detector, such as a common shift, which no track can see.
    - The error that the key would have if all other planes were fixed. This is for a key that the
      tracks barely see: it stays at its surveyed value in every run, yet is not well known.

    With too few tracks, the errors are the prior's widths.
    """
    geometry, prior = geometry_of(detector), alignment_prior(surveyed)
    tracks, fit = tracks.fit_overdetermined(geometry)
    if fit is None:
        return prior.width
    design, measured = _linear_problem(fit, tracks)
    moved = placement(detector) - placement(surveyed)
    measured += design @ moved.ravel()  # as in `align`
    # The corrections are K·y, and y has errors of unit variance, so their covariance is KKᵀ.
    scatter = np.linalg.norm(_gain_matrix(geometry, prior, moved, design, measured), axis=1)

    # Each plane's (measurements, keys) block of R, with the keys in units of their prior widths.
    # In those units, the prior adds the unit matrix to the information.
    blocks = (design.reshape(-1, *prior.width.shape) * prior.width).transpose(1, 0, 2)
    variance_alone = np.linalg.inv(blocks.mT @ blocks + np.eye(len(KEYS))).diagonal(0, 1, 2)
    error_alone = prior.width * np.sqrt(abs(variance_alone))
    return np.maximum(scatter.reshape(error_alone.shape), error_alone)
