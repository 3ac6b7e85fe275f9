"""Find mistakes in the detector file from the residuals, for `trackfit calibrate` and `compare`.

The detector file describes the planes of strip sensors and the magnetic field. A hit's (unbiased)
*residual* is its position minus the position that the track's other hits predict.

If the file is right, a plane's residuals do not depend on the track. Each kind of mistake makes
them depend on it in its own way. A wrong z (the plane's place along the beam) adds an amount
proportional to the track's slope, a wrong pitch (the spacing of the strips) one proportional to its
position, and a wrong field one proportional to q/p (charge over momentum). Such a dependence is a
*trend*. It is found by linear regression of the residuals on *terms*: functions of the track, such
as its slope, or its position × its slope.

The regression needs only sums of products, which are added up a block of tracks at a time.

Below, the *width* of a set of values is the distance from their median within which 68% lie. It is
σ for a Gaussian, but is hardly moved by outliers.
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
CHANCE = 1e-6  # the largest p-value of a reported trend; small, since hundreds of tests are made
# A trend that explains a share s of the squared residuals widens them by a factor 1/√(1 − s).
SMALLEST_SHARE = 0.0225  # widens the residuals by 1%; anything less is not reported
SERIOUS_SHARE = 0.1  # widens them by 5%, so the detector file cannot be trusted
# A hit is left out if its residual or one of its `Variables` is this many widths from the median.
# Further out lie wrong hits and the badly fitted tracks that they cause, a few of which would
# dominate the regression.
OUTLIER_WIDTHS = 5.0
PERIODS = 12  # into which a run is cut, with equal numbers of tracks, to see a change with time
# A cause with several terms can mimic a simpler one, so it must explain more to be preferred.
_DISCOUNT_PER_TERM = 0.95
# A safety factor on the errors of the track parameters. `find_trends` scales those by how much too
# wide the residuals are, but scattering that the detector file omits increases them by more.
_ERROR_MARGIN = 2.0
_BLOCK_TRACKS = 8192  # bounds the memory that the terms take
# A term counts as a combination of others if its mean square is below this once they are removed.
_DEPENDENT = 1e-9


class FittedTracks(NamedTuple):
    """The results of a fit with P parameters a track. Failed tracks and missing hits are NaN."""

    parameters: Array  # (P, tracks)
    covariance: Array  # (tracks, P, P)
    residuals: Array  # (planes, tracks): unbiased, in mm
    residual_errors: Array  # (planes, tracks)


class Variables(NamedTuple):
    """Each track's fitted state at one plane. A variable that the detector cannot measure is 0."""

    u: Array  # the position across the strips
    v: Array  # the position along them
    slope: Array  # across the strips
    slope_along: Array
    bend: Array  # the curvature or q/p


class Cause(NamedTuple):
    """A mistake in the detector file, and what it does to the residuals.

    `terms` is given standardised variables: each minus its median, and divided by its width.

    The alignment is the fit that corrects the planes' positions and angles. `survey_key` names the
    quantity by which it corrects this mistake, as in the detector file's [survey] table, which
    states how uncertain each is. It is empty if the alignment has no such quantity.
    """

    name: str
    symptom: str  # completes "its residuals ..."
    reason: str  # completes "The likely cause is ..."
    terms: Callable[[Variables], list[Array]]
    survey_key: str = ""


OFFSET = Cause("offset", "are not centred", "its offset", lambda t: [np.ones_like(t.u)], "offset")
# A rotation turns a plane about the beam, a tilt about its v axis (along the strips), and a slant
# about its u axis (across them).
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
# Its terms are 1 in one period of the run and 0 in the others. They do not follow from `Variables`,
# so `_Regression._terms` makes them.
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
    share: float  # the fraction of the plane's mean squared residual that it explains
    variance_share: float  # the same of the residuals' variance about their mean; 0 for an offset
    hits: int

    @property
    def is_serious(self) -> bool:
        """Whether it puts the detector file in doubt. A wrong field does so at any share."""
        return max(self.share, self.variance_share) > SERIOUS_SHARE or self.cause.name == "field"

    def describe(self) -> str:
        """Two sentences for the user: what was seen, and its likely cause."""
        micrometres = float(f"{self.size * 1e3:.2g}")
        return (
            f"plane {self.plane}: its residuals {self.cause.symptom}, by {micrometres:g} µm RMS, "
            f"which widens the errors. The likely cause is {self.cause.reason}."
        )


def find_trends(geometry: Geometry, tracks: FittedTracks, over_time: bool = False) -> list[Trend]:
    """Every significant trend of every plane, with the strongest (share × hits) first.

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
            # Comparing these with `fitted` shows how much of each term is only fit error.
            smeared = _variables(geometry, parameters + errors)
            period = rows * PERIODS // max(count, 1) if over_time else None
            for plane, regression in enumerate(regressions):
                regression.add(tracks.residuals[plane, rows], fitted[plane], smeared[plane], period)
        trends = [trend for regression in regressions for trend in regression.trends()]
    return sorted(trends, key=lambda trend: -trend.share * trend.hits)


def strongest_of_each_cause(trends: list[Trend]) -> list[Trend]:
    """The trends that are worth telling the user, from a list with the strongest first.

    Only the strongest of each cause is kept, since one plane's mistake shifts the tracks, and so
    shows more weakly in the other planes too.

    After a cause that the alignment cannot correct (one with no `survey_key`), weaker trends of the
    causes that it can correct are dropped. The alignment makes those itself, by misplacing the
    planes to compensate.
    """
    strongest: dict[str, Trend] = {}
    for trend in trends:
        compensating = any(not earlier.cause.survey_key for earlier in strongest.values())
        if not (compensating and trend.cause.survey_key):
            strongest.setdefault(trend.cause.name, trend)
    return list(strongest.values())


def _pull_width(tracks: FittedTracks) -> float:
    """The width of the pulls (residual / stated error), as a median over planes. Ideally 1."""
    widths = np.array([width(pulls) for pulls in tracks.residuals / tracks.residual_errors])
    widths = widths[np.isfinite(widths)]
    return float(np.median(widths)) if len(widths) else 1.0


def random_errors(covariance: Array, rng: np.random.Generator) -> Array:
    """(P, tracks): Gaussian errors drawn with each track's covariance, or 0 if it is unknown."""
    sigmas = np.sqrt(np.einsum("tii->ti", covariance), dtype=float)
    # The covariance itself would diagonalise imprecisely, as the σ differ by many powers of 10.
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

    With X the (terms, hits) matrix of all causes' terms and r the residuals, it keeps X·Xᵀ (`_xx`),
    X·r (`_xr`) and r·r (`_rr`) for the regression, and two more matrices for `_is_real`:

    - `_score_covariance` estimates the covariance of X·r, the *score*, if there is no trend.
    - `_noise` is E·Eᵀ, where E is the change in X when each track gets a random fit error.

    A *direction* is a linear combination of the terms, stored as a column of coefficients. A matrix
    D of directions is orthonormal over the hits: Dᵀ·X·Xᵀ·D is the identity. So Dᵀ·X·r holds their
    regression coefficients, whose squares add up to the part of r·r that they explain.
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
        if not self._causes:  # the first block with enough hits fixes the medians and widths
            if np.count_nonzero(usable) < MIN_HITS // 2:
                return
            self._centres = np.median(columns[:, usable], axis=1, keepdims=True)
            self._widths = np.array([[width(column)] for column in columns[:, usable]])
        limits = OUTLIER_WIDTHS * self._widths
        # Where most hits fire a single strip, the residuals take few distinct values, and their
        # width can be 0. So residuals within half a pitch of the median are never outliers.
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
        if period is not None:  # period 0 needs no term, since the offset's term completes the set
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
        # The directions fitted so far. The mean is always subtracted, even if it is not reported.
        selected = self._new_directions(OFFSET, np.zeros((len(self._xx), 0)))
        if self._is_real(selected):
            yield self._trend(OFFSET, selected)
        while True:
            real = {}
            for cause in dict.fromkeys(self._causes):
                if self._is_real(directions := self._new_directions(cause, selected)):
                    real[cause] = directions
            if not real:
                return
            cause = max(real, key=lambda cause: self._merit(real[cause]))
            yield self._trend(cause, real[cause])
            selected = np.hstack([selected, real[cause]])

    def _new_directions(self, cause: Cause, fitted: Array) -> Array:
        """Orthonormal directions for what a cause's terms add to the directions `fitted`."""
        own = np.eye(len(self._xx))[:, [owner is cause for owner in self._causes]]
        left = own - fitted @ (fitted.T @ self._xx @ own)  # Gram-Schmidt: remove what is fitted
        squares, axes = np.linalg.eigh(left.T @ self._xx @ left)
        independent = squares > _DEPENDENT * self._hits
        return left @ axes[:, independent] / np.sqrt(squares[independent])

    def _share(self, directions: Array) -> float:
        """The share of the sum of squared residuals that these directions explain."""
        return float(np.sum((self._xr @ directions) ** 2) / self._rr)

    def _spread(self) -> float:
        """The sum of squared residuals about their mean, so that an offset hides no other trend."""
        total = self._xr[0]  # the first term is 1
        return self._rr - total**2 / self._hits

    def _merit(self, directions: Array) -> float:
        """What ranks the causes: the share explained, discounted for each direction used."""
        return self._share(directions) * _DISCOUNT_PER_TERM ** directions.shape[1]

    def _is_real(self, directions: Array) -> bool:
        """Whether a trend is large enough to matter, and not due to chance or to fit errors."""
        score = self._xr @ directions
        explained = score @ score
        if explained <= SMALLEST_SHARE * self._spread():
            return False
        # The score test: without a trend, the score is 0 within its covariance. That is estimated
        # from the hits, so the residuals need not be Gaussian. `chdtrc` gives the p-value of a χ².
        covariance = directions.T @ self._score_covariance @ directions
        chi2 = score @ np.linalg.pinv(covariance) @ score
        if special.chdtrc(len(score), chi2) > CHANCE:
            return False
        # The terms are computed from fitted tracks, whose errors come from the same hits as the
        # residuals, and this can fake a trend. At worst, the fake explains as large a share of the
        # residuals' variance as the share of the term that is fit error, so a real trend must
        # explain more. In a parallel beam, for example, the fitted slopes vary by fit error alone.
        trend = directions @ score
        share_that_is_error = trend @ self._noise @ trend / explained
        return bool(explained / self._spread() > share_that_is_error)

    def _trend(self, cause: Cause, directions: Array) -> Trend:
        share = self._share(directions)
        size = float(np.sqrt(share * self._rr / self._hits))
        variance_share = 0.0 if cause is OFFSET else float(share * self._rr / self._spread())
        return Trend(self._plane, cause, size, share, variance_share, self._hits)
