"""The whole job on simulated trackers: simulate, fit, compare and plot."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from trackfit.analysis.comparison.compare import compare
from trackfit.analysis.comparison.comparison import Comparison
from trackfit.analysis.comparison.text import paragraph
from trackfit.analysis.comparison.units import percent, quantity, with_error
from trackfit.analysis.plot_file import check_plot, save_plot
from trackfit.analysis.report.style import INK, colours
from trackfit.common.console import log, progress_bar
from trackfit.common.errors import InputError
from trackfit.common.tables import table_lines
from trackfit.common.types import PathLike
from trackfit.detector import load_detector
from trackfit.likelihood.methods import parse_methods
from trackfit.reconstruction.arrays import fit_hits
from trackfit.simulation.events import check_run
from trackfit.tables.hdf5_files import open_hdf5

from .fit import fit
from .side_by_side import Job, run_side_by_side
from .simulate import simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Row(NamedTuple):
    """A preset in the demo's table."""

    parameter: str  # the one whose error is compared
    methods: tuple[str, ...]
    is_massless: bool = False


_DEFAULT_METHODS = parse_methods(None)
_WITH_COG = (*_DEFAULT_METHODS, "ml-cog2", "ml-cog3", "ml-cog4")
# The table needs only these, since no `ls` method beats `robust` on the two long trackers.
_FOR_THE_TABLE = ("ls", "robust", "mean")
_ROWS = {
    "hadron-beam": _Row("tx", _DEFAULT_METHODS),
    "electron-beam": _Row("tx", _DEFAULT_METHODS),
    "floating": _Row("tx", _WITH_COG, is_massless=True),
    "plain": _Row("tx", _WITH_COG, is_massless=True),
    "spectrometer": _Row("q_over_p", _FOR_THE_TABLE),
    "target": _Row("kink_x", _FOR_THE_TABLE),
}
_PLOT_TITLES = {
    "hadron-beam": "120 GeV/c pions",
    "electron-beam": "5 GeV/c electrons: little gain",
}
_MIN_TRACKS, _MAX_TRACKS = 100, 1_000_000  # fewer give no widths; more would fill a disk
_MINUIT_TRACKS = 300  # iminuit is slow, and these show a disagreement of 1%
_SAME_MAXIMUM = 0.01  # in log-likelihood
_CONVENTIONAL = (
    "The conventional fit is the better of least squares and `robust`, which has errors by cluster "
    "size and charge, and weights outliers down."
)


@dataclass(frozen=True)
class Demo:
    """What `demo` found. It prints as the first telescope's comparison, and a summary.

    Attributes:
        comparisons: For each preset, what `compare` returned.
        minuit_agreement: The share of tracks on which iminuit and the compiled Newton step
            reached the same maximum.
        plot: The picture of the slope's errors.
    """

    comparisons: dict[str, Comparison]
    minuit_agreement: float
    plot: Path

    def __str__(self) -> str:
        table = [["preset", "error of", "RMS", "RMS gain", "68% gain", "1σ covers"]]
        gains_over_least_squares = []
        for preset, comparison in self.comparisons.items():
            row = _ROWS[preset]
            figures = _figures(comparison, row.parameter)
            gains = [with_error(gain, 2) for gain in _conventional_gains(figures)]
            rms = quantity(figures["rms"], row.parameter)
            table.append([preset, row.parameter, rms, *gains, percent(figures["coverage"])])
            if row.is_massless:
                gain = figures["gain_width68"]["value"]
                gains_over_least_squares.append(f"  {preset}: {gain:.2f} times better in 68% width")
        lines = [
            f"{self.comparisons['hadron-beam']}\n",
            "The error of `mean`, and its gain over the conventional fit",
            *table_lines(table, left=(0, 1), rule=True),
            paragraph(f"{_CONVENTIONAL} Over least squares alone, the massless trackers are"),
            *gains_over_least_squares,
            "iminuit and the Newton step find the same maximum on "
            f"{self.minuit_agreement:.1%} of the tracks.",
            f"The plot is {self.plot}, beside the events and tracks files.",
        ]
        return "\n".join(lines)


def demo(
    folder: PathLike = "trackfit-demo", *, tracks: int = 20_000, progress: bool = False
) -> Demo:
    """Simulate six trackers, fit them, compare the methods and plot. Every core is used.

    They are the test-beam telescopes "hadron-beam" and "electron-beam", the massless trackers
    "floating" and "plain", and the presets "spectrometer" and "target".

    Args:
        folder: where the events, the tracks and `errors.png` go. It is made if need be, and the
            files of an earlier demo in it are replaced.
        tracks: for each preset.
        progress: show a bar on a terminal.

    Returns:
        An object that prints as tables, with `comparisons`, `minuit_agreement` and `plot`.

    Examples:
        >>> found = demo("demo", tracks=100)
        >>> list(found.comparisons)[:4], found.plot.name
        (['hadron-beam', 'electron-beam', 'floating', 'plain'], 'errors.png')
    """
    check_run(tracks, 0, _MIN_TRACKS, _MAX_TRACKS)
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from None
    plot = folder / "errors.png"
    check_plot(plot)

    # The first two jobs need different kernels, so in a first run neither waits for the other.
    # The short ones come last, so that the cores end together.
    others = ("floating", "plain", "target")
    jobs: list[Job] = [
        partial(_run_preset, "spectrometer", tracks, folder),
        _compile_track_fits,
        partial(_run_telescopes, tracks, folder, plot),
        *(partial(_run_preset, preset, tracks, folder) for preset in others),
        partial(_minuit_agreement, min(tracks, _MINUIT_TRACKS), folder),
    ]
    with progress_bar("Demo", len(jobs), progress) as advance:
        results = run_side_by_side(jobs, partial(advance, 1))
    spectrometer, _, telescopes, *compared, agreement = results
    comparisons = telescopes | dict(zip(others, compared, strict=True))
    comparisons["spectrometer"] = spectrometer
    return Demo({preset: comparisons[preset] for preset in _ROWS}, agreement, plot)


def _compile_track_fits() -> None:
    """Fit one track from given positions, which needs neither the simulator nor the likelihoods.

    In a first run, one process thus compiles the track fits while another compiles those two.
    """
    planes = len(load_detector("hadron-beam").plane)
    hits = {
        "event": np.zeros(planes, int),
        "plane": np.arange(planes),
        "position": np.zeros(planes),
        "error": np.full(planes, 0.01),
    }
    fit_hits(hits, "hadron-beam", "ml")


def _run_preset(preset: str, tracks: int, folder: Path) -> Comparison:
    """Simulate and fit one preset, and compare the methods."""
    log.info("Simulating and fitting %s tracks of the preset '%s'.", f"{tracks:,}", preset)
    events = simulate(preset, tracks, folder / f"{preset}-events.h5")
    fitted = fit(events, folder / f"{preset}-tracks.h5", methods=_ROWS[preset].methods, jobs=1)
    return compare(fitted.output)


def _run_telescopes(tracks: int, folder: Path, plot: Path) -> dict[str, Comparison]:
    """Run the two test-beam telescopes, and save the plot of their errors."""
    comparisons = {preset: _run_preset(preset, tracks, folder) for preset in _PLOT_TITLES}
    save_plot(_figure(comparisons, tracks), plot)
    return comparisons


def _minuit_agreement(count: int, folder: Path) -> float:
    """The share of so many new tracks on which both minimizers reach the same log-likelihood."""
    log.info("Fitting %d more tracks, through iminuit and through the Newton step.", count)
    events = simulate("plain", count, folder / "small-events.h5", seed=1)
    maxima = []
    for minimizer in ("minuit", "newton"):
        tracks = folder / f"small-tracks-{minimizer}.h5"
        fit(events, tracks, methods="ml", minimizer=minimizer, jobs=1)
        with open_hdf5(tracks) as file:
            maxima.append(file["fits/ml/log_likelihood"][:])
    return float(np.mean(np.abs(maxima[0] - maxima[1]) < _SAME_MAXIMUM))


def _figures(comparison: Comparison, parameter: str, method: str = "mean") -> dict[str, Any]:
    """The widths, gains and coverage of one method's errors in one parameter."""
    return comparison.summary["methods"][method]["parameters"][parameter]


def _conventional_gains(figures: dict[str, Any]) -> list[dict[str, Any]]:
    """The gains over the conventional fit, in RMS and in 68% width."""
    return [figures["conventional_gain_rms"], figures["conventional_gain_width68"]]


def _figure(comparisons: dict[str, Comparison], tracks: int) -> "Figure":
    """The slope's errors in the two telescopes, side by side."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 4.5), layout="constrained")
    figure.suptitle(f"{tracks:,} simulated tracks in six x–y strip stations, with their material")
    figure.supxlabel(_CONVENTIONAL.replace("`", ""), fontsize="small", color=INK)
    for ax, (preset, title) in zip(figure.subplots(1, 2), _PLOT_TITLES.items(), strict=True):
        _panel(ax, comparisons[preset])
        ax.set_title(title, fontweight="bold")
    return figure


def _panel(ax: "Axes", comparison: Comparison) -> None:
    """Draw the slope's errors of `mean` and of the best conventional fit."""
    rms, width = _conventional_gains(_figures(comparison, "tx"))
    names = {width["baseline"]: "conventional fit", "mean": "likelihood"}
    comparison.plot_errors("tx", methods=list(names), ax=ax)
    widths = {method: 1e6 * _figures(comparison, "tx", method)["width68"] for method in names}
    labels = [f"{names[m]} ({m})\n68% width {widths[m]:.1f} µrad" for m in names]
    handles, _ = ax.get_legend_handles_labels()
    ax.legend(handles, labels, loc="upper right", frameon=False, fontsize=8.5, handlelength=1)
    ax.set_xlabel("fitted minus true slope (µrad)")
    gains = f"gain:\n{width['value']:.2f}× in 68% width\n{rms['value']:.2f}× in RMS"
    ax.text(0.03, 0.97, gains, transform=ax.transAxes, va="top", color=colours(names)["mean"])
