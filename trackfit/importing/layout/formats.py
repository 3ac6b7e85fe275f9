"""Settles a source's format where the names of its columns do not: frames, hits or positions."""

from collections.abc import Mapping

from trackfit.common.errors import InputError
from trackfit.tables.csv_header import WIDE_TABLE

from ..interpretation import DETECTOR, GUESSED, STATED, written_by
from ..job import Job
from ..options import FRAMES, LISTS, MIN_CHIP
from ..readers.wide_tables import stacked_frames, stacked_stations
from .frame_axes import fits_detector
from .names import families, format_of, match_roles
from .schemas import schema_of
from .sources import Source

_MOST_STATIONS = 31  # without a detector, a longer axis counts channels, and not stations
_MEANINGS = {
    "alibava": "ALiBaVa's raw frames",
    "frames": "raw frames",
    "hits": "one row a strip",
    "bta": "one row a pixel",
    "positions": "positions of clusters",
}


def settle_format(source: Source, job: Job) -> Source:
    """The source in its final format. A table with a column a channel becomes a table of frames."""
    roles = match_roles(source.table.names, job.options.columns)
    if source.column or source.format == "positions":
        source, ground = _array_format(source, roles, job)
    else:
        source, ground = _table_format(source, roles, job), GUESSED
    if job.options.format in (*FRAMES, *LISTS) or job.options.states_frames:
        ground = STATED
    elif source.format == "alibava":
        ground = written_by("ALiBaVa")
    elif schema := schema_of(source.table):
        ground = written_by(schema.tool)
    answer = f"{source.format}, {_MEANINGS[source.format]}"
    job.interpretation.settle("format", answer, ground, "--format")
    return source


def _array_format(source: Source, roles: Mapping[str, str], job: Job) -> tuple[Source, str]:
    """Tell frames from an array of events × stations × (x, y) or (x, y, z); give the ground."""
    table, options = source.table, job.options
    column = source.column or roles.get("position")
    shape: tuple[int, ...] = ()
    if column and table.is_nested(column):
        shape = getattr(table.first_rows(column), "shape", (0,))[1:]
    may_be_stations = len(shape) == 2 and shape[1] in (2, 3)

    if options.format == "positions" and not may_be_stations:
        if source.column and len(shape) != 1:
            raise InputError(f"{source.label}: not an array of events × stations × (x, y, z)")
        has_a_position_column = not source.column and bool(roles.keys() & {"position", "x"})
        if not has_a_position_column and (stacked := stacked_stations(table, source.column, job)):
            return Source("positions", *stacked), STATED
    if not (column and may_be_stations):
        if source.column:
            return source, GUESSED
        return _table_format(source, roles, job), GUESSED

    positions, stations = Source("positions", table, column), shape[0]
    if options.format == "positions" or not source.column:
        return positions, GUESSED
    if options.states_frames:
        return source, STATED
    if 2 * stations == len(job.strips):
        return positions, DETECTOR
    if fits_detector(shape, job.strips.tolist()):
        return source, DETECTOR
    if stations > _MOST_STATIONS:
        return source, GUESSED
    if stations >= MIN_CHIP:
        job.ledger.warn(
            f"{source.label} is read as the positions of {stations} stations. If it holds frames "
            f"of {stations} channels, pass --format frames or --samples {shape[1]}; if not, "
            "--format positions"
        )
    return positions, GUESSED


def _table_format(source: Source, roles: Mapping[str, str], job: Job) -> Source:
    """Tell a list of hits from frames that have one column for each channel."""
    table, options = source.table, job.options
    if options.format in LISTS:
        return source
    if (
        source.format == "hits"
        and {"position", "size"} <= roles.keys()
        and "strip" not in options.columns
    ):
        job.ledger.warn(
            f"{source.label}: each row is read as one strip; if it is a cluster at "
            f"'{roles['position']}', pass --format positions, and else --format hits"
        )
    stated_frames = options.format in FRAMES
    if not stated_frames and format_of(roles, options.columns) in ("hits", "bta"):
        return source
    channels = max(families(table.names).values(), key=len, default=[])
    fewest_channels = 2 if stated_frames else WIDE_TABLE
    if len(channels) >= fewest_channels and not any(map(table.is_nested, channels)):
        return Source("frames", *stacked_frames(table, channels, job))
    if stated_frames:
        raise InputError(f"{source.label}: it holds no frames")
    return source
