"""`trackfit import`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def run(
    raw: Annotated[
        list[Path],
        Argument(metavar="RAW...", help="Frames, hits, pixels or positions, in plane order."),
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The events or detector file to write.")
    ],
    format: Annotated[
        str | None,
        Option(
            "--format",
            metavar="NAME",
            help="alibava, frames, hits, bta, positions, corryvreckan or allpix. Default: found.",
        ),
    ] = None,
    detector: Annotated[
        str | None,
        Option("--detector", metavar="DETECTOR", help="A detector file or preset, to be stored."),
    ] = None,
    pedestal: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Frames without signal. Repeat it for one file a plane."),
    ] = None,
    source: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="The dataset, group, tree or branch. Repeat it, or use *."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option(metavar="ROLE=NAME,...", help="The event, plane, strip, adc... columns; plane=A+B."),
    ] = None,
    planes: Annotated[
        str | None,
        Option(metavar="LABEL,...", help="The plane column's values, in the detector's order."),
    ] = None,
    runs: Annotated[
        bool, Option("--runs", help="The files are runs of the same planes, not planes.")
    ] = False,
    chip: Annotated[
        int | None,
        Option(metavar="N", help="Channels of a chip, which share a common mode; 0 for none."),
    ] = None,
    polarity: Annotated[
        str | None, Option(metavar="SIGN", help="positive or negative. Default: found.")
    ] = None,
    seed_cut: Annotated[
        float | None, Option(metavar="S/N", help="A cluster needs a strip above this. Default: 5.")
    ] = None,
    neighbour_cut: Annotated[
        float | None, Option(metavar="S/N", help="It spans the strips above this. Default: 2.5.")
    ] = None,
    no_mask: Annotated[
        bool, Option("--no-mask", help="Do not look for dead and noisy strips.")
    ] = False,
    map: Annotated[
        Path | None, Option(metavar="FILE", help="A map of channels to strips, or of pixels.")
    ] = None,
    window: Annotated[
        float | None, Option(metavar="TIME", help="Build events by time: a longer pause ends one.")
    ] = None,
    counter_bits: Annotated[
        int | None,
        Option(
            metavar="N", help="Low bits of the event number that count; 0: all. Default: found."
        ),
    ] = None,
    time_cut: Annotated[
        str | None, Option(metavar="FROM:TO", help="Keep the frames or hits with such a time.")
    ] = None,
    samples: Annotated[
        int | None, Option(metavar="N", help="The frames have an axis of N time samples.")
    ] = None,
    adc_values: Annotated[
        str | None, Option(metavar="V0,V1,...", help="The signal of each ADC code, from code 0.")
    ] = None,
    charge_offset: Annotated[
        float | None, Option(metavar="ADC", help="Added to each charge. Default: found.")
    ] = None,
    first_pixel: Annotated[
        int | None, Option(metavar="0|1", help="The first column and row. Default: found.")
    ] = None,
    unit: Annotated[
        str | None, Option("--unit", metavar="UNIT", help="Of positions: mm, cm, m, um or pitch.")
    ] = None,
    origin: Annotated[
        str | None, Option(metavar="PLACE", help="Of positions: centre or corner. Default: found.")
    ] = None,
    axes: Annotated[
        str | None,
        Option(
            metavar="AXIS,...", help="A frame's axes: plane, chip, channel, sample. Default: found."
        ),
    ] = None,
    shift: Annotated[
        list[str] | None,
        Option(
            metavar="PLANE:N[@EVENT]", help="Add N to a plane's event numbers. Repeat it for more."
        ),
    ] = None,
    drop_repeats: Annotated[
        bool,
        Option("--drop-repeats", help="Drop clusters that only repeat one of the event before."),
    ] = False,
) -> None:
    """Turn raw data into an events file, or another program's geometry into a detector file."""
    keywords = dict(locals())  # each flag is the keyword of the same name
    from trackfit.importing.import_raw import import_raw

    keywords["mask"] = not keywords.pop("no_mask")
    for name in ("source", "columns", "shift"):  # these may be repeated, and may hold commas
        keywords[name] = ",".join(keywords[name] or ())
    print(import_raw(**keywords, progress=True))
