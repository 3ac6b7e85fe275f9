"""The test of residuals against the geometry, for both `calibrate` and `compare`.

If the detector file is right, a plane's residuals do not depend on the track. Each kind of mistake
makes them depend on it in its own way: a wrong z adds a term proportional to the slope, a wrong
pitch one proportional to the position, a wrong field one proportional to q/p. Such a dependence is
a *trend*. It is found by linear regression of the residuals on those terms.

The regression needs only sums of products, which are added up a block of tracks at a time.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from trackfit.common.statistics import width
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import cross

MIN_HITS = 50  # in a plane; fewer show only the grossest trends
CHANCE = 1e-6  # of so strong a trend by accident; small, since hundreds of tests are made
# Shares of a plane's mean squared residual that a trend explains.
SMALLEST_SHARE = 0.0225  # widens the residuals by 1%; anything less is not reported
SERIOUS_SHARE = 0.1  # widens them by 5%, so the detector file cannot be trusted
# In 68% widths from the median. Further out lie wrong hits and the tracks that they have thrown
# out of the beam, a few of which would steer the regression.
OUTLIER_WIDTHS = 5.0
PERIODS = 12  # into which a run is cut, to see a change with time
# A cause with several terms can mimic a simpler one, so it must explain more to be preferred.
_DISCOUNT_PER_TERM = 0.95
# Unstated scattering widens the errors of the tracks by more than it widens the residuals.
_ERROR_MARGIN = 2.0
_BLOCK_TRACKS = 8192  # bounds the memory that the terms take
_DEPENDENT = 1e-9  # a term with less of its sum of squares left is a combination of others


class FittedTracks(NamedTuple):
    """What the test needs of a fit. Failed tracks and missing hits are NaN."""

    parameters: Array  # (P, tracks)
    covariance: Array  # (tracks, P, P)
    residuals: Array  # (planes, tracks): unbiased, in mm
    residual_errors: Array  # (planes, tracks)


class Variables(NamedTuple):
    """What is known of each track at one plane. It is 0 where the detector cannot measure it."""

    u: Array  # the position across the strips
    v: Array  # the position along them
    slope: Array  # across the strips
    slope_along: Array
    bend: Array  # the curvature or q/p


class Cause(NamedTuple):
    """A mistake in the detector file, and what it does to the residuals."""

    name: str
    symptom: str  # completes "its residuals ..."
    reason: str  # completes "The likely cause is ..."
    terms: Callable[[Variables], list[Array]]
    survey_key: str = ""  # the key under [survey] that limits its correction, if it has one


OFFSET = Cause("offset", "are not centred", "its offset", lambda t: [np.ones_like(t.u)], "offset")
CAUSES = (
    OFFSET,
    Cause(
        "pitch",
        "depend on the position across the strips",
        "its pitch, a tilt, or reversed strips",
        lambda t: [t.u],
        "scale",
    ),
    Cause("z", "depend on the slope across the strips", "its z", lambda t: [t.slope], "z"),
    Cause(
        "rotation",
        "depend on the position along the strips",
        "a rotation",
        lambda t: [t.v],
        "rotation",
    ),
    Cause("tilt", "depend on position × slope", "a tilt", lambda t: [t.u * t.slope], "tilt"),
    Cause(
        "slant",
        "depend on the position along the strips × the slope across",
        "a slant",
        lambda t: [t.v * t.slope],
        "slant",
    ),
    Cause(
        "slope along",
        "depend on the slope along the strips",
        "a rotation, or a field along the beam",
        lambda t: [t.slope_along],
    ),
    Cause(
        "fanning",
        "depend on the position across × the position along the strips",
        "strips that fan out, which trackfit does not model",
        lambda t: [t.u * t.v],
    ),
    Cause(
        "bow",
        "curve with the position",
        "a bowed sensor or an uneven pitch",
        lambda t: [t.u**2, t.v**2, t.u**3],
    ),
    Cause(
        "curved slope",
        "curve with the slope",
        "a bowed sensor, or a field that is uneven or not stated",
        lambda t: [t.slope**2, t.slope * t.slope_along],
    ),
    Cause(
        "field",
        "depend on the fitted q/p",
        "a field that is not where the detector file states it, or not of that shape",
        lambda t: [t.bend, t.bend**2, t.bend * t.u, t.bend * t.v],
    ),
)
# Its terms are the periods of the run, which are no function of the track.
MOVEMENT = Cause(
    "movement",
    "change with the event number",
    "movement; 'trackfit compare' says when",
    lambda t: [],
)


class Trend(NamedTuple):
    """A dependence of one plane's residuals on the track."""

    plane: int
    cause: Cause
    size: float  # mm: the RMS of what it adds to the residuals
    share: float  # of the plane's mean squared residual
    variance_share: float  # of the residuals' variance; 0 for an offset
    hits: int

    @property
    def is_serious(self) -> bool:
        """Whether it spoils the figures. A wrong field does so however little it widens."""
        return max(self.share, self.variance_share) > SERIOUS_SHARE or self.cause.name == "field"

    def describe(self) -> str:
        """Two sentences for the user: what was seen, and its likely cause."""
        micrometres = float(f"{self.size * 1e3:.2g}")
        return (
            f"plane {self.plane}: its residuals {self.cause.symptom}, by {micrometres:g} µm RMS, "
            f"which widens the errors. The likely cause is {self.cause.reason}."
        )


def find_trends(geometry: Geometry, tracks: FittedTracks, over_time: bool = False) -> list[Trend]:
    """Every significant trend of every plane, with the strongest first.

    `over_time` also tests for movement, and needs the tracks in the order of their events.
    """
    count = tracks.parameters.shape[1]
    # Each block takes every n-th track, so that the first one already represents the whole run.
    blocks = count // _BLOCK_TRACKS + 1
    regressions = [_Regression(plane, pitch) for plane, pitch in enumerate(geometry.pitch)]
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):  # NaN marks missing values
        error_scale = _ERROR_MARGIN * np.fmax(1.0, _pull_width(tracks))
        for first in range(blocks):
            rows = np.arange(first, count, blocks)
            parameters = tracks.parameters[:, rows]
            errors = error_scale * random_errors(tracks.covariance[rows], rng)
            fitted = _variables(geometry, parameters)
            smeared = _variables(geometry, parameters + errors)
            period = rows * PERIODS // max(count, 1) if over_time else None
            for plane, regression in enumerate(regressions):
                regression.add(tracks.residuals[plane, rows], fitted[plane], smeared[plane], period)
        trends = [trend for regression in regressions for trend in regression.trends()]
    return sorted(trends, key=lambda trend: -trend.share * trend.hits)


def strongest_of_each_cause(trends: list[Trend]) -> list[Trend]:
    """The trends that are worth telling the user, from a list with the strongest first.

    One plane's fault shifts the tracks, and so shows more weakly in the other planes too. And an
    alignment misplaces the planes to absorb a fault that it has no key for, which leaves weaker
    trends of the kinds that it does have keys for.
    """
    strongest: dict[str, Trend] = {}
    for trend in trends:
        absorbing = any(not earlier.cause.survey_key for earlier in strongest.values())
        if not (absorbing and trend.cause.survey_key):
            strongest.setdefault(trend.cause.name, trend)
    return list(strongest.values())


def _pull_width(tracks: FittedTracks) -> float:
    """How many times wider the residuals of a typical plane are than their stated errors."""
    widths = np.array([width(pulls) for pulls in tracks.residuals / tracks.residual_errors])
    widths = widths[np.isfinite(widths)]
    return float(np.median(widths)) if len(widths) else 1.0


def random_errors(covariance: Array, rng: np.random.Generator) -> Array:
    """(P, tracks): one draw from each track's covariance matrix, or 0 where that is not known."""
    sigmas = np.sqrt(np.einsum("tii->ti", covariance), dtype=float)
    # The parameters differ by many orders of magnitude, and their correlations do not.
    correlation = covariance / sigmas[:, :, None] / sigmas[:, None, :]
    known = np.isfinite(correlation).all(axis=(1, 2))
    variances, axes = np.linalg.eigh(correlation[known])
    along_axes = np.sqrt(variances.clip(0)) * rng.standard_normal(variances.shape)
    errors = np.zeros(sigmas.shape)
    errors[known] = sigmas[known] * np.einsum("tij,tj->ti", axes, along_axes)
    return errors.T


def _variables(geometry: Geometry, parameters: Array) -> Array:
    """(planes, variables, tracks), in the order of `Variables`."""
    crossing = cross(geometry, parameters)
    unmeasured = np.zeros_like(crossing.u)
    v, slope_along, bend = unmeasured, unmeasured, unmeasured
    if geometry.measures_both:
        v, slope_along = crossing.v, crossing.slope_along
    for name in {"curvature", "q_over_p"} & set(geometry.names):
        bend = unmeasured + parameters[geometry.names.index(name)]
    return np.stack([crossing.u, v, crossing.slope, slope_along, bend], axis=1)


class _Regression:
    """The sums of products from which one plane's trends follow.

    With X the (terms, hits) matrix of all causes' terms and r the residuals, it keeps X·Xᵀ, X·r
    and r·r for the regression, and two more matrices for the tests in `_is_real`.
    """

    def __init__(self, plane: int, pitch: float) -> None:
        self._plane, self._pitch = plane, pitch
        self._hits = 0
        self._centres = self._widths = np.zeros(0)  # of the residual and of each variable
        self._causes: list[Cause] = []  # of each term

    def add(self, residuals: Array, fitted: Array, smeared: Array, period: Array | None) -> None:
        """Add hits. `fitted` are their variables, and `smeared` those after a random fit error."""
        columns = np.vstack([residuals, fitted])
        usable = np.isfinite(columns).all(axis=0) & np.isfinite(smeared).all(axis=0)
        if not self._causes:
            if np.count_nonzero(usable) < MIN_HITS // 2:
                return
            self._centres = np.median(columns[:, usable], axis=1, keepdims=True)
            self._widths = np.array([[width(column)] for column in columns[:, usable]])
        limits = OUTLIER_WIDTHS * self._widths
        # Where most clusters have one strip, the residuals take few values, and can have no width.
        limits[0] = max(limits[0, 0], self._pitch / 2)
        usable &= (abs(columns - self._centres) <= limits).all(axis=0)

        residuals = columns[0, usable]
        period = None if period is None else period[usable]
        causes, terms = self._terms(fitted[:, usable], period)
        errors_of_terms = self._terms(smeared[:, usable], period)[1] - terms
        if not self._causes:
            self._causes, self._rr, self._xr = causes, 0.0, np.zeros(len(terms))
            self._xx, self._score_covariance, self._noise = np.zeros((3, len(terms), len(terms)))
        scores = terms * (residuals - self._centres[0])
        self._hits += len(residuals)
        self._rr += residuals @ residuals
        self._xr += terms @ residuals
        self._xx += terms @ terms.T
        self._score_covariance += scores @ scores.T
        self._noise += errors_of_terms @ errors_of_terms.T

    def _terms(self, variables: Array, period: Array | None) -> tuple[list[Cause], Array]:
        """The (terms, hits) matrix, and the cause that each of its rows belongs to."""
        widths = np.where(self._widths[1:] > 0, self._widths[1:], np.inf)
        standardised = Variables(*(variables - self._centres[1:]) / widths)
        rows = [(cause, term) for cause in CAUSES for term in cause.terms(standardised)]
        if period is not None:
            rows += [(MOVEMENT, period == number) for number in range(1, PERIODS)]
        return [cause for cause, _ in rows], np.array([term for _, term in rows], float)

    def trends(self) -> Iterator[Trend]:
        """Forward selection: name the cause that explains most, subtract it, and look again."""
        if self._hits < MIN_HITS or not 0 < self._spread() < np.inf:
            return
        # If the beam lights only a strip or two, the residuals follow the track in any case.
        width_of_beam = self._widths[1, 0]
        if width_of_beam < self._pitch:
            return
        # Each column is a combination of the terms. Those in `fitted` are orthonormal.
        fitted = self._new_directions(OFFSET, np.zeros((len(self._xx), 0)))
        if self._is_real(fitted):
            yield self._trend(OFFSET, fitted)
        while True:
            real = {}
            for cause in dict.fromkeys(self._causes):
                if self._is_real(directions := self._new_directions(cause, fitted)):
                    real[cause] = directions
            if not real:
                return
            cause = max(real, key=lambda cause: self._merit(real[cause]))
            yield self._trend(cause, real[cause])
            fitted = np.hstack([fitted, real[cause]])

    def _new_directions(self, cause: Cause, fitted: Array) -> Array:
        """Orthonormal combinations of terms that span what a cause adds to those fitted."""
        own = np.eye(len(self._xx))[:, [owner is cause for owner in self._causes]]
        left = own - fitted @ (fitted.T @ self._xx @ own)
        squares, axes = np.linalg.eigh(left.T @ self._xx @ left)
        independent = squares > _DEPENDENT * self._hits
        return left @ axes[:, independent] / np.sqrt(squares[independent])

    def _share(self, directions: Array) -> float:
        """The share of the sum of squared residuals that these orthonormal terms explain."""
        return float(np.sum((self._xr @ directions) ** 2) / self._rr)

    def _spread(self) -> float:
        """The sum of squared residuals about their mean, so that an offset hides no other trend."""
        total = self._xr[0]  # the first term is 1
        return self._rr - total**2 / self._hits

    def _merit(self, directions: Array) -> float:
        return self._share(directions) * _DISCOUNT_PER_TERM ** directions.shape[1]

    def _is_real(self, directions: Array) -> bool:
        """Whether a trend is large enough to matter, and neither chance nor an echo of the fit."""
        score = self._xr @ directions
        explained = score @ score
        if explained <= SMALLEST_SHARE * self._spread():
            return False
        # The score test with an empirical covariance, which assumes no distribution of residuals.
        covariance = directions.T @ self._score_covariance @ directions
        chi2 = score @ np.linalg.pinv(covariance) @ score
        if special.chdtrc(len(score), chi2) > CHANCE:
            return False
        # The terms are computed from fitted tracks, whose errors come from the same hits as the
        # residuals. Even if the two were fully correlated, that would explain no more of the
        # residuals than the share of the term which is fit error. In a parallel beam, the slope
        # is nothing else.
        trend = directions @ score
        share_that_is_error = trend @ self._noise @ trend / explained
        return bool(explained / self._spread() > share_that_is_error)

    def _trend(self, cause: Cause, directions: Array) -> Trend:
        share = self._share(directions)
        size = float(np.sqrt(share * self._rr / self._hits))
        variance_share = 0.0 if cause is OFFSET else float(share * self._rr / self._spread())
        return Trend(self._plane, cause, size, share, variance_share, self._hits)
