"""The tables of the conventional fit, `robust`, from the tracks' unbiased residuals.

1. Each type of sensor gets its classes of hits, and an η correction for each range of angles.
2. Tracks are fitted by least squares. Each angle and cluster size takes the position algorithm
   with the narrowest residuals, and each class the error that explains them. That is repeated,
   since better hits give better predictions.
3. Of the treatments of outliers, the one that predicts the hits best is kept.

No choice rests on a hit likelihood, which `robust` is the baseline for. A likelihood only serves as
the prior of an error, for hits so precise that they hardly show in their residuals.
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

_ROUNDS = 5  # of fitting the tracks; each also takes one step in the errors
_ROUNDS_WITH_CHOICE = (0, 2)  # in the other rounds, the errors follow the algorithms chosen
_STEPS = 3  # of the single algorithms' errors, which need no new fit of the tracks
_SIGNIFICANCE = 2.0  # statistical errors, by which one choice must beat another to replace it
_OUTLIER_PULL = 5.0  # a track with a larger pull has a wrong hit, and predicts nothing
# So that no lone hit sets a class's error, a pull counts as this at most, and an error as so many
# of its class's 68% widths. A pull is cut harder, as its prediction's error dilutes its tail.
_LARGEST_PULL, _LARGEST_ERROR = 3.0, 4.0
_LEAST_PULL = 0.01  # with binary readout, most residuals can be exactly 0
# Residuals have tails, so their variance is uncertain by 7% however many there are. That is the
# statistical error of so many, and no class counts for more.
_MOST_RESIDUALS = 400
# Of the logarithm of a class's variance. A likelihood gives σ to about 15%. Without one, all that
# is known is the error of the whole type, from which a class may differ by a factor of 1.6.
_PRIOR_WIDTH, _UNINFORMED_WIDTH = 0.3, 1.0
_PRIOR_HITS = (
    10  # a class with so many hits gets a prior halfway between its own and the common one
)
_LEAST_FACTOR = 1e-10  # keeps the logarithms finite


def _loss(square: Array, variance: Array) -> Array:
    """The size of a residual, by a measure that no outlier dominates: −log of Student's density."""
    return np.log1p(square / (STUDENT_DEGREES * variance))


class _SensorType:
    """The tables of one type of sensor, while they are measured.

    Its arrays have one entry for each lane of each of its planes. A *cell* is a range of angles and
    a cluster size, and has one algorithm. A *factor* multiplies the plain variance of a class.
    """

    def __init__(self, batch: TrackBatch, name: str, size: Array, charge: Array) -> None:
        hits, planes = batch.hits, batch.hits.planes_of(name)
        self.planes, self._algorithms = planes, POSITIONS_OF[hits.form]
        features = hits.path[planes], size[planes], charge[planes]
        table = blank_table(*(values[batch.present[planes]] for values in features))
        classes = table.classes(*features).astype(np.intp)

        positions = np.array([hits.positions(algorithm)[planes] for algorithm in self._algorithms])
        if table.angles > 1 and "eta" in self._algorithms:
            table = table.replace(eta=eta_tables(batch, planes, table))
            positions[self._algorithms.index("eta")] = [
                hits.eta_positions(plane, table.eta, own // CLASSES)
                for plane, own in zip(planes, classes, strict=True)
            ]
        self._table, self._positions = table, positions.reshape(len(positions), -1)
        self._classes, self._cells = classes.ravel(), classes.ravel() // CHARGES
        self._present = self._own(batch.present)
        self._plain = {a: self._own(plain_variance(hits, a)) for a in (*self._algorithms, BEST)}
        self._extra = self._own(hits.with_odd_strips(np.zeros_like(hits.path)))
        self._impact: Array | None = None  # drawn from each hit's likelihood, if it has one

        # At first every cell has the algorithm of the best resolution, and that as its error.
        sensor = [hits.sensors[planes[0]]]
        resolution = [resolutions(sensor, algorithm, 1.0)[0] for algorithm in self._algorithms]
        self._set_algorithms(np.full(table.angles * SIZES, np.argmin(resolution)))
        factor = (min(resolution) / resolutions(sensor, BEST, 1.0)[0]) ** 2
        self._factors = self._prior = np.full(len(table.errors), factor)

    def _own(self, values: Array) -> Array:
        return values[self.planes].ravel()

    def _set_algorithms(self, choice: Array) -> None:
        """Give each cell the algorithm of this number."""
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
        """Each class's factor if the impacts drawn were the truth. Without any, all are 1."""
        count = len(self._table.errors)
        if self._impact is None or not self._present.any():
            return np.ones(count)
        squares = ((position - self._impact) ** 2 / self._plain[algorithm])[self._present]
        classes = self._classes[self._present]
        caps = _LARGEST_ERROR**2 * _quantile_by_group(squares, classes, count, ONE_SIGMA)
        squares = np.minimum(squares, caps[classes]) + _LEAST_FACTOR
        hits = np.bincount(classes, minlength=count)
        own = (np.bincount(classes, squares, count) + _LEAST_FACTOR) / hits.clip(1)
        # A class of few hits leans on all of them. In logarithms, or a precise one is swamped.
        common = squares.mean()
        return common * (own / common) ** (hits / (hits + _PRIOR_HITS))

    def expect_errors(self, impact: Array | None) -> None:
        """Renew the errors' prior from these (planes, lanes) impacts, and move them with it."""
        self._impact = None if impact is None else self._own(impact)
        if impact is not None:
            prior = self._expected_factors(BEST, self.position)
            self._factors, self._prior = self._factors * prior / self._prior, prior

    def choose_algorithms(self, predictions: Predictions, usable: Array) -> None:
        """Change a cell's algorithm if another has clearly smaller residuals on `usable` hits."""
        impact, scale = self._aligned(predictions, usable)
        usable, cells = self._own(usable), len(self._choice)
        present_loss = _loss((self.position - impact) ** 2, scale)
        choice, best_lead = self._choice.copy(), np.zeros(cells)
        for number, position in enumerate(self._positions):
            leads = np.where(usable, present_loss - _loss((position - impact) ** 2, scale), 0)
            lead = np.bincount(self._cells, leads, cells)
            error = np.sqrt(np.bincount(self._cells, leads**2, cells))
            better = lead > np.maximum(_SIGNIFICANCE * error, best_lead)
            choice[better], best_lead[better] = number, lead[better]
        self._set_algorithms(choice)

    def _aligned(self, predictions: Predictions, usable: Array) -> tuple[Array, Array]:
        """The predicted impacts and the residuals' variances, were the planes not misaligned.

        An offset is the same for all algorithms, and would hide what differs between them.
        """
        impact, usable = predictions.impact[self.planes], usable[self.planes]
        residual = self.position.reshape(impact.shape) - impact
        variance = self.variance.reshape(impact.shape) + predictions.variance[self.planes]
        for plane in np.flatnonzero(usable.any(1)):
            own = usable[plane]
            offset = np.median(residual[plane, own])
            impact[plane] += offset
            pull_squares = (residual[plane, own] - offset) ** 2 / variance[plane, own]
            variance[plane] *= max(np.quantile(pull_squares, ONE_SIGMA), _LEAST_PULL**2)
        return impact.ravel(), variance.ravel()

    def improve_errors(self, predictions: Predictions, usable: Array, uses: float) -> None:
        """Take one step towards the errors that explain the residuals of the `usable` hits."""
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
        """The score of the classes' factors, for these positions and fixed predictions."""
        usable = self._own(usable)
        square = ((position - self._own(predictions.impact)) ** 2)[usable]
        known = (self._own(predictions.variance) + self._extra)[usable]
        classes, plain = self._classes[usable], self._plain[algorithm][usable]
        trust = 1 / (1 + np.bincount(classes, minlength=len(prior)) / _MOST_RESIDUALS)

        prior_width = _UNINFORMED_WIDTH if self._impact is None else _PRIOR_WIDTH

        def score(factors: Array) -> Score:
            variance = plain * factors[classes] + known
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
    # One sort does for all groups, as the whole part of a key is the group.
    keys = np.sort(group + np.arctan(values, dtype=float) / 2)
    counts = np.bincount(group, minlength=groups)
    places = counts.cumsum() - counts + (share * counts).astype(int)
    return np.tan(2 * (keys.take(places, mode="clip") % 1))


def _likely_impacts(batch: TrackBatch, predictions: Predictions) -> Array | None:
    """An impact for each hit, drawn from its likelihood and its prediction.

    None if the likelihood says no more than the hit's stated error.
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
    """The treatment of outliers whose predictions come closest to the hits."""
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
    # A sample without outliers does not show that the rest of the run has none.
    leads = losses[best] - losses["keep"]
    return "keep" if leads.sum() > _SIGNIFICANCE * np.linalg.norm(leads) else best


def with_robust(detector: Detector, batch: TrackBatch) -> Detector:
    """Add the tables of `robust` to a detector that has those of `ls`, and name its default."""
    batch = batch.with_sensors(detector)
    size, charge = batch.hits.size_and_charge()
    names = dict.fromkeys(plane.sensor for plane in detector.plane)
    types = {name: _SensorType(batch, name, size, charge) for name in names}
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
