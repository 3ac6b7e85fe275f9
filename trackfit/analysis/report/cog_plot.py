"""A measured histogram of the centre of gravity, against what the sensor's response predicts."""

from typing import TYPE_CHECKING, Any

import numpy as np

import pdfs
from pdfs._histogram import MAX_PATH, predict_histogram
from pdfs._spectrum import MIN_CHARGE
from trackfit.common.types import Array
from trackfit.detector import Sensor

from .style import INK, RED, legend, prepare, say_empty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALGORITHMS = ("cog2", "cog3", "cog4", "cog5")
_REACH = 0.75  # pitches; hardly any COG lies further from its seed
_DRAWS = 60_000  # three times the stored hits, so that the model is smoother than the data
_LONGEST_PATH = 30.0  # pitches; bounds the strips that are simulated
_ALIKE_PATHS = 0.1  # pitches; paths that differ by less need only one prediction
_TALL_PEAK = 0.3  # of all hits in one bin, which would dwarf the rest on a linear scale


def draw_cog(
    ax: "Axes | None", algorithm: str, signals: Array, noise: Array, sensor: Sensor, paths: Array
) -> "Axes":
    """The histogram of the hits' COG, with the model's.

    `signals` and `noise` are (hits, 5). `paths` are the tracks' lengths across the strips.
    """
    ax = prepare(ax, f"{algorithm} (pitches from the seed)", "probability density")
    if not len(signals):
        return say_empty(ax, f"no hit has the strips that {algorithm} needs")
    # An odd count, so that one-strip clusters fall in the middle of a bin.
    bins = 75 if len(signals) > 5000 else 33
    edges = np.linspace(-_REACH, _REACH, bins + 1)
    centres, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    counts = np.histogram(pdfs.ALGORITHMS[algorithm](signals), edges)[0]
    scale = 1 / (len(signals) * step)
    style: dict[str, Any] = {"fmt": "o", "color": INK, "markersize": 2, "elinewidth": 0.7}
    ax.errorbar(centres, scale * counts, scale * np.sqrt(counts), label="hits", **style)
    if sensor.response:
        shares = predicted(algorithm, edges, sensor, signals.sum(1), float(noise.mean()), paths)
        ax.stairs(shares / step, edges, baseline=None, color=RED, lw=1.4, label="model")
    ax.set_xlim(-_REACH, _REACH)
    ax.set_ylim(bottom=0)
    if counts.max() > _TALL_PEAK * counts.sum():
        ax.set_ylim(scale / 2, 2 * ax.get_ylim()[1])
        ax.set_yscale("log")
    ax.set_xticks([-0.5, -0.25, 0, 0.25, 0.5])
    legend(ax, above=True)
    return ax


def predicted(
    algorithm: str, edges: Array, sensor: Sensor, sums: Array, noise: float, paths: Array
) -> Array:
    """The share of hits in each bin, given the measured five-strip sums."""
    assert sensor.response is not None
    sharing = sensor.response.sharing()
    # The middle of each third of the tracks stands for that third.
    typical = np.quantile(paths, [1 / 6, 1 / 2, 5 / 6]) if len(paths) else np.zeros(3)
    typical = typical if np.ptp(typical) > _ALIKE_PATHS else typical[1:2]
    charges = sums.clip(MIN_CHARGE * noise)
    if sensor.threshold or sensor.saturation or typical.max() > MAX_PATH:
        # The closed forms know no threshold or saturation on the neighbours.
        shares = [_drawn(algorithm, edges, sensor, sharing, charges, noise, p) for p in typical]
    else:
        shares = [
            predict_histogram(algorithm, edges, sharing, charge=charges, noise=noise, path=p)
            for p in typical
        ]
    return np.mean(shares, axis=0)


def _drawn(
    algorithm: str,
    edges: Array,
    sensor: Sensor,
    sharing: pdfs.Sharing,
    sums: Array,
    noise: float,
    path: float,
) -> Array:
    """The same prediction by Monte Carlo, through the sensor's readout."""
    rng = np.random.default_rng(0)
    path = min(path, _LONGEST_PATH)
    reach = 4 + int(path / 2 + 2 * sharing.diffusion)
    strips = np.arange(-reach, reach + 1)
    shares = sharing.share(rng.uniform(-0.5, 0.5, (_DRAWS, 1)) - strips, path)
    charges = rng.choice(sums, (_DRAWS, 1))
    noise_values = rng.normal(0, noise, shares.shape)
    for _ in range(3):
        signals = np.minimum(charges * shares + noise_values, sensor.saturation or np.inf)
        signals[signals < (sensor.threshold or -np.inf)] = 0
        seeds = 2 + signals[:, 2:-2].argmax(axis=1, keepdims=True)
        five = np.take_along_axis(signals, seeds + np.arange(-2, 3), axis=1)
        if not len(five := five[five[:, 2] > 0]):
            return np.zeros(len(edges) - 1)
        # The measured sums lack the charge that the readout lost, so scale until they agree.
        charges *= np.clip(np.median(sums) / max(np.median(five.sum(axis=1)), noise), 0.5, 2)
    return np.histogram(pdfs.ALGORITHMS[algorithm](five), edges)[0] / len(five)
