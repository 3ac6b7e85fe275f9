"""`--columns plane=A+B`: planes that two columns name together, such as a station and a view."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES
from trackfit.tables.ledger import Ledger
from trackfit.tables.names import find_name, natural_order
from trackfit.tables.numbers import as_text
from trackfit.tables.table import Batch, Column, Table, depth_of, flat_values, from_awkward

Pair = tuple[str, str]
_SCAN_ROWS = 2**14  # rows read at a time; each may hold a list of many hits


def _canonical(cell: str) -> str:
    """One spelling for each value, so that "1", "1.0" and " 1" are equal, as are "X" and "x"."""
    try:
        number = float(cell)
    except ValueError:
        return cell.strip().casefold()
    return f"{number:.15g}" if np.isfinite(number) else ""


def _sort_key(value: str) -> tuple[float, list[str]]:
    """Numbers by their size, and then words in natural order."""
    try:
        return float(value), []
    except ValueError:
        return np.inf, natural_order(value)


def _side_by_side(first: Column, second: Column) -> tuple[Column, Column, list[Array]]:
    """Both columns as flat arrays of equal length, and the list lengths at each level of nesting.

    A value that stands outside a list of the other column holds for all entries of that list.
    """
    if depth_of(first) == depth_of(second) == 1:
        return first, second, []
    import awkward as ak

    lists = [
        c if depth_of(c) > 1 or isinstance(c, np.ndarray) else ak.from_arrow(c)
        for c in (first, second)
    ]
    first, second = ak.broadcast_arrays(*(ak.from_regular(c, axis=None) for c in lists))
    lengths = [ak.to_numpy(ak.ravel(ak.num(first, axis))) for axis in range(1, first.ndim)]
    return flat_values(first)[0], flat_values(second)[0], lengths


def _distinct_pairs(first: Column, second: Column) -> tuple[list[Pair], Array]:
    """The pairs of values in two flat columns, and for each row the index of its pair."""
    first, second = (pc.dictionary_encode(as_text(column)) for column in (first, second))
    first_words, second_words = first.dictionary.to_pylist(), second.dictionary.to_pylist()
    count = max(len(second_words), 1)
    code = first.indices.to_numpy().astype(np.int64) * count + second.indices.to_numpy()
    codes, index = np.unique(code, return_inverse=True)
    pairs = [(first_words[code // count], second_words[code % count]) for code in codes]
    return [(_canonical(a), _canonical(b)) for a, b in pairs], index


def _flat_batch(table: Table, batch: Batch, names: Pair) -> tuple[Column, Column, list[Array]]:
    try:
        return _side_by_side(batch.columns[names[0]], batch.columns[names[1]])
    except ValueError:
        raise InputError(
            f"{table.label}: the lists of '{names[0]}' and '{names[1]}' differ in length"
        ) from None


def pairs_in(table: Table, names: Pair) -> set[Pair]:
    """The pairs of values that two columns hold. The search stops once they are too many."""
    found: set[Pair] = set()
    for batch in table.batches(list(dict.fromkeys(names)), _SCAN_ROWS, Ledger()):
        first, second, _ = _flat_batch(table, batch, names)
        found.update(pair for pair in _distinct_pairs(first, second)[0] if all(pair))
        if len(found) > MAX_PLANES:
            break
    return found


def in_plane_order(pairs: set[Pair]) -> list[Pair]:
    return sorted(pairs, key=lambda pair: (_sort_key(pair[0]), _sort_key(pair[1])))


def parse_pair(label: str) -> Pair:
    """A label of `--planes`, such as `2+x`."""
    first, plus, second = label.partition("+")
    if not plus:
        raise InputError(
            f"--planes: the planes are pairs of values, so write each as in 2+x; found '{label}'"
        )
    return _canonical(first), _canonical(second)


def paired_columns(table: Table, wanted: str) -> Pair | None:
    """The two columns that `A+B` names in this table, or None if it names a single column."""
    if "+" not in wanted or wanted in table.names:
        return None
    words = [word.strip() for word in wanted.split("+")]
    if len(words) != 2:
        raise InputError(f"--columns: a plane is named by one column or two, not by '{wanted}'")
    names = []
    for word in words:
        name = find_name(table.names, word)
        if name is None:
            raise InputError(
                f"{table.label}: there is no column '{word}' for the plane; "
                f"its columns are {', '.join(table.names):.300}"
            )
        names.append(name)
    return names[0], names[1]


class PairedTable(Table):
    """A table with one more column, `joined`, that holds the plane number of each row's pair."""

    def __init__(self, table: Table, parts: Pair, joined: str, planes: Sequence[Pair]) -> None:
        # The two columns keep their places, but lose their names so that they get no other role.
        names = ["" if name in parts else name for name in table.names]
        super().__init__(table.path, table.name, [*names, joined])
        self.row_word, self.separator = table.row_word, table.separator
        self.schema = table.schema
        self._table, self._parts, self._joined = table, parts, joined
        self._plane_of = {pair: plane for plane, pair in enumerate(planes)}

    def rows(self, name: str) -> int | None:
        return self._table.rows(self._parts[0] if name == self._joined else name)

    def is_nested(self, name: str) -> bool:
        if name == self._joined:
            return any(map(self._table.is_nested, self._parts))
        return bool(name) and self._table.is_nested(name)

    def identity(self, name: str) -> Hashable:
        return name

    def batches(self, names: Sequence[str], size: int, ledger: Ledger) -> Iterator[Batch]:
        if self._joined not in names:
            yield from self._table.batches(names, size, ledger)
            return
        others = [name for name in names if name != self._joined]
        for batch in self._table.batches(
            list(dict.fromkeys([*others, *self._parts])), size, ledger
        ):
            columns = {name: batch.columns[name] for name in others}
            columns[self._joined] = self._planes(batch)
            yield Batch(columns, batch.position, batch.done, batch.entry)

    def _planes(self, batch: Batch) -> Column:
        """The plane numbers, nested as the two columns are. An unknown pair gets -1."""
        first, second, lengths = _flat_batch(self, batch, self._parts)
        pairs, index = _distinct_pairs(first, second)
        planes = np.array([self._plane_of.get(pair, -1) for pair in pairs], np.int64)[index]
        if not lengths:
            return planes
        import awkward as ak

        for counts in reversed(lengths):
            planes = ak.unflatten(planes, counts)
        return from_awkward(planes)
