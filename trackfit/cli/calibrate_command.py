"""`trackfit calibrate`."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    events: Annotated[
        list[str], typer.Argument(metavar="EVENTS...", help="Events files, or glob patterns.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The detector file to write.")],
    detector: Annotated[
        str | None,
        typer.Option(
            "--detector",
            metavar="DETECTOR",
            help="A detector file or preset to start from. By default, the one in the events.",
        ),
    ] = None,
    scattering: Annotated[
        bool,
        typer.Option("--scattering", help="Also fit the scattering in planes and passive layers."),
    ] = False,
    momentum: Annotated[
        float | None,
        typer.Option(
            metavar="P",
            help="The particles' mean q/p is 1/P, in GeV/c; write --momentum=-40 for negative "
            "ones. It fixes the shift of every q/p that misalignment can cause.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="For the sampling and the learning.")] = 0,
    event_range: Annotated[
        str | None,
        typer.Option(
            "--events",
            metavar="FIRST:END",
            help="Only these event numbers, without END. Either end may be left out.",
        ),
    ] = None,
) -> None:
    """Learn the alignment and the hit likelihoods from tracks."""
    from trackfit.runner.calibrate import calibrate

    found = calibrate(
        events,
        output,
        detector=detector,
        scattering=scattering,
        momentum=momentum,
        seed=seed,
        progress=True,
        event_range=event_range,
    )
    print(found.summary(with_notes=False))  # they have gone to stderr, as warnings
