"""Keeps count of the rows that were left out, and of the warnings about a file."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from trackfit.common.types import Array


class Ledger:
    """Counts skipped rows by their cause, and remembers where each cause first occurred."""

    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._first_place: dict[str, str] = {}

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def skip(self, cause: str, count: int, place: str) -> None:
        if count:
            self.skipped[cause] += count
            self._first_place.setdefault(cause, place)

    def reject(self, faults: dict[str, Array], place: Callable[[int], str]) -> Array:
        """Count each row under its first fault, and return which rows have none.

        `faults` maps each cause to the rows that have it. `place` describes where a row is.
        """
        good = np.ones(len(next(iter(faults.values()))), bool)
        for cause, faulty in faults.items():
            rows = np.flatnonzero(faulty & good)
            if len(rows):
                self.skip(cause, len(rows), place(int(rows[0])))
                good[rows] = False
        return good

    def describe(self, cause: str) -> str:
        return f"{cause}: skipped {self.skipped[cause]:,}, first at {self._first_place[cause]}"

    def causes(self) -> list[str]:
        return [self.describe(cause) for cause in self.skipped]
