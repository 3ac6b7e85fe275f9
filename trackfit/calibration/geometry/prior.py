"""The survey as a Gaussian prior on the corrections to the planes' keys.

Where `[survey]` states an uncertainty, that is the prior's width. Where it does not, the tracks
choose the width for each kind of correction: the one under which they are likeliest ("empirical
Bayes"). That width is 0 unless the tracks clearly need the correction.

A prior is held as a *root*: a matrix Z whose covariance is ZZᵀ. Each column of Z is one
independent way in which the planes may have moved, by one standard deviation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.survey import WIDEST

from .placement import KEYS, OFFSET, ROTATION, SCALE, SLANT, TILT, Z_SHIFT, geometry_of

SURVEY_KEYS = tuple(key.removesuffix("_shift") for key in KEYS)
_TRIAL_WIDTHS = 2.0 ** -np.arange(14)  # as shares of the widest prior: 10 mm down to 1 µm
_TYPING_MISTAKE = 8.0  # one plane's key may be this many times further off than the widest prior
_MISPLACED_LANDMARK = 32.0  # the same for the z of a magnet or a target: 320 mm
# What a kind of correction must gain in 2·log(likelihood) to be made at all: about 3σ.
_REQUIRED_GAIN = 10.0
# Where two kinds explain the tracks equally well, the later one gets the correction.
_KINDS = ((TILT, SLANT), (SCALE,), (Z_SHIFT,), (ROTATION,), (OFFSET,))
_CROSSING = 1e-6  # the least sine of the angle between strips that are not parallel


class Prior(NamedTuple):
    """(planes, keys) tables."""

    width: Array  # RMS; 0 for a key that is not to be fitted
    stated: Array  # whether `[survey]` gives that width; if not, it is only an upper limit


def survey_prior(detector: Detector) -> Prior:
    """What `[survey]` and the planes' own `survey` tables say."""
    common = detector.survey.model_dump(exclude_none=True)
    tables = [
        common | (plane.survey.model_dump(exclude_none=True) if plane.survey else {})
        for plane in detector.plane
    ]
    widest = WIDEST.model_dump()
    width = np.array([[(widest | table)[key] for key in SURVEY_KEYS] for table in tables])
    stated = np.array([[key in table for key in SURVEY_KEYS] for table in tables])
    return Prior(width, stated)


def alignment_prior(detector: Detector) -> Prior:
    """The survey's prior, with `rotation` and `slant` fixed unless both x and y are measured."""
    prior = survey_prior(detector)
    if not geometry_of(detector).measures_both:
        prior.width[:, [ROTATION, SLANT]] = 0
    return prior


def _rigid_motions(geometry: Geometry) -> tuple[Array, Array]:
    """How the planes of a station move together, and the first plane of each plane's station.

    A station is the planes at one z, if their strips cross, as the views of a pixel sensor do.
    The motions are (planes, keys, planes, keys): the change of each key of each plane, for a unit
    change of a key of its station's first plane. `offset` and `scale` are each plane's own.
    """
    angle, planes = geometry.nominal_angle, np.arange(len(geometry.z))
    same_z = geometry.nominal_z[:, None] == geometry.nominal_z
    strips_cross = abs(np.sin(angle[:, None] - angle)) > _CROSSING
    in_station = (same_z & strips_cross).any(1)
    first = np.where(in_station, same_z.argmax(1), planes)

    cos, sin = np.cos(angle - angle[first]), np.sin(angle - angle[first])
    motions = np.zeros((len(planes), len(KEYS)) * 2)
    motions[planes, OFFSET, planes, OFFSET] = motions[planes, SCALE, planes, SCALE] = 1
    motions[planes, Z_SHIFT, first, Z_SHIFT] = motions[planes, ROTATION, first, ROTATION] = 1
    motions[planes, TILT, first, TILT] = motions[planes, SLANT, first, SLANT] = cos
    motions[planes, TILT, first, SLANT], motions[planes, SLANT, first, TILT] = sin, -sin
    return motions, first


def _parts_of_prior(geometry: Geometry, prior: Prior, moved: Array) -> tuple[Array, list[Array]]:
    """The root of the stated part of the prior, and the widest root of each part of unknown size.

    `moved` holds the corrections so far. For each kind of correction, the station that has moved
    most gets a part of its own, which stands for a typing mistake. A magnet or a target is a
    landmark in z. If it is misplaced, one common shift of all planes makes up for it. Without that
    part, an arm would be stretched instead, which changes every momentum or kink.
    """
    motions, first = _rigid_motions(geometry)
    together, apart = motions.reshape(prior.width.size, -1), np.eye(prior.width.size)
    in_station = np.bincount(first)[first] > 1
    has_landmark = bool(geometry.detector.magnet or geometry.detector.target)

    def root(modes: Array, chosen: Array) -> Array:
        columns = (prior.width * chosen).reshape(-1, 1) * modes
        return columns[:, columns.any(0)]

    def unknown_parts() -> Iterator[Array]:
        for kind in _KINDS:
            keys = np.isin(np.arange(len(KEYS)), kind)
            if OFFSET not in kind and SCALE not in kind:
                yield root(apart, keys & in_station[:, None])  # a station that is not rigid
            yield root(together, keys & ~prior.stated)
            if OFFSET not in kind and ROTATION not in kind and moved[:, keys].any():
                furthest = first == first[abs(moved[:, keys]).max(1).argmax()]
                yield _TYPING_MISTAKE * root(together, keys & ~prior.stated & furthest[:, None])
            if Z_SHIFT in kind and has_landmark and not prior.stated[:, Z_SHIFT].any():
                yield _MISPLACED_LANDMARK * (prior.width * keys).reshape(-1, 1)

    return root(together, prior.stated), [part for part in unknown_parts() if part.any()]


def _fit_widths(
    design: Array, measured: Array, stated: Array, parts: list[Array]
) -> tuple[float, Array]:
    """Scale each part by its likeliest factor a. Returns 2·log(likelihood), and the whole root.

    `measured` is `design` times the corrections, plus errors of unit variance. The parts are
    fitted in turn, twice over. For one part, `measured` is first transformed so that its
    covariance without that part is the unit matrix. Let p be its components along the part's
    singular vectors, whose singular values are s. The part then adds to 2·log(likelihood)

        Σ p²·a²s²/(1 + a²s²) − log(1 + a²s²).
    """
    factors = np.ones(len(parts))

    def whole_root() -> Array:
        return np.hstack([stated, *(a * part for a, part in zip(factors, parts, strict=True) if a)])

    def covariance_root() -> Array:
        """The Cholesky factor of the covariance of `measured`."""
        stacked = np.vstack([(design @ whole_root()).T, np.eye(len(design))])
        return np.transpose(np.linalg.qr(stacked, "r"))

    for number, part in 2 * list(enumerate(parts)):
        factors[number] = 0
        whitened = np.linalg.solve(covariance_root(), np.column_stack([measured, design @ part]))
        vectors, singular_values, _ = np.linalg.svd(whitened[:, 1:], full_matrices=False)
        components = whitened[:, 0] @ vectors
        signal = np.outer(_TRIAL_WIDTHS, singular_values) ** 2
        gain = (signal / (1 + signal) * components**2 - np.log1p(signal)).sum(1)
        if gain.max() > _REQUIRED_GAIN:
            factors[number] = _TRIAL_WIDTHS[gain.argmax()]

    cholesky = covariance_root()
    deviance = np.sum(np.linalg.solve(cholesky, measured) ** 2 + np.log(cholesky.diagonal() ** 2))
    return -deviance - _REQUIRED_GAIN * np.count_nonzero(factors), whole_root()


def likeliest_root(
    geometry: Geometry, prior: Prior, moved: Array, design: Array, measured: Array
) -> Array:
    """The root of the likelier of two priors: with a typing mistake in one plane, or without.

    So one mistyped z, pitch or tilt is corrected in its own plane. If it were shared among all
    planes, it would change the frame in which all tracks are given.
    """
    choices = [np.zeros_like(moved), moved] if moved.any() else [moved]
    fits = [
        _fit_widths(design, measured, *_parts_of_prior(geometry, prior, each)) for each in choices
    ]
    return max(fits, key=lambda fit: fit[0])[1]
