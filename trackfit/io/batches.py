"""Reading the planned batches, each in an order that does not depend on the file's."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from trackfit.common.types import Array
from trackfit.hits.columns import Hits
from trackfit.hits.order import in_canonical_order

from .events import EventsFile, Rows
from .plan import Plan

_SIGNALS_AT_ONCE = 1 << 22  # of an unsorted file; 16 MB


def read_batches(
    events: EventsFile, plan: Plan, wanted: Sequence[int], scratch: Path | None = None
) -> Iterator[Rows]:
    """The wanted batches. Unsorted rows pass through a nameless file in the folder `scratch`."""
    if plan.in_order:
        batches = (events.rows(int(plan.edges[i]), int(plan.edges[i + 1])) for i in wanted)
        yield from map(in_canonical_order, batches)
    elif len(wanted):
        yield from map(in_canonical_order, _regroup(events, plan, wanted, scratch))


def as_hits(rows: Rows) -> Hits:
    """What a fitter may see: everything but the truth."""
    return Hits(**{name: column for name, column in rows.items() if name != "particle"})


def _regroup(
    events: EventsFile, plan: Plan, wanted: Sequence[int], scratch: Path | None
) -> Iterator[Rows]:
    """Read the file once from front to back, and sort its rows by batch in a temporary file.

    Picking each batch's rows from the file would unpack every compressed chunk for every batch.
    """
    record = np.dtype([(name, c.dtype, c.shape[1:]) for name, c in events.rows(0, 1).items()])
    edges = plan.edges - plan.edges[0]
    filled = edges[:-1].copy()  # for each batch, the place of its next row in the temporary file
    rows_at_once = _SIGNALS_AT_ONCE // max(events.width, 5)  # a narrow hit has other columns too
    with tempfile.TemporaryFile(dir=scratch) as temporary:
        for start in range(0, len(events), rows_at_once):
            rows = events.rows(start, start + rows_at_once)
            for batch, records in _split_by_batch(rows, plan, wanted, record):
                temporary.seek(int(filled[batch]) * record.itemsize)
                temporary.write(records.tobytes())
                filled[batch] += len(records)
        for batch in wanted:
            temporary.seek(int(edges[batch]) * record.itemsize)
            size = int(edges[batch + 1] - edges[batch])
            records = np.frombuffer(temporary.read(size * record.itemsize), record)
            yield {name: records[name].copy() for name in record.names or ()}


def _split_by_batch(
    rows: Rows, plan: Plan, wanted: Sequence[int], record: np.dtype
) -> Iterator[tuple[int, Array]]:
    """Each wanted batch that has some of these rows, and those rows as records."""
    order = np.argsort(rows["event"])  # which also spares each batch most of its sorting
    event = rows["event"][order]
    batches = plan.batch_of(event)
    keep = np.isin(batches, wanted) & plan.event_range.holds(event)
    order = order[keep]
    records = np.empty(len(order), record)
    for name, column in rows.items():
        records[name] = column.take(order, axis=0)
    present, starts = np.unique(batches[keep], return_index=True)
    return zip(present, np.split(records, starts[1:]), strict=False)
