"""What an import left out and why, and the warnings that it gave."""

from collections.abc import Iterable

from trackfit.common import notes
from trackfit.common.types import Array
from trackfit.tables import ledger


class Ledger(ledger.Ledger):
    """A ledger whose warnings are shown at once, and are stored as notes with the events."""

    def warn(self, message: str, planes: Iterable[int] = (), *, doubts_model: bool = False) -> None:
        """`planes` are numbered as in the events file. See `Note` for `doubts_model`."""
        if message not in self.warnings:
            self.warnings.append(message)
            notes.warn(message, planes, doubts_model=doubts_model)

    def keep(self, rows: Array, faults: dict[str, Array]) -> Array:
        """The readings that have no fault. A faulty one is named by its event, plane and strip."""

        def place(index: int) -> str:
            names = [name for name in rows.dtype.names or () if name in ("event", "plane", "strip")]
            return ", ".join(f"{name} {rows[name][index]}" for name in names)

        good = self.reject(faults, place)
        return rows if good.all() else rows.compress(good)
