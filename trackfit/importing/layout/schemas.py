"""The pixel tables of known tools, and the conventions that each tool follows."""

from typing import NamedTuple

from trackfit.tables.table import Table

ALLPIX = "Allpix Squared"


class Schema(NamedTuple):
    tool: str
    first_pixel: int  # the number of the first column, and of the first row
    charge_offset: int  # what must be added to a stored charge to give the signal
    columns: frozenset[str]


def _schema(tool: str, first_pixel: int, charge_offset: int, columns: str) -> Schema:
    return Schema(tool, first_pixel, charge_offset, frozenset(columns.split()))


_SCHEMAS = (
    _schema("beam_telescope_analysis", 1, 1, "event_number frame column row charge"),
    # The two layouts in the manual of its module EventLoaderHDF5; the older one lacks `raw`.
    _schema("Corryvreckan", 0, 0, "column row raw charge timestamp trigger_number"),
    _schema("Corryvreckan", 0, 0, "column row charge timestamp trigger_number"),
    _schema(
        "pymosa",
        0,
        0,
        "event_number trigger_number trigger_time_stamp row_time_stamp frame_id column row "
        "event_status",
    ),
    _schema(ALLPIX, 0, 0, ""),  # its reader names it
)


def schema_of(table: Table) -> Schema | None:
    """The tool that writes exactly these columns. A further column `plane` is allowed."""
    names = set(table.names) - {"plane"}
    return next((s for s in _SCHEMAS if table.schema == s.tool or names == s.columns), None)
