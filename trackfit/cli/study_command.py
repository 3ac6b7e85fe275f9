"""`trackfit study`."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    name: Annotated[str, typer.Argument(help="toy, planes or noise.")],
    plot: Annotated[Path | None, typer.Option(help="Save a plot, such as gain.png.")] = None,
    detector: Annotated[
        str | None,
        typer.Option(help="The detector file or preset whose sensor to study.  [default: plain]"),
    ] = None,
    tracks: Annotated[
        int | None,
        typer.Option(
            "--tracks", "-n", help="Tracks at each point.  [default: 20000; toy: 1000000]"
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same figures.")] = 0,
) -> None:
    """Measure when a likelihood beats least squares, and by how much.

    \b
    toy     good and bad Gaussian hits: weighted against unweighted least squares
    planes  the gain on a simulated sensor, against the number of planes
    noise   the gain of each algorithm, against the signal-to-noise ratio

    The last two give the gain over the conventional fit, and also over plain least squares.
    """
    from trackfit.analysis.studies.study import study
    from trackfit.common.console import log

    result = study(name, detector=detector, tracks=tracks, seed=seed, plot=plot, progress=True)
    print(result)
    if plot:
        log.info("Wrote the plot to %s", plot)
