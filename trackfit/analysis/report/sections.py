"""What the report shows, and in which order."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from trackfit.analysis.comparison.comparison import Comparison
from trackfit.analysis.comparison.table import Table
from trackfit.analysis.comparison.tables import tables
from trackfit.detector import Geometry

# These limits keep the page short, and quick to draw.
MAX_PLANES_IN_STRIP = 12  # each costs a fit of the sample
MAX_SENSORS = MAX_CHANGED_PLANES = 4
TRACKS_DRAWN = 6
COG_ALGORITHMS = ("cog2", "cog3", "cog4")


@dataclass
class Plot:
    description: str
    draw: Callable[..., Any]  # takes `ax`
    height: float = 3.0  # inches
    caption: str = ""
    image: str = ""  # a data URL, once it is drawn


@dataclass
class Section:
    title: str
    text: str
    tables: list[Table] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    not_drawn: list[str] = field(default_factory=list)  # why a plot is missing


def sections_of(comparison: Comparison) -> list[Section]:
    """Those that have something to show."""
    return [section for section in _Contents(comparison) if section.tables or section.plots]


class _Contents:
    """The sections of one comparison, with a method for each."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison, self._summary, self._scan = (
            comparison,
            comparison.summary,
            comparison._scan,
        )
        self._methods = list(self._summary["methods"].values())
        self._all_tables = tables(self._summary)
        planes = (plane for method in self._methods for plane in method["planes"])
        self._planes = sorted({plane["plane"] for plane in planes if plane["tracks"]})

    def __iter__(self) -> Iterator[Section]:
        yield from (self._target(), self._momentum())
        with_truth = [name for name in self._scan.names if self._tables(f"errors {name}")]
        with_truth.sort(key=lambda name: name != self._summary["verdict"]["parameter"])
        yield from map(self._true_errors, with_truth)
        yield from (self._without_truth(), self._changes(), self._under_test())
        yield from (self._residuals(), self._fit_quality())
        if self._scan.sample is not None and (geometry := self._scan.geometry):
            yield self._within_a_strip()
            if self._scan.sample.form == "signals":
                yield self._centre_of_gravity(geometry)
            yield self._tracks(geometry)

    def _tables(self, *topics: str) -> list[Table]:
        return [table for table in self._all_tables if table.topic in topics]

    def _target(self) -> Section:
        comparison, plots = self._comparison, []
        for name in self._scan.kinks:
            distribution = partial(comparison.plot_kink, name)
            across = partial(comparison.plot_kink_map, name)
            plots += [
                Plot(f"Distribution of {name}, linear scale", distribution),
                Plot(f"Distribution of {name}, logarithmic scale", partial(distribution, log=True)),
                Plot(f"Width of {name} across the target", partial(across, "width")),
                Plot(f"Median of {name} across the target", partial(across, "median")),
            ]
        text = (
            "The fitted change of each track's slope at the target, including the fit's error. "
            "Its width shows how much material lies at each place, and its median shows a "
            "deflection to one side."
        )
        return Section("Kink at the target", text, self._tables("target"), plots)

    def _true_errors(self, name: str) -> Section:
        errors = partial(self._comparison.plot_errors, name)
        plots = [
            Plot(f"Error of {name}, linear scale", errors),
            Plot(f"Error of {name}, logarithmic scale", partial(errors, log=True)),
        ]
        if any(method["parameters"][name]["coverage"] is not None for method in self._methods):
            plots.append(Plot(f"Pull of {name}", partial(self._comparison.plot_pulls, name)))
        text = "Fitted minus true: the core, the tails, and the error over the fit's own σ."
        return Section(f"Error of {name}", text, self._tables(f"errors {name}"), plots)

    def _momentum(self) -> Section:
        plots = []
        if any(own["momentum"] and own["momentum"]["by_momentum"] for own in self._methods):
            draw = self._comparison.plot_momentum_resolution
            plots.append(Plot("Momentum resolution against momentum", draw))
        text = (
            "For a unit charge. Scattering gives about the same relative error at every momentum, "
            "and the hits' errors give one that grows in proportion to it."
        )
        return Section("Momentum", text, self._tables("momentum"), plots)

    def _without_truth(self) -> Section:
        text = (
            "Random draws from each track's likelihood stand in for the truth, once the residuals "
            "have shown that the likelihood is right. A pointing error is that of the position "
            "which the other planes predict."
        )
        return Section("Errors without truth", text, self._tables("estimated"))

    def _changes(self) -> Section:
        planes = list(dict.fromkeys(change["plane"] for change in self._summary["changes"] or []))
        text = (
            "Dotted lines mark the changes. One plane's move shifts its neighbours' residuals too."
        )
        plots = self._maps(planes[:MAX_CHANGED_PLANES], ["run"])
        return Section("Changes during the run", text, self._tables("changes"), plots)

    def _under_test(self) -> Section:
        found = self._tables("under test")
        text = (
            "These were left out of the fit. The resolution is the residual's RMS less the track's "
            "error, in quadrature; the core is the same from the 68% width. Dead strips show in "
            "the map of the sensor, and are left out of the other plots. A band holds 68%."
        )
        plots = self._maps(self._scan.dut, ["sensor", "strip", "run"]) if found else []
        return Section("Planes under test", text, found, plots)

    def _maps(self, planes: list[int], axes: list[str]) -> list[Plot]:
        kinds = {
            "Efficiency": self._comparison.plot_efficiency,
            "Residuals": self._comparison.plot_residual_map,
        }
        return [
            Plot(f"{kind} of plane {plane} over the {over}", partial(draw, plane, over))
            for plane in planes
            for kind, draw in kinds.items()
            for over in axes
        ]

    def _residuals(self) -> Section:
        text = (
            "Each hit's position minus the prediction from the other hits. This needs no truth, "
            "and includes the error of the prediction."
        )
        draw = self._comparison.plot_residuals
        plots = [
            Plot(f"Residuals of plane {plane}", partial(draw, plane)) for plane in self._planes
        ]
        return Section("Residuals", text, self._tables("residuals"), plots)

    def _fit_quality(self) -> Section:
        comparison, plots = self._comparison, []
        if self._tables("residuals"):
            central = self._planes[(len(self._planes) - 1) // 2]
            tails = partial(comparison.plot_residuals, central, log=True)
            plots.append(Plot(f"Residuals of plane {central}, logarithmic scale", tails))
        if self._tables("pulls"):
            plots.append(Plot("Pulls of the residuals", comparison.plot_pulls))
        if any(method["goodness"]["tracks"] for method in self._methods):
            plots.append(Plot("p-values of the tracks", comparison.plot_p_values))
        text = (
            "With a right model, pulls are 1 wide and p-values are flat. A few wrong tracks can "
            "dominate χ²/ndof, but not the median p. Outliers are the hits whose outlier "
            "probability is above one half."
        )
        return Section("Fit quality", text, self._tables("pulls", "stated", "fits"), plots)

    def _within_a_strip(self) -> Section:
        step = max(math.ceil(len(self._planes) / MAX_PLANES_IN_STRIP), 1)
        draw = self._comparison.plot_in_strip
        plots = [
            Plot(f"Residuals across a strip, plane {plane}", partial(draw, plane))
            for plane in self._planes[::step]
        ]
        text = (
            "Residuals against where the other planes put the track: the median, and the band that "
            "holds 68%. A falling line means that the hit's position stays put while the track "
            "moves, as it does where one strip takes all the charge."
        )
        return Section("Within a strip", text, plots=plots)

    def _centre_of_gravity(self, geometry: Geometry) -> Section:
        sensors = list(dict.fromkeys(plane.sensor for plane in geometry.detector.plane))
        plots = [
            Plot(
                f"{algorithm} histogram of sensor {sensor}",
                partial(self._comparison.plot_cog, algorithm, sensor=sensor),
                caption=f"sensor {sensor}" if len(sensors) > 1 else "",
            )
            for sensor in sensors[:MAX_SENSORS]
            for algorithm in COG_ALGORITHMS
        ]
        text = (
            "The hits' centres of gravity, against what the sensor's response and noise predict "
            "for even illumination. Where the two differ, the physical model is off."
        )
        return Section("Centre of gravity", text, plots=plots)

    def _tracks(self, geometry: Geometry) -> Section:
        fitted = max(method["fitted"] for method in self._methods)
        plots = [
            Plot(f"Track {number} over its hits", partial(self._comparison.plot_track, number))
            for number in range(min(fitted, TRACKS_DRAWN))
        ]
        text = (
            "The first tracks, over the likelihood of each hit. A narrow shape is a precise hit, "
            "which least squares trusts no more than the others. Ticks mark the strips' borders."
        )
        if geometry.scatterers.kink.any():
            text += " A line is the incoming track, before it scatters."
        return Section("Tracks", text, plots=plots)
