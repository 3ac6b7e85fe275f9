"""Filling in, from a sample of the data, what a detector file leaves out.

A fit needs each sensor's response, its η correction, each position algorithm's resolution and the
tables of `robust`. What the file states is kept. The rest is measured on two batches of tracks:
`every` track of the sample for histograms, and a `few` of them for whatever needs many fits.
"""

from collections.abc import Iterable

import numpy as np

from pdfs._algorithms import Algorithm
from trackfit.common.console import log
from trackfit.common.notes import warn
from trackfit.common.types import Array
from trackfit.detector import Detector, Sensor
from trackfit.detector.algorithms import ETA_KNOTS
from trackfit.detector.models import Defaults, Form, LeastSquares
from trackfit.detector.pixels import stated_name
from trackfit.detector.response import Response
from trackfit.estimators.batch import TrackBatch
from trackfit.estimators.gaussian import GaussianFit
from trackfit.finding.set_up import warn_of_unmeasured_field, warn_of_wrong_field
from trackfit.finding.tracker import Tracker
from trackfit.hits.clusters import AnyHits, Clusters, Screened
from trackfit.hits.columns import Hits, first_events
from trackfit.hits.given import place_table
from trackfit.hits.positions import eta_table
from trackfit.likelihood.eta_fit import response_from_eta
from trackfit.likelihood.methods import (
    POSITIONS_OF,
    AlgorithmLike,
    algorithms_of,
    form_of,
    has_learnt,
    resolution_key,
)
from trackfit.likelihood.pseudo_hits import PseudoHits

from .resolution import position_variance
from .robust import with_robust
from .rounding import rounded
from .smear import smear_and_tail

SAMPLE_HITS = 60_000  # enough for an η correction at each angle, and still quick to fit
_RESIDUAL_HITS = 15_000  # enough for a width to 1%
_FEWEST_RESIDUALS = 100  # for a width to 10%
_FEWEST_ETA_HITS = 1000  # for an η correction to 0.02 pitch; with fewer, the response gives it
_USUAL_SIGNIFICANCE = 20  # the signal over the noise that is assumed of a sensor without hits
_WLS_CHOICES = ("eta", "cog2", "squared", "capped", "cluster")  # the other COGs are slow to weight
# A plain silicon sensor, for one whose η distribution cannot be measured, and its smear in pitches.
_GUESS, _GUESSED_SMEAR = Response(diffusion=0.15, coupling=0.03), 0.1
_SUSPECT_SMEAR = 0.5  # pitches: worse than a hit that only names its strip
_TIE_BREAK = 0.001  # a later algorithm must have a resolution better by this share, for each place


def used_sensors(detector: Detector) -> dict[str, Sensor]:
    """The types of sensor that some plane has, by name."""
    return {plane.sensor: detector.sensor[plane.sensor] for plane in detector.plane}


def _planes_to_ignore(detector: Detector, dut: tuple[int, ...]) -> list[int]:
    """The planes under test whose type of sensor can be measured in a fitted plane instead."""
    fitted = {plane.sensor for number, plane in enumerate(detector.plane) if number not in dut}
    return [number for number in dut if detector.plane[number].sensor in fitted]


def _eta_correction(clusters: AnyHits, path: Array, sensor: Sensor) -> tuple[float, ...]:
    """From the hits if they are many, and else from pseudo-hits of the sensor's response."""
    if not isinstance(clusters, Clusters):
        return place_table(clusters.place, 2 * ETA_KNOTS)
    if len(path) >= _FEWEST_ETA_HITS:
        return eta_table(clusters.signal)
    if len(path):
        pseudo = PseudoHits(clusters.signal, clusters.noise, path, sensor)
    else:
        noise = np.full((1, 1), sensor.noise)
        pseudo = PseudoHits(_USUAL_SIGNIFICANCE * noise, noise, np.zeros(1), sensor)
    signal = pseudo.signals(sensor.response or Response())
    lone_strip = np.array([[0.0], [1.0], [0.0]])  # if the threshold leaves no pseudo-hit
    return eta_table(signal if signal.size else lone_strip)


def with_responses(detector: Detector, every: TrackBatch, few: TrackBatch) -> Detector:
    """Give each sensor without one a response: sharing from η, smear and tail from residuals."""
    missing = _without_response(detector, every.hits.form)
    for name in missing:
        clusters, path = every.hits.of_planes(every.hits.planes_of(name), every.present)
        assert isinstance(clusters, Clusters)
        response = response_from_eta(clusters, path, detector.sensor[name])
        detector = detector.with_sensor(name, response=response or _GUESS)
    fitted = [name for name in missing if few.used[few.hits.planes_of(name)].any()]
    only_under_test = [name for name in missing if name not in fitted]
    return _with_smear(_with_smear(detector, fitted, few), only_under_test, few)


def _with_smear(detector: Detector, names: list[str], few: TrackBatch) -> Detector:
    """Give these sensors one smear and tail. If none can be measured, a guess gets a wide smear."""
    planes = [plane for name in names for plane in few.hits.planes_of(name)]
    measured = {}
    if few.checked[planes].sum() >= _FEWEST_RESIDUALS:
        measured = smear_and_tail(few.with_sensors(detector), planes)
    for name in names:
        response = detector.sensor[name].response or _GUESS
        if measured:
            response = response.replace(**measured)
        elif response == _GUESS:
            response = response.replace(smear=_GUESSED_SMEAR)
        detector = detector.with_sensor(name, response=response)
    return detector


def _without_response(detector: Detector, form: Form) -> list[str]:
    """The sensors that lack a response. Only hits that are signals need one."""
    sensors = used_sensors(detector) if form == "signals" else {}
    return [name for name, sensor in sensors.items() if not sensor.response]


def _unmeasured(detector: Detector, algorithms: Iterable[AlgorithmLike]) -> list[AlgorithmLike]:
    """Those of the algorithms whose resolution some sensor lacks."""
    tables = [sensor.least_squares for sensor in used_sensors(detector).values()]
    return [
        algorithm
        for algorithm in algorithms
        if not all(table and resolution_key(algorithm) in table.resolution for table in tables)
    ]


def with_resolutions(
    detector: Detector, every: TrackBatch, few: TrackBatch, algorithms: Iterable[AlgorithmLike]
) -> Detector:
    """Give each sensor without them its η correction, and the resolutions of these algorithms."""
    tables = {}
    for name, sensor in used_sensors(detector).items():
        table = sensor.least_squares
        if table is None:
            clusters, path = every.hits.of_planes(every.hits.planes_of(name), every.present)
            table = LeastSquares(eta=_eta_correction(clusters, path, sensor), resolution={})
        if table.form != every.hits.form:
            table = table.replace(form=every.hits.form)
        tables[name], detector = table, detector.with_sensor(name, least_squares=table)

    few, groups = few.with_sensors(detector), [few.hits.planes_of(name) for name in tables]
    sigma = {
        resolution_key(algorithm): np.sqrt(position_variance(few, algorithm, groups))
        for algorithm in _unmeasured(detector, algorithms)
    }
    for number, (name, table) in enumerate(tables.items()):
        found = {key: rounded(values[number]) for key, values in sigma.items()}
        detector = detector.with_sensor(
            name, least_squares=table.replace(resolution=found | table.resolution)
        )
    return detector


def with_least_squares(
    detector: Detector, every: TrackBatch, few: TrackBatch, more: Iterable[AlgorithmLike] = ()
) -> Detector:
    """Fill in all the tables of least squares, with `more` algorithms, and choose for `wls`."""
    form = every.hits.form
    detector = with_resolutions(detector, every, few, dict.fromkeys([*POSITIONS_OF[form], *more]))
    if detector.defaults.wls:
        return detector
    few = few.with_sensors(detector)
    choices = _WLS_CHOICES if form == "signals" else POSITIONS_OF[form]
    best = min(choices, key=lambda algorithm: _wls_variance(few, algorithm))
    return detector.replace(defaults=detector.defaults.replace(wls=best))


def _wls_variance(batch: TrackBatch, algorithm: str) -> float:
    """The sum of the parameters' variances that `wls` expects with this algorithm."""
    solution = batch.least_squares(algorithm, batch.hits.effective_variance(algorithm))
    return float(np.trace(solution.covariance)[batch.support.determined].sum())


def with_defaults(detector: Detector, dut: Iterable[int] = ()) -> Detector:
    """Name the algorithm of each bare estimator, where the file does not."""
    form, planes = form_of(detector), set(range(len(detector.plane))) - set(dut)
    sensors = [detector.sensor[detector.plane[plane].sensor] for plane in planes]
    tables = [sensor.least_squares.resolution for sensor in sensors if sensor.least_squares]
    # Misalignment or scattering can make all resolutions alike. The names' order then decides.
    errors = [np.mean([np.log(table[name]) for table in tables]) for name in POSITIONS_OF[form]]
    position = POSITIONS_OF[form][int(np.argmin(errors + _TIE_BREAK * np.arange(len(errors))))]
    simple = "strips" if form == "signals" else "given"
    likelihood = "learnt" if has_learnt(detector) else simple
    chosen = {"ls": position, "wls": position, "ml": likelihood, "mean": likelihood}
    given = detector.defaults.model_dump(exclude_none=True)
    return detector.replace(defaults=Defaults.model_validate(chosen | given))


def _evenly_spaced(count: int, step: float) -> Array:
    """Row numbers below `count`, about `step` apart. A step below 1 gives them all."""
    return np.arange(0, count, max(step, 1.0)).astype(int).clip(max=count - 1)


def spread_sample(index: Array, hits: int) -> Array:
    """Tracks from all over the (tracks, planes) `index`, with about this many hits in all."""
    return index[_evenly_spaced(len(index), np.count_nonzero(index >= 0) / hits)]


def sample_batches(
    tracker: Tracker, hits: Hits, screened: Screened, index: Array
) -> tuple[TrackBatch, TrackBatch]:
    """The batches of `every` track of the (tracks, planes) `index`, and of a `few` of them."""
    counts = (np.delete(index, tracker.dut, axis=1) >= 0).sum(1)
    # The few are tracks with residuals, if there are any. Failed events could crowd them out.
    has_residuals = counts > len(tracker.geometry.names)
    rows = np.flatnonzero(has_residuals) if has_residuals.any() else np.arange(len(index))
    few = index[rows[_evenly_spaced(len(rows), counts[rows].sum() / _RESIDUAL_HITS)]]
    return tracker.batch(hits, screened, index), tracker.batch(hits, screened, few)


def _report_estimated_response(detector: Detector, sensor: str) -> None:
    """Say that this sensor's response was estimated, and warn if the estimate is doubtful."""
    name, response = (
        stated_name(sensor, detector.sensor),
        detector.sensor[sensor].response or _GUESS,
    )
    planes = [number for number, plane in enumerate(detector.plane) if plane.sensor == sensor]
    missing = f"sensor '{name}' has no response in the detector file"
    if response.charge is None:
        warn(f"{missing}, and too few hits with both neighbours to estimate one", planes)
        return
    log.info(
        f"{missing}, so it is estimated from the data's own η (eta) distribution; "
        "'trackfit calibrate' learns a better one"
    )
    if response.noise_scale != 1:
        warn(
            f"the signals of sensor '{name}' suggest {response.noise_scale:.2g} times "
            "the stated noise; the likelihoods use that",
            planes,
        )
    if response.smear > _SUSPECT_SMEAR:
        warn(
            f"hits of sensor '{name}' miss their tracks by {response.smear:.2g} "
            "pitches; if planes are misaligned or scatter, try 'trackfit calibrate'",
            planes,
            doubts_model=True,
        )


def complete_detector(
    detector: Detector,
    sample: Hits,
    dut: Iterable[int] = (),
    algorithms: Iterable[AlgorithmLike | None] = (),
    robust: bool = True,
) -> Detector:
    """A detector that every method can use on hits like these. What the file states is kept.

    The planes `dut` have no say in what the other planes get. Any COGs among `algorithms` get a
    resolution, as well as the usual ones. Without `robust`, that estimator's tables are not made.
    """
    form, detector = sample.form, suited_to(detector, sample.form)
    tracker, lack_response = Tracker(detector, dut), _without_response(detector, form)
    cogs = [a for a in algorithms if isinstance(a, Algorithm) or a in algorithms_of("ls", form)]
    unmeasured = _unmeasured(detector, [*POSITIONS_OF[form], *(cogs if form == "signals" else ())])
    tables = [sensor.least_squares for sensor in used_sensors(detector).values()]
    lacks_robust = robust and not all(table and table.robust for table in tables)
    if lack_response or unmeasured or lacks_robust:
        screened, _, index, _ = tracker.find(sample)
        index[:, _planes_to_ignore(detector, tracker.dut)] = -1
        every, few = sample_batches(tracker, sample, screened, index)
        detector = with_least_squares(with_responses(detector, every, few), every, few, unmeasured)
        if lacks_robust:
            detector = with_robust(detector, every)
    for name in lack_response:
        _report_estimated_response(detector, name)
    if form != "signals" and not detector.defaults.ls:  # only a calibration moves a position
        detector = detector.replace(defaults=detector.defaults.replace(ls="given"))
    tracker = Tracker(with_defaults(detector, tracker.dut), tracker.dut)
    detector = tracker.with_measured_settings(sample)
    if detector.magnets:
        _check_field(Tracker(detector, tracker.dut), first_events(sample, _RESIDUAL_HITS))
    return detector


def _check_field(tracker: Tracker, sample: Hits) -> None:
    """Warn if the tracks of the sample contradict the stated field."""
    warn_of_unmeasured_field(tracker.geometry)
    screened, _, index, _ = tracker.find(sample)
    index[:, list(tracker.dut)] = -1
    if len(index):
        position = np.append(screened.position, np.nan)[index]  # the index -1 marks a hole
        warn_of_wrong_field(GaussianFit(tracker.geometry, position, tracker.sigma**2))


def suited_to(detector: Detector, form: Form) -> Detector:
    """The detector without the tables and defaults that were made for another form of hits."""
    tables = [
        t for sensor in detector.sensor.values() for t in (sensor.least_squares, sensor.learnt)
    ]
    if any(table and table.form != form for table in tables):
        log.info(
            f"the detector was calibrated on another form of hits than these {form}, so its "
            "geometry is used, but not its hit errors"
        )
        return uncalibrated(detector).replace(defaults=Defaults())
    given = detector.defaults.model_dump(exclude_none=True)
    suited = {key: name for key, name in given.items() if name in algorithms_of(key, form)}
    return detector if suited == given else detector.replace(defaults=suited)


def uncalibrated(detector: Detector) -> Detector:
    """The detector without what `calibrate` learns anew each time."""
    planes = [
        plane.replace(learnt_bias=()) if plane.learnt_bias else plane for plane in detector.plane
    ]
    return without(detector, "learnt", "least_squares").replace(plane=planes)


def without(detector: Detector, *tables: str) -> Detector:
    """The detector without these tables of its sensors."""
    for name in detector.sensor:
        detector = detector.with_sensor(name, **dict.fromkeys(tables))
    return detector
