"""Clusters that come as positions: their origin, and one hit for each view."""

from collections.abc import Iterator

import numpy as np

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array

from .job import Job
from .readers.hit_lists import HitTable
from .readings import Tape
from .writing import Found

_OUTSIDE = 1.2  # half-widths; a former alignment may have moved a hit a little off its sensor


def _planes(rows: Array, views: int) -> Array:
    """(rows, views): the detector's planes."""
    return views * rows["plane"][:, None] + np.arange(views)


def _of_views(rows: Array, suffix: str, views: int) -> Array:
    return np.column_stack([rows[axis + suffix] for axis in "xy"[:views]])


class _Ruler:
    """The size of the table's unit in mm, and each plane's half-width in that unit."""

    def __init__(self, job: Job, in_pitches: bool) -> None:
        pitch = np.array([sensor.pitch for sensor in job.sensors])
        self.unit = pitch if in_pitches else np.ones(len(pitch))
        self.half = job.strips * pitch / 2 / self.unit
        # Strips are numbered by their centres, and lengths start at the edge.
        self.corner = self.half - 0.5 * in_pitches


def _counts_from_corner(tape: Tape[Array], table: HitTable, ruler: _Ruler, job: Job) -> bool:
    views, label = table.views, table.label
    total = centred = cornered = 0
    furthest = 0.0
    for rows in tape:
        position, plane = _of_views(rows, "", views), _planes(rows, views)
        half = ruler.half[plane]
        total += np.isfinite(position).sum()
        centred += (np.abs(position) <= 1.01 * half).sum()
        cornered += (np.abs(position - ruler.corner[plane]) <= 1.01 * half).sum()
        furthest = np.fmax.reduce(np.abs(position) / half, axis=None, initial=furthest)
    origin = job.options.origin
    corner = origin == "corner" if origin else cornered > centred + total // 1000
    if (inside := cornered if corner else centred) < total / 2:
        raise InputError(
            f"{label}: {total - inside:,} of {total:,} positions lie outside their sensors; give "
            "their --unit or --origin, or name pixel numbers with --columns column=NAME,row=NAME"
        )
    if corner and not origin:
        log.info("the positions count from the sensors' corners; if not, pass --origin centre")
    elif not origin and cornered >= centred - total // 1000:
        job.ledger.warn(
            f"{label}: no position is negative or beyond half its sensor's width, so they could "
            "count from its centre or its corner; they are read as --origin centre, not corner"
            + ", and as --unit mm"
            * (not table.has_unit)
        )
    if furthest < 0.102 and not table.has_unit:
        job.ledger.warn(
            f"{label}: read as mm, the positions stay within a tenth of the sensors' widths; "
            "give their --unit"
        )
    return corner


def position_hits(tape: Tape[Array], table: HitTable, job: Job) -> Iterator[Found]:
    """Plane i of x and y gives the planes 2i and 2i + 1."""
    if not any(map(len, tape)):
        return
    views, roles, label = table.views, table.roles.keys(), table.label
    ruler = _Ruler(job, in_pitches := table.units["x"] == "pitch")
    if not table.has_unit:
        log.info("the positions are read as mm; if they are not, pass --unit")
    if job.detector:
        corner = _counts_from_corner(tape, table, ruler, job)
    elif in_pitches or job.options.origin == "corner":
        raise InputError(f"{label}: to find the sensors' pitch and centre, give --detector")
    elif not job.options.origin and not any((_of_views(r, "", views) < 0).any() for r in tape):
        job.ledger.warn(
            f"{label}: no position is negative; if they count from a corner, give --detector, "
            "and else --origin centre"
        )
    for rows in tape:
        rows = rows.take(np.lexsort([rows[name] for name in ("y", "x", "plane", "event")]))
        content = rows.view(f"V{rows.itemsize}")
        again = np.append(False, content[1:] == content[:-1])
        rows = job.ledger.keep(rows, {"the row is a duplicate": again[: len(rows)]})
        plane = _planes(rows, views)
        position, error, size = (_of_views(rows, suffix, views) for suffix in ("", "error", "size"))
        if job.detector:
            position = position - corner * ruler.corner[plane]
            outside = np.abs(position) > _OUTSIDE * ruler.half[plane]
            job.ledger.keep(rows, {"the position is outside its sensor": outside.any(axis=1)})
            position = np.where(outside, np.nan, position * ruler.unit[plane])
            error = error * ruler.unit[plane]
        row, view = np.nonzero(np.isfinite(position))
        order = np.lexsort((position[row, view], plane[row, view], rows["event"][row]))
        hit = row, _ = row[order], view[order]
        event, charge = rows["event"][row], rows["signal"][row]
        columns = {"event": event, "plane": plane[hit], "position": position[hit]}
        for name, values in (("error", error), ("size", size)):
            if roles & {name, f"x{name}", f"y{name}"}:
                columns[name] = np.where(values[hit] > 0, values[hit], np.nan)
        if "adc" in roles:
            columns["charge"] = charge
        if views == 2:
            columns["cluster"] = row - np.searchsorted(rows["event"], event)
        yield Found(columns, size[hit], charge, position[hit])
