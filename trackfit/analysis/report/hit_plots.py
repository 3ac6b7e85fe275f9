"""Plots that need hits. They come from the sample in the tracks file, which is fitted again."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from trackfit.analysis.comparison.scan import Scan
from trackfit.common.errors import InputError, choose
from trackfit.common.types import Array
from trackfit.estimators.results import Tracks
from trackfit.hits.clusters import UNKNOWN, Clusters, Readout
from trackfit.io.tracks_reader import estimator_of
from trackfit.reconstruction.fitter import Fitter
from trackfit.reconstruction.single_track import tracks_of
from trackfit.trajectory import cross

from .cog_plot import ALGORITHMS, draw_cog
from .plane_plots import draw_band, place_in_strip, strip_edges
from .style import FAINT, colours, legend, literal, prepare, say_empty
from .track_plot import DrawnHit, draw_track

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HitPlots:
    """Fits the stored hits as each plot needs them, and keeps those fits for the next plot."""

    def __init__(self, scan: Scan) -> None:
        if scan.sample is None or scan.geometry is None:
            raise InputError(f"{scan.path}: this plot needs the hits that `trackfit fit` stores")
        self._path, self._hits, self._geometry = scan.path, scan.sample, scan.geometry
        self._detector, self._dut = scan.geometry.detector, frozenset(scan.dut)
        self._algorithms = dict(zip(scan.methods, scan.algorithms, strict=True))
        self._fitted: dict[tuple[frozenset[int], tuple[str, ...]], Tracks] = {}

    def _fit(self, methods: list[str], dut: frozenset[int]) -> Tracks:
        if (key := (dut, tuple(methods))) not in self._fitted:
            self._fitted[key] = Fitter(self._detector, methods, dut=sorted(dut)).fit(self._hits)
        return self._fitted[key]

    def in_strip(self, ax: "Axes | None", plane: int, methods: list[str]) -> "Axes":
        """Residuals against the place in a strip, from fits that leave this plane out."""
        geometry, dut = self._geometry, self._dut | {plane}
        fits = self._fit(methods, dut).fits
        ax = prepare(ax, "track from the strip's centre (pitches)", f"residual, plane {plane} (µm)")
        ax.axhline(0, color=FAINT, linewidth=0.8, zorder=0)
        for method, colour in colours(methods).items():
            predictions = fits[method].dut_prediction
            assert predictions is not None
            place = place_in_strip(geometry, plane, predictions[:, sorted(dut).index(plane)])
            residuals = 1e3 * fits[method].residuals[:, plane]
            draw_band(ax, place, residuals, strip_edges(len(place)), colour, literal(method))
        if not ax.collections:
            return say_empty(ax, "too few tracks")
        ax.set_xlim(-0.5, 0.5)
        ax.set_xticks([-0.5, -0.25, 0, 0.25, 0.5])
        legend(ax, above=True)
        return ax

    def cog(self, ax: "Axes | None", algorithm: str, sensor: str | None) -> "Axes":
        """The COG histogram of all planes with one type of sensor."""
        algorithm = choose(algorithm, ALGORITHMS, "there is no histogram of")
        if (form := self._hits.form) != "signals":
            raise InputError(f"{self._path}: a COG needs strip signals, but the hits are {form}")
        names = [plane.sensor for plane in self._detector.plane]
        complaint = f"{self._path}: there is no sensor"
        name = choose(sensor or names[0], list(dict.fromkeys(names)), complaint)
        planes = [plane for plane in range(len(names)) if names[plane] == name]
        reach = 1 if algorithm in ("cog2", "cog3") else 2
        signals, noise = np.concatenate([self._five_strips(p, reach) for p in planes], axis=1)
        paths = self._paths[:, planes].ravel()
        return draw_cog(ax, algorithm, signals, noise, self._detector.sensor[name], paths)

    def _five_strips(self, plane: int, reach: int) -> Array:
        """(2, hits, 5): the signal and noise of the usable hits that are known out to `reach`."""
        readout, hits = Readout(self._geometry), self._hits
        index = np.flatnonzero(readout.screen(hits).usable & (hits.plane == plane))
        clusters = readout.clusters(hits, plane, index)
        assert isinstance(clusters, Clusters)
        middle = len(clusters.signal) // 2
        five = np.s_[middle - 2 : middle + 3, : len(index)]
        known = (clusters.state[five][2 - reach : 3 + reach] < UNKNOWN).all(axis=0)
        return np.array([clusters.signal[five].T[known], clusters.noise[five].T[known]], float)

    @cached_property
    def _paths(self) -> Array:
        """(tracks, planes): how many pitches each good track's charge spreads over."""
        geometry, fit = self._geometry, self._fit(["ls"], self._dut).fits["ls"]
        slopes = cross(geometry, fit.parameters[fit.status == 0].T).slope.T
        return np.abs(slopes - geometry.lorentz_slope) * geometry.thickness / geometry.pitch

    def track(self, ax: "Axes | None", number: int, methods: list[str]) -> "Axes":
        """One of the tracks that all the methods fitted, over the likelihoods of its hits."""
        tracks = self._fit(methods, self._dut)
        good = np.flatnonzero(np.all([fit.status == 0 for fit in tracks.fits.values()], axis=0))
        if number not in range(len(good)):
            raise InputError(f"the stored hits make only {len(good)} good tracks")
        row, geometry = good[number], self._geometry
        lines = {
            m: cross(geometry, tracks.fits[m].parameters[row, :, None]).u[:, 0] for m in methods
        }
        likelihoods = [method for method in methods if estimator_of(method) in ("ml", "mean")]
        algorithm = self._algorithms[likelihoods[-1]] if likelihoods else None
        hits = self._drawn_hits(tracks.hits[row], algorithm)
        return draw_track(ax, self._geometry, int(tracks.event[row]), hits, lines)

    def _drawn_hits(self, index: Array, algorithm: str | None) -> list[DrawnHit]:
        """The hits of one track. `index` is its hit in each plane, or -1."""
        geometry = self._geometry
        u = Readout(geometry).screen(self._hits).position[index]
        places = [place_in_strip(geometry, plane, own) for plane, own in enumerate(u)]
        centres = u - geometry.pitch * places
        own = self._hits.take(np.sort(index[index >= 0]))
        return [
            DrawnHit(plane, centres[plane], track.hit_likelihood)
            for track in tracks_of(self._detector, own, algorithm)
            for plane in track.planes
        ]
