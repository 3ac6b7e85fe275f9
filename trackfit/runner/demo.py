"""The whole job on simulated trackers: simulate, fit, compare and plot."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from trackfit.analysis.comparison.compare import compare
from trackfit.analysis.comparison.comparison import Comparison
from trackfit.analysis.comparison.text import paragraph
from trackfit.analysis.comparison.units import number, percent, with_error
from trackfit.analysis.plot_file import check_plot, save_plot
from trackfit.analysis.report.style import INK, colours
from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.tables import table_lines
from trackfit.common.types import PathLike
from trackfit.likelihood.methods import parse_methods
from trackfit.simulation.events import check_run
from trackfit.tables.hdf5_files import open_hdf5

from .fit import fit
from .simulate import simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TELESCOPES = {
    "hadron-beam": "120 GeV/c pions",
    "electron-beam": "5 GeV/c electrons: little gain",
}
_MASSLESS = ("floating", "plain")
_COG_METHODS = ("ml-cog2", "ml-cog3", "ml-cog4")
_MIN_TRACKS, _MAX_TRACKS, _MINUIT_TRACKS = 100, 1_000_000, 300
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
        rows = [["preset", "material", "RMS (µrad)", "RMS gain", "68% gain", "1σ covers"]]
        for name, found in self.comparisons.items():
            figures, material = _slope(found), "massless" if name in _MASSLESS else "silicon, air"
            gains = (with_error(gain, 2) for gain in _gains(found))
            size, covers = number(figures["rms"], 1e6), percent(figures["coverage"])
            rows.append([name, material, size, *gains, covers])
        over_ls = (
            f"  {name}: {_slope(self.comparisons[name])['gain_width68']['value']:.2f} times better "
            "in 68% width"
            for name in _MASSLESS
        )
        lines = [
            f"{next(iter(self.comparisons.values()))}\n",
            "The slope from `mean`, and its gain over the conventional fit",
            *table_lines(rows, left=(0, 1), rule=True),
            paragraph(f"{_CONVENTIONAL} Over least squares alone, the massless ones are"),
            *over_ls,
            "iminuit and the Newton step find the same maximum on "
            f"{self.minuit_agreement:.1%} of the tracks.",
            f"The plot is {self.plot}, beside the events and tracks files.",
        ]
        return "\n".join(lines)


def demo(
    folder: PathLike = "trackfit-demo", *, tracks: int = 20_000, progress: bool = False
) -> Demo:
    """Simulate two test-beam telescopes and two massless trackers, fit them, compare and plot.

    They are the presets "hadron-beam" and "electron-beam", and "floating" and "plain".

    Args:
        folder: where the events, the tracks and `errors.png` go. It is made if need be, and the
            files of an earlier demo in it are replaced.
        tracks: for each preset.
        progress: show bars on a terminal.

    Returns:
        An object that prints as tables, with `comparisons`, `minuit_agreement` and `plot`.

    Examples:
        >>> found = demo("demo", tracks=100)
        >>> list(found.comparisons), found.plot.name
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
    presets = (*_TELESCOPES, *_MASSLESS)
    comparisons = {preset: _run_preset(preset, tracks, folder, progress) for preset in presets}
    agreement = _minuit_agreement(min(tracks, _MINUIT_TRACKS), folder, progress)
    save_plot(_figure(comparisons, tracks), plot)
    return Demo(comparisons, agreement, plot)


def _run_preset(preset: str, tracks: int, folder: Path, progress: bool) -> Comparison:
    log.info("Simulating and fitting %s tracks of the preset '%s'.", f"{tracks:,}", preset)
    events = simulate(preset, tracks, folder / f"{preset}-events.h5", progress=progress)
    methods = parse_methods(None) + _COG_METHODS * (preset in _MASSLESS)
    fitted = fit(events, folder / f"{preset}-tracks.h5", methods=methods, progress=progress)
    return compare(fitted.output)


def _minuit_agreement(count: int, folder: Path, progress: bool) -> float:
    log.info("Fitting %d more tracks, through iminuit and through the Newton step.", count)
    events = simulate("plain", count, folder / "small-events.h5", seed=1)
    maxima = []
    for minimizer in ("minuit", "newton"):
        tracks = folder / f"small-tracks-{minimizer}.h5"
        fit(events, tracks, methods="ml", minimizer=minimizer, jobs=1, progress=progress)
        with open_hdf5(tracks) as file:
            maxima.append(file["fits/ml/log_likelihood"][:])
    return float(np.mean(np.abs(maxima[0] - maxima[1]) < _SAME_MAXIMUM))


def _slope(comparison: Comparison, method: str = "mean") -> dict[str, Any]:
    return comparison.summary["methods"][method]["parameters"]["tx"]


def _gains(comparison: Comparison) -> list[dict[str, Any]]:
    return [_slope(comparison)[f"conventional_gain_{measure}"] for measure in ("rms", "width68")]


def _figure(comparisons: dict[str, Comparison], tracks: int) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 4.5), layout="constrained")
    figure.suptitle(f"{tracks:,} simulated tracks in six x–y strip stations, with their material")
    figure.supxlabel(_CONVENTIONAL.replace("`", ""), fontsize="small", color=INK)
    for ax, (preset, title) in zip(figure.subplots(1, 2), _TELESCOPES.items(), strict=True):
        _panel(ax, comparisons[preset])
        ax.set_title(title, fontweight="bold")
    return figure


def _panel(ax: "Axes", comparison: Comparison) -> None:
    rms, width = _gains(comparison)
    names = {width["baseline"]: "conventional fit", "mean": "likelihood"}
    comparison.plot_errors("tx", methods=list(names), ax=ax)
    widths = {method: 1e6 * _slope(comparison, method)["width68"] for method in names}
    labels = [f"{names[m]} ({m})\n68% width {widths[m]:.1f} µrad" for m in names]
    handles, _ = ax.get_legend_handles_labels()
    ax.legend(handles, labels, loc="upper right", frameon=False, fontsize=8.5, handlelength=1)
    ax.set_xlabel("fitted minus true slope (µrad)")
    gains = f"gain:\n{width['value']:.2f}× in 68% width\n{rms['value']:.2f}× in RMS"
    ax.text(0.03, 0.97, gains, transform=ax.transAxes, va="top", color=colours(names)["mean"])
