"""The trees and RNTuples of a ROOT file, as tables."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import uproot

from trackfit.common.errors import InputError

from ..ledger import Ledger
from .table import Batch, Column, SlicedTable, Table, from_awkward

_TABLE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


class TreeTable(SlicedTable):
    row_word = "entry"

    def __init__(self, path: Path, name: str, tree: uproot.TTree, truncated: bool) -> None:
        super().__init__(path, name, tree.keys())
        self._tree = tree
        self._truncated = truncated

    def batches(self, names: Sequence[str], size: int, ledger: Ledger) -> Iterator[Batch]:
        if self._truncated:
            ledger.warn(f"{self.path}: the file is truncated; what can be read is kept")
        return super().batches(names, size, ledger)

    def rows(self, name: str) -> int:
        return int(self._tree.num_entries)

    def is_nested(self, name: str) -> bool:
        typename = self._tree[name].typename
        return any(sign in typename for sign in ("[", "vector<", "array<", "RVec<"))

    def read(self, name: str, start: int, stop: int) -> Column:
        return from_awkward(self._tree[name].array(entry_start=start, entry_stop=stop))


def root_tables(path: Path, cycles: bool, stack: ExitStack) -> list[Table]:
    """The latest cycle of each. With `cycles`, also every cycle by its own name, as `hits;1`."""
    # Given a name, uproot would read a colon in it as a URL or an object.
    stream = stack.enter_context(path.open("rb"))
    try:
        file = stack.enter_context(uproot.open(stream, array_cache=None))
        truncated = path.stat().st_size < file.file.fEND
        classes = file.classnames(cycle=False) | (file.classnames() if cycles else {})
        return [
            TreeTable(path, name, file[name], truncated)
            for name in classes
            if classes[name] in _TABLE_CLASSES
        ]
    except Exception as error:  # uproot has no one exception for a broken file
        detail = str(error).strip().partition("\n")[0]
        raise InputError(f"{path}: the ROOT file is truncated or damaged ({detail:.100})") from None
