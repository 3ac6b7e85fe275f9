"""From a user's numbers to a curve."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from pdfs import Algorithm, Distribution
from pdfs._basics import Noise
from trackfit.analysis.plot_file import check_plot, save_plot
from trackfit.common.errors import InputError
from trackfit.common.types import Array, PathLike

from .curve import Curve, default_positions

MAX_DRAWS = 20_000_000  # all are kept, which takes 160 MB
_DRAWS_AT_ONCE = 500_000  # bounds the memory for their strips


def pdf(
    algorithm: str | Algorithm,
    signals: ArrayLike,
    noise: ArrayLike,
    *,
    at: ArrayLike | None = None,
    noise_shape: str | Mapping[str, object] | None = None,
    correlation: ArrayLike | None = None,
    monte_carlo: int = 0,
    seed: int = 0,
    plot: PathLike | None = None,
) -> Curve:
    """The PDF and CDF of an algorithm's position, in pitches from the middle strip.

    Args:
        algorithm: a name in `pdfs.ALGORITHMS`, or a `pdfs.Algorithm`.
        signals: the five mean signals, left to right. Like `noise` and `at`, they may be numbers
            or text with commas.
        noise: the RMS noise, one value or five.
        at: the positions. By default they span the peak and any gap near it.
        noise_shape: a `scipy.stats` name with its shape parameters, such as "laplace" or "t:4",
            or a histogram as {"edges": ..., "counts": ...}. It is scaled to mean 0 and `noise`.
        correlation: of Gaussian noise: one number for any two strips, or a matrix.
        monte_carlo: how many clusters to draw as a check.
        seed: of those draws.
        plot: a file for the plot.

    Examples:
        >>> curve = pdf("cog3-right", [2, 14, 62, 58, 12], [8, 7, 8, 9, 6], at=[0.3, 0.52])
        >>> curve.pdf.round(4).tolist()
        [3.258, 0.3106]
    """
    if plot is not None:
        check_plot(plot)
    if not (0 <= monte_carlo <= MAX_DRAWS and seed >= 0):
        raise InputError(f"monte-carlo must be from 0 to {MAX_DRAWS:,}, and the seed 0 or more")
    means, rms = _numbers(signals, "signals"), _numbers(noise, "noise")
    if (rms <= 0).any():
        raise InputError(f"noise: must be above 0, found {rms.min():g}")
    x = None if at is None else _numbers(at, "at")
    try:
        distribution = Distribution(
            algorithm, means, _shaped(rms, noise_shape), correlation=correlation
        )
    except ValueError as error:
        raise InputError(str(error)) from None
    x = default_positions(distribution) if x is None else x
    title = f"{distribution.algorithm.name}: signals {_listed(means)}; noise {_listed(rms)}"
    if noise_shape is not None:
        title += f" ({noise_shape if isinstance(noise_shape, str) else 'given shape'})"
    draws = _sorted_draws(distribution, monte_carlo, seed)
    curve = Curve(x, distribution.pdf(x), distribution.cdf(x), draws, distribution, title)
    if plot is not None:
        save_plot(curve.figure(), plot)
    return curve


def _numbers(given: ArrayLike, name: str) -> Array:
    """A list of finite numbers, from numbers or from text. `name` is for messages."""
    if isinstance(given, str):
        text = given.replace("−", "-").strip(" \t\n[](),")
        if "," in text and ";" in text:
            raise InputError(f"{name}: write decimal points, and commas between the numbers")
        given = re.split(r"\s*[,;]\s*|\s+", text)
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: give numbers separated by commas ({error})") from None
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name}: give one list of finite numbers")
    return values


def _shaped(rms: Array, shape: str | Mapping[str, object] | None) -> Noise:
    """The noise as `Distribution` takes it: the RMS if it is Gaussian, else distributions."""
    if shape is None:
        return rms
    from pydantic import ValidationError

    from trackfit.detector.noise import NoiseShape
    from trackfit.detector.section import describe_fault

    if isinstance(shape, str):
        name, _, parameters = shape.partition(":")
        numbers = _numbers(parameters, "noise-shape").tolist() if parameters else []
        shape = {"distribution": name, "parameters": numbers}
    try:
        scaled = NoiseShape.model_validate(dict(shape)).scaled(rms)
    except ValidationError as error:
        fault = re.sub(
            r"parameters = \[(.*)\]", r"parameters [\1], as in t:4", describe_fault(error)
        )
        raise InputError(f"noise-shape: {fault}") from None
    return rms if scaled.dist.name == "norm" else scaled


def _sorted_draws(distribution: Distribution, count: int, seed: int) -> Array:
    """So many Monte Carlo positions, in rising order."""
    rng, draws = np.random.default_rng(seed), np.empty(count)
    for start in range(0, count, _DRAWS_AT_ONCE):
        part = draws[start : start + _DRAWS_AT_ONCE]
        part[:] = distribution.rvs(len(part), rng)
    draws.sort()
    return draws


def _listed(values: Array) -> str:
    return ", ".join(f"{value:g}" for value in values)
