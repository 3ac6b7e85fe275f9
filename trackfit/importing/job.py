"""The state that all stages of one import share."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from trackfit.common.console import progress_bar
from trackfit.detector import Detector
from trackfit.detector.strips import StripLayout

from .interpretation import Interpretation
from .ledger import Ledger
from .options import Options

_BAR_STEPS = 1000


class Job(ExitStack):
    """The options, the detector, and what has been found out. As a context, it closes the files.

    Attributes:
        sensors, strips, layouts: For each plane of the detector; empty without a detector.
        views: How many of the detector's planes one plane of the input gives: 2 for pixels and
            for positions with x and y, and else 1.
        first_plane: The number that the input gives to its first plane.
    """

    def __init__(
        self, options: Options, detector: Detector | None, folder: Path, progress: bool
    ) -> None:
        super().__init__()
        self.options, self.detector = options, detector
        self.ledger, self.interpretation = Ledger(), Interpretation()
        self.sensors = [detector.sensor[p.sensor] for p in detector.plane] if detector else []
        self.strips = np.array([sensor.strips for sensor in self.sensors], int)
        self.layouts = [StripLayout(sensor) for sensor in self.sensors]
        self.views, self.first_plane = 1, 0
        self._folder, self._progress = folder, progress

    def stored_planes(self, input_planes: Iterable[int]) -> list[int]:
        """The numbers that these planes of the input have in the events file."""
        planes = [int(plane) - self.first_plane for plane in input_planes]
        return [self.views * k + view for k in planes if k >= 0 for view in range(self.views)]

    def input_plane(self, stored_plane: int) -> int:
        """The plane of the input that gave this plane of the events file."""
        return stored_plane // self.views + self.first_plane

    def scratch(self) -> IO[bytes]:
        """A temporary file. It lies beside the output, as the system's folder is often small."""
        return self.enter_context(tempfile.TemporaryFile(dir=self._folder))

    @contextmanager
    def bar(self, label: str) -> Iterator[Callable[[float], None]]:
        """Yield a function that moves a progress bar to the fraction that is done."""
        with progress_bar(label, _BAR_STEPS, self._progress) as advance:
            shown = 0

            def move(fraction: float) -> None:
                nonlocal shown
                advance(int(_BAR_STEPS * fraction) - shown)
                shown = int(_BAR_STEPS * fraction)

            yield move
