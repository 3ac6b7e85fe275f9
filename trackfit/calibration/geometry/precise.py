"""One robust least-squares problem for the places of all planes, with the tracks eliminated."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.plane import MAX_TILT
from trackfit.estimators.gaussian import GaussianFit

from .placement import KEYS, OFFSET, SCALE, SLANT, TILT, levers, placed, placement
from .prior import Prior, alignment_prior, likeliest_root
from .readings import CORRELATION, MIN_HITS, Readings, crossings, excess, track_weights

MAX_ROUNDS = 20
SETTLED = 1.0  # the χ² that a last step gains
MAX_STRETCH = 3.0  # of a pitch. Beyond it, the plane more likely looks another way.
FLAW = 0.003  # the share of a residual's width to which any real sensor follows its model
_RESPONSE = 0.8  # of the Student-t weighted sum to a small shift, relative to a plain sum
_ROUNDING = 1e-9  # the share of a key's information below which a mode is numerical noise
_INFORMATION_HITS = 2000


def _information(lever: Array, weight: Array) -> Array:
    """Σ JᵀWJ over the tracks, for (tracks, planes, keys) levers J."""
    rows = [
        lever[:, plane].T @ (weight[:, plane, :, None] * lever).reshape(len(lever), -1)
        for plane in range(lever.shape[1])
    ]
    return np.vstack(rows)


def measure(fit: GaussianFit, tracks: Readings) -> tuple[Array, Array]:
    """R and y, such that y = R·(the step to the true placement) + errors of unit variance.

    The normal equations are H·step = −g, with H = Σ w·JᵀWJ and g = Σ w·JᵀWr. The covariance of
    g is H, plus two biases that grow with the number of tracks N:

    - N·ρ²·Σ w·δJᵀWδJ, from the errors δJ that the levers have from the fitted tracks, where ρ is
      `CORRELATION`. In a parallel beam the slopes are all error, and this leaves z to the survey.
    - N·`FLAW`² times each plane's own block of H. It keeps a sensor's small flaws from driving
      the modes in which large moves of many planes nearly cancel.
    """
    weight = track_weights(fit)
    scatter = max((weight**2 @ fit.chi2) / (weight @ fit.ndof), excess(fit) / 2)
    weight *= _RESPONSE**2 / scatter
    geometry, present = fit.geometry, fit.present
    gradient = np.einsum("tp,tpk->pk", weight[:, None] * fit.force, levers(geometry, fit.crossing))

    # H only steers the steps and sizes the errors, so some hits of each plane will do.
    chance = (present * _INFORMATION_HITS / present.sum(0).clip(_INFORMATION_HITS)).max(1)
    chosen = np.random.default_rng(0).random(len(fit)) < chance
    weight, tracks = (weight / chance)[chosen], tracks.take(chosen)
    some = tracks.fit(geometry)
    matrices = some.weight_matrices() * weight[:, None, None]
    lever, moved = (levers(geometry, crossing) for crossing in crossings(some))
    information, noise = _information(lever, matrices), _information(moved - lever, matrices)
    own = information * np.kron(np.eye(len(geometry.z)), np.ones((len(KEYS), len(KEYS))))
    covariance = information + len(fit) * (CORRELATION**2 * noise + FLAW**2 * own)

    precision = np.where(tracks.present, weight[:, None] / tracks.variance, 0)
    unit = np.sqrt(np.einsum("tp,tpk->pk", precision, moved**2)).ravel()
    unit[unit < 1e-9 * unit.max()] = np.inf
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    seen = values > _ROUNDING
    whiten = (vectors[:, seen] / np.sqrt(values[seen])).T / unit
    return whiten @ information, -whiten @ gradient.ravel()


def _gain(geometry: Geometry, prior: Prior, moved: Array, design: Array, measured: Array) -> Array:
    """K, such that the corrections are K·y. With the prior's root Z, K = Z(ZᵀRᵀRZ + 1)⁻¹ZᵀRᵀ."""
    root = likeliest_root(geometry, prior, moved, design, measured)
    left, values, right = np.linalg.svd(design @ root, full_matrices=False)
    return root @ (right.T * (values / (1 + values**2))) @ left.T


def align(detector: Detector, tracks: Readings, surveyed: Detector) -> Detector:
    """Place the planes, by Gauss-Newton steps from `detector`, with a prior around `surveyed`."""
    tracks = tracks.testing(Geometry(detector))
    if len(tracks.position) < MIN_HITS:
        return detector
    prior, centre, values = alignment_prior(surveyed), placement(surveyed), placement(detector)
    # The start may have moved an offset that the survey fixes.
    values[:, OFFSET] = np.where(prior.width, values, centre)[:, OFFSET]
    prior.width[~tracks.present.any(0)] = 0
    centre = np.where(prior.width > 0, centre, values)
    share, last, tried = 1.0, np.inf, {}
    for _ in range(MAX_ROUNDS):
        geometry = Geometry(placed(detector, values))
        fit = tracks.fit(geometry)
        design, measured = measure(fit, tracks)
        measured += design @ (values - centre).ravel()
        correction = _gain(geometry, prior, values - centre, design, measured) @ measured
        target = centre + correction.reshape(centre.shape)
        if _restrict(prior, centre, target):
            continue
        tried[excess(fit)] = geometry.detector
        size = np.sum((design @ (target - values).ravel()) ** 2)
        if size < SETTLED:
            return placed(detector, target)
        # A tilt near 0 acts mostly through its cosine, which can send full steps back and forth.
        share, last = share / 2 if size > last else min(1.0, 1.5 * share), size
        values = _stepped(values, share * (target - values), prior)
    return tried[min(tried)] if tried else detector


def _stepped(values: Array, step: Array, prior: Prior) -> Array:
    """A tilt also shrinks the pitch that the beam sees. `scale` undoes what the levers missed."""
    before, turn = np.radians([values[:, TILT], step[:, TILT]])
    missed = np.cos(before + turn) / np.cos(before) * np.exp(np.tan(before) * turn)
    values = values + step
    values[:, SCALE] /= np.where(prior.width[:, SCALE] > 0, missed, 1)
    return values


def _restrict(prior: Prior, centre: Array, target: Array) -> bool:
    """If the target is impossible, fix the keys at fault, in place."""
    stretch = target[:, SCALE] / centre[:, SCALE]
    if stretch.max() > MAX_STRETCH or stretch.min() < 1 / MAX_STRETCH:
        prior.width[:, [TILT, SLANT, SCALE]] = 0
        return True
    steep = np.isin(np.arange(centre.shape[1]), [TILT, SLANT]) & (abs(target) > MAX_TILT)
    centre[steep], prior.width[steep] = np.copysign(MAX_TILT, target[steep]), 0
    return bool(steep.any())


def placement_errors(detector: Detector, tracks: Readings, surveyed: Detector) -> Array:
    """(planes, keys): the error of each correction, and 0 for a key that is not fitted.

    It is the correction's scatter over repeated runs, in the frame that the survey defines. A key
    that tracks barely see does not scatter either, so its error with the other planes held fixed
    is the lower limit.
    """
    geometry, prior = Geometry(detector), alignment_prior(surveyed)
    tracks = tracks.testing(geometry)
    if len(tracks.position) < MIN_HITS:
        return prior.width
    design, measured = measure(tracks.fit(geometry), tracks)
    moved = placement(detector) - placement(surveyed)
    measured += design @ moved.ravel()
    scatter = np.linalg.norm(_gain(geometry, prior, moved, design, measured), axis=1)
    blocks = (design.reshape(-1, *prior.width.shape) * prior.width).transpose(1, 0, 2)
    alone = np.linalg.inv(blocks.mT @ blocks + np.eye(blocks.shape[2])).diagonal(0, 1, 2)
    return np.maximum(scatter.reshape(alone.shape), prior.width * np.sqrt(abs(alone)))
