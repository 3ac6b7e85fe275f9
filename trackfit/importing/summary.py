"""The summary of an import, and the counts from which it is made."""

from dataclasses import dataclass

import numpy as np

from trackfit.common.tables import printable, table_lines
from trackfit.common.types import Array

from .options import PROGRAMS

_SAMPLE = 50_000  # of each plane's first clusters, which give its median signal
_HEADER = "plane,clusters,in events,strips,signal,noise,S/N,polarity,masked"


@dataclass(frozen=True)
class PlaneSummary:
    """One plane. A figure that the input does not give is None."""

    clusters: int
    events: int  # with at least one cluster
    cluster_size: float | None  # the mean number of strips
    signal: float | None  # the median sum of the seed and its two neighbours
    noise: float | None
    polarity: int
    dead: tuple[int, ...]  # the masked strips that the detector file did not list
    noisy: tuple[int, ...]

    @property
    def signal_to_noise(self) -> float | None:
        return self.signal / self.noise if self.signal and self.noise else None


@dataclass(frozen=True)
class ImportSummary:
    """The result of `import_raw`. As text, it is what `trackfit import` prints."""

    format: str
    events: int
    window: int  # strips stored around each seed; 0 if the hits are positions
    planes: tuple[PlaneSummary, ...]
    skipped: dict[str, int]  # rows or frames, by cause
    warnings: tuple[str, ...]
    read_as: tuple[str, ...] = ()  # one line for each choice of how the input was read

    def __str__(self) -> str:
        if self.format in PROGRAMS:
            return f"{self.format}: wrote the detector file; its comments name each plane"
        clusters = sum(plane.clusters for plane in self.planes)
        stored = f"in windows of {self.window} strips" if self.window else "as positions"
        rows = [_HEADER.split(","), *(_cells(k, plane) for k, plane in enumerate(self.planes))]
        masked = [
            f"plane {number}: masked {kind} strips {_ranges(strips)}"
            for number, plane in enumerate(self.planes)
            for kind, strips in (("dead", plane.dead), ("noisy", plane.noisy))
            if strips
        ]
        skipped = [f"skipped {count:,}: {cause}" for cause, count in self.skipped.items()]
        paragraphs = [
            [f"{self.format}: {self.events:,} events, {clusters:,} clusters, {stored}"],
            ["read as", *(f"  {printable(line)}" for line in self.read_as)],
            table_lines(rows, left=()),
            masked + (skipped or ["no rows skipped"]),
        ]
        return "\n\n".join("\n".join(lines) for lines in paragraphs)


def _cells(number: int, plane: PlaneSummary) -> list[str]:
    figures = plane.cluster_size, plane.signal, plane.noise, plane.signal_to_noise
    return [
        *(f"{count:,}" for count in (number, plane.clusters, plane.events)),
        *map(_figure, figures, (2, 1, 2, 1)),
        "positive" if plane.polarity > 0 else "negative",
        str(len(plane.dead) + len(plane.noisy)),
    ]


def _figure(value: float | None, decimals: int) -> str:
    """A number with so many decimals, or with an exponent if those would show too little."""
    if value is None:
        return "-"
    return f"{value:.1e}" if 0 < abs(value) < 10 ** (1 - decimals) else f"{value:.{decimals}f}"


def _ranges(strips: tuple[int, ...]) -> str:
    """Rising numbers as text such as "20-21, 40"."""
    runs = np.split(strips, np.flatnonzero(np.diff(strips) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


class Tally:
    """Each plane's totals, and the signals of its first clusters. NaN is a figure not given."""

    def __init__(self, planes: int) -> None:
        self.clusters, self._events, self._sized = np.zeros((3, planes), int)
        self._strips = np.zeros(planes)
        self._signals = [np.empty(0, np.float32)] * planes

    def add(self, event: Array, plane: Array, size: Array, signal: Array) -> None:
        """Take whole events, sorted by event and plane."""
        planes, sized = len(self.clusters), size > 0
        starts_event = (np.diff(event, prepend=-1) != 0) | (np.diff(plane, prepend=-1) != 0)
        for number in np.flatnonzero(self.clusters < _SAMPLE):
            more = signal[(plane == number) & np.isfinite(signal)]
            self._signals[number] = np.append(self._signals[number], more)[:_SAMPLE]
        self.clusters += np.bincount(plane, minlength=planes)
        self._events += np.bincount(plane[starts_event], minlength=planes)
        self._sized += np.bincount(plane[sized], minlength=planes)
        self._strips += np.bincount(plane[sized], size[sized], planes)

    def summary(self, plane: int) -> PlaneSummary:
        """A plane's figures from its hits. Its noise, polarity and masks are added later."""
        sized, signals = self._sized[plane], self._signals[plane]
        size = float(self._strips[plane] / sized) if sized else None
        signal = float(np.median(signals)) if len(signals) else None
        counts = int(self.clusters[plane]), int(self._events[plane])
        return PlaneSummary(*counts, size, signal, noise=None, polarity=1, dead=(), noisy=())
