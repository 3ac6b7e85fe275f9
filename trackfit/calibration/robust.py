"""Measuring the tables of `robust`, the conventional fit: least squares that resists outliers.

The tables give each hit a *position algorithm*, such as a centre of gravity, and an error. The
error depends on the hit's *class*: its track's range of angles, and its cluster's size and charge.
Both are measured from unbiased residuals. Such a residual is a hit's position minus the *impact*
(where the track crosses the plane) that the track's other hits predict. A *pull* is a residual
divided by its expected standard deviation. Positions are in strip pitches.

1. Each type of sensor gets its classes, and for each range of angles an η correction, which turns
   the sharing of charge between two strips into a position.
2. Tracks are fitted by least squares. Each angle and cluster size takes the position algorithm
   with the narrowest residuals, and each class the error that explains them. That is repeated,
   since better hits give better predictions.
3. Outliers can be kept, cut or given less weight. The treatment that predicts hits best is chosen.

The fits that use hit likelihoods (the probability of a hit's data, as a function of the impact)
are compared with `robust`, so none of these choices rests on one. A likelihood only gives the prior
of an error, which matters for hits so precise that the predictions' errors hide their own.
"""

from collections.abc import Callable, Iterable
from typing import get_args

import numpy as np

from trackfit.common.statistics import ONE_SIGMA
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.detector.robust import CHARGES, CLASSES, SIZES, ErrorTable, Outliers
from trackfit.estimators.batch import TrackBatch
from trackfit.estimators.robust import STUDENT_DEGREES, plain_variance, weighted_fit
from trackfit.likelihood.methods import BEST, POSITIONS_OF, resolutions

from .hit_classes import blank_table, eta_tables
from .residuals import Predictions, predictions_of, residuals_per_degree
from .rounding import rounded_all
from .sensors.impacts import draw_impacts
from .variance_components import Score, fit_components, log_normal_prior, residual_score

_ROUNDS = 5  # each round fits the tracks, and takes one Newton step in the classes' errors
_ROUNDS_WITH_CHOICE = (0, 2)  # these rounds also choose the algorithms and renew the errors' prior
_STEPS = 3  # the most Newton steps for a single algorithm's table; the tracks are not fitted again
_SIGNIFICANCE = 2.0  # one choice replaces another if it is better by this many standard errors
_OUTLIER_PULL = 5.0  # a track with a larger pull has a wrong hit, and predicts nothing
# Two caps, so that no lone hit sets a class's error. The first is on a pull. The second is on a
# hit's distance from its drawn impact, in units of the 68% quantile of that distance in its class.
# The first is lower, since the prediction's error in a pull makes a hit's tail stand out less.
_LARGEST_PULL, _LARGEST_ERROR = 3.0, 4.0
# The least width of a plane's pulls. With binary readout, most residuals can be exactly 0.
_LEAST_PULL = 0.01
# Residuals have tails, so their variance is uncertain by 7% however many there are. That is the
# statistical error √(2/n) of n = 400 residuals, so no class counts as having more than that.
_MOST_RESIDUALS = 400
# The prior's width in the logarithm of a class's variance, with and without a hit likelihood. A
# likelihood gives σ to about 15%. Without one, all that is known is the error of the whole type of
# sensor, from which a class may differ by a factor of 1.6.
_PRIOR_WIDTH, _UNINFORMED_WIDTH = 0.3, 1.0
# A class with this many hits gets a prior halfway between its own and that of all classes together.
_PRIOR_HITS = 10
_LEAST_FACTOR = 1e-10  # keeps the logarithms finite


def _loss(square: Array, variance: Array) -> Array:
    """A penalty for a squared residual, which grows so slowly that no outlier dominates a sum.

    It is −log of Student's t density, apart from a constant factor and an offset.
    """
    return np.log1p(square / (STUDENT_DEGREES * variance))


class _SensorType:
    """The tables of one type of sensor, while they are measured.

    A *lane* is a track's place in the batch; the last lanes may be padding. Arrays of hits come in
    as (planes, lanes), and are kept flat, with only the planes of this type.

    A *cell* is a range of angles and a cluster size, and has one algorithm. `BEST` names the table
    in which each cell has the algorithm chosen for it.

    A hit's *plain variance* is the one that came with it, or else the square of the algorithm's
    resolution, or else 1. Each class has a *factor* that multiplies it, and these are fitted.
    """

    def __init__(self, batch: TrackBatch, name: str, size: Array, charge: Array) -> None:
        hits, planes = batch.hits, batch.hits.planes_of(name)
        self.planes, self._algorithms = planes, POSITIONS_OF[hits.form]
        # The angle is given as the path: the track's signed length across the strips.
        features = hits.path[planes], size[planes], charge[planes]
        table = blank_table(*(values[batch.present[planes]] for values in features))
        classes = table.classes(*features).astype(np.intp)

        positions = np.array([hits.positions(algorithm)[planes] for algorithm in self._algorithms])
        if table.angles > 1 and "eta" in self._algorithms:
            table = table.replace(eta=eta_tables(batch, planes, table))
            positions[self._algorithms.index("eta")] = [
                hits.eta_positions(plane, table.eta, plane_classes // CLASSES)
                for plane, plane_classes in zip(planes, classes, strict=True)
            ]
        self._table, self._positions = table, positions.reshape(len(positions), -1)
        self._classes, self._cells = classes.ravel(), classes.ravel() // CHARGES
        self._present = self._own(batch.present)
        self._plain = {a: self._own(plain_variance(hits, a)) for a in (*self._algorithms, BEST)}
        # The variance that strips of unequal width add. No factor multiplies it.
        self._extra = self._own(hits.with_odd_strips(np.zeros_like(hits.path)))
        self._impact: Array | None = None  # drawn by `_likely_impacts`, to stand in for the truth

        # At first every cell has the algorithm of the best resolution, and that as its error.
        # `BEST` has no measured resolution, so it takes that of `given` positions, or else 1 pitch.
        sensor = [hits.sensors[planes[0]]]
        resolution = [resolutions(sensor, algorithm, 1.0)[0] for algorithm in self._algorithms]
        self._set_algorithms(np.full(table.angles * SIZES, np.argmin(resolution)))
        factor = (min(resolution) / resolutions(sensor, BEST, 1.0)[0]) ** 2
        self._factors = self._prior = np.full(len(table.errors), factor)

    def _own(self, values: Array) -> Array:
        """This type's part of a (planes, lanes) array, flattened."""
        return values[self.planes].ravel()

    def _set_algorithms(self, choice: Array) -> None:
        """Set each cell's algorithm, as an index into `_algorithms`, and so each hit's position."""
        self._choice = choice
        self.position = np.take_along_axis(self._positions, choice[self._cells][None], 0)[0]

    @property
    def chosen(self) -> list[str]:
        """The algorithm of each cell."""
        return [self._algorithms[number] for number in self._choice]

    @property
    def variance(self) -> Array:
        """The variance of each hit's `position`."""
        return self._plain[BEST] * self._factors.astype(np.float32)[self._classes] + self._extra

    def _expected_factors(self, algorithm: str, position: Array) -> Array:
        """Each class's factor if the drawn impacts were the truth. Without them, all are 1."""
        count = len(self._table.errors)
        if self._impact is None or not self._present.any():
            return np.ones(count)
        squares = ((position - self._impact) ** 2 / self._plain[algorithm])[self._present]
        classes = self._classes[self._present]
        caps = _LARGEST_ERROR**2 * _quantile_by_group(squares, classes, count, ONE_SIGMA)
        squares = np.minimum(squares, caps[classes]) + _LEAST_FACTOR
        hits = np.bincount(classes, minlength=count)
        of_class = (np.bincount(classes, squares, count) + _LEAST_FACTOR) / hits.clip(1)
        # A class of few hits is pulled towards the mean of all hits. The average is geometric,
        # since in an arithmetic one that mean would swamp the small factor of a precise class.
        common = squares.mean()
        return common * (of_class / common) ** (hits / (hits + _PRIOR_HITS))

    def expect_errors(self, impact: Array | None) -> None:
        """Renew the factors' prior from drawn impacts. Each factor keeps its ratio to its prior."""
        self._impact = None if impact is None else self._own(impact)
        if impact is not None:
            prior = self._expected_factors(BEST, self.position)
            self._factors, self._prior = self._factors * prior / self._prior, prior

    def choose_algorithms(self, predictions: Predictions, usable: Array) -> None:
        """Change a cell's algorithm if another has clearly smaller residuals on `usable` hits."""
        impact, scale = self._aligned(predictions, usable)
        usable, cells = self._own(usable), len(self._choice)
        current_loss = _loss((self.position - impact) ** 2, scale)
        choice, best_lead = self._choice.copy(), np.zeros(cells)
        for number, position in enumerate(self._positions):
            # A lead is how much smaller this algorithm's loss is than the current one's.
            leads = np.where(usable, current_loss - _loss((position - impact) ** 2, scale), 0)
            lead = np.bincount(self._cells, leads, cells)
            error = np.sqrt(np.bincount(self._cells, leads**2, cells))
            better = lead > np.maximum(_SIGNIFICANCE * error, best_lead)
            choice[better], best_lead[better] = number, lead[better]
        self._set_algorithms(choice)

    def _aligned(self, predictions: Predictions, usable: Array) -> tuple[Array, Array]:
        """The predicted impacts and the residuals' variances, were the planes not misaligned.

        A plane's offset is the same for all algorithms, and would hide what differs between them.
        So its impacts are shifted by its median residual, and its variances are scaled until 68%
        of its pulls lie within ±1. `predictions` is not changed.
        """
        impact, usable = predictions.impact[self.planes], usable[self.planes]
        residual = self.position.reshape(impact.shape) - impact
        variance = self.variance.reshape(impact.shape) + predictions.variance[self.planes]
        for plane in np.flatnonzero(usable.any(1)):
            lanes = usable[plane]
            offset = np.median(residual[plane, lanes])
            impact[plane] += offset
            pull_squares = (residual[plane, lanes] - offset) ** 2 / variance[plane, lanes]
            variance[plane] *= max(np.quantile(pull_squares, ONE_SIGMA), _LEAST_PULL**2)
        return impact.ravel(), variance.ravel()

    def improve_errors(self, predictions: Predictions, usable: Array, uses: float) -> None:
        """Take one Newton step towards the errors that explain the `usable` hits' residuals.

        `uses` is the number of residuals per degree of freedom. It shortens the step, which would
        otherwise overshoot, since the residuals of a track are made of the same hits.
        """
        score = self._score(BEST, self.position, self._prior, predictions, usable, uses)
        self._factors = fit_components(score, self._factors, steps=1).amounts

    def _score(
        self,
        algorithm: str,
        position: Array,
        prior: Array,
        predictions: Predictions,
        usable: Array,
        uses: float = 1,
    ) -> Callable[[Array], Score]:
        """The function by which `fit_components` fits the factors, with the predictions fixed.

        It gives the gradient and the Fisher information of the factors' log-likelihood, from the
        residuals of these positions and from the prior.
        """
        usable = self._own(usable)
        square = ((position - self._own(predictions.impact)) ** 2)[usable]
        fixed_variance = (self._own(predictions.variance) + self._extra)[usable]
        classes, plain = self._classes[usable], self._plain[algorithm][usable]
        # The weight of a class's residuals, by which they count as `_MOST_RESIDUALS` at most.
        trust = 1 / (1 + np.bincount(classes, minlength=len(prior)) / _MOST_RESIDUALS)

        prior_width = _UNINFORMED_WIDTH if self._impact is None else _PRIOR_WIDTH

        def score(factors: Array) -> Score:
            variance = plain * factors[classes] + fixed_variance
            capped = np.minimum(square, _LARGEST_PULL**2 * variance)
            data = residual_score(capped, variance, plain, classes, len(factors), uses)
            # The prior widens with the distance from it, so that the data can overrule a wrong one.
            width = np.hypot(prior_width, np.log(factors / prior) / 2)
            trusted = Score(trust * data.gradient, trust * data.information)
            return trusted + log_normal_prior(factors, prior, width)

        return score

    def tables(
        self, predictions: Predictions, usable: Array, outliers: Outliers
    ) -> dict[str, ErrorTable]:
        """The table `best`, and that of each single algorithm, measured with these predictions."""
        best = self._stored(self._factors, outliers, self.chosen)
        tables = {BEST: best.replace(algorithms=self.chosen)}
        for algorithm, position in zip(self._algorithms, self._positions, strict=True):
            prior = self._expected_factors(algorithm, position)
            score = self._score(algorithm, position, prior, predictions, usable)
            start = prior * self._factors / self._prior
            factors = fit_components(score, start, steps=_STEPS).amounts
            tables[algorithm] = self._stored(factors, outliers, [algorithm])
        return tables

    def _stored(self, factors: Array, outliers: Outliers, algorithms: list[str]) -> ErrorTable:
        """The table with these factors. It keeps its η corrections if an algorithm needs them."""
        unused = set() if "eta" in algorithms else {"eta"}
        keys = self._table.model_dump(exclude_unset=True, exclude=unused)
        errors = rounded_all(np.sqrt(factors), figures=3)
        return ErrorTable.model_validate(keys | {"errors": errors, "outliers": outliers})


def _quantile_by_group(values: Array, group: Array, groups: int, share: float) -> Array:
    """A quantile of each group's values, which are not negative. An empty group's means nothing."""
    # One sort does for all groups, as the integer part of a key is the group. The fraction,
    # arctan(value)/2, lies in [0, 1) and keeps the values' order. The last line inverts it.
    keys = np.sort(group + np.arctan(values, dtype=float) / 2)
    counts = np.bincount(group, minlength=groups)
    places = counts.cumsum() - counts + (share * counts).astype(int)
    return np.tan(2 * (keys.take(places, mode="clip") % 1))


def _likely_impacts(batch: TrackBatch, predictions: Predictions) -> Array | None:
    """An impact for each hit, drawn at random from its likelihood times its prediction's Gaussian.

    The likelihood is the default one of the estimator `mean`. The result is None if that says no
    more than the hit's stated error: if the hits have no strip signals, and it is not `learnt`.
    """
    likelihood = batch.hits.detector.defaults.mean or "strips"
    if batch.hits.form != "signals" and likelihood != "learnt":
        return None
    mixtures, rng = batch.hits.mixtures(likelihood), np.random.default_rng(0)
    planes = zip(mixtures, *predictions, strict=True)
    return np.vstack([draw_impacts(*plane, draws=1, rng=rng) for plane in planes])


def _gathered(batch: TrackBatch, types: Iterable[_SensorType]) -> Array:
    """The (planes, lanes) positions of all hits, and their variances."""
    both = np.empty((2, *batch.used.shape), np.float32)
    for sensor in types:
        shape = 2, len(sensor.planes), -1
        both[:, sensor.planes] = np.reshape([sensor.position, sensor.variance], shape)
    return both


def _best_treatment(batch: TrackBatch, position: Array, variance: Array) -> Outliers:
    """The treatment of outliers whose predictions come closest to the hits.

    It is "weight" (Student-t weights) or "cut" (at 5σ), unless "keep" (none) is clearly better.
    """
    predictions = {
        outliers: predictions_of(batch, weighted_fit(batch, position, variance, outliers))
        for outliers in get_args(Outliers)
    }
    scale, compared = variance + predictions["keep"].variance, batch.checked & (batch.used > 0)
    # Losses are summed by track, since the residuals of a track are not independent.
    losses = {
        outliers: _loss((position - found.impact) ** 2, scale).sum(0, where=compared)
        for outliers, found in predictions.items()
    }
    best: Outliers = "weight" if losses["weight"].sum() < losses["cut"].sum() else "cut"
    # "keep" must win clearly, since the rest of the run may have outliers that this sample lacks.
    leads = losses[best] - losses["keep"]
    return "keep" if leads.sum() > _SIGNIFICANCE * np.linalg.norm(leads) else best


def with_robust(detector: Detector, batch: TrackBatch) -> Detector:
    """Add the tables of `robust` to a detector that has those of plain least squares, `ls`.

    The default algorithm of `robust` is set too, unless the detector names one already.
    """
    batch = batch.with_sensors(detector)
    size, charge = batch.hits.size_and_charge()
    names = dict.fromkeys(plane.sensor for plane in detector.plane)
    types = {name: _SensorType(batch, name, size, charge) for name in names}
    # A `checked` hit has an unbiased residual, and a `used` one takes part in the fit. A `usable`
    # one is checked, and on a track without an outlier among its fitted hits.
    fitted, uses = batch.checked & (batch.used > 0), residuals_per_degree(batch)
    for number in range(_ROUNDS):
        position, variance = _gathered(batch, types.values())
        predictions = predictions_of(batch, weighted_fit(batch, position, variance, "keep"))
        pull = (position - predictions.impact) / np.sqrt(variance + predictions.variance)
        usable = batch.checked & ~np.any((abs(pull) > _OUTLIER_PULL) & fitted, axis=0)
        if number in _ROUNDS_WITH_CHOICE:
            impact = _likely_impacts(batch, predictions)
            for sensor in types.values():
                sensor.choose_algorithms(predictions, usable)
                sensor.expect_errors(impact)
        for sensor in types.values():
            sensor.improve_errors(predictions, usable, uses)
    outliers = _best_treatment(batch, *_gathered(batch, types.values()))

    for name, sensor in types.items():
        stored = detector.sensor[name].least_squares
        assert stored is not None
        tables = sensor.tables(predictions, usable, outliers)
        detector = detector.with_sensor(name, least_squares=stored.replace(robust=tables))
    # Where one algorithm is the best throughout, the default names it.
    fitted_types = [sensor for sensor in types.values() if batch.used[sensor.planes].any()]
    chosen = {algorithm for sensor in fitted_types for algorithm in sensor.chosen}
    default = chosen.pop() if len(chosen) == 1 else BEST
    defaults = detector.defaults.replace(robust=detector.defaults.robust or default)
    return detector.replace(defaults=defaults)
