"""A whole table of numbers, such as a field map. Any fault in it is refused."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array, PathLike

from .ledger import Ledger
from .names import HeaderScore, Vocabulary, plain, unit_in

_BATCH_ROWS = 2**18
_FIELD_UNITS = ("t", "tesla", "mt", "ut", "µt", "μt", "g", "gauss", "kg", "kgauss")
_UNITS = ("m", "cm", "mm", "um", "µm", "μm", "nm", *_FIELD_UNITS)
_UNIT_AT_END = re.compile(rf"[/_ ](?:in )?({'|'.join(_UNITS)})$", re.IGNORECASE)


@dataclass(frozen=True)
class NumericTable:
    columns: dict[str, Array]  # float64
    units: dict[str, str]  # as the header writes them; "" where it has none
    place: Callable[[int], str]  # names the file and the line of a row


def _name_and_unit(header: str) -> tuple[str, str]:
    if found := _UNIT_AT_END.search(header):
        return plain(header[: found.start()]), found[1]
    return plain(header), unit_in(header)


class _WantedNames(Vocabulary):
    units = frozenset(unit.casefold() for unit in _UNITS)

    def __init__(self, wanted: Sequence[str]) -> None:
        self._wanted = wanted

    def matches(self, headers: Sequence[str]) -> dict[str, list[str]]:
        """For each wanted name, the columns that have it."""
        return {
            name: [header for header in headers if _name_and_unit(header)[0] == plain(name)]
            for name in self._wanted
        }

    def score(self, names: Sequence[str]) -> HeaderScore:
        found = sum(map(bool, self.matches(names).values()))
        return HeaderScore(found == len(self._wanted), found == len(self._wanted), found)


def read_numeric_table(path: PathLike, names: Sequence[str], max_rows: int) -> NumericTable:
    """The columns `names` of a file's table. They match in any letter case and order.

    Raises:
        InputError: A column is missing, a row is broken, a cell is no finite number, or there are
            more than `max_rows` rows.
    """
    from .containers import open_tables
    from .numbers import NumberReader

    path, ledger, wanted = Path(path), Ledger(), _WantedNames(names)
    with ExitStack() as stack:
        tables = open_tables(path, stack, ledger, wanted)
        if not tables:
            raise InputError(f"{path}: the file holds no table")
        complete = [table.name for table in tables if wanted.score(table.names).is_complete]
        if len(complete) > 1:
            raise InputError(f"{path}: it must hold one such table, but has {', '.join(complete)}")
        table = max(tables, key=lambda table: wanted.score(table.names))
        headers = {}
        for name, matches in wanted.matches(table.names).items():
            if len(matches) != 1 or table.is_nested(matches[0]):
                raise InputError(
                    f"{table.label}: it needs one column '{name}', with one number a row; its "
                    f"columns are {', '.join(table.names):.200}, and must be {', '.join(names)}"
                )
            headers[name] = matches[0]

        readers = {name: NumberReader(table, headers[name], whole=False) for name in names}
        parts: dict[str, list[Array]] = {name: [] for name in names}
        positions, rows = [], 0
        for batch in table.batches(list(headers.values()), _BATCH_ROWS, ledger):
            rows += len(batch.position)
            if rows > max_rows:
                raise InputError(f"{table.label}: the table has more than {max_rows:,} rows")
            positions.append(batch.position)
            for name, header in headers.items():
                values = readers[name](batch.columns[header])
                if len(bad := np.flatnonzero(~np.isfinite(values))):
                    raise InputError(
                        f"{table.place(batch.position[bad[0]])}: '{header}' is "
                        f"'{batch.columns[header][bad[0]]!s:.40}', which is no finite number"
                    )
                parts[name].append(values)
    if faults := ledger.causes() + ledger.warnings:
        raise InputError(f"the table is not whole: {faults[0]}")
    if not rows:
        raise InputError(f"{table.label}: the table has no rows")
    return NumericTable(
        columns={name: np.concatenate(parts[name]) for name in names},
        units={name: _name_and_unit(header)[1] for name, header in headers.items()},
        place=table.place_among(np.concatenate(positions)),
    )
