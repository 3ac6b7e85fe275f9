"""Settles the unit of a table's positions, and whether they count from a centre or a corner."""

from dataclasses import dataclass

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array

from ..interpretation import DETECTOR, GUESSED, STATED
from ..job import Job
from ..readers.hit_lists import HitTable
from ..readings import Tape, by_view, planes_of_views

_EDGE_TOLERANCE = 1.01  # half-widths; a position that was rounded may lie just outside
_OUTLIER_SHARE = 0.001  # of the positions; so many may be corrupt without deciding the origin
# Centimetres that are read as millimetres stay within this share of the sensor's half-width.
_REACH_IF_IN_CM = 0.102


@dataclass(frozen=True)
class PositionScale:
    """For each of the detector's planes, in the table's unit."""

    half_width: Array
    centre: Array  # the position that the table gives to the sensor's centre
    in_pitches: bool


def settle_scale(tape: Tape[Array], table: HitTable, job: Job) -> PositionScale | None:
    """How the positions lie on the detector's sensors. Without a detector they stay as they are."""
    options, unit = job.options, table.units["x"]
    in_pitches = unit == "pitch"
    unit_ground = "from the column's name" if table.has_unit else GUESSED
    job.interpretation.settle("unit", unit, STATED if options.unit else unit_ground, "--unit")
    if not job.detector:
        _check_without_detector(tape, table, job)
        ground = STATED if options.origin else GUESSED
        job.interpretation.settle("origin", "each sensor's centre", ground, "--origin")
        return None
    if in_pitches:  # strips are numbered by their centres, whereas lengths start at the edge
        half_width, centre_from_corner = job.strips / 2, (job.strips - 1) / 2
    else:
        half_width = centre_from_corner = np.array([layout.width for layout in job.layouts]) / 2
    from_corner = _counts_from_corner(tape, table, half_width, centre_from_corner, job)
    centre = centre_from_corner if from_corner else np.zeros(len(half_width))
    return PositionScale(half_width, centre, in_pitches)


def _check_without_detector(tape: Tape[Array], table: HitTable, job: Job) -> None:
    if table.units["x"] == "pitch" or job.options.origin == "corner":
        raise InputError(f"{table.label}: to find the sensors' pitch and centre, give --detector")
    if not job.options.origin and not any((by_view(r, table.views) < 0).any() for r in tape):
        job.ledger.warn(
            f"{table.label}: no position is negative; if they count from a corner, give "
            "--detector, and else --origin centre"
        )


def _counts_from_corner(
    tape: Tape[Array], table: HitTable, half_width: Array, centre_from_corner: Array, job: Job
) -> bool:
    """Unless it is stated, take the origin that puts more of the positions on their sensors."""
    total = inside_if_centre = inside_if_corner = 0
    furthest = 0.0  # in half-widths
    for rows in tape:
        position, plane = by_view(rows, table.views), planes_of_views(rows, table.views)
        reach = _EDGE_TOLERANCE * half_width[plane]
        total += np.isfinite(position).sum()
        inside_if_centre += (np.abs(position) <= reach).sum()
        inside_if_corner += (np.abs(position - centre_from_corner[plane]) <= reach).sum()
        furthest = np.fmax.reduce(np.abs(position) / half_width[plane], axis=None, initial=furthest)

    stated, tolerance = job.options.origin, int(_OUTLIER_SHARE * total)
    both_fit = abs(inside_if_corner - inside_if_centre) <= tolerance
    if stated:
        from_corner, ground = stated == "corner", STATED
    elif both_fit:
        from_corner, ground = False, GUESSED
    else:
        from_corner, ground = bool(inside_if_corner > inside_if_centre), DETECTOR
    inside = inside_if_corner if from_corner else inside_if_centre
    if inside < total / 2:
        raise InputError(
            f"{table.label}: {total - inside:,} of {total:,} positions lie outside their sensors; "
            "give their --unit or --origin, or name pixel numbers with "
            "--columns column=NAME,row=NAME"
        )
    answer = "each sensor's corner" if from_corner else "each sensor's centre"
    job.interpretation.settle("origin", answer, ground, "--origin")
    if ground == GUESSED:
        and_unit = "" if table.has_unit else ", and as --unit mm"
        job.ledger.warn(
            f"{table.label}: no position is negative or beyond half its sensor's width, so they "
            "could count from its centre or its corner; they are read as --origin centre, not "
            f"corner{and_unit}"
        )
    if furthest < _REACH_IF_IN_CM and not table.has_unit:
        job.ledger.warn(
            f"{table.label}: read as mm, the positions stay within a tenth of the sensors' widths; "
            "give their --unit"
        )
    return from_corner
