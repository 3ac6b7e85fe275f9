"""The planes' scattering, by restricted maximum likelihood (Fisher scoring)."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry

from .readings import Readings, chi2_ratio

MIN_TRACKS = 50
MAX_ELEMENTS = 2 * 10**6  # of the tracks' weight matrices
INFORMATION_TRACKS = 200  # enough for the Fisher matrix, which only steers the steps
MAX_ROUNDS = 25
KEPT = 0.99  # the share of Gaussian tracks that passes the cut on χ²
SCALE_ERROR = 0.3  # prior on the hit variances' scale; it decides only where the data cannot
PLANE_SPREAD = 3.0  # prior on each plane's squared kink, in units of the common one
SIGNIFICANT, CERTAIN = 3.0, 5.0  # errors: to fit scattering if asked, and to name it if not
ALIKE = 0.995  # the correlation above which scattering and hit errors cannot be told apart


def with_scattering(detector: Detector, squares: Array) -> Detector:
    planes = zip(detector.plane, np.sqrt(squares.clip(0, 1)).tolist(), strict=True)
    return detector.replace(plane=tuple(plane.replace(scattering=kink) for plane, kink in planes))


def _score(detector: Detector, tracks: Readings, values: Array) -> tuple[Array, Array]:
    """The gradient and Fisher matrix in `values`: the planes' scales, then their squared kinks.

    If value i adds Cᵢ to the covariance of a track's hits, and f = W·r, they are the sums of
    (fᵀCᵢf − tr WCᵢ)/2 and of tr(WCᵢWCⱼ)/2 over the tracks.
    """
    from scipy.special import chdtr, chdtri

    planes = len(detector.plane)
    geometry = Geometry(with_scattering(detector, values[planes:]))
    fit, arms = tracks.fit(geometry, values[:planes]), geometry.lever_arms()[:, :planes]
    ndof = np.arange(1, planes + 1)
    cut = chdtri(ndof, 1 - KEPT)
    kept = fit.chi2 < cut[fit.ndof - 1] * max(chi2_ratio(fit), 1)
    # The cut lowers the mean χ² of Gaussian tracks by a known factor.
    force = (
        fit.weighted_residuals[kept]
        / np.sqrt(chdtr(ndof + 2, cut) / KEPT)[fit.ndof[kept] - 1, None]
    )
    weight = fit.weight_matrices()[kept]
    variance = np.where(tracks.present, tracks.variance * geometry.scale**2, 0)[kept]

    by_scale = np.sum(variance * (force**2 - weight.diagonal(0, 1, 2)), axis=0)
    by_kink = np.einsum("ijk,il,ljk->j", arms, force.T @ force - weight.sum(0), arms)

    some = slice(None, None, len(weight) // INFORMATION_TRACKS + 1)
    sources = np.hstack([np.eye(planes), arms.reshape(planes, -1)])
    overlaps = (sources.T @ weight[some] @ sources) ** 2
    shares = np.zeros((len(overlaps), sources.shape[1], len(values)))
    shares[:, :planes, :planes] = variance[some, None] * np.eye(planes)
    shares[:, planes:, planes:] = np.repeat(np.eye(planes), 2, axis=0)
    fisher = (shares.mT @ overlaps @ shares).mean(0) * len(weight)
    return np.append(by_scale, by_kink) / 2, fisher / 2


def _maximise(
    detector: Detector,
    tracks: Readings,
    ties: Array,
    centre: Array,
    spread: Array,
    fixed: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Fit `values = fixed + ties @ free` for `free ≥ 0`, under a Gaussian prior, with errors."""
    from scipy.optimize import nnls

    free, of_hits = centre, ties[: len(detector.plane)].any(0)
    for _ in range(MAX_ROUNDS):
        gradient, fisher = _score(detector, tracks, fixed + ties @ free)
        fisher = ties.T @ fisher @ ties + np.diag(spread**-2)
        target = fisher @ free + ties.T @ gradient + (centre - free) / spread**2
        unit = np.sqrt(fisher.diagonal())
        root = np.linalg.cholesky(fisher / np.outer(unit, unit) + 1e-9 * np.eye(len(unit)))
        step = nnls(root.T, np.linalg.solve(root, target / unit))[0] / unit - free
        step[of_hits] = np.maximum(step, -0.9 * free)[of_hits]  # hits keep some error
        free = np.maximum(free + step, 0)
        if step @ fisher @ step < 1:
            break
    return free, np.linalg.norm(np.linalg.inv(root), axis=0) / unit


def _ties(kinks: Array) -> Array:
    """One scale on the variances of all hits, then the (planes, patterns) squared kinks."""
    from scipy.linalg import block_diag

    return np.asarray(block_diag(np.ones((len(kinks), 1)), kinks))


def _amounts(geometry: Geometry) -> Array:
    """What each plane's squared kink follows: its material if all have one, else its thickness."""
    material = np.array([plane.material for plane in geometry.detector.plane])
    amount = material if material.all() else np.where(geometry.thickness, geometry.thickness, 0.3)
    amount = amount / geometry.axes[:, 2, 2]
    return amount / amount.mean()


def _evened(tracks: Readings, variance: Array) -> Readings:
    """With one variance a plane. A hit's own counts tails that the cut on χ² removes, and the
    difference would pass for kinks."""
    return tracks._replace(variance=np.broadcast_to(variance, tracks.position.shape))


def _traces(detector: Detector, tracks: Readings) -> tuple[Array, bool]:
    """Which planes' kinks show in the residuals, and whether they differ from hit errors there.

    That is judged with equal hits, since a difference that rests on their stated errors is not
    to be trusted.
    """
    equal = _evened(tracks.thinned(INFORMATION_TRACKS), np.ones(1))
    z = Geometry(detector).nominal_z
    ties = _ties(np.eye(len(z)))
    fisher = ties.T @ _score(detector, equal, ties[:, 0])[1] @ ties
    z_seen = z[tracks.present.any(0)]
    visible = (fisher.diagonal()[1:] > 1e-12 * np.ptp(z) ** 4) & (z > z_seen.min())
    visible &= z < z_seen.max()
    kinks = np.append(False, visible)
    alike = ALIKE * np.sqrt(fisher[0, 0] * fisher[np.ix_(kinks, kinks)].sum())
    return visible, bool(fisher[0, kinks].sum() < alike)


def separable(detector: Detector, tracks: Readings) -> bool:
    """Whether these tracks can tell scattering from hit errors."""
    tracks = tracks.overdetermined(Geometry(detector))
    return len(tracks.position) >= MIN_TRACKS and _traces(detector, tracks)[1]


def estimate_scattering(detector: Detector, tracks: Readings) -> Detector:
    """Set the planes' `scattering` to what the tracks show beyond all stated material.

    The hit variances get one free scale. A kink in the first or last plane leaves no trace, so
    those planes get the others' median, for their thickness.
    """
    geometry = Geometry(detector)
    tracks = tracks.thinned(MAX_ELEMENTS // len(geometry.z) ** 2).overdetermined(geometry)
    if len(tracks.position) < MIN_TRACKS:
        return detector
    tracks = _evened(tracks, tracks.plane_variances())
    visible, distinct = _traces(detector, tracks)
    if not visible.any():
        return detector

    amount, start, spread = _amounts(geometry), np.array([1.0, 0.0]), np.array([SCALE_ERROR, 1.0])
    common, errors = _maximise(detector, tracks, _ties(amount[:, None]), start, spread)
    if common[1] < SIGNIFICANT * errors[1]:
        return with_scattering(detector, 0 * amount) if distinct else detector
    centre = np.append(common[0], common[1] * amount)
    spread = np.append(SCALE_ERROR, PLANE_SPREAD * centre[1:])
    squares = _maximise(detector, tracks, _ties(np.eye(len(amount))), centre, spread)[0][1:]
    typical = np.median((squares / amount)[visible])
    return with_scattering(detector, np.where(visible, squares, typical * amount))


def unstated_scattering(detector: Detector, tracks: Readings) -> Detector:
    """The detector with more scattering, if the tracks need it whatever each plane's hit errors.

    The planes' likelihoods have taken up what they could, most of all in the outer planes. So the
    prior is that planes with one type of sensor are alike, and each gets a scale of its own.
    """
    geometry, planes = Geometry(detector), len(detector.plane)
    tracks = tracks.thinned(MAX_ELEMENTS // planes**2).overdetermined(geometry)
    tracks = _evened(tracks, tracks.variances_of_like_planes(geometry))

    amount, stated = _amounts(geometry), geometry.scatterers.fixed[:planes] ** 2
    ties = np.hstack([np.eye(2 * planes, planes), _ties(amount[:, None])])
    centre = np.append(np.full(planes + 1, 0.5), 0)
    spread = np.append(np.full(planes, SCALE_ERROR), [1.0, 1.0])
    fixed = np.append(0 * stated, stated)
    found, errors = _maximise(detector, tracks, ties, centre, spread, fixed)
    if found[-1] < CERTAIN * errors[-1]:
        return detector
    return with_scattering(detector, stated + found[-1] * amount)
