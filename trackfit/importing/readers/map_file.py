"""Reads a map of channels to strips, or of a chip's pixels to a sensor's, as columns."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES
from trackfit.detector.sensor import MAX_STRIPS
from trackfit.tables.containers import open_tables
from trackfit.tables.ledger import Ledger
from trackfit.tables.names import find_name, plain
from trackfit.tables.numbers import as_text, matching
from trackfit.tables.table import Table

from ..job import Job
from ..layout.names import HitVocabulary, channel_and_strip
from ..layout.roles import check_roles
from ..readings import BATCH_ROWS, MAX_CHANNEL, MAX_PIXELS
from .role_numbers import number_readers

MapColumns = tuple[dict[str, Array], Callable[[int], str]]  # by role; and the place of each row

_HEADER = "a map is one table whose first line names its columns, as in {}"
_NOT_CONNECTED = r"(?i)^(-1(\.0*)?|-+|n\.?/?[ac]\.?|nan|none|null)?$"
_PIXEL_NAMES = {
    "chip_column": "(chip|roc|asic)col(umn)?|col(umn)?(chip|roc|asic)",
    "chip_row": "(chip|roc|asic)row|row(chip|roc|asic)",
    "column": "(sensor)?col(umn)?|col(umn)?sensor",
    "row": "(sensor)?row|rowsensor",
}
_LIMITS = {"channel": MAX_CHANNEL, "strip": MAX_STRIPS, "chip": MAX_STRIPS, "plane": MAX_PLANES}
_LIMITS |= dict.fromkeys(_PIXEL_NAMES, MAX_PIXELS)


def first_duplicate(keys: Array) -> int | None:
    """The index of the first key that equals an earlier one."""
    later = np.delete(np.arange(len(keys)), np.unique(keys, return_index=True)[1])
    return int(later[0]) if len(later) else None


def _only_table(path: Path, advice: str, job: Job) -> Table:
    try:
        tables = open_tables(path, job, job.ledger, HitVocabulary({}))
    except InputError as error:
        raise InputError(f"{error}; {advice}") from None
    if len(tables) != 1:
        raise InputError(f"{path}: it holds {len(tables)} tables; {advice}")
    return tables[0]


def read_channel_map(path: Path, job: Job) -> MapColumns:
    """`channel`, `strip`, and perhaps `plane` and `chip`, of the connected channels."""
    advice = _HEADER.format("channel,plane,strip")
    table = _only_table(path, advice, job)
    channel, strip = channel_and_strip(table.names)
    if not (channel and strip):
        raise InputError(f"{path}: the channel or the strip column is missing; {advice}")
    stated = {"strip": strip}
    if (chip := job.options.columns.get("chip")) and find_name(table.names, chip):
        stated["chip"] = chip
    found = check_roles(table.label, table.names, stated, ()) | {"channel": channel}
    roles = {role: found[role] for role in _LIMITS if role in found and role not in _PIXEL_NAMES}
    return _read_connected(table, roles, "strip", job)


def read_pixel_map(path: Path, job: Job) -> MapColumns:
    """`chip_column`, `chip_row`, `column`, `row`, and perhaps `plane`, of the connected pixels."""
    advice = _HEADER.format("chip_column,chip_row,column,row, for pixels")
    table, roles = _only_table(path, advice, job), {}
    for role, pattern in _PIXEL_NAMES.items():
        names = [name for name in table.names if re.fullmatch(pattern, plain(name))]
        if len(names) != 1:
            raise InputError(f"{path}: it needs one column '{role}'; {advice}")
        roles[role] = names[0]
    if plane := check_roles(table.label, table.names, {}, ()).get("plane"):
        roles["plane"] = plane
    return _read_connected(table, roles, "column", job)


def _read_connected(table: Table, roles: Mapping[str, str], target: str, job: Job) -> MapColumns:
    """The distinct rows whose `target` is not marked as unconnected. Any fault is refused."""
    readers = number_readers(table, roles, job.options.planes)
    ledger, parts = Ledger(), []
    for batch in table.batches(list(roles.values()), BATCH_ROWS, ledger):
        cells = {role: batch.columns[name] for role, name in roles.items()}
        values = {role: readers[role](cells[role]) for role in roles}
        connected = ~matching(as_text(cells[target]), _NOT_CONNECTED)
        for role, numbers in values.items():
            out_of_range = (numbers < 0) | (numbers >= _LIMITS[role])
            if len(bad := np.flatnonzero(connected & out_of_range)):
                raise InputError(
                    f"{table.place(batch.position[bad[0]])}: the {role} is "
                    f"'{cells[role][bad[0]]}', not a whole number from 0 to {_LIMITS[role] - 1:,}"
                )
        parts.append(np.array([batch.position, *values.values()])[:, connected])
    if faults := ledger.causes() + ledger.warnings:
        raise InputError(f"the map is not whole: {faults[0]}")
    if not sum(part.size for part in parts):
        raise InputError(f"{table.path}: the map connects no channel")
    rows = np.hstack(parts)
    distinct = np.sort(np.unique(rows[1:], axis=1, return_index=True)[1])
    lines, *columns = rows[:, distinct]
    return dict(zip(roles, columns, strict=True)), table.place_among(lines)
