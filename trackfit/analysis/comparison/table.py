"""A table of text, which the terminal and the report both show."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from .units import MISSING


@dataclass(frozen=True)
class Table:
    topic: str  # tells the report in which section it belongs
    title: str
    header: list[str]
    rows: dict[str, list[str]]  # by the name of the row
    note: str = ""
    key: str = "method"  # the header of those names

    def without_empty_columns(self) -> Self:
        columns = zip(*self.rows.values(), strict=True)
        return self.with_columns([n for n, cells in enumerate(columns) if set(cells) != {MISSING}])

    def with_columns(self, kept: Sequence[int]) -> Self:
        """The table with only the columns of these numbers."""
        rows = {name: [cells[index] for index in kept] for name, cells in self.rows.items()}
        return replace(self, header=[self.header[index] for index in kept], rows=rows)


def not_empty(tables: Iterable[Table]) -> list[Table]:
    """The tables that have something to show, without their empty columns."""
    return [table for table in map(Table.without_empty_columns, tables) if table.header]


def smallest(values: Iterable[float | None]) -> float | None:
    """The value that sets the decimals of a whole column, so that its digits line up."""
    return min(filter(None, values), default=None)


def sentences(*parts: str | None) -> str:
    """The parts that are not empty, as one paragraph."""
    return " ".join(filter(None, parts))
