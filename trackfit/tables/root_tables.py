"""The trees and RNTuples of a ROOT file, as tables."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import uproot

from trackfit.common.errors import InputError

from .ledger import Ledger
from .table import Batch, Column, SlicedTable, Table, from_awkward

_TABLE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
_ALLPIX_TREES = {"PixelHit", "PixelCharge", "MCParticle", "MCTrack", "DepositedCharge"}
_PLAIN_TYPES = {"std", "ROOT", "VecOps", "RVec", "vector", "array", "string", "TString", "char"}
_PLAIN_TYPES |= {"bool", "float", "double", "Float16_t", "Double32_t"}
_PLAIN_TYPES |= {f"{sign}int{bits}_t" for sign in ("", "u") for bits in (8, 16, 32, 64)}


class TreeTable(SlicedTable):
    row_word = "entry"

    def __init__(self, path: Path, name: str, tree: uproot.TTree, truncated: bool) -> None:
        names = tree.keys()
        # Writers such as uproot store the lengths of the lists `adc` in a branch `nadc`.
        lengths = {f"n{own}" for own in names if "[]" in tree[own].typename}
        super().__init__(path, name, [own for own in names if own not in lengths])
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
        return any(part in typename for part in ("[", "vector<", "array<", "RVec<"))

    def read(self, name: str, start: int, stop: int) -> Column:
        branch = self._tree[name]
        try:
            return from_awkward(branch.array(entry_start=start, entry_stop=stop))
        except Exception:  # uproot has no one exception for a class that it cannot read
            if start > 0 or self._truncated or not _holds_objects(branch.typename):
                raise
        raise InputError(
            f"{self.label}: '{name}' holds objects of the type {branch.typename:.80}, which only "
            "the program that wrote them can read; have it write plain numbers, or text"
        )


def _holds_objects(typename: str) -> bool:
    """Whether a C++ type names anything but numbers, text, and lists of those."""
    return bool(set(re.findall(r"[A-Za-z_]\w*", typename)) - _PLAIN_TYPES)


def _is_allpix_output(file: uproot.ReadOnlyDirectory) -> bool:
    """Whether Allpix Squared's ROOTObjectWriter wrote the file. It has a tree for each class."""
    names = set(file.keys(cycle=False, recursive=False))
    if not names & _ALLPIX_TREES:
        return False
    has_its_folders = bool(names & {"config", "detectors", "models"})
    return has_its_folders or any("allpix::" in name for name in file.file.streamers)


def root_tables(path: Path, stack: ExitStack, all_cycles: bool) -> list[Table]:
    """The latest version of each tree. With `all_cycles` also each version, as in `hits;1`."""
    # Given a name, uproot would read a colon in it as a URL or an object.
    stream = stack.enter_context(path.open("rb"))
    try:
        file = stack.enter_context(uproot.open(stream, array_cache=None))
        if not _is_allpix_output(file):
            truncated = path.stat().st_size < file.file.fEND
            classes = file.classnames(cycle=False) | (file.classnames() if all_cycles else {})
            trees = [name for name in classes if classes[name] in _TABLE_CLASSES]
            return [TreeTable(path, name, file[name], truncated) for name in trees]
    except Exception as error:  # uproot has no one exception for a broken file
        detail = str(error).strip().partition("\n")[0]
        raise InputError(f"{path}: the ROOT file is truncated or damaged ({detail:.100})") from None
    raise InputError(
        f"{path}: this is Allpix Squared's ROOT output, whose hits are objects of its own C++ "
        "classes, which only it can read. Write them as text, with a [TextWriter] that has "
        'include = "PixelHit" ([ROOTObjectReader] reads this file back), and import that file'
    )
