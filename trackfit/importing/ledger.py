"""What was left out and why, and what else the user should know."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from trackfit.common.console import log
from trackfit.common.types import Array


class Ledger:
    """Counts skipped rows by cause, remembering the first of each, and collects warnings."""

    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._first: dict[str, str] = {}

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            log.warning(f"warning: {message}")

    def skip(self, cause: str, count: int, place: str) -> None:
        if count:
            self.skipped[cause] += count
            self._first.setdefault(cause, place)

    def reject(self, faults: dict[str, Array], place: Callable[[int], str]) -> Array:
        """Count each row under its first fault, and return which rows have none."""
        good = np.ones(len(next(iter(faults.values()))), bool)
        for cause, faulty in faults.items():
            rows = np.flatnonzero(faulty & good)
            if len(rows):
                self.skip(cause, len(rows), place(int(rows[0])))
                good[rows] = False
        return good

    def keep(self, rows: Array, faults: dict[str, Array]) -> Array:
        """The readings that have no fault. They no longer know their place in the file."""

        def place(index: int) -> str:
            names = [name for name in rows.dtype.names or () if name in ("event", "plane", "strip")]
            return ", ".join(f"{name} {rows[name][index]}" for name in names)

        good = self.reject(faults, place)
        return rows if good.all() else rows.compress(good)

    def causes(self) -> list[str]:
        return [
            f"{cause}: skipped {count:,}, first at {self._first[cause]}"
            for cause, count in self.skipped.items()
        ]
