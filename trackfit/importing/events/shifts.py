"""`--shift`: applies it to the event numbers, and works out the one that would undo a slip."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from statistics import median_low, multimode

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array

from ..job import Job
from ..options import Shift
from .slips import LostPair, Slip

_MOST_NAMED_PAIRS = 8


def _plane_of(shift: Shift, job: Job) -> int:
    """The plane of the input that a shift names, or -1. With `--planes` it may name a label."""
    labels = [label.casefold() for label in job.options.planes]
    if shift.plane.casefold() in labels:
        return labels.index(shift.plane.casefold())
    return int(shift.plane) if shift.plane.isdecimal() else -1


def _label_of(plane: int, job: Job) -> str:
    return job.options.planes[plane] if plane < len(job.options.planes) else str(plane)


def check_shifts(planes: Collection[int], job: Job) -> None:
    """Refuse a shift of a plane that the input does not have."""
    for shift in job.options.shifts:
        if planes and _plane_of(shift, job) not in planes:
            known = ", ".join(_label_of(plane, job) for plane in sorted(planes))
            raise InputError(
                f"--shift: the input has no plane {shift.plane}; its planes are {known}"
            )


def _amounts(event: Array, plane: Array, job: Job) -> Array:
    """What the shifts add to each of these event numbers, which are those before any shift."""
    amounts = np.zeros(len(event), np.int64)
    for shift in job.options.shifts:
        own = plane == _plane_of(shift, job)
        if shift.first_event is not None:
            own &= event >= shift.first_event
        amounts[own] += shift.amount
    return amounts


def apply_shifts(batches: Iterable[Array], job: Job) -> Iterator[Array]:
    for rows in batches:
        rows["event"] += _amounts(rows["event"], rows["plane"], job)
        yield job.ledger.keep(rows, {"--shift makes the event number negative": rows["event"] < 0})


def _before_shifts(event: int, plane: int, job: Job) -> int:
    """The number that an event of this input plane had before the stated shifts."""
    original = np.array([event])
    for _ in range(len(job.options.shifts) + 1):  # each round takes in at least one more shift
        original = event - _amounts(original, np.array([plane]), job)
    return int(original[0])


def _offsets(pairs: list[LostPair], job: Job) -> tuple[dict[int, int], bool]:
    """How far each input plane's event numbers are ahead of most planes', and if there was a tie.

    The lags link planes into groups. In each group the commonest offset is taken as right. In a
    tie, it is that of the lowest plane.
    """
    lags: dict[int, dict[int, int]] = {}
    for pair in pairs:
        first, second = job.input_plane(pair.first), job.input_plane(pair.second)
        lags.setdefault(first, {})[second] = pair.lag
        lags.setdefault(second, {})[first] = -pair.lag
    offsets: dict[int, int] = {}
    has_tie = False
    for start in sorted(lags):
        if start in offsets:
            continue
        group, waiting = {start: 0}, [start]
        for plane in waiting:
            for other, lag in lags[plane].items():
                if other not in group:
                    group[other] = group[plane] + lag
                    waiting.append(other)
        usual, *equally_common = multimode(group.values())
        has_tie = has_tie or bool(equally_common)
        offsets |= {plane: offset - usual for plane, offset in group.items()}
    return offsets, has_tie


def _flag_for(plane: int, offset: int, pairs: list[LostPair], job: Job) -> str:
    """The `--shift` that takes this offset from a plane of the input."""
    starts = []  # in this plane's own numbers; -1 for the whole run
    for pair in pairs:
        if plane == job.input_plane(pair.second):
            starts.append(-1 if pair.from_event is None else pair.from_event)
        elif plane == job.input_plane(pair.first):
            starts.append(-1 if pair.from_event is None else pair.from_event - pair.lag)
    flag, start = f"--shift {_label_of(plane, job)}:{-offset}", median_low(starts)
    return flag if start < 0 else f"{flag}@{_before_shifts(start, plane, job)}"


def warn_of_slips(slips: Iterable[Slip], job: Job) -> None:
    """Give a note for each slip. They must come earliest first."""
    shifted: set[int] = set()
    for slip in slips:
        shifted |= _warn_of_slip(slip, shifted, job)


def _warn_of_slip(slip: Slip, shifted: set[int], job: Job) -> set[int]:
    """Give the note about planes that are out of step, with the flags that put them right.

    `shifted` holds the input planes for which earlier notes gave a flag. The result holds those for
    which this note gives one.
    """
    names = ", ".join(f"{pair.first} and {pair.second}" for pair in slip.pairs[:_MOST_NAMED_PAIRS])
    if len(slip.pairs) > _MOST_NAMED_PAIRS:
        names += " and more"
    text = f"planes {names} do not correlate"
    if slip.near_event is not None:
        text = f"planes {names} stop correlating near event {slip.near_event}"

    lagged = [pair for pair in slip.pairs if pair.lag]
    offsets, has_tie = _offsets(lagged, job)
    slipped = {plane: offset for plane, offset in offsets.items() if offset}
    # Planes that slipped earlier are no longer compared, so they cannot break a tie. And if one of
    # them shows up again, this may be its earlier slip, noticed late.
    if shifted and (has_tie or shifted & offsets.keys()):
        planes, slipped = job.stored_planes(sorted(offsets)), {}
        text += "; their event numbers have slipped"
        remedy = "Correct the earlier slips first; the next import then gives the flag for this one"
    elif slipped:
        example, planes = lagged[0], job.stored_planes(sorted(slipped))
        text += (
            f"; their event numbers have slipped: event n of plane {example.first} matches "
            f"n{example.lag:+d} of plane {example.second}"
        )
        flags = " ".join(_flag_for(plane, slipped[plane], lagged, job) for plane in sorted(slipped))
        remedy = f"Import again with {flags}"
        if job.options.shifts:
            remedy += " as well"
    else:
        counts = Counter(plane for pair in slip.pairs for plane in (pair.first, pair.second))
        planes = sorted(plane for plane in counts if counts[plane] == max(counts.values()))
        text += "; their event numbers may have slipped"
        remedy = "If you know by how much, pass --shift PLANE:N@EVENT"
    if job.options.window:
        remedy = "Check that the planes share one clock"
    job.ledger.warn(f"{text}. {remedy}", planes, doubts_model=True)
    return set(slipped)
