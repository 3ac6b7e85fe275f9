"""What every stage of one import is given."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from trackfit.common.console import progress_bar
from trackfit.detector import Detector

from .ledger import Ledger
from .options import Options


class Job(ExitStack):
    """The options, the detector and the ledger. As a context, it closes the open files."""

    def __init__(
        self, options: Options, detector: Detector | None, folder: Path, progress: bool
    ) -> None:
        super().__init__()
        self.options, self.detector, self.ledger = options, detector, Ledger()
        self.sensors = [detector.sensor[p.sensor] for p in detector.plane] if detector else []
        self.strips = np.array([sensor.strips for sensor in self.sensors], int)
        self._folder, self._progress = folder, progress

    def scratch(self) -> IO[bytes]:
        """A file beside the output, since the system's temporary folder is often small."""
        return self.enter_context(tempfile.TemporaryFile(dir=self._folder))

    @contextmanager
    def bar(self, label: str) -> Iterator[Callable[[float], None]]:
        """Yield a function that takes the fraction that is done."""
        with progress_bar(label, 1000, self._progress) as advance:
            shown = 0

            def move(fraction: float) -> None:
                nonlocal shown
                advance(int(1000 * fraction) - shown)
                shown = int(1000 * fraction)

            yield move
