"""Fitting the multiple scattering in a detector from the residuals of its tracks.

A *layer* is a plane, which measures hits, or a passive layer, which only scatters. A *kink* is the
angle by which a layer turns a track. `surveyed` is the detector as the user stated it, before any
calibration. A layer's *extra variance* is the variance of its kink, in rad², beyond what its
surveyed `material` gives; so it includes a stated `scattering`. It holds for a track along z with
the beam's momentum, and is scaled to each track's own path and q/p (charge over momentum).

The covariance of a track's hits has a part from each plane's hit errors, and a part from each
layer's kink. The sizes of these parts, the variance components, are fitted to the residuals. This
is restricted maximum likelihood: it allows for the share of the errors that a track's fit absorbs.
`variance_components` has the formulas, and `extra_kinks` stores the result in the detector.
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
_INFORMATION_TRACKS = 200  # enough for the Fisher information, which sets step sizes and errors
_KEPT_SHARE = 0.99  # of Gaussian tracks that pass the cut on χ², which removes wrong hits
_HIT_SCALE_ERROR = 0.3  # the width of the prior on a factor that multiplies the hits' variances
# The width of the prior on one plane's extra variance, in units of the value for all planes.
_PLANE_SPREAD = 3.0
_FLAT = 1.0  # rad²: a prior so wide that it has no effect
# Standard deviations that scattering must reach in `estimate_scattering` and `unstated_scattering`.
_SIGNIFICANT, _CERTAIN = 3.0, 5.0
_ALIKE = 0.995  # the correlation above which scattering and hit errors cannot be told apart
# In rad. The track model merges nearby layers into one kink, but with kinks this large it merges
# only layers that touch.
_PROBE_KINK = 1e-3
_SLOPE_BIN = 0.1  # within such a range of slopes, a sensor's errors change little
_USUAL_THICKNESS = 0.3  # mm, for a sensor that states none
# With hit errors of 1 mm, the information on an extra variance goes as (lever arm)⁴. Less than this
# times (the detector's length)⁴ is numerical noise.
_INVISIBLE = 1e-12


class _Unknown(NamedTuple):
    """One parameter of the fit, whose value is called its amount.

    Attributes:
        hits: What an amount of 1 adds to the factor on each plane's hit variances. The factor is
            the sum over all unknowns, so 0 means that this one does not act on the hits.
        kinks: What an amount of 1 adds to each layer's extra variance.
        centre, width: Of the amount's Gaussian prior. The fit starts at the centre.
    """

    hits: Array | float
    kinks: Array | float
    centre: float
    width: float


class _ScatteringFit:
    """Tracks, ready for fits of their variance components.

    Attributes:
        extra: The `ExtraKinks` of the geometry.
        is_plane: (layers,): which layers are planes. They come first.
        plane_pattern: (layers,): each layer's extra variance if the one common to all planes is 1.
            It is `_relative_material` for the planes, and 0 for the passive layers.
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
        """(tracks, planes, layers, directions): the hits' shifts for an extra variance of 1.

        The directions of a kink are x and y, or only the one coordinate that all planes measure.
        """
        # In the probe every layer scatters, even one that does not in the geometry.
        probe = Geometry(self.extra.probe(_PROBE_KINK))
        layout = propagator_of(probe).kinks
        by_group = fit.kink_shifts(probe) / layout.rms[:, None]
        # Layers merged into one kink are a group. Those that move no hit have the group −1, for
        # which zeros are appended.
        by_group = np.pad(by_group, ((0, 0), (0, 0), (0, 1), (0, 0)))
        return by_group[:, :, layout.group_of[: self._layers]]

    def _score(self, fit: GaussianFit, variance: Array, rows: slice = slice(None)) -> Score:
        """The gradient of the log-likelihood, and its Fisher information (expected curvature).

        The parameters are a factor on each plane's hit `variance`, and then each layer's extra
        variance. `fit` is that of the tracks in `rows`. Below, W is a track's weight matrix and u
        its hits' positions, so that χ² = u·W·u; see `GaussianFit`.
        """
        from scipy.special import chdtr, chdtri

        ndof = fit.ndof.clip(1)
        cuts = chdtri(np.arange(1, self._planes + 1), 1 - _KEPT_SHARE)
        # The cut is widened if the median χ² is too large, as it is while scattering is missing.
        kept = fit.determined & (fit.chi2 < cuts[ndof - 1] * max(chi2_ratio(fit), 1))
        # The cut lowers the mean χ² of Gaussian tracks by P(χ² < cut, for ndof + 2)/_KEPT_SHARE.
        # `weighted` is W·u, corrected for that.
        lowered = chdtr(np.arange(3, self._planes + 3), cuts) / _KEPT_SHARE
        weighted = fit.weighted_residuals[kept] / np.sqrt(lowered[ndof[kept] - 1, None])
        weight, shifts = fit.weight_matrices()[kept], self._shifts[rows][kept]
        variance = np.where(fit.present, variance, 0)[kept]
        tracks, planes, layers, directions = shifts.shape
        shifts = shifts.reshape(tracks, planes, layers * directions)

        # Each source of error is a vector a that adds a·aᵀ to the covariance. Twice its gradient
        # is the observed (aᵀWu)², less the expected value aᵀWa.
        hit_gradient = np.sum(variance * (weighted**2 - weight.diagonal(0, 1, 2)), axis=0)
        observed = np.sum((weighted[:, None] @ shifts) ** 2, axis=(0, 1))
        expected = np.einsum("tpk,tpk->k", shifts, weight @ shifts)
        kink_gradient = (observed - expected).reshape(layers, directions).sum(1)

        # Twice the information of two sources a and b is tr(W·aaᵀ·W·bbᵀ) = (aᵀWb)². It is taken
        # from a sample of the tracks, and summed over the sources of each parameter.
        sample = slice(None, None, tracks // _INFORMATION_TRACKS + 1)
        hit_sources = np.sqrt(variance[sample, None]) * np.eye(planes)
        sources = np.concatenate([hit_sources, shifts[sample]], axis=2)
        overlaps = np.sum((sources.mT @ weight[sample] @ sources) ** 2, axis=0)
        parameter_of = np.append(np.arange(planes), planes + np.arange(layers).repeat(directions))
        summing = np.eye(planes + layers)[parameter_of]
        information = summing.T @ overlaps @ summing * tracks / max(len(sources), 1)
        return Score(np.append(hit_gradient, kink_gradient) / 2, information / 2)

    def fit(self, unknowns: list[_Unknown], fitted: Array, base: Array | float = 0.0) -> Components:
        """The likeliest amounts of the unknowns, none of them negative, and their errors.

        The layers flagged in `fitted` get the extra variances `base`, plus what the amounts add.
        The other layers scatter as surveyed.
        """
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
        """Which layers are visible, and whether scattering in the planes differs from hit errors.

        A layer is visible if its kink shows in the residuals, which takes hits on both sides of it.
        Both answers are for hit errors of 1 mm and almost no kinks. So they follow from the layout,
        and not from the hits' stated errors, which may be wrong.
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

        A hit's own variance includes the rare large errors that the cut on χ² removes, and that
        difference would bias the kinks. Slopes are kept apart because steep tracks have both larger
        hit errors and larger kinks.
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
    """The matrix with the sign of each negative eigenvalue flipped.

    Rounding causes such eigenvalues if kinks move the hits by far more than the hits' errors.
    """
    unit = np.sqrt(abs(information.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(information / np.outer(unit, unit))
    return (vectors * abs(values)) @ vectors.T * np.outer(unit, unit)


def _relative_material(geometry: Geometry) -> Array:
    """Each plane's material along z, over the mean. Thickness stands in unless all state one."""
    amount = np.array([plane.material for plane in geometry.detector.plane])
    if not amount.all():
        amount = np.where(geometry.thickness, geometry.thickness, _USUAL_THICKNESS)
    along_beam = amount / geometry.axes[:, 2, 2]  # the cosine between the normal and z
    return along_beam / along_beam.mean()


def _prepare(detector: Detector, tracks: Readings, surveyed: Detector) -> _ScatteringFit | None:
    """The problem for a sample of the tracks, or None if too few have more hits than parameters."""
    geometry = geometry_of(detector)
    most_tracks = _MOST_ELEMENTS // (len(detector.plane) * len(layers_of(detector)))
    tracks, fit = tracks.thinned(most_tracks).fit_overdetermined(geometry)
    if fit is None or len(fit) < MIN_TRACKS:
        return None
    return _ScatteringFit(tracks, fit, surveyed)


def _passive_unknowns(problem: _ScatteringFit, visible: Array) -> list[_Unknown]:
    """One unknown for the visible passive layers in each gap between two planes.

    Tracks can hardly tell such layers apart. So the amount is divided among them in proportion to
    their surveyed kink variances, or equally if those are all 0.
    """
    geometry, layers = problem.geometry, len(visible)
    gap = np.searchsorted(np.sort(geometry.z), geometry.scatterers.z[:layers])
    # The surveyed variance is the whole one, with the survey's extra variance for the current one.
    stated_variance = geometry.scatterers.kink[:layers] ** 2 - problem.extra.current
    stated_variance = stated_variance.clip(0) + problem.extra.stated
    passive, unknowns = visible & ~problem.is_plane, []
    for number in np.unique(gap[passive]):
        own = passive & (gap == number)
        shares = stated_variance * own if stated_variance[own].any() else own.astype(float)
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

    1. The first fit has one factor on all hit variances, one extra variance common to all planes,
       and one for the passive layers of each gap. Passive layers that do not differ significantly
       from the survey stay as surveyed.
    2. In the second fit, each plane has its own extra variance, with the common one as its prior.
    3. If the common one was not significant, a third fit keeps only the planes whose own one is.

    A kink in the first or last plane leaves no residual, so those planes get the median of the
    others, scaled by their material. The factor on the hit variances is not stored.

    If the first fit finds nothing significant, the planes' extra variances become 0, even where
    `scattering` was stated. But if the tracks cannot tell scattering from hit errors either, the
    detector is returned unchanged. So it is with too few tracks, or no layer whose kink shows.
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
    """The detector with more scattering if hit errors cannot explain the residuals, or else itself.

    This serves to warn a user who has not asked for a fit of the scattering. The calibration of
    the hits has then taken some scattering for hit errors, most of all in the outer planes. So the
    hits get the median variance of the planes of the same sensor type and inclination, and a
    factor on it is fitted for each plane, along with one more extra variance common to all planes.
    """
    problem = _prepare(detector, tracks, detector)
    if problem is None:
        return detector
    variance = problem.tracks.variances_of_like_planes(problem.geometry)
    shape = problem.tracks.position.shape
    problem.tracks = problem.tracks._replace(variance=np.broadcast_to(variance, shape))

    # A plane's factor is its own part plus a common one. Both start at 0.5, so it starts at 1.
    own_parts = [_Unknown(own, 0, 0.5, _HIT_SCALE_ERROR) for own in np.eye(len(variance))]
    unknowns = [*own_parts, _Unknown(1, 0, 0.5, 1.0), _Unknown(0, problem.plane_pattern, 0, _FLAT)]
    amounts, errors = problem.fit(unknowns, problem.is_plane, problem.extra.current)
    if amounts[-1] < _CERTAIN * errors[-1]:
        return detector
    variances = problem.extra.current + amounts[-1] * problem.plane_pattern
    return problem.extra.detector_with(variances, problem.is_plane)
