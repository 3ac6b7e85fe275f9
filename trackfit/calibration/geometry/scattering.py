"""The scattering in planes and passive layers, by restricted maximum likelihood.

The covariance of a track's hits has a part from each plane's hit errors, and a part from each
layer's kink. The sizes of these parts are variance components. Each track has its own kinks, which
grow with its path through the layer and with its q/p. `extra_kinks` defines the terms used here.
"""

from typing import NamedTuple

import numpy as np

from trackfit.calibration.variance_components import (
    Components,
    Score,
    fit_components,
    gaussian_prior,
)
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.estimators.gaussian import GaussianFit
from trackfit.trajectory import propagator_of

from .extra_kinks import ExtraKinks, layers_of
from .placement import geometry_of
from .readings import Readings, chi2_ratio

MIN_TRACKS = 50  # fewer give a kink to no better than about 20%
_MOST_ELEMENTS = 2 * 10**6  # tracks × planes × layers; bounds the time and the memory
_INFORMATION_TRACKS = 200  # enough for the Fisher information, which only steers the steps
_KEPT_SHARE = 0.99  # of Gaussian tracks that pass the cut on χ², which removes wrong hits
_HIT_SCALE_ERROR = 0.3  # prior on the factor on the hits' variances; it decides where data cannot
_PLANE_SPREAD = 3.0  # prior on each plane's extra variance, in units of the common one
_FLAT = 1.0  # rad²: a prior so wide that it has no effect
_SIGNIFICANT, _CERTAIN = 3.0, 5.0  # errors: to fit scattering if asked, and to name it if not
_ALIKE = 0.995  # the correlation above which scattering and hit errors cannot be told apart
_PROBE_KINK = 1e-3  # rad; so large that the track model merges only layers that touch
_SLOPE_BIN = 0.1  # within such a range of slopes, a sensor's errors change little
_USUAL_THICKNESS = 0.3  # mm, for a sensor that states none
_INVISIBLE = 1e-12  # relative; less information on a kink than this is numerical noise


class _Unknown(NamedTuple):
    """One amount to fit, with its Gaussian prior.

    An amount of 1 adds `hits` to the factors on the planes' hit variances, and `kinks` to the
    layers' extra variances.
    """

    hits: Array | float
    kinks: Array | float
    centre: float
    width: float


class _ScatteringFit:
    """Tracks, ready for fits of their variance components.

    Attributes:
        extra: The `ExtraKinks` of the geometry.
        is_plane: (layers,).
        plane_pattern: (layers,): the planes' shares of a common extra variance. Their mean is 1.
    """

    def __init__(self, tracks: Readings, fit: GaussianFit, surveyed: Detector) -> None:
        self.geometry = geometry = fit.geometry
        self.extra = ExtraKinks(geometry, surveyed)
        self._planes, self._layers = len(geometry.z), len(self.extra.stated)
        self.is_plane = np.arange(self._layers) < self._planes
        self.plane_pattern = np.pad(_relative_material(geometry), (0, self._layers - self._planes))
        self.tracks, self.first_fit = tracks, fit
        self._shifts = self._unit_shifts(self.first_fit)

    def _unit_shifts(self, fit: GaussianFit) -> Array:
        """(tracks, planes, layers, directions): the hits' shifts for an extra variance of 1."""
        probe = Geometry(self.extra.probe(_PROBE_KINK))
        layout = propagator_of(probe).kinks
        by_group = fit.kink_shifts(probe) / layout.rms[:, None]
        # The group −1 holds the layers that move no hit.
        by_group = np.pad(by_group, ((0, 0), (0, 0), (0, 1), (0, 0)))
        return by_group[:, :, layout.group_of[: self._layers]]

    def _score(self, fit: GaussianFit, variance: Array, rows: slice = slice(None)) -> Score:
        """The score of each plane's factor on `variance`, and then of each extra variance.

        `fit` is that of the tracks in `rows`. See `variance_components` for the formulas.
        """
        from scipy.special import chdtr, chdtri

        ndof = fit.ndof.clip(1)
        cuts = chdtri(np.arange(1, self._planes + 1), 1 - _KEPT_SHARE)
        kept = fit.determined & (fit.chi2 < cuts[ndof - 1] * max(chi2_ratio(fit), 1))
        # The cut lowers the mean χ² of Gaussian tracks by a known factor.
        lowered = chdtr(np.arange(3, self._planes + 3), cuts) / _KEPT_SHARE
        weighted = fit.weighted_residuals[kept] / np.sqrt(lowered[ndof[kept] - 1, None])
        weight, shifts = fit.weight_matrices()[kept], self._shifts[rows][kept]
        variance = np.where(fit.present, variance, 0)[kept]
        tracks, planes, layers, directions = shifts.shape
        shifts = shifts.reshape(tracks, planes, layers * directions)

        by_hits = np.sum(variance * (weighted**2 - weight.diagonal(0, 1, 2)), axis=0)
        found = np.sum((weighted[:, None] @ shifts) ** 2, axis=(0, 1))
        expected = np.einsum("tpk,tpk->k", shifts, weight @ shifts)
        by_kinks = (found - expected).reshape(layers, directions).sum(1)

        # Each source of error is a vector a that adds a·aᵀ to the covariance. For two of them,
        # tr(W·aaᵀ·W·bbᵀ) is (aᵀWb)².
        some = slice(None, None, tracks // _INFORMATION_TRACKS + 1)
        hit_sources = np.sqrt(variance[some, None]) * np.eye(planes)
        sources = np.concatenate([hit_sources, shifts[some]], axis=2)
        overlaps = np.sum((sources.mT @ weight[some] @ sources) ** 2, axis=0)
        owner = np.append(np.arange(planes), planes + np.arange(layers).repeat(directions))
        summing = np.eye(planes + layers)[owner]
        information = summing.T @ overlaps @ summing * tracks / max(len(sources), 1)
        return Score(np.append(by_hits, by_kinks) / 2, information / 2)

    def fit(self, unknowns: list[_Unknown], fitted: Array, base: Array | float = 0.0) -> Components:
        """The likeliest amounts. They add to the extra variances `base` in the `fitted` layers."""
        to_hits = np.array([np.broadcast_to(each.hits, self._planes) for each in unknowns])
        to_kinks = np.array([np.broadcast_to(each.kinks, self._layers) for each in unknowns])
        to_all = np.hstack([to_hits, to_kinks])
        centre = np.array([each.centre for each in unknowns])
        width = np.array([each.width for each in unknowns])

        def score(amounts: Array) -> Score:
            geometry = Geometry(self.extra.detector_with(base + amounts @ to_kinks, fitted))
            fit = self.tracks.fit(geometry, amounts @ to_hits)
            full = self._score(fit, self.tracks.variance * geometry.scale**2)
            information = _without_negative_modes(to_all @ full.information @ to_all.T)
            own = Score(to_all @ full.gradient, information)
            return own + gaussian_prior(amounts, centre, width)

        return fit_components(score, centre, positive=to_hits.sum(axis=1) > 0)

    def visibility(self) -> tuple[Array, bool]:
        """Which kinks show in the residuals, and whether the planes' differ from hit errors.

        Both are judged with equal and large hit errors. A difference that rests on the hits'
        stated errors is not to be trusted.
        """
        geometry, planes = self.geometry, self._planes
        rows = slice(None, None, len(self._shifts) // _INFORMATION_TRACKS + 1)
        position = self.tracks.u(geometry)[rows]
        fit = GaussianFit(geometry, position, 1.0, kink_scale=1e-6)
        information = self._score(fit, np.ones(1), rows).information

        z = np.append(geometry.nominal_z, [layer.z for layer in geometry.detector.passive])
        z_of_hits = geometry.nominal_z[self.tracks.present.any(0)]
        visible = information.diagonal()[planes:] > _INVISIBLE * np.ptp(z_of_hits) ** 4
        visible &= (z_of_hits.min() < z) & (z < z_of_hits.max())

        hits = np.arange(len(information)) < planes
        kinks = np.append(np.zeros(planes, bool), visible & self.is_plane)
        of_hits, of_kinks = hits @ information @ hits, kinks @ information @ kinks
        return visible, bool(hits @ information @ kinks < _ALIKE * np.sqrt(of_hits * of_kinks))

    def smooth_variances(self) -> None:
        """Give each hit the median variance of its plane's hits at about the same slope.

        A hit's own variance includes tails that the cut on χ² removes, and that difference would
        be taken for kinks. But steep tracks have both wider hits and larger kinks, so the slope
        must be allowed for.
        """
        tracks = self.tracks
        smooth = np.tile(tracks.plane_variances(), (len(tracks.position), 1))
        slope_bins = np.round(np.nan_to_num(self.first_fit.crossing.slope.T) / _SLOPE_BIN)
        for plane, bins in enumerate(slope_bins.T):
            present = tracks.present[:, plane]
            values, counts = np.unique(bins[present], return_counts=True)
            for value in values[counts >= MIN_TRACKS]:
                rows = present & (bins == value)
                smooth[rows, plane] = np.median(tracks.variance[rows, plane])
        self.tracks = tracks._replace(variance=smooth)


def _without_negative_modes(information: Array) -> Array:
    """The matrix without the negative eigenvalues that rounding gives it if kinks dwarf hits."""
    unit = np.sqrt(abs(information.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(information / np.outer(unit, unit))
    return (vectors * abs(values)) @ vectors.T * np.outer(unit, unit)


def _relative_material(geometry: Geometry) -> Array:
    """Each plane's material if all state one, or else its thickness, relative to the mean."""
    amount = np.array([plane.material for plane in geometry.detector.plane])
    if not amount.all():
        amount = np.where(geometry.thickness, geometry.thickness, _USUAL_THICKNESS)
    along_beam = amount / geometry.axes[:, 2, 2]
    return along_beam / along_beam.mean()


def _prepare(detector: Detector, tracks: Readings, surveyed: Detector) -> _ScatteringFit | None:
    """None if too few tracks have a hit to spare."""
    geometry = geometry_of(detector)
    most_tracks = _MOST_ELEMENTS // (len(detector.plane) * len(layers_of(detector)))
    tracks, fit = tracks.thinned(most_tracks).fit_overdetermined(geometry)
    if fit is None or len(fit) < MIN_TRACKS:
        return None
    return _ScatteringFit(tracks, fit, surveyed)


def _passive_unknowns(problem: _ScatteringFit, visible: Array) -> list[_Unknown]:
    """One unknown for the visible passive layers in each gap between two planes.

    Tracks can hardly tell such layers apart, so they share it as they share their stated kinks.
    """
    geometry, layers = problem.geometry, len(visible)
    gap = np.searchsorted(np.sort(geometry.z), geometry.scatterers.z[:layers])
    stated_kinks = geometry.scatterers.kink[:layers] ** 2 - problem.extra.current
    stated_kinks = stated_kinks.clip(0) + problem.extra.stated
    passive, unknowns = visible & ~problem.is_plane, []
    for number in np.unique(gap[passive]):
        own = passive & (gap == number)
        shares = stated_kinks * own if stated_kinks[own].any() else own.astype(float)
        unknowns.append(_Unknown(0, shares / shares.sum(), problem.extra.stated[own].sum(), _FLAT))
    return unknowns


def _variances(unknowns: list[_Unknown], amounts: Array) -> Array:
    """The layers' extra variances that these amounts give."""
    return np.asarray(sum(each.kinks * x for each, x in zip(unknowns, amounts, strict=True)))


def _layers_in(unknowns: list[_Unknown], problem: _ScatteringFit) -> Array:
    """(layers,): all planes, and the passive layers that these unknowns act on."""
    return problem.is_plane | (_variances(unknowns, np.ones(len(unknowns))) > 0)


def separable(detector: Detector, tracks: Readings) -> bool:
    """Whether these tracks can tell scattering from hit errors."""
    problem = _prepare(detector, tracks.thinned(4 * _INFORMATION_TRACKS), detector)
    return problem is not None and problem.visibility()[1]


def estimate_scattering(detector: Detector, tracks: Readings, surveyed: Detector) -> Detector:
    """The detector with the scattering that the tracks show beyond the surveyed material.

    The first fit has one factor on all hit variances, one extra variance for all planes, and one
    for the passive layers of each gap. What is not significant there stays as surveyed. In the
    second fit, each plane may depart from the others. A kink in the first or last plane leaves no
    residual, so those planes get the median of the others, for their thickness.
    """
    problem = _prepare(detector, tracks, surveyed)
    if problem is None:
        return detector
    problem.smooth_variances()
    visible, is_separable = problem.visibility()
    if not visible.any():
        return detector
    pattern, is_plane = problem.plane_pattern, problem.is_plane

    hit_scale, passive = _Unknown(1, 0, 1, _HIT_SCALE_ERROR), _passive_unknowns(problem, visible)
    unknowns = [hit_scale, _Unknown(0, pattern, 0, _FLAT), *passive]
    amounts, errors = problem.fit(unknowns, _layers_in(unknowns, problem))
    significant = abs(amounts - [each.centre for each in unknowns]) > _SIGNIFICANT * errors
    common, planes_scatter = amounts[1], significant[1]
    passive = [
        each._replace(centre=amount)
        for each, amount, is_needed in zip(passive, amounts[2:], significant[2:], strict=True)
        if is_needed
    ]
    if not (planes_scatter or passive):
        return problem.extra.detector_with(0 * pattern, is_plane) if is_separable else detector

    # A passive layer may have taken the kink of a thick plane beside it, so the planes' prior is
    # wide enough to take it back.
    width = _PLANE_SPREAD * max([common, *(each.centre / is_plane.sum() for each in passive)])
    shared = [hit_scale._replace(centre=amounts[0]), *passive]
    planes = [_Unknown(0, own, common, width) for own in np.diag(pattern)[is_plane] if width]
    fitted = _layers_in([*shared, *planes], problem) | is_plane
    amounts, errors = problem.fit([*shared, *planes], fitted)
    if not planes_scatter:
        needed = (amounts > _SIGNIFICANT * errors)[len(shared) :]
        planes = [each for each, is_needed in zip(planes, needed, strict=True) if is_needed]
        amounts, errors = problem.fit([*shared, *planes], fitted)

    variances = _variances([*shared, *planes], amounts)
    inner = visible & is_plane
    typical = np.median(variances[inner] / pattern[inner]) if inner.any() else 0.0
    variances = np.where(is_plane & ~visible, typical * pattern, variances)
    return problem.extra.detector_with(variances, fitted)


def unstated_scattering(detector: Detector, tracks: Readings) -> Detector:
    """The detector with more scattering, if the tracks need it whatever each plane's hit errors.

    The planes' likelihoods have absorbed what they could, most of all in the outer planes. So each
    plane gets a factor of its own on its hit variances, with the prior that like planes are alike.
    """
    problem = _prepare(detector, tracks, detector)
    if problem is None:
        return detector
    variance = problem.tracks.variances_of_like_planes(problem.geometry)
    shape = problem.tracks.position.shape
    problem.tracks = problem.tracks._replace(variance=np.broadcast_to(variance, shape))

    # A plane's factor is the sum of its own part and a common one, which both start at a half.
    own_parts = [_Unknown(own, 0, 0.5, _HIT_SCALE_ERROR) for own in np.eye(len(variance))]
    unknowns = [*own_parts, _Unknown(1, 0, 0.5, 1.0), _Unknown(0, problem.plane_pattern, 0, _FLAT)]
    amounts, errors = problem.fit(unknowns, problem.is_plane, problem.extra.current)
    if amounts[-1] < _CERTAIN * errors[-1]:
        return detector
    variances = problem.extra.current + amounts[-1] * problem.plane_pattern
    return problem.extra.detector_with(variances, problem.is_plane)
