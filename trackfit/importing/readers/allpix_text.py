"""Reads the pixel hits that the module TextWriter of Allpix Squared writes.

Its file has a line for each event, under it one for each detector, and under that one an object:

    === 1 ===
    --- telescope0 ---
    PixelHit 180, 169, 25509.2, 0, 0.0492, 2.90781, 2.2544, -0.099

The numbers are the column, the row, the signal, two times, and the pixel's global x, y and z.
Older versions end after one time. Objects of other classes are passed over.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from trackfit.common.errors import InputError
from trackfit.detector.pixels import stated_name
from trackfit.tables.names import natural_order
from trackfit.tables.table import Column, Table
from trackfit.tables.text_blocks import DAMAGE, first_block, text_blocks

from ..interpretation import DETECTOR, GUESSED, STATED
from ..job import Job
from ..layout.schemas import ALLPIX
from ..readings import Tape
from .stored_table import StoredTable

_EVENT = re.compile(r"=== (\d{1,18}) ===")
_DETECTOR = re.compile(r"--- (.+) ---")
_PIXEL_HIT = "PixelHit "
_HEAD = 2000  # characters, within which the title or the first event must come
_FIELDS_WITH_PLACE = 8


def is_allpix_text(path: Path) -> bool:
    try:
        head = first_block(path)[:_HEAD]
    except InputError:  # the reader of tables names the fault
        return False
    return "# Allpix Squared ASCII data" in head or bool(
        re.search(r"(?m)^=== \d+ ===\s+--- ", head)
    )


@dataclass
class _Sensor:
    """What the hits show of one of the file's detectors."""

    index: int  # in the order of their first hits
    z: float | None = None  # of its first hit
    axes_used: set[str] = field(default_factory=set)  # those in which a number above 0 occurs


def _parsed_blocks(
    path: Path, sensors: dict[str, _Sensor], job: Job
) -> Iterator[dict[str, Column]]:
    """The hits as columns, with each sensor's index as their plane. It fills `sensors`."""
    event, name, number = None, None, 0
    try:
        for text, _ in text_blocks(path):
            rows = []
            for line in text.splitlines(keepends=True):
                number, is_whole, line = number + 1, line.endswith("\n"), line.strip()
                if found := _EVENT.fullmatch(line):
                    event, name = int(found[1]), None
                elif found := _DETECTOR.fullmatch(line):
                    name = found[1]
                elif line.startswith(_PIXEL_HIT):
                    values = _numbers(line.removeprefix(_PIXEL_HIT), is_whole)
                    if values is None or event is None or name is None:
                        job.ledger.skip("the PixelHit is incomplete", 1, f"{path}, line {number}")
                        continue
                    sensor = sensors.setdefault(name, _Sensor(len(sensors)))
                    if sensor.z is None and len(values) >= _FIELDS_WITH_PLACE:
                        sensor.z = values[_FIELDS_WITH_PLACE - 1]
                    rows.append((event, sensor.index, *values[:3]))
            if rows:
                event_column, plane, column, row, charge = map(np.array, zip(*rows, strict=True))
                for sensor in sensors.values():
                    for axis, pixel in (("column", column), ("row", row)):
                        if np.any(pixel[plane == sensor.index] > 0):
                            sensor.axes_used.add(axis)
                yield {
                    "event": event_column,
                    "plane": plane,
                    "column": column,
                    "row": row,
                    "charge": charge,
                }
    except DAMAGE:
        job.ledger.warn(f"{path}, line {number + 1}: the file is truncated or damaged from here on")


def _numbers(text: str, is_whole_line: bool) -> list[float] | None:
    """A hit's numbers, or None. The last number of a line that was cut off is not trusted."""
    cells = text.split(",") if is_whole_line else text.split(",")[:-1]
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    return values if len(values) >= 3 else None


def _sensor_names_of_detector(job: Job) -> list[str]:
    """The name of each plane's sensor, with the two views of a pixel plane as one."""
    if not job.detector:
        return []
    planes = job.detector.plane
    names = [stated_name(plane.sensor, job.detector.sensor) for plane in planes]
    return list(dict.fromkeys(re.sub("_(columns|rows)$", "", name) for name in names))


def _plane_order(path: Path, sensors: dict[str, _Sensor], job: Job) -> tuple[list[str], str]:
    """The detectors' names in the order of the planes, and the ground for that order."""
    if job.options.planes:
        return list(job.options.planes), STATED
    if sensors.keys() <= set(named := _sensor_names_of_detector(job)):
        return named, DETECTOR
    if all(sensor.z is not None for sensor in sensors.values()):
        along_beam = sorted(sensors, key=lambda name: sensors[name].z or 0)
        z = sorted({plane.z for plane in job.detector.plane}) if job.detector else []
        if job.detector and len(z) == len(sensors):
            in_file_order = dict.fromkeys(plane.z for plane in job.detector.plane)
            return [along_beam[z.index(own)] for own in in_file_order], DETECTOR
        order = along_beam
    else:
        order = sorted(sensors, key=natural_order)
    if job.detector and len(order) > 1:
        job.ledger.warn(
            f"{path}: nothing shows which plane of the detector each of its detectors is; list "
            f"them in the detector file's order, as in --planes {','.join(order)}"
        )
    return order, GUESSED


def read_allpix_text(path: Path, job: Job) -> Table:
    """The file as a table of pixels or, if each sensor is one pixel wide, as a table of strips."""
    sensors: dict[str, _Sensor] = {}
    tape = Tape(job.scratch(), _parsed_blocks(path, sensors, job))
    if not sensors:
        raise InputError(
            f"{path}: it holds no PixelHit; Allpix Squared makes those with a digitizer, such as "
            "[DefaultDigitizer], which must come before [TextWriter]"
        )
    order, ground = _plane_order(path, sensors, job)
    job.interpretation.settle("planes", f"{','.join(order):.200}", ground, "--planes")
    labels = [name.casefold() for name in order]
    # The readings carry the labels of --planes if there are any, and else their planes' numbers.
    plane_of = np.array(
        [labels.index(n.casefold()) if n.casefold() in labels else -1 for n in sensors]
    )
    are_strips = all(len(sensor.axes_used) == 1 for sensor in sensors.values())

    def batches() -> Iterator[dict[str, Column]]:
        for columns in tape:
            index = columns["plane"]
            columns["plane"] = (
                pa.array(list(sensors)).take(index) if job.options.planes else plane_of[index]
            )
            if are_strips:
                columns["strip"] = columns.pop("column") + columns.pop("row")
            yield columns

    table = StoredTable(path, batches(), job)
    table.schema, table.row_word = ALLPIX, "hit"
    return table
