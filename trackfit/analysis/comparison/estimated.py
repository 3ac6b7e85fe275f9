"""Each method's errors, found without truth."""

import math
from collections.abc import Collection
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from trackfit.common.statistics import width
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.estimators.model import TrackModel
from trackfit.io.tracks_reader import estimator_of
from trackfit.likelihood.methods import has_learnt
from trackfit.trajectory import cross

from .linear_fit import average, linear_fit
from .scan import Scan

FEWEST_TRACKS = 200
MAX_UNCERTAINTY = 0.15  # of an error, relative
LEAST_SPREAD = 0.4  # pitches; the places in two strips then correlate by exp(-2π²·0.4²) = 4%
_FAR = 8.0  # σ, of a prediction from the whole track
_SHARED = 0.1  # of the tracks
# The error that is found, over the one that `mean` states, which misses its rare failures.
AGREEMENT = (0.9, 1.2)
MAX_EXCESS = 0.4  # of the mean's variance
CROWDED = 0.3  # the share of tracks that are not the first of their event
_ADVICE = "`trackfit calibrate` learns the sensors, and with `--scattering` the kinks"
_WILD = "wrong hits or hard scatters may rule the RMS"


class Withheld(Exception):
    """Why the method does not hold."""


class _Reference(NamedTuple):
    """The mean, and its squared errors by way of one linear fit."""

    values: Array  # (rows, tracks)
    squares: Array  # (rows, tracks), right on average
    doubt: Array  # (rows,)
    excess: Array  # (planes, tracks): what the hits would add, by leaning away from the mean


def _error_of_average(values: Array) -> Array:
    variance = average((values - average(values)[..., None]) ** 2)
    return np.sqrt(variance / np.isfinite(values).sum(axis=-1))


class Estimates:
    """Rows are the track parameters, and then the predictions at the planes.

    The error of a posterior mean is uncorrelated with its distance from any other estimate x:

        E[(x - truth)²] = E[(mean - truth)²] + E[(x - mean)²]

    For a linear fit the left side is known from the residuals. That gives the error of the mean,
    and so that of every other method.

    Attributes:
        errors, uncertainties: (methods, rows): the RMS, or NaN where it is too uncertain.

    Raises:
        Withheld: where the method does not hold.
    """

    def __init__(self, scan: Scan) -> None:
        self._scan, self._geometry = scan, _geometry_of(scan)
        self._mean = self._values(scan.best)
        # The nearer a method is to its linear fit, the less an imperfect likelihood matters.
        own = simple = self._through(scan.best)
        if plain := [row for row in scan.baselines["gain"] if scan.goodness.fitted(row)]:
            simple = self._through(min(plain, key=lambda row: scan.stated_errors[0, row]))
        self._routes = [own if estimator_of(m) in ("ml", "mean") else simple for m in scan.methods]
        found = [self._rms(method) for method in range(len(scan.methods))]
        self.errors, self.uncertainties, precise = np.swapaxes(found, 0, 1)
        self._check(own, precise[scan.best, : len(scan.names)].any())
        self.errors[precise == 0] = self.uncertainties[precise == 0] = np.nan

    def _values(self, method: int) -> Array:
        parameters, predictions = (
            self._scan.kept[n][:, method] for n in ("parameters", "predictions")
        )
        return np.vstack([parameters, predictions + self._geometry.offset[:, None]])

    def _through(self, method: int) -> _Reference:
        """By a linear fit to the hits where this method places them."""
        scan, count = self._scan, len(self._scan.names)
        position = self._values(method)[count:] + [p.values.sample[method] for p in scan.residuals]
        position[scan.dut] = np.nan
        if np.count_nonzero(np.isfinite(position).sum(axis=0) > count) < FEWEST_TRACKS:
            few = "tracks" if len(position) - len(scan.dut) > count else "planes"
            raise Withheld(f"there are too few {few} with a hit to spare")
        _check_beam(self._geometry, self._mean[:count], np.isfinite(position))
        fit = linear_fit(self._geometry, position.T)
        # A bias of all the positions alike is no part of the variance that the residuals show.
        away = fit.values - self._mean
        away -= average(away)[:, None]
        # Two stray hits in a track add noise of either sign. This cap grows with the sample.
        cap = abs(average(fit.squared_errors))[:, None] * math.sqrt(position.shape[1])
        squares = (fit.squared_errors - away**2).clip(-cap, cap)
        excess = (2 * (position - self._mean[count:]) * away[count:]).clip(
            -cap[count:], cap[count:]
        )
        # A fit that has dropped a stray hit knows better than a mean that it has misled.
        usual = average(fit.squared_errors[:, fit.mended])[:, None]
        misled = fit.mended & (away**2 > 9 * usual)
        excess[:, fit.mended] = np.nan
        values, squares = np.where(misled, (fit.values, usual + 0 * away), (self._mean, squares))
        # A track with no hit to spare has no residuals, but a large error.
        bare = np.isnan(fit.values[0])
        squares[:count, bare] = scan.kept["sigmas"][:, bare] ** 2
        crossing = cross(self._geometry, self._mean[:count])
        # Two strays can mislead a prediction, where the whole track has one more hit to go by.
        kinks = self._geometry.scattering_covariance().diagonal()[:, None]
        bound = _FAR**2 * (abs(average(squares[count:]))[:, None] + kinks)
        far = (crossing.u - self._mean[count:]) ** 2 > bound
        values[count:][far], squares[count:][far] = crossing.u[far], 0
        squares[count:][~self._geometry.covers(crossing.u, crossing.v)] = np.nan
        return _Reference(values, squares, fit.doubt, excess)

    def _squares(self, method: int) -> Array:
        route = self._routes[method]
        return route.squares + (self._values(method) - route.values) ** 2

    def _rms(self, method: int) -> tuple[Array, Array, Array]:
        """With its uncertainty, and whether the tracks at hand pin it down."""
        squares, route = self._squares(method), self._routes[method]
        rms = np.sqrt(average(squares))
        whole, own = (np.hypot(_error_of_average(s), route.doubt) for s in (squares, route.squares))
        return rms, whole / (2 * rms), own <= 2 * MAX_UNCERTAINTY * rms**2

    def _check(self, route: _Reference, precise: bool) -> None:
        """The mean must state the errors that were found, and the hits must bear out its gain."""
        scan, count = self._scan, len(self._scan.names)
        method, unstated = scan.methods[scan.best], TrackModel(self._geometry).unstated_variance
        stated = scan.stated_errors[:, scan.best] ** 2 + unstated
        advice = _WILD if has_learnt(self._geometry.detector) else _ADVICE
        squares = self._squares(scan.best)
        found, noise = average(squares), _error_of_average(squares)
        ratio, slack = found[:count] / stated, 2 * np.hypot(noise, route.doubt)[:count] / stated
        for name, value, room in zip(scan.names, ratio, slack, strict=True):
            if not AGREEMENT[0] ** 2 - room <= value <= AGREEMENT[1] ** 2 + room:
                size = f"{value**0.5:.2f} times" if value > 0 else "far below"
                raise Withheld(
                    f"the two routes disagree: the residuals make the error of {name} {size} "
                    f"what {method} states; {advice}"
                )
        if not precise:
            if (route.doubt > noise)[:count].any():
                raise Withheld("there are too few planes to tell their hit errors apart")
            raise Withheld("there are too few tracks, or a few wild ones rule the RMS")
        excess = average((route.excess / abs(found[count:, None])).T)
        if average(excess) > MAX_EXCESS + 3 * _error_of_average(excess):
            raise Withheld(f"{method} predicts the hits less well than it claims; {advice}")

    def gain(self, method: int, row: int, baselines: Collection[int]) -> dict[str, Any] | None:
        """Over the baseline with the smallest error."""
        errors = self.errors[:, row]
        if not (known := [b for b in baselines if np.isfinite(errors[b] * errors[method])]):
            return None
        pair = min(known, key=lambda baseline: errors[baseline]), method
        theirs, own = (self._squares(m)[row] / errors[m] ** 2 for m in pair)
        doubts = [self._routes[m].doubt[row] / errors[m] ** 2 for m in pair]
        value = float(errors[pair[0]] / errors[method])
        error = value * math.hypot(_error_of_average(theirs - own), doubts[0] - doubts[1]) / 2
        return {"value": value, "error": error, "baseline": self._scan.methods[pair[0]]}


def _geometry_of(scan: Scan) -> Geometry:
    if estimator_of(scan.methods[scan.best]) != "mean":
        raise Withheld("the file has no `mean` among its methods")
    if scan.geometry is None or "predictions" not in scan.kept:
        raise Withheld("the file lacks its detector or the `predictions`; fit the events again")
    if scan.later_tracks > CROWDED * scan.tracks and not has_learnt(scan.geometry.detector):
        raise Withheld(
            "events hold several particles, whose merged clusters only a learnt likelihood allows "
            "for; `trackfit calibrate` makes one"
        )
    return scan.geometry


def _check_beam(geometry: Geometry, parameters: Array, hit: Array) -> None:
    """Planes that are hit at related places in their strips have correlated errors."""
    some = np.s_[:, :: 1 + parameters.shape[1] // 2000]
    place = np.where(hit[some], cross(geometry, parameters[some]).u, np.nan)
    pairs = combinations(place / geometry.pitch[:, None], 2)
    # A sum is what stays put where one plane is flipped. Sensors side by side share few tracks.
    shared = [(a, b) for a, b in pairs if np.isfinite(a - b).mean() > _SHARED]
    if any(min(width(a - b), width(a + b)) < LEAST_SPREAD for a, b in shared):
        raise Withheld(
            "the beam is so parallel, or two planes so close, that they are hit at related places "
            "within their strips, and share errors that no residual shows"
        )
