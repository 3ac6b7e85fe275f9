"""The PDFs of the three- and four-strip centres of gravity, over a Monte Carlo histogram."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

import pdfs

from .style import GREY, INK, LIGHT_BLUE, ORANGE, RED, new_figure, point_at, remove_frame, save

NOISE = 6.0  # ADC counts
DRAWS = 200_000
STRIPS = np.arange(-2, 3)
# For each algorithm: a title, the mean signals, and the position of the gap that they lie near.
CLUSTERS = {
    "cog3": ("COG3: three strips around the highest", [2, 14, 61, 59, 12], 0.5),
    "cog4": ("COG4: three strips and the higher outer one", [10, 26, 76, 27, 11], 0.0),
}


def draw_gaps(path: Path) -> None:
    figure = new_figure(10, 5.8)
    columns = figure.subplots(2, 2, height_ratios=[1, 2.3]).T
    for (upper, lower), (name, (title, signals, gap)) in zip(
        columns, CLUSTERS.items(), strict=True
    ):
        positions = _monte_carlo(pdfs.ALGORITHMS[name], signals)
        upper.set_title(title)
        _draw_signals(upper, signals, list(positions))
        _draw_distribution(lower, pdfs.Distribution(name, signals, NOISE), positions, gap)
    figure.suptitle(
        "The same cluster, read out many times: noise decides which strips are used, "
        "so the position jumps",
        weight="bold",
    )
    save(figure, path)


def _monte_carlo(algorithm: pdfs.Algorithm, signals: list[int]) -> dict[tuple, np.ndarray]:
    """Add noise many times. Return the positions, by the first and last strip that was used."""
    noisy = np.random.default_rng(1).normal(signals, NOISE, (DRAWS, len(signals)))
    positions = {}
    for branch in algorithm.branches:
        chosen = noisy[branch.applies(noisy)]
        if len(chosen):
            used = STRIPS[np.flatnonzero(branch.denominator)]
            positions[used[0], used[-1]] = algorithm(chosen)
    return dict(sorted(positions.items()))


def _draw_signals(ax: Axes, signals: list[int], ranges: list[tuple]) -> None:
    """Draw the mean signals, and above them the two ranges of strips that may be used."""
    ax.bar(STRIPS, signals, 0.92, yerr=NOISE, color="#bbbbbb", ecolor=INK, capsize=3)
    for (first, last), colour, height in zip(ranges, [LIGHT_BLUE, ORANGE], [118, 97], strict=True):
        ax.barh(height, last - first + 0.92, 18, left=first - 0.46, color=colour)
        label = f"{_range_label(first, last)} are used"
        ax.text((first + last) / 2, height - 1, label, ha="center", va="center", size="small")
    ax.set(xlabel="strip", ylabel="signal ± noise\n(ADC counts)", xticks=STRIPS, yticks=[0, 40, 80])
    ax.set(xlim=(-2.7, 2.7), ylim=(-8, 130))
    remove_frame(ax)


def _draw_distribution(
    ax: Axes, distribution: pdfs.Distribution, positions: dict[tuple, np.ndarray], gap: float
) -> None:
    """Draw the Monte Carlo histogram, the exact PDF, and the Gaussian with the same RMS."""
    edges = gap + np.linspace(-0.5, 0.5, 41)
    samples = list(positions.values())
    weights = [np.full(len(sample), 1 / DRAWS / (edges[1] - edges[0])) for sample in samples]
    labels = [f"Monte Carlo, {_range_label(*used)}" for used in positions]
    bars = {"color": [LIGHT_BLUE, ORANGE], "edgecolor": "white", "linewidth": 0.5}
    ax.hist(samples, edges, weights=weights, stacked=True, label=labels, **bars)

    x = np.linspace(edges[0], edges[-1], 401)
    density = distribution.pdf(x)
    ax.plot(x, density, color=INK, label="exact PDF")
    everything = np.concatenate(samples)
    mean, rms = everything.mean(), everything.std()
    gaussian = np.exp(-(((x - mean) / rms) ** 2) / 2) / (np.sqrt(2 * np.pi) * rms)
    ax.plot(x, gaussian, "--", color=GREY, label="Gaussian with the same RMS")

    peak = density.max()
    point_at(ax, "the gap", (gap, distribution.pdf(gap)), (gap, 1.02 * peak), RED, weight="bold")
    ax.set(xlabel="centre of gravity (strips)", ylabel="probability density", ylim=(0, 1.5 * peak))
    ax.margins(x=0)
    ax.legend(loc="upper center", ncols=2, frameon=False, fontsize="small", columnspacing=1)
    remove_frame(ax)


def _range_label(first: int, last: int) -> str:
    return f"strips {first} to {last}".replace("-", "−")
