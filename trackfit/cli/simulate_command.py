"""`trackfit simulate`."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    detector: Annotated[
        str, typer.Argument(help="A detector file, or a preset such as floating or plain.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The events file to write.")],
    tracks: Annotated[int, typer.Option("--tracks", "-n", help="How many particles.")] = 10_000,
    seed: Annotated[int, typer.Option(help="The same seed gives the same file.")] = 0,
) -> None:
    """Simulate a detector, and write its hits and the true tracks to an events file."""
    from trackfit.runner.simulate import simulate

    simulate(detector, tracks, output, seed=seed, progress=True)
    print(f"Wrote {tracks:,} tracks to {output}")
