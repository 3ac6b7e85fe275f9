"""Planes that all measure one coordinate, but are slightly turned.

A plane turned by ρ reads ρ·y too much, where y is the height along the strips that no plane
measures. So the residuals of a track share one random term, with loadings ℓ = ρ·RMS(y).
"""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.geometry import unit_vectors
from trackfit.trajectory import cross

from .readings import Readings

MIN_TRACKS = 100
ROUNDS = 12
SIGNIFICANT = 30.0  # the χ² by which the term must beat its rivals, beyond 2 for each loading
MATERIAL = 0.3  # the least variance of the term, relative to the other errors in its direction
LOCKED = 0.6  # pitches: two planes whose hits differ by less may share their errors too


class Turns(NamedTuple):
    loading: Array  # mm: the RMS of the term in each plane, with its sign
    drift: float  # the RMS of the height's slope over that of the height, per mm
    width: float  # mm: the beam's RMS across the strips


def _pooled(geometry: Geometry, u: Array, parameters: Array, null: Array) -> tuple[Array, int]:
    """The residuals' covariance, without outliers or any part that follows the track itself."""
    from scipy.special import chdtri

    terms = np.column_stack([np.ones(len(u)), (parameters - parameters.mean(0))])
    terms /= np.linalg.norm(terms, axis=0) + 1e-300
    terms = (terms[:, None] * terms[..., None])[:, *np.triu_indices(terms.shape[1])]
    residuals = (u - cross(geometry, parameters.T).u.T) @ null
    cut, kept = np.divide(*chdtri(null.shape[1], [1e-3, 0.5])), np.ones(len(u), bool)
    for _ in range(6):
        left = residuals - terms @ np.linalg.lstsq(terms[kept], residuals[kept])[0]
        pooled = left[kept].T @ left[kept] / kept.sum() + 1e-14 * np.eye(null.shape[1])
        chi2 = np.vecdot(left @ np.linalg.inv(pooled), left)
        kept = chi2 <= cut * np.median(chi2)
    return pooled, int(kept.sum())


def _step(pooled: Array, model: Array, parts: Array) -> Array:
    """A Fisher-scoring step from `model`: the amounts ≥ 0 of the covariance's parts."""
    from scipy.optimize import nnls

    white = np.linalg.inv(np.linalg.cholesky(model + 1e-9 * np.diag(pooled.diagonal())))
    columns = (white @ parts @ white.T).reshape(len(parts), -1).T
    norms = np.linalg.norm(columns, axis=0) + 1e-300
    return nnls(columns / norms, (white @ pooled @ white.T).ravel(), maxiter=10**4)[0] / norms


def _deviance(pooled: Array, model: Array) -> float:
    """−2·log(likelihood) a track, from the best possible: tr(C⁻¹S) − log det(C⁻¹S) − n."""
    ratios = np.linalg.eigvals(np.linalg.solve(pooled, model)).real.clip(1e-9)
    return float(np.sum(1 / ratios + np.log(ratios) - 1))


def _explained(pooled: Array, *parts: Array) -> Array:
    """The likeliest covariance that is a sum of these parts."""
    stack, model = np.array(parts), pooled
    for _ in range(ROUNDS):
        model = (model + 3 * np.tensordot(_step(pooled, model, stack), stack, 1)) / 4
    return model


def find_turns(geometry: Geometry, tracks: Readings) -> Turns | None:
    """The common term, if it explains the residuals better than unequal hits or kinks can."""
    from scipy.linalg import eigh, null_space

    tracks = tracks.overdetermined(geometry)
    if geometry.measures_both or len(tracks.position) < MIN_TRACKS:
        return None
    patterns, counts = np.unique(tracks.present, axis=0, return_counts=True)
    planes = patterns[counts.argmax()]
    tracks = tracks.take(np.flatnonzero(tracks.present[:, planes].all(1)))
    u, parameters = np.where(planes, tracks.u(geometry), 0), tracks.fit(geometry).parameters
    design = geometry.design[planes]
    null = np.eye(len(planes))[:, planes] @ null_space((design / np.linalg.norm(design, axis=0)).T)
    strips = abs(u / geometry.pitch - u[0] / geometry.pitch)[:, planes]
    apart = (strips[:MIN_TRACKS, None] - strips[:MIN_TRACKS, :, None]).std(0)
    if len(u) < MIN_TRACKS or null.shape[1] < 2 or np.sum(apart < LOCKED) > planes.sum():
        return None

    pooled, count = _pooled(geometry, u, parameters, null)
    variance = np.where(planes, np.median(tracks.variance, axis=0), 0)
    hits = null[:, None] * null[..., None] * variance[:, None, None]
    arms = np.einsum("pn,psk->snk", null, geometry.lever_arms())
    kinks = arms @ arms.mT
    stated = np.tensordot(geometry.scatterers.kink**2, kinks, 1)
    kinks = kinks[: len(planes)][kinks[: len(planes)].trace(0, 1, 2) > 1e-9]
    plain = hits.sum(0), kinks.sum(0), stated
    rivals = [_explained(pooled, *plain, *unequal) for unequal in (hits, kinks)]
    best_rival = min(_deviance(pooled, rival) for rival in rivals)
    margin = (SIGNIFICANT + 2 * null.shape[1]) / count
    if best_rival < margin:
        return None

    rest = hits.sum(0) * eigh(pooled, hits.sum(0), eigvals_only=True)[0]
    lever = null.T * (geometry.z - geometry.z.mean())
    for _ in range(3 * ROUNDS):
        ratios, vectors = eigh(pooled, rest + 1e-9 * pooled)
        term = rest @ vectors[:, -1] * np.sqrt(max(ratios[-1] - 1, 0))
        loading = null @ term
        parts = np.array([*plain, *(np.outer(part, part) for part in (lever @ loading, term))])
        amounts = _step(pooled, rest + parts[-1], parts)
        rest = (rest + np.tensordot(amounts[:-1], parts[:-1], 1)) / 2
    deviance = _deviance(pooled, rest + parts[-1])
    any_mix = _deviance(pooled, _explained(pooled, stated, *hits, *kinks))
    if deviance > min(best_rival - margin, any_mix + margin) or ratios[-1] < 1 + MATERIAL:
        return None
    width = np.subtract(*np.percentile(u[:, planes], [97.5, 2.5], axis=0)).mean() / 3.92
    return Turns(loading * np.sign(loading[abs(loading).argmax()]), np.sqrt(amounts[-2]), width)


def with_turns(detector: Detector, turns: Turns, free: Array) -> Detector:
    """Store the term as the planes' `rotation` and the beam's `height`.

    Tracks give only their product. Stated rotations fix the height; otherwise it is the stated
    one, or else the beam is taken to be as high as it is wide. Only the `free` planes turn.
    """
    geometry, beam = Geometry(detector), detector.beam
    across, along = unit_vectors(geometry.nominal_angle[0] + np.array([0, np.pi / 2]))
    stated = (geometry.direction @ along).round(12)
    stated -= geometry.design @ np.linalg.lstsq(geometry.design, stated)[0]
    height = beam.height or turns.width
    if np.linalg.norm(stated) > 1e-9:
        height = abs(stated @ turns.loading) / (stated @ stated)
    else:
        held = np.linalg.lstsq(geometry.design[~free], turns.loading[~free])[0]
        loading = (turns.loading - geometry.design @ held) * free
        angles = np.degrees(loading / height / (geometry.direction @ across)).tolist()
        planes = zip(detector.plane, angles, strict=True)
        detector = detector.replace(plane=[p.replace(rotation=p.rotation + a) for p, a in planes])
    divergence = beam.height_divergence or min(float(height * turns.drift), 1.0)
    return detector.replace(beam=beam.replace(height=float(height), height_divergence=divergence))
