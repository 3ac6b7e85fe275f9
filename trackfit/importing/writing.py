"""From batches of hits to the events file."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.io.writer import EventsWriter

from .events.correlation import CorrelationWatch
from .job import Job
from .summary import Tally


class Found(NamedTuple):
    """The hits of whole events, sorted by event and plane, and what the summary needs of each."""

    columns: dict[str, Array]
    size: Array
    signal: Array
    place: Array  # in strips or mm


def write_events(
    path: Path,
    batches: Iterable[Found],
    count: int,
    detector: Detector | None,
    planes: int,
    job: Job,
) -> Tally:
    """Write `count` batches, and warn of planes that fall out of step."""
    tally, watch = Tally(planes), CorrelationWatch(planes)
    with EventsWriter(path, detector=detector) as writer, job.bar("writing") as advance:
        for done, (columns, size, signal, place) in enumerate(batches, 1):
            writer.append_hits(**columns)
            tally.add(columns["event"], columns["plane"], size, signal)
            fine = np.clip(1000.0 * place, -1e9, 1e9).astype(np.int64)
            watch.add(columns["event"], columns["plane"], fine)
            advance(done / max(count, 1))
    for message in watch.finish():
        job.ledger.warn(message)
    return tally
