"""Turns clusters that come as positions into hits: one for x, and one for y if there is a y."""

from collections.abc import Iterator

import numpy as np

from trackfit.common.types import Array

from .clusters.repeats import RepeatFinder
from .job import Job
from .layout.origin import PositionScale
from .readers.hit_lists import HitTable
from .readings import Tape, by_view, planes_of_views
from .writing import Found

_FURTHEST = 1.2  # half-widths; a former alignment may have moved a hit a little off its sensor


def _without_duplicates(rows: Array, job: Job) -> Array:
    """The rows, sorted by event, plane and position, without those that are there twice."""
    rows = rows.take(np.lexsort([rows[name] for name in ("y", "x", "plane", "event")]))
    content = rows.view(f"V{rows.itemsize}")
    is_duplicate = np.zeros(len(rows), bool)
    is_duplicate[1:] = content[1:] == content[:-1]
    return job.ledger.keep(rows, {"the row is a duplicate": is_duplicate})


def _without_repeats(rows: Array, repeats: RepeatFinder) -> Array:
    """A position repeats one of the event before if it is exactly the same."""
    if not repeats.is_active:
        return rows
    # The bits of x and y, mixed with the plane by odd multipliers, identify the place.
    x, y = (np.ascontiguousarray(rows[axis]).view(np.int64) for axis in "xy")
    place = (x * 0x2545F4914F6CDD1D + y) * 0x61C8864680B583EB + rows["plane"]
    return rows[repeats.kept(rows["event"], rows["plane"], place, np.arange(len(rows)))]


def _in_mm(rows: Array, views: int, scale: PositionScale, job: Job) -> tuple[Array, Array]:
    """The (rows, views) positions in mm from the sensor's centre, and their errors in mm."""
    plane, error = planes_of_views(rows, views), by_view(rows, views, "error")
    position = by_view(rows, views) - scale.centre[plane]
    outside = np.abs(position) > _FURTHEST * scale.half_width[plane]
    job.ledger.keep(rows, {"the position is outside its sensor": outside.any(axis=1)})
    position[outside] = np.nan
    if scale.in_pitches:
        error = error * np.array([layout.pitch for layout in job.layouts])[plane]
        for number, layout in enumerate(job.layouts):
            own = plane == number
            position[own] = layout.position(position[own] + (job.strips[number] - 1) / 2)
    return position, error


def position_hits(
    tape: Tape[Array], table: HitTable, scale: PositionScale | None, job: Job
) -> Iterator[Found]:
    """The hits of each batch. Plane i of x and y gives the planes 2i and 2i + 1."""
    views, roles, repeats = table.views, table.roles.keys(), RepeatFinder(job)
    for batch in tape:
        rows = _without_repeats(_without_duplicates(batch, job), repeats)
        plane, size = planes_of_views(rows, views), by_view(rows, views, "size")
        if scale:
            position, error = _in_mm(rows, views, scale, job)
        else:
            position, error = by_view(rows, views), by_view(rows, views, "error")
        row, view = np.nonzero(np.isfinite(position))
        order = np.lexsort((position[row, view], plane[row, view], rows["event"][row]))
        row, view = row[order], view[order]
        event, charge = rows["event"][row], rows["signal"][row]
        columns = {"event": event, "plane": plane[row, view], "position": position[row, view]}
        for name, values in (("error", error[row, view]), ("size", size[row, view])):
            if roles & {name, f"x{name}", f"y{name}"}:
                columns[name] = np.where(values > 0, values, np.nan)
        if "adc" in roles:
            columns["charge"] = charge
        if views == 2:  # a row's index within its event pairs its x with its y
            columns["cluster"] = row - np.searchsorted(rows["event"], event)
        yield Found(columns, size[row, view], charge, position[row, view])
    repeats.finish()
