"""The look that all plots share. It is set on each axes, and leaves matplotlib's defaults alone."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

from trackfit.common.tables import printable
from trackfit.io.tracks_reader import estimator_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "#333333"
FAINT = "#dddddd"
BLUE, RED = "#0072b2", "#d55e00"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = {
    "ls": "#555555",
    "robust": RED,
    "wls": "#e69f00",
    "ml": "#009e73",
    "mean": BLUE,
}
_SPARE_COLOURS = ("#cc79a7", "#56b4e9", "#8c6d31", "#7b52ab", "#000000")


def prepare(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    """Label the axes, which are those of a new pyplot figure if none are given."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=literal(x_label), ylabel=literal(y_label))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str) -> str:
    """Text from a file, which matplotlib must not read as mathematics."""
    return printable(text).replace("$", r"\$")


def colours(methods: Iterable[str]) -> dict[str, str]:
    """Each estimator has its own colour, which goes to the first of its methods."""
    chosen: dict[str, str] = {}
    for number, method in enumerate(methods):
        own = _COLOURS.get(estimator_of(method))
        spare = [colour for colour in _SPARE_COLOURS if colour not in chosen.values()]
        if own is None or own in chosen.values():
            own = spare[0] if spare else _SPARE_COLOURS[number % len(_SPARE_COLOURS)]
        chosen[method] = own
    return chosen


def legend(
    ax: "Axes", above: bool = False, corner: Literal["upper right", "lower right"] = "upper right"
) -> None:
    """In a corner, or in a row above the plot where the data may be anywhere."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right" if above else corner,
            bbox_to_anchor=(1, 1) if above else None,
            ncols=3 if above else 1,
            frameon=False,
            fontsize="small",
            handlelength=1.4,
            columnspacing=1.0,
            handletextpad=0.5,
            borderaxespad=0,
        )


def say_empty(ax: "Axes", text: str = "nothing to show") -> "Axes":
    """Write in the middle of the axes why they are empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=INK)
    ax.set(xticks=[], yticks=[])
    return ax
