"""Two hits and one track of the preset "plain", with their likelihoods.

The hits and the track are chosen by fixed rules that make them typical, and not by eye.
"""

import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

import trackfit

from .style import BLUE, GREY, INK, LIGHT_BLUE, RED, new_figure, point_at, remove_frame, save

PRESET, TRACKS = "plain", 2000
SHORTLIST = 40  # tracks; in so few, both fits' errors are within about 15% of their medians
MICRONS = 1000  # in a mm
NEAR = 0.05  # pitches; a particle this close to a strip's centre, or to its border, is "at" it


@dataclass(frozen=True)
class Run:
    """A simulated run. Lengths are in mm, and `truth` and `fits` have one row for each track."""

    z: np.ndarray
    pitch: float
    noise: float
    fits: dict[str, dict[str, np.ndarray]]  # the tracks file's groups of "robust" and "mean"
    hits: dict[str, np.ndarray]
    truth: dict[str, np.ndarray]
    mixtures: dict[str, np.ndarray]
    impact: np.ndarray  # where the particle really crossed
    seed_centre: np.ndarray  # the centre of the highest strip

    def likelihood(self, hit: int, u: np.ndarray) -> np.ndarray:
        """Return one hit's likelihood, per mm, at the positions `u`."""
        weight, mean, sigma = (self.mixtures[name][hit] for name in ("weight", "mean", "sigma"))
        gaussians = np.exp(-(((u[:, None] - mean) / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)
        return gaussians @ weight

    def likelihood_width(self, hit: int) -> float:
        """Return half of the range, in mm, that holds the central 68% of one hit's likelihood."""
        u = self.seed_centre[hit] + self.pitch * np.linspace(-2, 2, 2001)
        cumulative = np.cumsum(self.likelihood(hit, u))
        low, high = np.interp([0.1587, 0.8413], cumulative / cumulative[-1], u)
        return (high - low) / 2

    def height_at_truth(self, hit: int) -> float:
        """Return one hit's likelihood at the true position, as a fraction of its peak."""
        values = self.likelihood(hit, self.impact[hit] + self.pitch * np.linspace(-2, 2, 2001))
        return values[len(values) // 2] / values.max()

    def hits_of(self, track: int) -> list[int]:
        """Return a track's hits. Each event has one track, so its row is its event number."""
        return np.flatnonzero(self.hits["event"] == track).tolist()

    def signals(self, hit: int, offsets: np.ndarray) -> np.ndarray:
        """Return the signals of the strips at these offsets from the highest one."""
        window = self.hits["signal"][hit]
        return window[len(window) // 2 + offsets]


@cache
def simulated_run() -> Run:
    detector = trackfit.load_detector(PRESET)
    sensor, z = detector.sensor["main"], np.array([plane.z for plane in detector.plane])
    with tempfile.TemporaryDirectory() as folder:
        events = trackfit.simulate(detector, TRACKS, Path(folder, "events.h5"))
        tracks = trackfit.fit(events, Path(folder, "tracks.h5"), methods="robust,mean", jobs=1)
        with h5py.File(events) as file:
            hits = {name: file["hits"][name][:] for name in ("event", "plane", "seed", "signal")}
            truth = {name: file["truth"][name][:] for name in ("x0", "tx")}
        with h5py.File(tracks.output) as file:
            fits = {
                method: {name: fit[name][:] for name in ("parameters", "predictions", "residuals")}
                for method, fit in file["fits"].items()
            }
    impact = truth["x0"][hits["event"]] + truth["tx"][hits["event"]] * z[hits["plane"]]
    seed_centre = (hits["seed"] - (sensor.strips - 1) / 2) * sensor.pitch
    mixtures = trackfit.hit_likelihoods(hits, detector)
    return Run(z, sensor.pitch, sensor.noise, fits, hits, truth, mixtures, impact, seed_centre)


def typical_hit(run: Run, place: float) -> int:
    """Return a typical one of the hits at `place` pitches from the centre of their highest strip.

    It is typical in its likelihood's width, in its charge, and in the signals of the strips that
    the particle missed.
    """
    is_there = abs((run.impact - run.seed_centre) / run.pitch - place) < NEAR
    candidates = np.flatnonzero(is_there)
    figures = []
    for hit in candidates:
        signals = run.signals(hit, np.arange(-2, 3))
        # Whole ADC counts may all be zero, and the figures must be positive.
        on_other_strips = max(np.linalg.norm(signals[[0, 1, 4]]), 1)
        figures.append([run.likelihood_width(hit), signals.sum(), on_other_strips])
    return int(candidates[most_typical_first(np.array(figures))[0]])


def most_typical_first(figures: np.ndarray) -> np.ndarray:
    """Return the rows' indices, ordered by how far their figures are from the columns' medians.

    The figures are positive, and a row is judged by its largest ratio to a median, either way.
    """
    relative = figures / np.nanmedian(figures, axis=0)
    return np.argsort(abs(np.log(relative)).max(axis=1))


def typical_track(run: Run, errors: np.ndarray) -> int:
    """Return a track on which neither fit is lucky or unlucky, and whose hits are ordinary.

    First come the tracks whose `errors`, by (track, fit), are closest to each fit's median. Among
    those, the track is typical in the widths of its likelihoods, from the sharpest to the flattest,
    and in how far its most misleading hit is from the truth.
    """
    shortlist = most_typical_first(errors)[:SHORTLIST]
    figures = []
    for track in shortlist:
        hits = run.hits_of(track)
        widths = sorted(run.likelihood_width(hit) for hit in hits)
        figures.append([*widths, min(run.height_at_truth(hit) for hit in hits)])
    return int(shortlist[most_typical_first(np.array(figures))[0]])


def draw_hits(path: Path) -> None:
    run = simulated_run()
    figure = new_figure(10, 5.6)
    rows = {
        "A sharp hit: the particle crosses near a border, and two strips share its charge": (
            0.5 - NEAR,
            "The ratio of the two signals\nfixes the position.",
        ),
        "A flat hit: the particle crosses near a centre, and one strip takes its charge": (
            0.0,
            "Any position in the middle of the\nstrip would give these signals.",
        ),
    }
    pitch, offsets = MICRONS * run.pitch, np.arange(-2, 3)
    u = np.linspace(-1.5, 1.5, 1201) * run.pitch
    hits = [typical_hit(run, place) for place, _ in rows.values()]
    likelihoods = [run.likelihood(hit, run.seed_centre[hit] + u) / MICRONS for hit in hits]
    highest_signal = max(run.signals(hit, offsets).max() for hit in hits)
    top = 1.15 * np.max(likelihoods)
    for panel, hit, likelihood, (title, (_, remark)) in zip(
        figure.subfigures(2), hits, likelihoods, rows.items(), strict=True
    ):
        panel.suptitle(title, weight="bold")
        left, right = panel.subplots(1, 2)
        signals = run.signals(hit, offsets)
        left.bar(pitch * offsets, signals, 0.94 * pitch, yerr=run.noise, color="#bbbbbb", capsize=3)
        left.set(ylabel="signal ± noise (ADC counts)", ylim=(-25, 1.25 * highest_signal))
        right.fill_between(MICRONS * u, likelihood, facecolor=LIGHT_BLUE, edgecolor=BLUE)
        right.set(ylabel="likelihood (1/µm)", ylim=(0, top), xlim=(-0.8 * pitch, 0.8 * pitch))
        for border in -pitch / 2, pitch / 2:
            right.axvline(border, color=GREY, lw=0.8, ls=":")
        right.text(-pitch / 2 - 2, 0.02 * top, "strip\nborder", ha="right", color=GREY, size=9)
        width = MICRONS * run.likelihood_width(hit)
        words = f"{remark}\n68% of the area: ±{width:.1f} µm"
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        right.text(0.02, 0.96, words, transform=right.transAxes, va="top", color=BLUE, bbox=box)
        true_position = MICRONS * (run.impact[hit] - run.seed_centre[hit])
        left.axvline(true_position, color=INK, ls="--", lw=1.2)
        left.text(true_position + 4, 1.17 * highest_signal, "true position", va="center")
        above_curve = np.interp(true_position, MICRONS * u, likelihood) + 0.04 * top
        right.plot(true_position, above_curve, "v", color=INK)
        right.text(true_position + 2, above_curve, "true position", va="center")
        for ax in left, right:
            ax.set_xlabel("position from the centre of the highest strip (µm)")
            remove_frame(ax)
    save(figure, path)


def draw_track(path: Path) -> None:
    run = simulated_run()
    true_lines = run.truth["x0"][:, None] + run.truth["tx"][:, None] * run.z
    parameters = np.array([run.fits[method]["parameters"] for method in ("robust", "mean")])
    fitted_lines = parameters[..., :1] + parameters[..., 1:] * run.z
    distance = MICRONS * (fitted_lines - true_lines)  # by (fit, track, plane)
    errors = np.sqrt((distance**2).mean(axis=2))
    conventional = run.fits["robust"]
    hit_errors = MICRONS * (conventional["predictions"] + conventional["residuals"] - true_lines)
    track = typical_track(run, errors.T)
    hits = run.hits_of(track)

    figure = new_figure(10, 6.2)
    upper, ax = figure.subplots(2, height_ratios=[1, 4.6], sharex=True)
    figure.suptitle(
        "A conventional fit gives a hit a position and an error. trackfit uses its likelihood.",
        weight="bold",
    )
    _draw_signals(upper, run, hits)
    _draw_likelihoods(ax, run, hits)

    ends = run.z[[0, -1]] + [-35, 35]
    (true_line,) = ax.plot(ends, [0, 0], "--", color=INK, lw=1.2, label="true track")
    (points,) = ax.plot(run.z, hit_errors[track], "o", color=RED)
    points.set_label("a hit's conventional position")
    shapes = Patch(facecolor=LIGHT_BLUE, edgecolor=BLUE)
    shapes.set_label("a hit's likelihood: wider is more likely")
    lines = []
    names = ["conventional fit", "likelihood fit"]
    for name, colour, line, error in zip(
        names, [RED, BLUE], distance[:, track], errors[:, track], strict=True
    ):
        at_ends = np.polyval(np.polyfit(run.z, line, 1), ends)
        lines += ax.plot(ends, at_ends, color=colour, lw=1.7, label=f"{name}: {error:.1f} µm off")
    handles = [points, shapes, *lines, true_line]
    ax.legend(handles=handles, loc="lower center", ncols=3, frameon=False)
    ax.set(xlabel="position along the beam (mm)", ylabel="distance from the true track (µm)")
    ax.set(xlim=ends + np.array([-10, 10]), ylim=(-74, 72), xticks=run.z)
    remove_frame(ax)
    conventional_median, likelihood_median = np.nanmedian(errors, axis=1)
    figure.supxlabel(
        f"A typical simulated track through {MICRONS * run.pitch:.0f} µm strips. Over {TRACKS:,} "
        f"tracks, the fits' median RMS distances from the truth are {conventional_median:.1f} and "
        f"{likelihood_median:.1f} µm.",
        size="small",
        color="#555555",
    )
    save(figure, path)


def _draw_signals(ax: Axes, run: Run, hits: list[int]) -> None:
    """Draw a small bar chart of three strips' signals above each plane."""
    offsets, bar_width = np.arange(-1, 2), 13  # in mm along the beam axis
    for z, hit in zip(run.z, hits, strict=True):
        ax.bar(z + bar_width * offsets, run.signals(hit, offsets), 0.9 * bar_width, color=GREY)
        ax.hlines(0, z - 1.7 * bar_width, z + 1.7 * bar_width, color=INK, lw=0.8)
    ax.spines[:].set_visible(False)
    ax.tick_params(bottom=False)
    ax.set(yticks=[], ylabel="signals of\nthree strips")


def _draw_likelihoods(ax: Axes, run: Run, hits: list[int]) -> None:
    """Draw each hit's likelihood as a bulge on its plane, and label a sharp and a flat one."""
    u = np.linspace(-54, 54, 1081)  # µm from the true track
    likelihoods = np.array([run.likelihood(hit, run.impact[hit] + u / MICRONS) for hit in hits])
    # In mm along the beam axis. Only a likelihood's shape matters, so all get the same peak.
    bulges = 26 * likelihoods / likelihoods.max(axis=1, keepdims=True)
    for z, bulge in zip(run.z, bulges, strict=True):
        ax.fill_betweenx(u, z - bulge, z + bulge, facecolor=LIGHT_BLUE, edgecolor=BLUE, lw=0.6)

    by_width = np.argsort([run.likelihood_width(hit) for hit in hits])
    remarks = {
        by_width[0]: "sharp: two strips\nshare the charge",
        by_width[len(hits) // 2]: "flat: one strip\ntook the charge",
    }
    for plane, remark in remarks.items():
        half_peak = bulges[plane].max() / 2
        upper_edge = u[bulges[plane] > half_peak][-1]
        z = run.z[plane] + half_peak
        point_at(ax, remark, (z, upper_edge), (z, 64), BLUE)
