"""The HTML report: one file with no script, and nothing fetched from elsewhere."""

import base64
import io
import warnings
from importlib.resources import files
from pathlib import Path

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from trackfit._version import __version__
from trackfit.analysis.comparison import units
from trackfit.analysis.comparison.comparison import Comparison
from trackfit.analysis.comparison.scan import CONVENTIONAL
from trackfit.analysis.comparison.tables import earlier_notes, footnotes, overview
from trackfit.common.console import progress_bar
from trackfit.common.errors import InputError
from trackfit.common.types import PathLike
from trackfit.io.output import atomic_output
from trackfit.io.tracks_reader import estimator_of

from .sections import Plot, Section, sections_of

# The salt makes the same file give the same page.
_STYLE = {"font.size": 10, "svg.hashsalt": "trackfit", "axes.edgecolor": "#777777"}


def write_report(comparison: Comparison, output: PathLike, progress: bool = False) -> None:
    """Draw every plot, and write the page. It appears only when it is complete."""
    summary, verdict = comparison.summary, comparison.summary["verdict"]
    sections = sections_of(comparison)
    gains = Section("", "")
    if verdict["conventional_gain_width68"]:
        height = 1.0 + 0.22 * len(summary["methods"])
        gains.plots.append(Plot("Gain of each method", comparison.plot_gains, max(height, 2.0)))
    _draw_all([gains, *sections], progress)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = (files(__package__) / "page.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        name=summary["detector"] or Path(summary["file"]).name,
        file=Path(summary["file"]).name,
        overview=overview(summary),
        verdict=verdict,
        beats_baseline=estimator_of(verdict["method"] or "") not in CONVENTIONAL,
        notes=earlier_notes(summary),
        gains=gains,
        sections=sections,
        footnotes=list(footnotes(summary)),
        units=units,
        version=__version__,
    )
    with atomic_output(output, [summary["file"]]) as path:
        path.write_text(page, encoding="utf-8", errors="replace")


def _draw_all(sections: list[Section], progress: bool) -> None:
    """Give each plot its image. One that the file has no data for is dropped, with the reason."""
    total = sum(len(section.plots) for section in sections)
    with (
        progress_bar("drawing", total, progress) as advance,
        matplotlib.style.context(["default", _STYLE]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        for section in sections:
            for plot in section.plots:
                try:
                    plot.image = _image(plot)
                except InputError as error:
                    section.not_drawn.append(str(error))
                advance(1)
            section.plots = [plot for plot in section.plots if plot.image]


def _image(plot: Plot) -> str:
    """The plot as SVG in a data URL."""
    figure = Figure((4.0, plot.height), layout="tight")
    plot.draw(ax=figure.subplots())
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
