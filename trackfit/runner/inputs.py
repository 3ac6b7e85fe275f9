"""The input files of a run. One that cannot be read is set aside, and the others go on."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from trackfit.common.errors import InputError
from trackfit.common.notes import warn
from trackfit.common.types import PathLike
from trackfit.detector import Detector, DetectorLike, load_detector
from trackfit.hits.columns import Hits, first_events
from trackfit.io.batches import as_hits, read_batches
from trackfit.io.events import common_detector, open_events, stored_detector
from trackfit.io.plan import EventRange, Plan, check_together, plan_batches
from trackfit.io.sample import choose_batches, join_parts, read_part
from trackfit.io.truth import TruthReader

from .task import Batch


def expand_inputs(events: PathLike | Iterable[PathLike]) -> list[str]:
    """Replace each pattern by its matches, in alphabetical order. Existing names are kept."""
    paths: list[str] = []
    for given in [events] if isinstance(events, str | os.PathLike) else events:
        name = os.fspath(given)
        matches = [] if os.path.exists(name) else glob.glob(name, recursive=True)
        paths += sorted(match for match in matches if not os.path.isdir(match)) or [name]
    if not paths:
        raise InputError("no events file was given")
    return paths


def warn_of_repeats(paths: list[str]) -> None:
    """Warn of each file that is given more than once, under any name."""
    for path, times in Counter(map(os.path.realpath, paths)).items():
        if times > 1:
            warn(f"{path} is given {times} times, so its tracks will repeat")


class Inputs:
    """The files, each known by its place in the list, with their detector and their batches."""

    def __init__(
        self,
        paths: list[str],
        detector: DetectorLike | None,
        batch_hits: int,
        event_range: EventRange,
    ) -> None:
        self.paths = paths
        self.skipped: dict[int, str] = {}
        self.sources: dict[int, list[str]] = {}  # the other files that hold an input's data
        self.plans: dict[int, Plan] = {}
        self.detector = self._stored_detector() if detector is None else load_detector(detector)
        self._planes = len(self.detector.plane)
        truth_names: list[str] = []
        for file, path in enumerate(paths):
            if file not in self.skipped:
                with self._or_skip(file), open_events(path, self._planes, truth=True) as events:
                    truth = TruthReader(events)
                    self.plans[file] = plan_batches(events, batch_hits, event_range)
                    self.sources[file] = truth.files
                    truth_names += truth.columns
        if detector is not None:
            self._warn_of_other_widths()
        self.truth_names = tuple(dict.fromkeys(truth_names))
        self.batch_count = sum(map(len, self.plans.values()))

    def _stored_detector(self) -> Detector:
        """The one detector that the readable files carry."""
        stored = {}
        for file, path in enumerate(self.paths):
            with self._or_skip(file):
                stored[path] = stored_detector(path)
        return common_detector(stored)

    def _warn_of_other_widths(self) -> None:
        """Positions that `import` made from strips rest on the widths that it was given."""

        def widths(detector: Detector) -> list[dict[int, float]]:
            return [detector.sensor[plane.sensor].strip_widths or {} for plane in detector.plane]

        given = widths(self.detector)
        for plan in self.plans.values():
            if plan.form == "positions" and any(given) and (stored := stored_detector(plan.path)):
                pairs = enumerate(zip(given, widths(stored), strict=False))
                if changed := [plane for plane, (new, old) in pairs if new != old]:
                    warn(
                        f"{plan.path}: its hits are positions, which the detector's new strip "
                        "widths do not move; if they came from a binary readout, import it again "
                        "with this detector file",
                        changed,
                    )

    @contextmanager
    def _or_skip(self, file: int) -> Iterator[None]:
        """Skip this file if reading it raises an `InputError`."""
        try:
            yield
        except InputError as error:
            self.skip(file, str(error))

    def skip(self, file: int, message: str) -> None:
        """Set a file aside with a warning. If it was the last one, raise an `InputError`."""
        self.skipped[file] = message
        self.plans.pop(file, None)
        if len(self.skipped) == len(self.paths):
            raise InputError(message)
        warn(f"skipping {message}")

    def sample(self, max_hits: int) -> Hits:
        """The first whole events, up to `max_hits` hits. It starts again if a file fails."""
        while True:
            check_together(self.plans.values())
            files, plans = list(self.plans), list(self.plans.values())
            chosen, parts = choose_batches(plans, max_hits), []
            for place, batches in chosen.items():
                with self._or_skip(files[place]):
                    parts.append(read_part(plans[place], batches, self.detector))
            if len(parts) == len(chosen):
                return first_events(join_parts(parts, self.detector), max_hits)

    def batches(self, file: int, first: int, scratch: Path) -> Iterator[Batch]:
        """One file's batches, from number `first` on."""
        plan = self.plans[file]
        with open_events(plan.path, self._planes, truth=True) as events:
            truth = TruthReader(events)
            for rows in read_batches(events, plan, range(first, len(plan)), scratch):
                yield Batch(file, as_hits(rows), truth.read(rows))
