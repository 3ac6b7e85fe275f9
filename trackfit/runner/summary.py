"""What a run tells its caller."""

from dataclasses import dataclass
from pathlib import Path

from trackfit.common.tables import table_lines


@dataclass(frozen=True)
class FitSummary:
    """What `fit` did. The tracks themselves are in the file `output`.

    Attributes:
        output: The tracks file.
        tracks: Its number of rows, failed tracks included.
        algorithms: For each method, the algorithm that it used.
        statuses: For each method, the number of tracks under each name of `Status` that occurs.
        counts: Dropped hits and the like, by cause.
        skipped: For each input that could not be read, the message that says why.
    """

    output: Path
    tracks: int
    algorithms: dict[str, str]
    statuses: dict[str, dict[str, int]]
    counts: dict[str, int]
    skipped: dict[str, str]

    def __str__(self) -> str:
        rows = [("method", "algorithm", "good", "failed")]
        for method, statuses in self.statuses.items():
            failed = ", ".join(
                f"{count:,} {name.lower().replace('_', ' ')}"
                for name, count in statuses.items()
                if name != "GOOD"
            )
            good = f"{statuses.get('GOOD', 0):,}"
            rows.append((method, self.algorithms[method], good, failed or "none"))
        noun = "track" if self.tracks == 1 else "tracks"
        heading = f"Wrote {self.tracks:,} {noun} to {self.output}"
        counts = (f"{cause}: {count:,}" for cause, count in self.counts.items())
        return "\n".join([heading, *table_lines(rows, left=(0, 1, 3)), *counts])
