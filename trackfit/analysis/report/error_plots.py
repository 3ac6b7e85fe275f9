"""Plots of errors, pulls, p-values and gains. Each takes its samples by method."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from trackfit.analysis.comparison.ranking import MEASURES
from trackfit.analysis.comparison.units import Unit
from trackfit.common.statistics import finite, width
from trackfit.common.types import Array
from trackfit.io.tracks_reader import estimator_of

from .style import BLUE, FAINT, INK, RED, colours, legend, literal, prepare, say_empty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Samples = dict[str, Array]

# How far a histogram reaches, in 68% widths. Far outliers must not squeeze the core into one bin.
_LINEAR_REACH = 3.5
_LOG_REACH = (6, 15)  # at least and at most; in between, it holds 99.8% of the values
_PULL_REACH = 6  # in σ; a Gaussian has no entry there


def _filled(samples: Samples, scale: float = 1.0) -> Samples:
    """The finite values times `scale`, of the methods that have any."""
    kept = {method: finite(values) * scale for method, values in samples.items()}
    return {method: values for method, values in kept.items() if len(values)}


def bin_count(entries: int) -> int:
    """It grows as the cube root, as in Rice's rule. It is odd, so a peak has a bin of its own."""
    return int(np.clip(1.2 * entries ** (1 / 3), 5, 45)) * 2 + 1


def _histograms(ax: "Axes", samples: Samples, edges: Array) -> float:
    """Draw densities that count the values out of range too, and return the highest."""
    highest = 0.0
    for method, colour in colours(samples).items():
        # `ml` and `mean` share their residuals, and one curve would hide the other.
        alike = [name for name in samples if np.array_equal(samples[name], samples[method])]
        if method != alike[-1]:
            continue
        density = np.histogram(samples[method], edges)[0] / len(samples[method]) / np.diff(edges)
        if estimator_of(method) == "ls":
            ax.stairs(density, edges, fill=True, color=colour, alpha=0.15, linewidth=0)
        label = literal(", ".join(alike))
        ax.stairs(density, edges, baseline=None, color=colour, linewidth=1.4, label=label)
        highest = max(highest, density.max())
    ax.set_xlim(edges[0], edges[-1])
    return highest or 1.0


def _log_scale(ax: "Axes", samples: Samples, edges: Array, highest: float) -> None:
    """Make the vertical axis logarithmic, down to where a single entry shows."""
    one_entry = 1 / (max(map(len, samples.values())) * (edges[1] - edges[0]))
    ax.set_ylim(min(one_entry, highest) / 2, highest * 3)
    ax.set_yscale("log")


def draw_errors(ax: "Axes | None", samples: Samples, label: str, unit: Unit, log: bool) -> "Axes":
    """Histograms of a quantity with this unit, about their common median."""
    ax = prepare(ax, f"{label} ({unit.name})", f"probability density (1/{unit.name})")
    if not (samples := _filled(samples, unit.scale)):
        return say_empty(ax)
    centre = np.median([np.median(values) for values in samples.values()])
    core = max(width(v) + abs(np.median(v) - centre) for v in samples.values())
    tails = max(width(values, 0.998 if log else 0.95) for values in samples.values())
    if log:
        reach = np.clip(tails, _LOG_REACH[0] * core, _LOG_REACH[1] * core)
    else:
        reach = _LINEAR_REACH * core
    reach = reach or tails or 1.0  # most values may be equal, or all
    bins = bin_count(max(map(len, samples.values())))
    edges = centre + np.linspace(-reach, reach, bins + 1)
    highest = _histograms(ax, samples, edges)
    if log:
        _log_scale(ax, samples, edges, highest)
    else:
        ax.set_ylim(0, 1.08 * highest)
    legend(ax)
    return ax


def draw_pulls(ax: "Axes | None", samples: Samples, subject: str) -> "Axes":
    """Histograms of pulls on a logarithmic scale, against the Gaussian of honest errors."""
    ax = prepare(ax, f"pull of {subject} (error / stated σ)", "probability density")
    if not (samples := _filled(samples)):
        return say_empty(ax)
    bins = bin_count(max(map(len, samples.values())))
    edges = np.linspace(-_PULL_REACH, _PULL_REACH, bins + 1)
    highest = max(_histograms(ax, samples, edges), 0.4)  # the Gaussian's peak must show too
    x = np.linspace(-_PULL_REACH, _PULL_REACH, 121)
    normal = np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
    ax.plot(x, normal, color="black", linestyle=":", linewidth=1.2, label="N(0, 1)")
    _log_scale(ax, samples, edges, highest)
    legend(ax)
    return ax


def draw_p_values(ax: "Axes | None", samples: Samples) -> "Axes":
    """Histograms of χ² probabilities, against the flat line of a right model."""
    ax = prepare(ax, "p-value of the track's χ²", "probability density")
    if not (samples := _filled(samples)):
        return say_empty(ax)
    highest = _histograms(ax, samples, np.linspace(0, 1, 21))
    ax.axhline(1, color="black", linestyle=":", linewidth=1.2)
    ax.set_ylim(0, 1.1 * max(highest, 1.3))
    legend(ax, above=True)
    return ax


def draw_gains(ax: "Axes | None", gains: dict[str, dict[str, Any]], subject: str) -> "Axes":
    """A row for each method, with its gain in each measure."""
    ax = prepare(ax, f"gain over the conventional fit ({subject})", "")
    if not (gains := {method: found for method, found in gains.items() if found}):
        return say_empty(ax, "no least squares to compare with")
    ax.axvline(1, color=INK, linewidth=0.8)
    measures = [m for m in MEASURES if any(m in found for found in gains.values())]
    missing = {"value": math.nan, "error": 0.0}
    for index, measure in enumerate(measures):
        offset = 0.3 * (index - (len(measures) - 1) / 2)  # so that the markers do not overlap
        ax.errorbar(
            [found.get(measure, missing)["value"] for found in gains.values()],
            np.arange(len(gains)) + offset,
            xerr=[found.get(measure, missing)["error"] or 0.0 for found in gains.values()],
            fmt="os"[index],
            color=(BLUE, RED)[index],
            markersize=4,
            label=MEASURES[measure],
        )
    ax.set_yticks(range(len(gains)), labels=map(literal, gains))
    ax.set_ylim(len(gains) - 0.5, -0.7)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="y", color=FAINT, linewidth=0.6)
    legend(ax, above=True)
    return ax
