"""A channel map as columns."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES
from trackfit.detector.sensor import MAX_STRIPS
from trackfit.tables.containers import open_tables
from trackfit.tables.numbers import as_text, matching

from ..job import Job
from ..ledger import Ledger
from .hit_lists import MAX_CHANNEL
from .names import HitVocabulary, channel_and_strip, check_roles, find_name
from .role_numbers import number_readers

_HEADER = "a map is one table whose first line names its columns, as in channel,plane,strip"
_NOT_CONNECTED = r"(?i)^(-1(\.0*)?|-+|n\.?/?[ac]\.?|nan|none|null)?$"
_LIMITS = {"channel": MAX_CHANNEL, "strip": MAX_STRIPS, "chip": MAX_STRIPS, "plane": MAX_PLANES}


def read_map(path: Path, job: Job) -> tuple[dict[str, Array], Callable[[int], str]]:
    """The connected channels' columns by role, and a function that names a row's place."""
    try:
        tables = open_tables(path, job, job.ledger, HitVocabulary({}))
    except InputError as error:
        raise InputError(f"{error}; {_HEADER}") from None
    channel, strip = channel_and_strip(tables[0].names) if len(tables) == 1 else (None, None)
    if not (channel and strip):
        raise InputError(f"{path}: the channel or the strip column is missing; {_HEADER}")
    table, chip = tables[0], job.options.columns.get("chip", "")
    mapping = {"strip": strip} | ({"chip": chip} if chip and find_name(table.names, chip) else {})
    roles = check_roles(table.label, table.names, mapping, ()) | {"channel": channel}
    roles = {role: roles[role] for role in _LIMITS if role in roles}
    readers = number_readers(table, roles, job.options.planes)
    ledger, parts = Ledger(), []
    for batch in table.batches(list(roles.values()), 2**18, ledger):
        cells = {role: batch.columns[name] for role, name in roles.items()}
        values = {role: readers[role](cells[role]) for role in roles}
        used = ~matching(as_text(cells["strip"]), _NOT_CONNECTED)
        for role, numbers in values.items():
            if len(bad := np.flatnonzero(used & ((numbers < 0) | (numbers >= _LIMITS[role])))):
                raise InputError(
                    f"{table.place(batch.position[bad[0]])}: the {role} is "
                    f"'{cells[role][bad[0]]}', not a whole number from 0 to {_LIMITS[role] - 1:,}"
                )
        parts.append(np.array([batch.position, *(values[role] for role in roles)])[:, used])
    if faults := ledger.causes() + ledger.warnings:
        raise InputError(f"the map is not whole: {faults[0]}")
    if not sum(part.size for part in parts):
        raise InputError(f"{path}: the map connects no channel")
    lines, *columns = np.hstack(parts)
    return dict(zip(roles, columns, strict=True)), lambda row: table.place(lines[row])
