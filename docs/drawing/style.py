"""The colours and the helpers that the pictures share."""

import io
from pathlib import Path
from typing import IO

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

# From Okabe and Ito's palette, which colour-blind readers can tell apart. As in the report, blue
# is the likelihood and red is the conventional fit.
BLUE, LIGHT_BLUE, RED, ORANGE, GREEN = "#0072b2", "#a6d4f2", "#d55e00", "#f3c969", "#009e73"
INK, GREY, LIGHT_GREY = "#222222", "#808080", "#d9d9d9"

_DOTS_PER_INCH = 120  # a picture of 10 inches then fills a page of the manual


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    return Figure((width, height), layout="constrained")


def remove_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def point_at(
    ax: Axes, text: str, target: ArrayLike, place: ArrayLike, colour: str = INK, **options: object
) -> None:
    """Write `text` at `place`, with an arrow to `target`. Both are in data coordinates."""
    arrow = {"arrowstyle": "->", "color": colour, "shrinkB": 3}
    options = {"ha": "center", "va": "center", **options}
    ax.annotate(text, target, place, color=colour, arrowprops=arrow, **options)


def save(figure: Figure, path: Path) -> None:
    """Save a figure as a small PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
    save_with_palette(buffer, path)


def save_with_palette(source: Path | IO[bytes], path: Path) -> None:
    """Copy an image with only 256 colours, which makes the file about three times smaller."""
    with Image.open(source) as image:
        reduced = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    reduced.save(path, optimize=True)
