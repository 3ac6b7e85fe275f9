"""The shape of the kinks' distribution, which is the table `[kinks]`, and their whole RMS.

A kink is drawn from a Gaussian core or, rarely, from a wider Gaussian tail. All kinks of a track
may also share a random factor, the `spread`. Hits get a tail too, so that wrong hits are not taken
for hard scatters.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.trajectory import propagator_of

from .extra_kinks import ExtraKinks
from .placement import geometry_of
from .readings import Readings

_MIN_TRACKS = 500  # fewer hold too few hard scatters to measure
_MOST_SOURCES = 100_000  # tracks times their kinks and hits; bounds the time
_REQUIRED_GAIN = 8.0  # in log-likelihood, for a change of the tails or of the spread: about 4σ
# A share of the tracks fits no model. They follow a Cauchy distribution, so many times as wide as
# the stated errors, and so cannot steer the fit.
STRAY_SHARE, STRAY_SCALE = 0.01, 3.0

# The fitted values. Those that are variances are held as logarithms.
HITS = 0  # the factor on the variances of all hits
CORE = 1  # the factor on the variances of all kinks' cores
HIT_SHARE, HIT_TAIL = 2, 3  # the share of hits in their tail, and its variance over the core's
KINK_SHARE, KINK_TAIL = 4, 5  # the same for kinks
SPREAD = 6  # the square of `spread`
# A tail is rare, and at least twice as wide as its core; otherwise the two could change places.
_LOWEST = np.array([-7, -7, 0, np.log(4), 0, np.log(4), 0])
_HIGHEST = np.array([7, 7, 0.2, np.log(1e4), 0.2, np.log(400), 0.99])
_LONGEST_STEP = np.array([1, 1, 0.05, 1, 0.05, 1, 0.2])  # over which the likelihood stays smooth
_FIRST_HIT_TAIL = 0.01, np.log(25)  # the start: 1% of the hits are five times as wide
_MOST_STEPS, _MOST_HALVINGS = 20, 5
_SETTLED = 0.5  # a step that gains less log-likelihood is the last
_DIFFERENCE = 1e-5  # of the longest step, for numerical derivatives
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)  # to integrate over the spread


class KinkLikelihood:
    """The likelihood of tracks' residuals, with at most one kink or hit of a track in its tail.

    Each track has a basis in which its residuals y are independent, whatever the factors on the
    hit errors and on the kinks. Call their variances d. A source of error shifts them by the
    vector a. If it is in its tail, that adds τ·aaᵀ to their covariance, which multiplies the
    likelihood by

        exp(τ·βᵀ(1 + τα)⁻¹β / 2) / √det(1 + τα),    with α = aᵀa/d and β = aᵀy/d.

    A kink has two columns in a, for x and y.
    """

    def __init__(self, geometry: Geometry, tracks: Readings) -> None:
        from scipy.special import gammaln

        fit, planes = tracks.fit(geometry), len(geometry.z)
        sigma = np.sqrt(np.where(tracks.present, tracks.variance, 0)) * geometry.scale

        # The basis diagonalises σWσ. Each y has the variance 1, and the eigenvalue is the share of
        # that which comes from hit errors. A track has as many as it has degrees of freedom.
        shares, vectors = np.linalg.eigh(sigma[:, None] * fit.weight_matrices() * sigma[..., None])
        kept = slice(planes - fit.ndof.max(), None)
        exists = (np.arange(planes) >= planes - fit.ndof[:, None])[:, kept]
        hit_share = np.where(exists, shares[:, kept].clip(1e-12, 1), 1)
        vectors = vectors.mT[:, kept] * exists[..., None]
        self._y = np.vecdot(vectors, (sigma * fit.weighted_residuals)[:, None]) / np.sqrt(hit_share)
        per_hit = vectors * np.sqrt(hit_share)[..., None]
        per_mm = per_hit / np.where(tracks.present, sigma, np.inf)[:, None]

        # Each variance has three parts. The fixed one is the hidden height's, or 1 as a filler.
        hidden_share = np.sum((per_mm @ geometry.hidden_design()) ** 2, axis=-1)
        self._fixed = np.where(exists, hidden_share, 1)
        self._from_hits = np.where(exists, hit_share, 0)
        self._from_kinks = (1 - self._from_hits - self._fixed).clip(0)

        # The track model merges layers that touch, but each of them has its own hard scatters.
        layout = propagator_of(geometry).kinks
        groups = layout.group_of[layout.group_of >= 0]
        share_of_group = geometry.scatterers.kink[layout.group_of >= 0] / layout.rms[groups]
        shifts = fit.kink_shifts()[:, :, groups] * share_of_group[:, None]
        x = per_mm @ shifts[..., 0]
        y = per_mm @ shifts[..., 1] if shifts.shape[-1] == 2 else np.zeros_like(x)
        residual = self._y[..., None]
        self._kink_products = np.stack([x * x, y * y, x * y, x * residual, y * residual])
        self._hit_products = np.stack([per_hit**2, per_hit * residual])

        power = (fit.ndof + 1) / 2
        norm = gammaln(power) - gammaln(0.5) + fit.ndof * np.log(np.sqrt(2) / STRAY_SCALE)
        self._log_stray = np.log(STRAY_SHARE) + norm - power * np.log1p(fit.chi2 / STRAY_SCALE**2)

    def __call__(self, values: Array) -> Array:
        """The log-likelihood of each track. Arrays inside are (tracks, nodes, sources)."""
        spread = np.sqrt(values[SPREAD])
        nodes, node_weights = (_NODES, _NODE_WEIGHTS) if spread else (np.zeros(1), np.ones(1))
        core = np.exp(values[CORE] + 2 * spread * nodes - 2 * spread**2)[:, None]
        hits = np.exp(values[HITS])
        without_kinks = hits * self._from_hits + self._fixed
        precision = 1 / (without_kinks[:, None] + core * self._from_kinks[:, None])
        terms = np.log(precision) - precision * self._y[:, None] ** 2
        # Densities are relative to that of a stray track, which keeps the exponentials in range.
        log_core = terms.sum(-1, keepdims=True) / 2 - self._log_stray[:, None, None]

        alpha_xx, alpha_yy, alpha_xy, beta_x, beta_y = precision @ self._kink_products
        tau = core * np.expm1(values[KINK_TAIL])
        xx, yy, xy = 1 + tau * alpha_xx, 1 + tau * alpha_yy, tau * alpha_xy
        determinant = xx * yy - xy**2
        gain = tau * (yy * beta_x**2 + xx * beta_y**2 - 2 * xy * beta_x * beta_y) / determinant
        hard_scatter = np.exp(log_core + gain / 2) / np.sqrt(determinant)

        alpha, beta = precision @ self._hit_products
        tau = hits * np.expm1(values[HIT_TAIL])
        gain = tau * beta**2 / (1 + tau * alpha)
        wrong_hit = np.exp(log_core + gain / 2) / np.sqrt(1 + tau * alpha)

        # The chance that any source is in its tail is shared out among the single ones.
        kink_rate = -np.log1p(-values[KINK_SHARE]) * hard_scatter.shape[-1]
        hit_rate = -np.log1p(-values[HIT_SHARE]) * wrong_hit.shape[-1]
        no_tail = np.exp(-kink_rate - hit_rate)
        density = no_tail * np.exp(log_core[..., 0])
        if no_tail < 1:
            one_tail = kink_rate * hard_scatter.mean(-1) + hit_rate * wrong_hit.mean(-1)
            density += (1 - no_tail) * one_tail / (kink_rate + hit_rate)
        return self._log_stray + np.log1p(density @ node_weights / node_weights.sum())

    def maximise(self, values: Array, free: list[int]) -> tuple[Array, float]:
        """The likeliest values, with only the `free` ones changed, and their log-likelihood.

        The steps are Newton's, with the sum of the squares of the tracks' own gradients in place
        of the curvature (the method of Berndt, Hall, Hall and Hausman).
        """
        from scipy.optimize import lsq_linear

        current, units = self(values), np.diag(_LONGEST_STEP)[free]
        for _ in range(_MOST_STEPS):
            changes = [self(values + _DIFFERENCE * unit) - current for unit in units]
            gradients = np.array(changes).T / _DIFFERENCE
            root = np.linalg.cholesky(gradients.T @ gradients + np.eye(len(free)))
            room = (np.array([_LOWEST, _HIGHEST]) - values) / _LONGEST_STEP
            right_side = np.linalg.solve(root, gradients.sum(0))
            step = lsq_linear(root.T, right_side, room[:, free].clip(-1, 1), "bvls").x @ units
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial_values = (values + share * step).clip(_LOWEST, _HIGHEST)
                trial = self(trial_values)
                gain = trial.sum() - current.sum()
                if gain > 0:
                    values, current = trial_values, trial
                    break
            if gain < _SETTLED:
                break
        return values, float(current.sum())


def estimate_tails(detector: Detector, tracks: Readings, surveyed: Detector) -> Detector:
    """Fit `[kinks]`, and one factor on the kinks that makes them the whole RMS.

    The tails and the spread each stay as they are unless the tracks clearly need a change.
    """
    geometry, kinks = geometry_of(detector), detector.kinks
    scatterers, planes = geometry.scatterers, len(detector.plane)
    tracks = tracks.thinned(_MOST_SOURCES // (len(scatterers.z) + planes)).overdetermined(geometry)
    moves_hits = scatterers.z < geometry.z.max()
    if len(tracks.position) < _MIN_TRACKS or not scatterers.kink[moves_hits].any():
        return detector

    likelihood = KinkLikelihood(geometry, tracks)
    stated = kinks.tail_fraction, 2 * np.log(kinks.tail_width), kinks.spread**2
    values = np.array([0, 0, *_FIRST_HIT_TAIL, *stated]).clip(_LOWEST, _HIGHEST)
    free = [HITS, CORE, HIT_SHARE, HIT_TAIL]
    values, best = likelihood.maximise(values, free)
    for more in ([KINK_SHARE, KINK_TAIL], [SPREAD]):
        trial, maximum = likelihood.maximise(values, free + more)
        if maximum > best + _REQUIRED_GAIN:
            values, best, free = trial, maximum, free + more
    if KINK_SHARE in free:
        share, width = values[KINK_SHARE], np.exp(values[KINK_TAIL] / 2)
        kinks = kinks.replace(tail_fraction=round(share, 4), tail_width=round(width, 2))
    if SPREAD in free:
        kinks = kinks.replace(spread=round(np.sqrt(values[SPREAD]), 3))

    # A passive layer that was stated rightly stays so, unless the shape changes what its key means.
    extra = ExtraKinks(geometry, surveyed)
    layers, is_reshaped = len(extra.stated), kinks != detector.kinks
    z = scatterers.z[:layers]
    is_inside = (geometry.z.min() < z) & (z < geometry.z.max()) & ~scatterers.is_target[:layers]
    fitted = (np.arange(layers) < planes) | (extra.current != extra.stated)
    if is_reshaped:
        fitted |= is_inside
    core_variances = scatterers.kink[:layers] ** 2 * np.exp(values[CORE])
    detector = extra.detector_with_whole_kinks(core_variances / kinks.core_variance, fitted)
    return detector.replace(kinks=kinks) if is_reshaped else detector
