"""Planes that all measure one coordinate, but are slightly rotated about the beam.

A plane rotated by ρ reads ρ·y too much, where y is the track's height along the strips. No plane
measures y, so the residuals of a track share one random term. Its RMS in a plane is that plane's
*loading*, ρ·RMS(y). The term is found in the covariance matrix of the residuals.
"""

from typing import NamedTuple

import numpy as np

from trackfit.calibration.variance_components import Score, fit_components
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.geometry import unit_vectors
from trackfit.trajectory import cross

from .readings import Readings

_MIN_TRACKS = 100  # for a covariance matrix that is good to about 15%
_REQUIRED_GAIN = 30.0  # the χ² by which the term must beat its rivals, beyond 2 for each loading
_LEAST_SHARE = 0.3  # its variance over that of all other errors in its direction; less is harmless
_SAME_PHASE = 0.6  # pitches: two planes whose hits differ by less may share their errors too
_OUTLIER_CHANCE = 1e-3  # of a Gaussian track beyond the cut on χ²
_OUTLIER_ROUNDS = 6  # of cutting and estimating anew
_TERM_ROUNDS = 36  # of fitting the term and the other errors in turn, with half steps
_DAMPING = 0.75  # of each step, since a model that is wrong can make full steps overshoot


class HiddenRotations(NamedTuple):
    loading: Array  # mm: the RMS of the term in each plane, with its sign
    divergence: float  # per mm: the RMS of the height's slope, over that of the height
    beam_width: float  # mm: the beam's RMS across the strips


class _Residuals(NamedTuple):
    """The covariance matrix of tracks' residuals, and how many tracks it comes from."""

    covariance: Array
    tracks: int

    def chi2(self, model: Array) -> float:
        """−2·log(likelihood) of a covariance C, from the best: N·(tr C⁻¹S − log det C⁻¹S − n)."""
        ratios = np.linalg.eigvals(np.linalg.solve(self.covariance, model)).real.clip(1e-9)
        return self.tracks * float(np.sum(1 / ratios + np.log(ratios) - 1))

    def score(self, parts: Array, amounts: Array, damping: float) -> Score:
        """The `Score` of the amounts of a model's (parts, n, n) matrices."""
        model = np.tensordot(amounts, parts, 1) + 1e-9 * np.diag(self.covariance.diagonal())
        whiten = np.linalg.inv(np.linalg.cholesky(model))
        white_parts = (whiten @ parts @ whiten.T).reshape(len(parts), -1)
        misfit = whiten @ self.covariance @ whiten.T - np.eye(len(model))
        gradient, information = white_parts @ misfit.ravel(), white_parts @ white_parts.T
        return Score(self.tracks / 2 * gradient, self.tracks / 2 * information / damping)

    def equal_amounts(self, parts: Array) -> Array:
        """Amounts with which all parts explain the same share of the total variance."""
        sizes = parts.trace(axis1=1, axis2=2)
        return self.covariance.trace() / np.where(sizes > 0, sizes, np.inf) / len(parts)

    def best_chi2(self, *matrices: Array) -> float:
        """The χ² of the likeliest sum of these matrices, of which the first has full rank."""
        parts = np.array(matrices)
        amounts, _ = fit_components(
            lambda amounts: self.score(parts, amounts, _DAMPING),
            self.equal_amounts(parts),
            positive=np.arange(len(parts)) == 0,
            tolerance=0.1,
        )
        return self.chi2(np.tensordot(amounts, parts, 1))


def _residuals(geometry: Geometry, u: Array, parameters: Array, basis: Array) -> _Residuals:
    """The residuals' covariance in the (planes, n) basis, without outliers.

    What follows the track's own parameters, up to their products, is a misalignment of another
    kind, and is subtracted.
    """
    from scipy.special import chdtri

    terms = np.column_stack([np.ones(len(u)), parameters - parameters.mean(0)])
    terms /= np.linalg.norm(terms, axis=0) + 1e-300
    products = (terms[:, None] * terms[..., None])[:, *np.triu_indices(terms.shape[1])]
    residuals = (u - np.nan_to_num(cross(geometry, parameters.T).u.T)) @ basis
    cut, median = chdtri(basis.shape[1], [_OUTLIER_CHANCE, 0.5])
    kept = np.ones(len(u), bool)
    for _ in range(_OUTLIER_ROUNDS):
        random_part = residuals - products @ np.linalg.lstsq(products[kept], residuals[kept])[0]
        covariance = random_part[kept].T @ random_part[kept] / kept.sum()
        covariance += (1e-14 + 1e-12 * covariance.trace()) * np.eye(len(covariance))
        chi2 = np.vecdot(random_part @ np.linalg.inv(covariance), random_part)
        kept = chi2 <= cut / median * np.median(chi2)
    return _Residuals(covariance, int(kept.sum()))


def _share_their_errors(strips: Array) -> bool:
    """Whether two planes are hit at the same place in a strip, given (tracks, planes) pitches."""
    from_first = abs(strips[:_MIN_TRACKS] - strips[0])
    differences = (from_first[:, None] - from_first[:, :, None]).std(0)
    np.fill_diagonal(differences, np.inf)
    return bool(np.any(differences < _SAME_PHASE))


def find_hidden_rotations(geometry: Geometry, tracks: Readings) -> HiddenRotations | None:
    """The common term, if it explains the residuals better than unequal hits or kinks can."""
    from scipy.linalg import eigh, null_space

    if geometry.measures_both:
        return None
    tracks = tracks.overdetermined(geometry)
    if len(tracks.position) < _MIN_TRACKS:
        return None
    patterns, counts = np.unique(tracks.present, axis=0, return_counts=True)
    planes = patterns[counts.argmax()]  # those that the commonest kind of track has hits in
    tracks = tracks.take(np.flatnonzero(tracks.present[:, planes].all(1)))
    u, design = np.where(planes, tracks.u(geometry), 0), geometry.design[planes]
    # The residuals live in the space of the hits that no change of the track reaches.
    unreached = null_space((design / (np.linalg.norm(design, axis=0) + 1e-300)).T)
    basis = np.eye(len(planes))[:, planes] @ unreached
    freedom = basis.shape[1]
    if len(u) < _MIN_TRACKS or freedom < 2 or _share_their_errors((u / geometry.pitch)[:, planes]):
        return None
    residuals = _residuals(geometry, u, tracks.fit(geometry).parameters, basis)

    # What each plane's hits and each plane's kink add to the covariance.
    variance = np.where(planes, np.median(tracks.variance, axis=0), 0)
    hits = basis[:, None] * basis[..., None] * variance[:, None, None]
    arms = np.einsum("pn,psk->snk", basis, geometry.lever_arms())
    kinks = arms @ arms.mT
    stated_kinks = np.tensordot(geometry.scatterers.kink**2, kinks, 1)
    kinks = kinks[kinks.trace(0, 1, 2) > 1e-9]
    usual = hits.sum(0), kinks.sum(0), stated_kinks
    best_rival = min(residuals.best_chi2(*usual, *unequal) for unequal in (hits, kinks))
    margin = _REQUIRED_GAIN + 2 * freedom
    if best_rival < margin:
        return None

    # The term is the direction in which the residuals most exceed the other errors. The height
    # also has a slope, which adds a second term with the loadings times z.
    covariance, centred_z = residuals.covariance, geometry.z - geometry.z.mean()
    amounts = np.array([eigh(covariance, usual[0], eigvals_only=True)[0], 0, 0, 0])
    others = amounts[0] * usual[0]
    for _ in range(_TERM_ROUNDS):
        ratios, vectors = eigh(covariance, others + 1e-9 * covariance)
        term = others @ vectors[:, -1] * np.sqrt(max(ratios[-1] - 1, 0))
        loading = basis @ term
        from_slope = basis.T @ (centred_z * loading)
        parts = np.array([*usual, np.outer(from_slope, from_slope), np.outer(term, term)])
        amounts = fit_components(
            lambda amounts, parts=parts: residuals.score(parts, amounts, 0.5),  # type: ignore[misc]
            np.append(amounts, 1),
            positive=np.arange(len(parts)) == 0,
            steps=1,
        ).amounts[:-1]
        others = np.tensordot(amounts, parts[:-1], 1)

    chi2 = residuals.chi2(others + parts[-1])
    any_mixture = residuals.best_chi2(*usual, *hits, *kinks)
    if chi2 > min(best_rival - margin, any_mixture + margin) or ratios[-1] < 1 + _LEAST_SHARE:
        return None
    central_95 = np.subtract(*np.percentile(u[:, planes], [97.5, 2.5], axis=0)).mean()
    largest_positive = loading * np.sign(loading[abs(loading).argmax()])
    return HiddenRotations(largest_positive, np.sqrt(amounts[-1]), central_95 / 3.92)


def with_hidden_rotations(detector: Detector, found: HiddenRotations, free: Array) -> Detector:
    """Store the term as the planes' `rotation` and the beam's `height`.

    Tracks give only their product. Stated rotations fix the height. Otherwise it is the stated
    one, or else the beam is taken to be as high as it is wide. Only the `free` planes rotate.
    """
    geometry, beam = Geometry(detector), detector.beam
    across, along = unit_vectors(geometry.nominal_angle[0] + np.array([0, np.pi / 2]))
    stated = (geometry.direction @ along).round(12)
    stated -= geometry.design @ np.linalg.lstsq(geometry.design, stated)[0]
    height = beam.height or found.beam_width
    if np.linalg.norm(stated) > 1e-9:
        height = abs(stated @ found.loading) / (stated @ stated)
    else:
        # A change of the track is added, so that the loadings vanish in the planes that are fixed.
        change = np.linalg.lstsq(geometry.design[~free], found.loading[~free])[0]
        loading = np.where(free, found.loading - geometry.design @ change, 0)
        angles = np.degrees(loading / height / (geometry.direction @ across)).tolist()
        pairs = zip(detector.plane, angles, strict=True)
        planes = [plane.replace(rotation=plane.rotation + angle) for plane, angle in pairs]
        detector = detector.replace(plane=planes)
    divergence = beam.height_divergence or min(float(height * found.divergence), 1.0)
    height = min(float(height), 1e7)  # the key's limit
    return detector.replace(beam=beam.replace(height=height, height_divergence=divergence))
