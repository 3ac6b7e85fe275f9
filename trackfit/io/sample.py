"""A bounded sample of whole events from any number of files."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from trackfit.common.types import Array, PathLike
from trackfit.detector import Detector
from trackfit.hits.columns import HIT_TYPES, Hits, first_events
from trackfit.hits.mapping import WIDE

from .batches import as_hits, read_batches
from .events import Rows, open_events
from .plan import EventRangeLike, Plan, check_together, parse_event_range, plan_batches

_PIECES = 200  # a random sample is made of about this many runs of consecutive events
_SMALLEST_PIECE = 200  # hits; shorter runs would be slow to read
# What stands for a column, a strip or a Gaussian that one file has and another lacks.
_UNKNOWN = dict.fromkeys(("signal", "error", "size", "charge"), np.nan)
_UNKNOWN |= {"cluster": -1, "weight": 0, "mean": 0, "sigma": 1}


def sample_hits(
    paths: Iterable[PathLike],
    detector: Detector,
    max_hits: int,
    *,
    seed: int | None = None,
    event_range: EventRangeLike = None,
) -> Hits:
    """Whole events with at most `max_hits` hits, or one event if that alone has more.

    Without a seed they are the first events, and with one they are spread over all the files.
    Events from several files are numbered afresh, so that they stay distinct.
    """
    plans, wanted = [], parse_event_range(event_range)
    for path in paths:
        with open_events(path, len(detector.plane)) as events:
            plans.append(plan_batches(events, max(max_hits // _PIECES, _SMALLEST_PIECE), wanted))
    check_together(plans)
    chosen = choose_batches(plans, max_hits, seed)
    parts = [read_part(plans[file], batches, detector) for file, batches in chosen.items()]
    return first_events(join_parts(parts, detector), max_hits)


def choose_batches(
    plans: Sequence[Plan], max_hits: int, seed: int | None = None
) -> dict[int, list[int]]:
    """For each file that is needed, the batches that together reach `max_hits`."""
    sizes = np.concatenate([plan.sizes for plan in plans])
    files = np.repeat(np.arange(len(plans)), [len(plan) for plan in plans])
    batches = np.concatenate([np.arange(len(plan)) for plan in plans])
    order = np.arange(len(sizes))
    if seed is not None:
        np.random.default_rng(seed).shuffle(order)
    enough = np.searchsorted(np.cumsum(sizes[order]), max_hits) + 1
    chosen: dict[int, list[int]] = {}
    for place in np.sort(order[:enough]):
        chosen.setdefault(int(files[place]), []).append(int(batches[place]))
    return chosen


def read_part(plan: Plan, batches: Sequence[int], detector: Detector) -> Rows:
    """The rows of some batches of one file."""
    with open_events(plan.path, len(detector.plane)) as events:
        return _concatenate(list(read_batches(events, plan, batches)))


def join_parts(parts: Sequence[Rows], detector: Detector) -> Hits:
    """Join the rows of files that may differ in width and in their optional columns."""
    if len(parts) == 1:
        return as_hits(parts[0])
    names = {name for part in parts for name in part}
    width = max(math.prod(column.shape[1:]) for part in parts for column in part.values())
    sensor_noise = np.array([detector.sensor[p.sensor].noise for p in detector.plane])
    alike, first_event = [], 0
    for part in parts:
        _, event_index = np.unique(part["event"], return_inverse=True)
        rows = part | {"event": first_event + event_index}
        first_event = rows["event"][-1] + 1
        unknown = _UNKNOWN | {"noise": sensor_noise[part["plane"], None]}
        for name in names & unknown.keys():
            rows[name] = _padded_column(part, name, width, unknown[name])
        alike.append(rows)
    return as_hits(_concatenate(alike))


def _padded_column(part: Rows, name: str, width: int, unknown: Array | float) -> Array:
    """A column at the common width, with `unknown` on both sides, or throughout if it is absent."""
    shape = (len(part["event"]), width if name in WIDE else 1)
    padded: Array = np.full(shape, unknown, HIT_TYPES[name])
    if name in part:
        values = part[name].reshape(len(padded), -1)
        margin = (shape[1] - values.shape[1]) // 2
        padded[:, margin : margin + values.shape[1]] = values
    return padded if name in WIDE else padded[:, 0]


def _concatenate(parts: Sequence[Rows]) -> Rows:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
