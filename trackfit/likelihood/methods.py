"""The names of methods, `ESTIMATOR` or `ESTIMATOR-ALGORITHM`, and which suit each form of hits."""

from collections.abc import Iterable

import numpy as np

from pdfs._algorithms import ALGORITHMS, Algorithm, find_algorithm
from trackfit.common.errors import InputError, suggestion
from trackfit.common.types import Array
from trackfit.detector import Detector, Sensor
from trackfit.detector.models import Form

AlgorithmLike = str | Algorithm
_ByForm = dict[Form, tuple[str, ...]]
_COGS = ("cog2", "cog3", "cog4", "cog5")
POSITIONS = (*_COGS, "eta", "squared", "headtail", "capped", "cluster")
LIKELIHOODS = (*_COGS, "strips", "learnt")
BEST = "best"  # of `robust`: the best position algorithm for each angle and cluster size
# For each form, the position algorithms whose resolution is measured, and the likelihoods.
POSITIONS_OF: _ByForm = {
    "signals": POSITIONS,
    "positions": ("given", "eta"),
    "mixtures": ("given",),
}
LIKELIHOODS_OF: _ByForm = {
    "signals": LIKELIHOODS,
    "positions": ("given", "learnt"),
    "mixtures": ("given",),
}
_ESTIMATORS = {
    "ls": POSITIONS_OF,
    "robust": {form: (*names, BEST) for form, names in POSITIONS_OF.items()},
    "wls": POSITIONS_OF,
    "ml": LIKELIHOODS_OF,
    "mean": LIKELIHOODS_OF,
}


def algorithms_of(estimator: str, *forms: Form) -> tuple[str, ...]:
    """The names that an estimator takes, for hits in any of these forms."""
    names = [name for form in forms for name in _ESTIMATORS[estimator][form]]
    return tuple(dict.fromkeys([*names, *(ALGORITHMS if "signals" in forms else ())]))


def split_method(method: str) -> tuple[str, str | None]:
    """A method's estimator and its algorithm, or None if it names none. Both are checked."""
    estimator, dash, algorithm = method.lower().partition("-")
    if estimator not in _ESTIMATORS:
        raise InputError(
            f"method '{method}': unknown estimator; {suggestion(estimator, _ESTIMATORS)}"
        )
    choices = algorithms_of(estimator, "signals", "positions", "mixtures")
    if dash and algorithm not in choices:
        raise InputError(
            f"method '{method}': unknown algorithm; {estimator} takes {', '.join(choices)}"
        )
    return estimator, algorithm or None


def parse_methods(methods: str | Iterable[str] | None, form: Form = "signals") -> tuple[str, ...]:
    """Checked names, as typed and without repeats. None gives the default methods of `form`."""
    if methods is None:
        return (
            *(f"ls-{algorithm}" for algorithm in POSITIONS_OF[form]),
            "robust",
            "wls",
            "ml",
            "mean",
        )
    text = methods if isinstance(methods, str) else ",".join(methods)
    names = tuple(dict.fromkeys(text.replace(",", " ").split()))
    if not names:
        raise InputError("no method is named; try 'mean' or 'ls,ml,mean'")
    for name in names:
        split_method(name)
    return names


def form_of(detector: Detector) -> Form:
    """The form of the hits that a detector was completed or calibrated with."""
    tables = detector.sensor[detector.plane[0].sensor].least_squares
    return tables.form if tables else "signals"


def has_learnt(detector: Detector) -> bool:
    """Whether any plane's sensor has a learnt likelihood."""
    return any(detector.sensor[plane.sensor].learnt for plane in detector.plane)


def likelihoods_to_compare(detector: Detector, form: Form) -> list[str]:
    """The likelihoods that may become the default, with the simplest first."""
    simple = ["strips", "cog2", "cog3"] if form == "signals" else ["given"]
    return [*simple, "learnt"] if has_learnt(detector) else simple


def choose_algorithm(
    detector: Detector, method: str, algorithm: AlgorithmLike | None = None
) -> AlgorithmLike:
    """The algorithm that a method uses on a completed detector, or `algorithm` if that suits it."""
    (estimator, named), form = split_method(method), form_of(detector)
    if isinstance(algorithm, str):
        algorithm = split_method(f"{estimator}-{algorithm.strip().replace('_', '-')}")[1]
    elif algorithm is not None:
        algorithm = _checked(algorithm)
    if named and algorithm and named != algorithm:
        raise InputError(f"method '{method}' names an algorithm already; use '{estimator}'")
    chosen = algorithm or named or getattr(detector.defaults, estimator) or detector.defaults.ls
    assert chosen is not None
    suited = algorithms_of(estimator, form)
    kind = chosen if isinstance(chosen, str) else "cog2"  # the user's own suits what a COG suits
    if kind not in suited:
        forms = [f for f in POSITIONS_OF if chosen in algorithms_of(estimator, f)] or ["signals"]
        raise InputError(
            f"method '{method}': {algorithm_name(chosen)} needs hits that are "
            f"{' or '.join(forms)}, but these are {form}, for which {estimator} takes "
            + ", ".join(suited)
        )
    if chosen == "learnt" and not has_learnt(detector):
        raise InputError(
            f"method '{method}': the detector '{detector.name}' has no learnt likelihood of "
            f"{form}; make one with 'trackfit calibrate', and pass its output as --detector"
        )
    if chosen == BEST and not _has_best(detector):
        raise InputError(
            f"method '{method}': the detector '{detector.name}' has no table of the best "
            "algorithms; make one with 'trackfit calibrate', and pass its output as --detector"
        )
    return chosen


def _has_best(detector: Detector) -> bool:
    """Whether every plane's sensor has the table that names the algorithms of `robust-best`."""
    for plane in detector.plane:
        tables = detector.sensor[plane.sensor].least_squares
        if not tables or BEST not in tables.robust or not tables.robust[BEST].algorithms:
            return False
    return True


def _checked(algorithm: Algorithm) -> Algorithm:
    """The user's own algorithm, if it is a valid one."""
    if not isinstance(algorithm, Algorithm):
        raise InputError(f"an algorithm is a name or a pdfs.Algorithm, not {algorithm!r:.60}")
    try:
        return find_algorithm(algorithm)
    except ValueError as error:
        raise InputError(f"algorithm {error}") from None


def algorithm_name(algorithm: AlgorithmLike) -> str:
    return algorithm if isinstance(algorithm, str) else algorithm.name


def resolution_key(algorithm: AlgorithmLike) -> str:
    """An algorithm's key among the resolutions. The user's own may bear the name of one of ours."""
    if isinstance(algorithm, str):
        return algorithm
    same = (name for name, ours in ALGORITHMS.items() if ours.branches == algorithm.branches)
    return next(same, f"own {algorithm.name}")


def resolutions(sensors: Iterable[Sensor], algorithm: AlgorithmLike, unknown: float) -> Array:
    """Each sensor's RMS error with a position algorithm, in pitches, or else `unknown`.

    An unmeasured `cog4-left` takes that of `cog4`, and `cluster` that of a position as given.
    """
    key = resolution_key(algorithm)
    keys = key, key.partition("-")[0], "given"
    tables = [sensor.least_squares.resolution if sensor.least_squares else {} for sensor in sensors]
    return np.array([next((table[k] for k in keys if k in table), unknown) for table in tables])
