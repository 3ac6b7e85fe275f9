"""Studies that simulate and fit a real sensor, while they vary one thing."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from trackfit.calibration.completion import SAMPLE_HITS, complete_detector
from trackfit.common.errors import InputError
from trackfit.common.statistics import Measure, gain_over_best, rms, width
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry, Plane, Sensor
from trackfit.likelihood.methods import parse_methods
from trackfit.reconstruction.fitter import Fitter
from trackfit.simulation.events import simulate_hits
from trackfit.simulation.sensor import most_probable_signal, physics_of

from .lines import lucky_slopes
from .result import Point, Study, stack

TRACKS = 20_000  # for each point; they give a gain to 1%
MAX_TRACKS = 200_000  # each point is fitted as one batch
PLANES = (3, 4, 5, 6, 8, 10, 13)
SIGNAL_TO_NOISE = (5, 10, 15, 20, 30, 45, 60)
_ALGORITHMS = ("cog2", "cog3", "cog4", "cog5", "strips")
_MEASURES: tuple[Measure, ...] = ("rms", "width68", "peak_height")
_SIZES: dict[str, Callable[[Array], float]] = {"rms": rms, "width68": width}

Errors = dict[str, Array]  # of the slope, by method


def planes_study(
    detector: Detector, tracks: int, seed: int, advance: Callable[[int], None]
) -> Study:
    """The gains against the number of planes."""
    trackers = (_tracker(detector, planes) for planes in PLANES)
    scan = (_slope_errors(t, ("wls", "ml", "mean"), tracks, seed, lucky=True) for t in trackers)
    title = (
        f"{_title(detector, tracks)} Both lucky fits weight η positions: lucky takes the height "
        "of the cog2 histogram as a hit's σ, and super-lucky that times the COG's noise."
    )
    return _study(title, "planes", PLANES, scan, advance)


def noise_study(
    detector: Detector, tracks: int, seed: int, advance: Callable[[int], None]
) -> Study:
    """The gains of each algorithm's likelihood against the signal-to-noise ratio."""
    methods = tuple(f"mean-{algorithm}" for algorithm in _ALGORITHMS)
    planes = len({plane.z for plane in detector.plane})
    trackers = (_tracker(detector, planes, ratio) for ratio in SIGNAL_TO_NOISE)
    scan = (_slope_errors(tracker, methods, tracks, seed) for tracker in trackers)
    title = f"{_title(detector, tracks)} S/N is the most probable signal over one strip's noise."
    return _study(title, "S/N", SIGNAL_TO_NOISE, scan, advance)


def _title(detector: Detector, tracks: int) -> str:
    scatters = Geometry(_tracker(detector, PLANES[0])).scatterers.kink.any()
    return (
        f"The slope in a {'scattering' if scatters else 'massless'} tracker with the sensor of "
        f"'{detector.name}'; {tracks:,} tracks a point."
    )


def _tracker(detector: Detector, planes: int, signal_to_noise: float | None = None) -> Detector:
    """Copies of the first plane, evenly spaced over the detector's length, along a clean beam."""
    length = np.ptp([plane.z for plane in detector.plane])
    if not length:
        raise InputError(f"'{detector.name}' has all its planes at one z, so it measures no slope")
    first = detector.plane[0]
    sensor = detector.sensor[first.sensor]
    sensor = sensor.replace(simulation=physics_of(sensor).replace(noise_clusters=0.0))
    model = Plane(z=0.0, sensor=first.sensor, scattering=first.scattering, material=first.material)
    return Detector(
        name=detector.name,
        air=detector.air,
        kinks=detector.kinks,
        beam=detector.beam.replace(particles=1, x=None, y=None),
        sensor={first.sensor: _with_noise(sensor, signal_to_noise) if signal_to_noise else sensor},
        plane=tuple(
            model.replace(z=z, offset=detector.beam.tx * z)
            for z in np.linspace(0, length, planes).tolist()
        ),
    )


def _with_noise(sensor: Sensor, signal_to_noise: float) -> Sensor:
    """The same silicon behind other electronics, which lose no hit however noisy they are."""
    signal = most_probable_signal(sensor)
    return sensor.replace(
        noise=signal / signal_to_noise,
        threshold=0.0,
        simulation=physics_of(sensor).replace(signal=signal, seed_cut=0.0),
        # These were found at the old noise.
        least_squares=None,
        learnt=None,
    )


def _slope_errors(
    detector: Detector, methods: Iterable[str], tracks: int, seed: int, *, lucky: bool = False
) -> Errors:
    """Simulate and fit one point of a scan, by these methods and by the conventional fits."""
    hits, _, truth = simulate_hits(detector, tracks, seed=seed)
    if not len(hits):
        raise InputError(f"'{detector.name}' gives no hits; check its signal, noise and threshold")
    baselines = [method for method in parse_methods(None) if method.startswith("ls-")]
    sample = hits.take(hits.event <= hits.event[:SAMPLE_HITS][-1])
    fitter = Fitter(complete_detector(detector, sample), (*baselines, "robust", *methods))
    fitted = fitter.fit(hits)
    slopes = lucky_slopes(Geometry(detector), hits, fitted.hits) if lucky else {}
    slopes |= {
        name: fit.parameters[:, fitter.names.index("tx")] for name, fit in fitted.fits.items()
    }
    return {name: slope - truth["tx"][fitted.event] for name, slope in slopes.items()}


def _study(
    title: str,
    variable: str,
    values: Iterable[float],
    scan: Iterable[Errors],
    advance: Callable[[int], None],
) -> Study:
    """The gains over least squares and over the conventional fit, from the errors at each point."""
    over_ls, over_conventional = [], []
    for errors in scan:
        plain = [errors.pop(name) for name in list(errors) if name.startswith("ls-")]
        robust = errors.pop("robust")
        over_ls.append(_point(plain, errors))
        over_conventional.append(_point([*plain, robust], errors))
        advance(1)

    def as_study(points: list[tuple[Point, dict[str, float]]]) -> Study:
        gains, errors = stack([point for point, _ in points])
        baseline = {measure: np.array([size[measure] for _, size in points]) for measure in _SIZES}
        return Study(title, variable, np.array(values), gains, errors, baseline)

    conventional = replace(as_study(over_conventional), rival="the conventional fit")
    return replace(as_study(over_ls), conventional=conventional)


def _point(baselines: list[Array], errors: Errors) -> tuple[Point, dict[str, float]]:
    """Each method's gains over the best of the baselines, and that one's own errors."""
    gains: Point = {
        measure: {method: gain_over_best(baselines, own, measure) for method, own in errors.items()}
        for measure in _MEASURES
    }
    return gains, {measure: min(map(size, baselines)) for measure, size in _SIZES.items()}
