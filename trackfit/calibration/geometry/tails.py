"""The shape of the kinks' distribution, `[kinks]`, and with it their whole RMS."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry

from .readings import Readings
from .scattering import with_scattering

MIN_TRACKS = 500
MAX_SOURCES = 100_000  # tracks times their kinks and hits
SIGNIFICANT = 8.0  # the log-likelihood that a change of the tails, or of the spread, must gain
STRAY_SHARE, STRAY_SCALE = 0.01, 3.0  # of tracks that fit no model; their errors over the stated

# The logarithms of factors on the variances of all hits and of the kinks' core; the share of hits
# in a tail, and the logarithm of its relative variance; the same for kinks; `spread` squared.
HITS, CORE, HIT_SHARE, HIT_TAIL, SHARE, TAIL, SPREAD = range(7)
_LOWEST = np.array([-7, -7, 0, np.log(4), 0, np.log(4), 0])
_HIGHEST = np.array([7, 7, 0.2, np.log(1e4), 0.2, np.log(400), 0.99])
_LONGEST_STEP = np.array([1, 1, 0.05, 1, 0.05, 1, 0.2])
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class KinkLikelihood:
    """The likelihood of tracks' residuals, with at most one kink or hit of a track in its tail.

    Each track has a basis in which its residuals y are independent whatever the sizes of the hit
    errors and of the kinks, with variances d. A source in its tail adds τ·aaᵀ to that covariance,
    which multiplies the likelihood by exp(τ·βᵀ(1 + τα)⁻¹β / 2) / √det(1 + τα), for α = aᵀa/d and
    β = aᵀy/d. A kink has two columns in a, for x and y.
    """

    def __init__(self, geometry: Geometry, tracks: Readings) -> None:
        from scipy.special import gammaln

        fit, planes = tracks.fit(geometry), len(geometry.z)
        sigma = np.sqrt(np.where(tracks.present, tracks.variance, 0)) * geometry.scale
        values, vectors = np.linalg.eigh(sigma[:, None] * fit.weight_matrices() * sigma[..., None])
        kept = slice(planes - fit.ndof.max(), None)
        real = (np.arange(planes) >= planes - fit.ndof[:, None])[:, kept]
        self.of_hits = np.where(real, values[:, kept].clip(1e-12, 1), 1)
        vectors = vectors.mT[:, kept] * real[..., None]
        self.y = np.vecdot(vectors, (sigma * fit.weighted_residuals)[:, None]) / np.sqrt(
            self.of_hits
        )
        hits = vectors * np.sqrt(self.of_hits)[..., None]
        basis = hits / np.where(tracks.present, sigma, np.inf)[:, None]
        self.fixed = np.sum((basis @ geometry.hidden_design()) ** 2, axis=-1) + ~real
        self.of_hits *= real
        self.of_kinks = (1 - self.of_hits - self.fixed).clip(0)

        kink = geometry.scatterers.kink
        x, y = (basis @ arms for arms in (geometry.lever_arms().T * kink[:, None])[:, kink > 0].mT)
        # In a field, the kinks of each track follow its momentum.
        size = self.of_kinks.sum(1) / (np.sum(x**2 + y**2, axis=(1, 2)) + 1e-300)
        x, y = (arms * np.sqrt(size)[:, None, None] for arms in (x, y))
        residual = self.y[..., None]
        self.kinks = np.stack([x * x, y * y, x * y, x * residual, y * residual])
        self.hits = np.stack([hits**2, hits * residual])

        half = (fit.ndof + 1) / 2  # stray tracks follow a Cauchy distribution
        stray = gammaln(half) - gammaln(0.5) + fit.ndof * np.log(np.sqrt(2) / STRAY_SCALE)
        self.stray = np.log(STRAY_SHARE) + stray - half * np.log1p(fit.chi2 / STRAY_SCALE**2)

    def __call__(self, values: Array) -> Array:
        """The log-likelihood of each track."""
        spread = np.sqrt(values[SPREAD])
        nodes, weights = (_NODES, _NODE_WEIGHTS) if spread else (np.zeros(1), np.ones(1))
        core = np.exp(values[CORE] + 2 * spread * nodes - 2 * spread**2)[:, None]
        hits = np.exp(values[HITS])
        inverse = 1 / ((hits * self.of_hits + self.fixed)[:, None] + core * self.of_kinks[:, None])
        gaussian = (np.log(inverse) - inverse * self.y[:, None] ** 2).sum(-1, keepdims=True) / 2
        gaussian -= self.stray[:, None, None]  # keeps the exponentials in range

        xx, yy, xy, bx, by = inverse @ self.kinks
        tau = core * np.expm1(values[TAIL])
        xx, yy, xy = 1 + tau * xx, 1 + tau * yy, tau * xy
        determinant = xx * yy - xy**2
        gain = tau * (yy * bx**2 + xx * by**2 - 2 * xy * bx * by) / determinant
        hard = np.exp(gaussian + gain / 2) / np.sqrt(determinant)

        alpha, beta = inverse @ self.hits
        tau = hits * np.expm1(values[HIT_TAIL])
        wrong = np.exp(gaussian + tau * beta**2 / (2 + 2 * tau * alpha)) / np.sqrt(1 + tau * alpha)

        # The chance of any source in its tail is shared out among the single ones.
        rates = -np.log1p(-values[[SHARE, HIT_SHARE]]) * [hard.shape[-1], wrong.shape[-1]]
        none = np.exp(-rates.sum())
        tails = (rates[0] * hard.mean(-1) + rates[1] * wrong.mean(-1)) / (rates.sum() or 1)
        density = none * np.exp(gaussian[..., 0]) + (1 - none) * tails
        return self.stray + np.log1p(density @ weights / weights.sum())

    def maximise(self, values: Array, free: list[int]) -> tuple[Array, float]:
        """By BHHH steps: the regression of 1 on the tracks' scores. Also gives the maximum."""
        from scipy.optimize import lsq_linear

        here, steps = self(values), np.diag(_LONGEST_STEP)[free]
        for _ in range(20):
            scores = np.array([self(values + 1e-5 * step) - here for step in steps]).T / 1e-5
            room = ((np.array([_LOWEST, _HIGHEST]) - values) / _LONGEST_STEP)[:, free].clip(-1, 1)
            root = np.linalg.cholesky(scores.T @ scores + np.eye(len(free)))
            move = lsq_linear(root.T, np.linalg.solve(root, scores.sum(0)), room, "bvls").x @ steps
            for share in 0.5 ** np.arange(5):
                trial = (values + share * move).clip(_LOWEST, _HIGHEST)
                if (gain := (there := self(trial)).sum() - here.sum()) > 0:
                    values, here = trial, there
                    break
            if gain < 0.5:
                break
        return values, float(here.sum())


def estimate_tails(detector: Detector, tracks: Readings) -> Detector:
    """Fit `[kinks]`, and one factor on the planes' kinks that makes them the whole RMS.

    The tails and the spread each stay as they are unless the tracks clearly ask for a change.
    """
    geometry, kinks = Geometry(detector), detector.kinks
    layers, planes = geometry.scatterers, len(detector.plane)
    tracks = tracks.thinned(MAX_SOURCES // (len(layers.z) + planes)).overdetermined(geometry)
    if len(tracks.position) < MIN_TRACKS or not layers.kink.any():
        return detector
    likelihood = KinkLikelihood(geometry, tracks)
    start = [0, 0, 0.01, np.log(25), kinks.tail_fraction, 2 * np.log(kinks.tail_width)]
    values = np.append(start, kinks.spread**2).clip(_LOWEST, _HIGHEST)
    free = [HITS, CORE, HIT_SHARE, HIT_TAIL]
    values, best = likelihood.maximise(values, free)
    for more in ([SHARE, TAIL], [SPREAD]):
        trial, height = likelihood.maximise(values, free + more)
        if height > best + SIGNIFICANT:
            values, best, free = trial, height, free + more
    if SHARE in free:
        width = np.exp(values[TAIL] / 2)
        kinks = kinks.replace(tail_fraction=round(values[SHARE], 4), tail_width=round(width, 2))
    if SPREAD in free:
        kinks = kinks.replace(spread=round(np.sqrt(values[SPREAD]), 3))
    whole = layers.kink**2 * np.exp(values[CORE]) / kinks.core_variance
    detector = with_scattering(detector, (whole - layers.from_material**2)[:planes])
    return detector if kinks == detector.kinks else detector.replace(kinks=kinks)
