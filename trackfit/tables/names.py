"""Column names as people write them: in any letter case, with punctuation, and with a unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# A unit stands in brackets, as in `x [cm]`, or at the end, as in `x_um` or `time in ns`.
_UNIT = re.compile(r"[(\[](.*)[)\]]|[/_ ](?:in )?([cmnuµμ]m|[mnpuµμ]s)$", re.IGNORECASE)


class HeaderScore(NamedTuple):
    """How well a line of a text file serves as the header that a reader is looking for."""

    is_complete: bool  # it names all that the reader hopes for
    is_usable: bool  # it names all that the reader needs
    known_names: int


class Vocabulary:
    """What a reader expects of column names. It decides where a container alone is ambiguous."""

    units: frozenset[str] = frozenset()  # that a row below the header may give, in lower case

    def score(self, names: Sequence[str]) -> HeaderScore:
        return HeaderScore(False, False, 0)

    def is_table(self, name: str, as_long_as_others: bool) -> bool:
        """Whether a narrow HDF5 matrix is a table of its own, and not one column of its group."""
        return True


def without_unit(name: str) -> str:
    return _UNIT.sub("", name)


def plain(name: str) -> str:
    """A name without letter case, spaces, punctuation or a unit."""
    return re.sub(r"[\W_]", "", without_unit(name).casefold())


def unit_in(name: str) -> str:
    """The unit in a name such as `x [cm]` or `x_um`, as it is written, or "" if there is none."""
    found = _UNIT.search(name)
    return (found[1] or found[2] or "").strip() if found else ""


def natural_order(name: str) -> list[str]:
    """A key that sorts `plane2` before `plane10`."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def find_name(names: Sequence[str], wanted: str) -> str | None:
    """The column of that name, however it is spelt, or at that position, counted from 1."""
    if wanted in names:
        return wanted
    if same := [name for name in names if plain(name) == plain(wanted)]:
        return same[0]
    if wanted.isdecimal() and 0 < int(wanted) <= len(names):
        return names[int(wanted) - 1]
    return None
