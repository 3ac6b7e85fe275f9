"""`trackfit pdf`."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    algorithm: Annotated[
        str,
        typer.Argument(
            help="cog2, cog3, cog3-left, cog3-right, cog4, cog4-left, cog4-right or cog5."
        ),
    ],
    signals: Annotated[
        str, typer.Option(help="Five signals without noise, left to right, such as 2,14,62,58,12.")
    ],
    noise: Annotated[str, typer.Option(help="The RMS noise: one value, or five.")],
    at: Annotated[
        str | None,
        typer.Option(help="Positions in pitches, such as 0.1,0.52.  [default: around the peak]"),
    ] = None,
    noise_shape: Annotated[
        str | None,
        typer.Option(
            help="A scipy.stats name and its shape parameters, such as laplace, uniform, t:4 or "
            "skewnorm:5.  [default: gaussian]"
        ),
    ] = None,
    correlation: Annotated[
        float | None, typer.Option(help="The correlation of Gaussian noise between any two strips.")
    ] = None,
    monte_carlo: Annotated[
        int, typer.Option(help="Simulate this many noisy clusters, as a check on the result.")
    ] = 0,
    seed: Annotated[int, typer.Option(help="The random seed of the Monte Carlo.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Save a plot, such as cog3.png.")] = None,
) -> None:
    """Print the probability distribution of a centre-of-gravity position."""
    from trackfit.analysis.curves.pdf import pdf
    from trackfit.common.console import log

    curve = pdf(
        algorithm,
        signals,
        noise,
        at=at,
        noise_shape=noise_shape,
        correlation=correlation,
        monte_carlo=monte_carlo,
        seed=seed,
        plot=plot,
    )
    print(curve.to_json() if as_json else curve)
    if plot:
        log.info("Wrote the plot to %s", plot)
