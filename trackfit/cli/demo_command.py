"""`trackfit demo`."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    folder: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for its files and its plot.")
    ] = Path("trackfit-demo"),
) -> None:
    """Simulate six trackers, fit them, and plot the errors."""
    from trackfit.runner.demo import demo

    print(demo(folder, progress=True))
