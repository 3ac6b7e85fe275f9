"""Reads the columns of a table as numbers, each in the way that its role needs."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.tables.numbers import NOT_WHOLE, NumberReader, as_text
from trackfit.tables.table import Column, Table

_WHOLE_ROLES = (
    "event",
    "plane",
    "strip",
    "channel",
    "column",
    "row",
    "chip",
    "sample",
    "chip_column",
    "chip_row",
)


def number_readers(
    table: Table, roles: Mapping[str, str], labels: Sequence[str]
) -> dict[str, Callable[[Column], Array]]:
    """A reader for each role's column. `labels` are those of `--planes`."""
    readers: dict[str, Callable[[Column], Array]] = {
        role: NumberReader(table, name, whole=role in _WHOLE_ROLES) for role, name in roles.items()
    }
    if "plane" in roles:
        readers["plane"] = partial(_plane_numbers, readers["plane"], table, labels)
    return readers


def _plane_numbers(
    read: Callable[[Column], Array], table: Table, labels: Sequence[str], column: Column
) -> Array:
    """A plane column's numbers, or each label's place among `--planes` and else -1."""
    if labels:
        cells = pc.utf8_lower(pc.utf8_trim_whitespace(as_text(column)))
        place = pc.index_in(cells, pa.array([label.lower() for label in labels]))
        return pc.fill_null(place, -1).to_numpy().astype(np.int64)
    plane = read(column)
    if not isinstance(column, np.ndarray) and len(plane) > 1 and np.all(plane == NOT_WHOLE):
        names = ",".join(sorted(map(str, pc.unique(column).to_pylist())))
        raise InputError(
            f"{table.label}: the planes have names, not numbers; list them in the detector's "
            f"order, as in --planes {names:.200}"
        )
    return plane
