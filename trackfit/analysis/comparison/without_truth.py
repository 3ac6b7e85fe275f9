"""Estimate each fit method's errors when the true tracks (the "truth") are unknown.

The method `mean` gives each track a posterior distribution: what is known of the true track, given
its hits. If the likelihood is right, a random draw from it is as far from any method's result as
the truth is, on average. So the draws stand in for the truth, and a method's error is its distance
from them.

No likelihood is exactly right, so the residuals are used twice. They must pass the checks in
`posterior_checks.py`, and they adjust the posterior's centre and its variance.

Terms:
    prediction: A track's position u (across the strips) at a plane, from the other planes' hits.
    residual: The hit minus the prediction.
    stated error or variance: The one that the fit itself reports.
    pull: A residual of `mean` divided by its stated error. Right errors give pulls an RMS of 1.
    pointing error: The prediction minus the true position.
    conventional fit: A method that needs no likelihood: `ls` (least squares) or `robust`.
    rival: The conventional fit whose predictions are nearest to those of `mean`.
    rival's weight: The fraction of the way from `mean` to the rival by which the centre is moved.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from trackfit.common import statistics
from trackfit.common.statistics import Gain, finite, finite_mean, ratio, rms, width
from trackfit.common.types import Array
from trackfit.estimators.model import TrackModel
from trackfit.io.tracks_reader import estimator_of

from .posterior_checks import (
    CORE_PULL,
    Withheld,
    WrongLikelihood,
    check_beam,
    check_count,
    check_pulls,
)
from .prediction_errors import prediction_errors
from .scan import EXACT_TRACKS, Scan

MAX_DRAWS = 8  # for each track; beyond that, the number of tracks limits a width's precision
# Pulls are clipped here for the RMS errors. A hit further off does not belong to the track.
WRONG_HIT_PULL = 10.0
FAILED_PREDICTION_PULL = 3.0  # only 0.3% of Gaussian pulls are larger
# 1/σ² of a prior on the rival's weight, 0 ± 0.2. It matters only where the methods hardly differ.
_PRIOR_INFORMATION = 25.0
# The share of the stated variance that must remain after the move towards the rival. The remainder
# is found by subtraction, so a smaller one is too uncertain to use.
_LEAST_VARIANCE_LEFT = 0.25


class ErrorsWithoutTruth:
    """The widths and RMS values of every method's errors.

    A method is given by its index in `scan.methods`, and a parameter by its index in `scan.names`.
    P is the number of track parameters.

    Attributes:
        widths: (P, methods): half the interval about the median that holds 68% of the errors.
        rms, rms_uncertainties: (P, methods): the RMS errors, and their uncertainties.
        pointing, pointing_uncertainties: (planes, methods): the RMS pointing errors, and theirs.

    Raises:
        Withheld: The posterior is missing, or cannot be trusted.
    """

    def __init__(self, scan: Scan) -> None:
        # `scan.best` is the method expected to be best, which is a `mean` if the file has one.
        if estimator_of(scan.methods[scan.best]) != "mean":
            raise Withheld("the file has no `mean` among its methods")
        if not (scan.geometry and scan.crossings):
            raise Withheld("the file lacks its detector; fit the events again")
        self._scan, self._geometry, self._crossings = scan, scan.geometry, scan.crossings
        self._parameters = scan.sampled.parameters
        variances = scan.sampled.covariance.diagonal().T.astype(float)
        # The file stores u − offset. Adding each plane's offset gives u, as in `crossings`.
        self._predictions = scan.sampled.predictions + scan.geometry.offset[:, None, None]
        if not (np.isfinite(variances).any() and np.isfinite(self._predictions).any()):
            raise Withheld("the file lacks the `covariance` or `predictions`; fit the events again")

        self._errors = scan.sampled.residual_errors  # (planes, tracks): each residual's stated σ
        self._pulls = scan.crossings.residual / self._errors
        # A plane under test (DUT) is left out of the fits, so its pulls are not used to judge them.
        self._pulls[scan.dut] = np.nan
        has_pull = np.isfinite(self._pulls)
        check_count(has_pull)
        check_beam(scan.geometry, self._parameters[:, scan.best], scan.sampled.covariance, has_pull)
        check_pulls(self._pulls, self._errors)

        self._stated_pointing = prediction_errors(scan)
        self._rival, self._rival_weight = self._weigh_rival()
        self._centres, self._variances = self._recentred(self._parameters, variances)
        if np.any(finite_mean(self._variances / variances) <= _LEAST_VARIANCE_LEFT):
            raise WrongLikelihood("the conventional fit predicts the hits far better than `mean`")
        self._stand_ins = self._draw()
        self.widths = self._for_each(lambda p, method: width(self.errors(p, method)))
        self.rms, self.rms_uncertainties = self._rms_errors()
        self.pointing, self.pointing_uncertainties = self._pointing_errors()

    def errors(self, parameter: int, method: int) -> Array:
        """(draws, tracks): a method's values minus the stand-ins for the truth."""
        return self._parameters[parameter, method] - self._stand_ins[parameter]

    def _for_each(self, figure: Callable[[int, int], Any]) -> Array:
        """(P, methods, …): `figure(parameter, method)` for every such pair."""
        parameters, methods, _ = self._parameters.shape
        return np.array([[figure(p, m) for m in range(methods)] for p in range(parameters)])

    def _weigh_rival(self) -> tuple[int, float]:
        """The rival's index and weight. Without a conventional fit, `mean` itself and 0.

        Where the rival and `mean` predict different positions, the hit shows which was right. The
        weight is the slope of the residual of `mean` against that difference, both in units of the
        residual's error, without outliers. It is 0 if the likelihood is right, and 1 if the rival
        is. Without it, the draws would be centred on `mean`, which could then never lose.
        """
        best = self._scan.best
        differences = {
            row: (self._predictions[:, row] - self._predictions[:, best]) / self._errors
            for row in self._scan.baselines["conventional_gain"]
        }
        distances = {row: width(values) for row, values in differences.items()}
        if not (known := [row for row in distances if np.isfinite(distances[row])]):
            return best, 0.0
        rival = min(known, key=lambda row: distances[row])
        core = (abs(differences[rival]) < CORE_PULL) & (abs(self._pulls) < CORE_PULL)
        difference, pulls = differences[rival][core], self._pulls[core]
        weight = (difference @ pulls) / (difference @ difference + _PRIOR_INFORMATION)
        return rival, float(np.clip(weight, -1, 1))

    def _recentred(self, values: Array, variances: Array) -> tuple[Array, Array]:
        """The posterior's centres and variances, after the move towards the rival.

        `values` is (n, methods, tracks), for n parameters or n planes. The centres are (n, tracks),
        and the variances keep their shape.

        A stated variance is the mean squared distance of the truth from `mean`. The move explains
        a part of that distance, and only the rest remains around the new centre.
        """
        own = values[:, self._scan.best]
        limit = CORE_PULL * np.sqrt(variances)  # the weight was measured without outliers
        difference = np.clip(values[:, self._rival] - own, -limit, limit)
        move = self._rival_weight * np.nan_to_num(difference)
        explained = finite_mean(move**2 / variances).clip(max=1)
        return own + move, variances * (1 - explained[:, None])

    def _variance_factor(self, largest_pull: float) -> float:
        """The factor, at least 1, by which the pulls say that the track's variance must grow.

        The pulls are clipped to ±`largest_pull`. The excess is their mean square minus 1. A
        negative one is ignored: stated errors include the hits' tails, which clipping removes.

        A residual's variance is the hit's plus the prediction's, and the pulls cannot tell which of
        them is understated. Half of the excess is therefore put down to the prediction. Dividing
        by the prediction's share of the residual's variance makes that half relative to the
        prediction's own variance. The share is taken as 0.5 if it is larger or unknown.
        """
        excess = max(rms(self._pulls.clip(-largest_pull, largest_pull)) ** 2 - 1, 0.0)
        share_of_prediction = np.fmin(self._stated_pointing.share_of_residual, 0.5)
        return float(1 + excess / 2 / share_of_prediction)

    def _draw(self) -> Array:
        """(P, draws, tracks): Gaussian stand-ins for the truth."""
        parameters, tracks = self._variances.shape
        # Few tracks get several draws each, to approach the EXACT_TRACKS that a large file gives.
        draws = min(math.ceil(EXACT_TRACKS / tracks), MAX_DRAWS)
        normal = np.random.default_rng(0).standard_normal((parameters, draws, tracks))
        sigmas = np.sqrt(self._variances * self._variance_factor(CORE_PULL))
        return self._centres[:, None] + sigmas[:, None] * normal

    def _squared_errors(self, parameter: int, method: int) -> Array:
        """Each track's squared error, averaged over its posterior, which needs no draws."""
        distance = self._parameters[parameter, method] - self._centres[parameter]
        return distance**2 + self._posterior_variances[parameter]

    def _rms_errors(self) -> Array:
        """(2, P, methods): the RMS errors, and their uncertainties."""
        stated = self._variances
        added_by_pulls = (self._variance_factor(WRONG_HIT_PULL) - 1) * stated
        # No hit shows a kink (a deflection by scattering) that lies before all planes. The stated
        # errors include only its 68% width, but an RMS must include its rare large angles too.
        tails_of_kinks = TrackModel(self._geometry).unstated_variance[:, None]
        self._posterior_variances = stated + added_by_pulls + tails_of_kinks
        # The track's share of the excess is assumed, so half of what it adds counts as uncertainty.
        systematic = finite_mean(added_by_pulls) / 2
        found = self._for_each(lambda p, m: _root_mean(self._squared_errors(p, m), systematic[p]))
        return np.moveaxis(found, -1, 0)

    def _pointing_errors(self) -> Array:
        """(2, planes, methods): the RMS pointing errors, and their uncertainties."""
        stated, crossings = self._stated_pointing, self._crossings
        centres, variances = self._recentred(self._predictions, stated.variance[:, None])
        centres = np.where(self._failed_predictions(), crossings.u, centres)
        # Leave out the tracks that pass outside a plane's strips.
        centres[~self._geometry.covers(crossings.u, crossings.v)] = np.nan
        added_by_pulls = (self._variance_factor(WRONG_HIT_PULL) - 1) * stated.variance
        variance = variances[:, 0] + added_by_pulls
        systematic = np.hypot(added_by_pulls / 2, stated.variance_error)
        found = [
            [_root_mean((own - centres[plane]) ** 2 + variance[plane], error) for own in methods]
            for plane, (methods, error) in enumerate(
                zip(self._predictions, systematic, strict=True)
            )
        ]
        return np.moveaxis(np.array(found), -1, 0)

    def _failed_predictions(self) -> Array:
        """(planes, tracks): whether the hit is far from the prediction, but near the whole track.

        The whole track is the fit to all hits, this one included; `crossings.u` is its position.
        Two outliers among the other hits can mislead a prediction, while the whole track has one
        more hit to go by. It is then the better stand-in for the truth.
        """
        residual = self._crossings.residual
        hit = self._predictions[:, self._scan.best] + residual
        from_track = abs(hit - self._crossings.u)
        limit = FAILED_PREDICTION_PULL * self._errors
        return (abs(residual) > limit) & (from_track < np.minimum(limit, abs(residual) / 2))

    def width_gain(
        self, parameter: int, method: int, baselines: Collection[int]
    ) -> dict[str, Any] | None:
        """The gain: the 68% width of the best baseline, divided by that of the method.

        `baselines` are the methods to compare with. Only tracks that both fitted count. The result
        has the gain's "value" and "error" and the name of the "baseline", or is None if unknown.
        """
        if (baseline := _best(self.widths[parameter], method, baselines)) is None:
            return None
        theirs, own = self.errors(parameter, baseline), self.errors(parameter, method)
        gain = statistics.gain(theirs.ravel(), own.ravel(), "width68")
        # The draws for one track are not independent, so the error is scaled up by √draws.
        return self._named(Gain(gain.value, gain.error * math.sqrt(len(own))), baseline)

    def rms_gain(
        self, parameter: int, method: int, baselines: Collection[int]
    ) -> dict[str, Any] | None:
        """As `width_gain`, for the RMS error."""
        if (baseline := _best(self.rms[parameter], method, baselines)) is None:
            return None
        theirs, own = (np.sqrt(self._squared_errors(parameter, row)) for row in (baseline, method))
        return self._named(statistics.gain(theirs, own, "rms"), baseline)

    def _named(self, gain: Gain, baseline: int) -> dict[str, Any] | None:
        if math.isnan(gain.value):
            return None
        return gain._asdict() | {"baseline": self._scan.methods[baseline]}


def _best(errors: Array, method: int, baselines: Collection[int]) -> int | None:
    """The baseline with the smallest error, or None if its error or the method's is unknown."""
    known = [row for row in baselines if np.isfinite(errors[row] + errors[method])]
    return min(known, key=lambda row: errors[row], default=None)


def _root_mean(squares: Array, systematic: float) -> tuple[float, float]:
    """√(mean of the squares), and its uncertainty.

    `systematic` is an uncertainty of the mean, added in quadrature to the statistical one.
    """
    if len(squares := finite(squares)) < 2:
        return math.nan, math.nan
    root = math.sqrt(squares.mean())
    statistical = squares.std(ddof=1) / math.sqrt(len(squares))
    return root, ratio(math.hypot(statistical, systematic), 2 * root)
