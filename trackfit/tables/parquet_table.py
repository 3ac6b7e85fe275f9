"""A Parquet file as a table."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from trackfit.common.errors import InputError

from .ledger import Ledger
from .table import Batch, Column, Table, from_awkward


def _leaves(route: list[str], kind: pa.DataType, nested: bool) -> Iterator[tuple[list[str], bool]]:
    """The names that lead to a column or to each field of its records; whether it is in a list."""
    if pa.types.is_struct(kind):
        for field in kind:
            yield from _leaves([*route, field.name], field.type, nested)
    elif pa.types.is_nested(kind) and hasattr(kind, "value_type"):
        yield from _leaves(route, kind.value_type, True)
    else:
        yield route, nested


def _as_column(array: pa.Array, fields: Sequence[str]) -> Column:
    """An Arrow array, or one field of its records, as a batch's column."""
    if pa.types.is_nested(array.type):
        import awkward as ak

        return from_awkward(ak.from_arrow(array)[tuple(fields)])
    if pa.types.is_timestamp(array.type) or pa.types.is_duration(array.type):
        array = array.cast(pa.int64())
    if pa.types.is_integer(array.type) and array.null_count:
        return array.cast(pa.string())  # as floats, large event numbers would lose digits
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return array.to_numpy(zero_copy_only=False)
    return array.cast(pa.string())


class ParquetTable(Table):
    def __init__(self, path: Path, stack: ExitStack) -> None:
        stream = stack.enter_context(path.open("rb"))
        try:
            self._file = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        except (pa.ArrowException, OSError):
            raise InputError(
                f"{path}: the Parquet file is truncated or damaged: its index cannot be read"
            ) from None
        leaves = [
            leaf for f in self._file.schema_arrow for leaf in _leaves([f.name], f.type, False)
        ]
        self._routes = {".".join(route): route for route, _ in leaves}
        self._nested = {".".join(route) for route, nested in leaves if nested}
        super().__init__(path, "", [".".join(route) for route, _ in leaves])

    def rows(self, name: str) -> int:
        return int(self._file.metadata.num_rows)

    def is_nested(self, name: str) -> bool:
        return name in self._nested

    def batches(self, names: Sequence[str], size: int, ledger: Ledger) -> Iterator[Batch]:
        start, routes = 0, {name: self._routes[name] for name in names}
        outer = list({route[0] for route in routes.values()})
        try:
            for group in range(self._file.num_row_groups):
                for batch in self._file.iter_batches(size, [group], outer, use_threads=False):
                    stop = start + len(batch)
                    columns = {name: _as_column(batch[r[0]], r[1:]) for name, r in routes.items()}
                    yield Batch(columns, np.arange(start, stop), stop / self.rows(names[0]))
                    start = stop
        except (pa.ArrowException, OSError) as error:
            self.warn_of_damage(start, error, ledger)
