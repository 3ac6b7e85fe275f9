"""`trackfit export`."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    tracks: Annotated[Path, typer.Argument(help="A tracks file, as `trackfit fit` writes it.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The table to write: .csv, .parquet or .root.")
    ],
    method: Annotated[
        str | None, typer.Option(help="Write only this method, without its name in the columns.")
    ] = None,
) -> None:
    """Write the tracks as a flat table in CSV, Parquet or ROOT."""
    from trackfit.io.exporting.export import export

    rows = export(tracks, output, method=method, progress=True)
    print(f"Wrote {rows:,} tracks to {output}")
