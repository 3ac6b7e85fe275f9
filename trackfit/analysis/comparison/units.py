"""The units and the rounding in which a person reads the figures."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

MISSING = "-"


class Unit(NamedTuple):
    name: str
    scale: float  # from mm, rad and GeV/c


MICROMETRE = Unit("µm", 1e3)
_MICRORADIAN = Unit("µrad", 1e6)
_UNITS = {
    "x0": MICROMETRE,
    "y0": MICROMETRE,
    "tx": _MICRORADIAN,
    "ty": _MICRORADIAN,
    "curvature": Unit("µrad/m", 1e9),
    "q_over_p": Unit("c/TeV", 1e3),
    "kink_x": _MICRORADIAN,
    "kink_y": _MICRORADIAN,
}


def unit_of(parameter: str) -> Unit:
    return _UNITS.get(parameter, Unit("file units", 1.0))


def number(value: float | None, scale: float = 1.0, like: float | None = None) -> str:
    """`value` times `scale`, to three digits, or to as many decimals as `like` would get."""
    if value is None:
        return MISSING
    # Rounding first gives 9.996 the decimals of 10.0.
    size = float(f"{abs((like or value) * scale):.3g}")
    value *= scale
    if abs(value) >= 1e6 or 0 < size < 1e-4:
        return f"{value:.1e}"
    decimals = max(2 - math.floor(math.log10(size)), 0) if 0 < size < math.inf else 0
    return f"{value:z.{decimals}f}"


def quantity(value: float, parameter: str) -> str:
    """A value of a track parameter with its unit, such as "27.4 µrad"."""
    unit = unit_of(parameter)
    return f"{number(value, unit.scale)} {unit.name}"


def plus_minus(
    value: float | None, error: float | None, scale: float, like: float | None = None
) -> str:
    """A value and its error, with the same decimals."""
    if not value:
        return MISSING
    like = like or value
    return f"{number(value, scale, like)}±{number(error, scale, like)}"


def percent(share: float | None, decimals: int = 1) -> str:
    return MISSING if share is None else f"{100 * share:z.{decimals}f}%"


def with_error(gain: dict[str, Any] | None, decimals: int = 0, sign: str = " ± ") -> str:
    """A gain and its error, which is never rounded down to zero."""
    if gain is None:
        return MISSING
    if not gain["error"]:
        return f"{gain['value']:.3g}"
    decimals = decimals or gain_decimals([gain])
    error = max(gain["error"], 10**-decimals)
    return f"{gain['value']:.{decimals}f}{sign}{error:.{decimals}f}"


def gain_decimals(gains: Iterable[dict[str, Any] | None]) -> int:
    """Two decimals, or three if every error would round to zero in two."""
    errors = [gain["error"] or 0 for gain in gains if gain]
    return 2 if any(error >= 0.005 for error in errors) else 3
