"""`study`: choose one, check its options, run it and save its plot."""

from collections.abc import Iterator
from contextlib import contextmanager
from logging import LogRecord

from trackfit.analysis.plot_file import check_plot, save_plot
from trackfit.common.console import log, progress_bar
from trackfit.common.errors import InputError, suggestion
from trackfit.common.types import PathLike
from trackfit.detector import DetectorLike, load_detector
from trackfit.simulation.events import check_run

from . import toy
from .result import Study

_STUDIES = ("toy", "planes", "noise")
_MIN_TRACKS = 100  # fewer have no peak to measure


def study(
    name: str,
    *,
    detector: DetectorLike | None = None,
    tracks: int | None = None,
    seed: int = 0,
    plot: PathLike | None = None,
    progress: bool = False,
) -> Study:
    """Measure the gain in slope resolution over the usual fits, while one thing varies.

    Args:
        name: "toy" (two kinds of Gaussian hit, on 2 to 13 planes), "planes" (a simulated sensor,
            against the number of planes) or "noise" (against the signal-to-noise ratio).
        detector: for "planes" and "noise": the detector file, preset or `Detector` whose first
            plane and beam to use. By default, the preset "plain".
        tracks: for each point. By default 1,000,000 for "toy", and else 20,000.
        seed: the same seed gives the same figures.
        plot: where to save the plot, if anywhere. Its ending chooses the format.
        progress: show a bar on a terminal.

    Returns:
        An object that prints as tables, with the arrays `values`, `gains` and `errors`. These
        are over plain least squares; its `conventional` has those over the conventional fit.

    Examples:
        >>> toy = study("toy", tracks=1000)
        >>> print(f"{toy.values[-1]} planes: {toy.gains['rms']['exact'][-1]:.2f}")
        13 planes: 1.75
    """
    if (chosen := name.lower()) not in _STUDIES:
        raise InputError(f"there is no study '{name}'; {suggestion(name, _STUDIES)}")
    if plot is not None:
        check_plot(plot, [detector])
    if chosen != "toy":
        result = _scan(chosen, detector or "plain", tracks, seed, progress)
    elif detector is None:
        result = _toy(tracks, seed, progress)
    else:
        raise InputError("the study 'toy' has no detector; 'planes' and 'noise' take one")
    if plot is not None:
        save_plot(result.figure(), plot)
    return result


def _toy(tracks: int | None, seed: int, progress: bool) -> Study:
    tracks = toy.TRACKS if tracks is None else tracks
    check_run(tracks, seed, _MIN_TRACKS, toy.MAX_TRACKS)
    with progress_bar("Studying", len(toy.PLANES), progress) as advance:
        return toy.toy_study(tracks, seed, advance)


def _scan(name: str, detector: DetectorLike, tracks: int | None, seed: int, show: bool) -> Study:
    """Run "planes" or "noise". Only these two need the fitter, which is slow to import."""
    from . import scans

    tracks = scans.TRACKS if tracks is None else tracks
    check_run(tracks, seed, _MIN_TRACKS, scans.MAX_TRACKS)
    run, points = {
        "planes": (scans.planes_study, scans.PLANES),
        "noise": (scans.noise_study, scans.SIGNAL_TO_NOISE),
    }[name]
    with progress_bar("Studying", len(points), show) as advance, _each_message_once():
        return run(load_detector(detector), tracks, seed, advance)


@contextmanager
def _each_message_once() -> Iterator[None]:
    """Drop repeats from the log, since the fitter says the same at every point of a scan."""
    said: set[str] = set()

    def is_new(record: LogRecord) -> bool:
        new = record.getMessage() not in said
        said.add(record.getMessage())
        return new

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
