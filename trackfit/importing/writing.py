"""Writes batches of hits to the events file."""

from collections.abc import Iterable
from typing import NamedTuple

from trackfit.common.types import Array
from trackfit.io.writer import EventsWriter

from .events.shifts import warn_of_slips
from .events.slips import SlipFinder
from .job import Job
from .summary import Tally


class Found(NamedTuple):
    """The hits of whole events, sorted by event and plane, and what the summary needs of each."""

    columns: dict[str, Array]
    size: Array  # in strips
    signal: Array
    place: Array  # across the sensor, in strips or in mm


def write_hits(
    writer: EventsWriter, batches: Iterable[Found], count: int, planes: int, job: Job
) -> Tally:
    """Write `count` batches, and warn of planes whose event numbers have slipped."""
    tally, slips = Tally(planes), SlipFinder(planes)
    with job.bar("writing") as advance:
        for done, (columns, size, signal, place) in enumerate(batches, 1):
            writer.append_hits(**columns)
            tally.add(columns["event"], columns["plane"], size, signal)
            slips.add(columns["event"], columns["plane"], place)
            advance(done / max(count, 1))
    warn_of_slips(slips.finish(), job)
    return tally
