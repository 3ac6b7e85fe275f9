"""Settles which column of a table of hits plays which role."""

from collections.abc import Mapping, Sequence

from trackfit.common.errors import InputError
from trackfit.tables.names import find_name, plain

from ..interpretation import GUESSED, STATED, written_by
from ..job import Job
from ..options import Options
from . import names
from .schemas import schema_of
from .sources import Source

# The roles that each format reads, besides the event, the time, the plane and the run. The first
# is the one that every hit has.
_ROLES_OF_FORMAT = {
    "hits": ("strip", "adc", "noise", "sample", "chip"),
    "bta": ("column", "row", "adc", "noise"),
    "positions": ("x", "y", "adc", "size", "xsize", "ysize", "error", "xerror", "yerror"),
}
_IF_THERE_IS_NONE = {
    "adc": ", or pass --columns adc=none if the readout is binary",
    "strip": ", or for positions with --columns position=NAME",
    "event": ", or build events from a time column with --window",
}


def check_roles(
    label: str, columns: Sequence[str], stated: Mapping[str, str], required: Sequence[str]
) -> dict[str, str]:
    """Match the roles, and refuse a table in which one is missing or ambiguous."""
    roles = names.match_roles(columns, stated)
    listing = f"its columns are {', '.join(filter(None, columns)):.300}"
    for role, wanted in stated.items():
        if role not in roles and plain(wanted) != names.NONE:
            raise InputError(f"{label}: there is no column '{wanted}' for the {role}; {listing}")
    if missing := [role for role in required if role not in roles]:
        if all(name.isdecimal() for name in columns):
            raise InputError(
                f"{label}: its {len(columns)} columns have no names; give their places, as in "
                "--columns event=1,plane=2,strip=3,adc=4. If a row holds x, y and z of each "
                "station, pass --format positions, and if it is one frame, --format frames"
            )
        raise InputError(
            f"{label}: the {missing[0]} column is missing; {listing}. "
            f"Name it with --columns {missing[0]}=NAME{_IF_THERE_IS_NONE.get(missing[0], '')}"
        )
    if twice := [name for name in roles.values() if columns.count(name) > 1]:
        raise InputError(f"{label}: two columns are called '{twice[0]}'")
    if "plane" in roles and "plane" not in stated and not plain(roles["plane"]).startswith("plane"):
        plane = roles["plane"]
        for other in names.candidates(columns, "plane"):
            if other not in roles.values():
                raise InputError(
                    f"{label}: the plane could be '{plane}' or '{other}'; choose with --columns "
                    f"plane=NAME, or if both together name it, pass --columns plane={plane}+{other}"
                )
    return roles


def _implied_columns(source: Source, options: Options) -> tuple[dict[str, str], list[str]]:
    """`--columns` with what other options and the source imply; the columns of time samples."""
    columns, stated = source.table.names, dict(options.columns)
    if source.column:
        return stated | {"x": source.column, "y": source.column}, []
    if source.format != "hits":
        return stated, []
    if options.map and "strip" not in stated and (channel := names.channel_and_strip(columns)[0]):
        stated["strip"] = channel
    samples = names.sample_columns(columns, stated.get("adc"))
    adc = names.match_roles(columns, stated).get("adc")
    if samples and (adc is None or adc in samples):
        return stated | {"adc": samples[0]}, samples
    return stated, []


def _required_roles(source: Source, stated: Mapping[str, str], options: Options) -> list[str]:
    found = names.match_roles(source.table.names, stated)
    if source.format == "positions":
        return [] if "x" in found or "x" in stated else ["position"]
    required = ["strip"] if source.format == "hits" else ["column", "row"]
    # A table counts as binary only if none of its columns could hold the signals.
    unexplained = [name for name in source.table.names if name not in found.values()]
    may_have_signals = options.adc_values or any(map(names.may_be_amplitude, unexplained))
    if may_have_signals and "adc" not in stated:
        required.append("adc")
    return required


def settle_roles(source: Source, job: Job) -> tuple[dict[str, str], list[str]]:
    """The column of each role that is read, and the columns of time samples, if there are any."""
    table, options = source.table, job.options
    stated, samples = _implied_columns(source, options)
    roles = check_roles(table.label, table.names, stated, _required_roles(source, stated, options))
    if "position" in roles and "x" not in stated:  # a position is read as x; `u` has `v` as its y
        roles["x"] = roles["position"]
        roles.pop("y", None)
        if plain(roles["x"]) == "u" and (v := find_name(table.names, "v")):
            roles["y"] = v

    has_one_row_an_event = table.is_nested(roles[_ROLES_OF_FORMAT[source.format][0]])
    timing = ["time"] if options.window or options.time_cut else []
    if not (options.window or has_one_row_an_event):
        timing.append("event")
    check_roles(table.label, table.names, stated, timing)

    used = {"plane", "run", *timing, *_ROLES_OF_FORMAT[source.format]}
    if not options.window:
        used.add("event")
    is_called_strip = "strip" in roles.get("strip", "").lower()
    if options.chip == 0 or (options.chip is None and is_called_strip):
        used.discard("chip")
    if samples or roles.get("sample") == roles.get("adc"):
        used.discard("sample")
    roles = {role: name for role, name in roles.items() if role in used}
    _record(source, roles, samples, job)
    return roles, samples


def _record(source: Source, roles: Mapping[str, str], samples: Sequence[str], job: Job) -> None:
    shown = {role: name for role, name in roles.items() if name != source.column}
    if samples:
        shown["adc"] = f"{samples[0]} to {samples[-1]} as time samples"
    elif source.format != "positions":
        shown.setdefault("adc", names.NONE)
    ground = STATED if shown.keys() <= job.options.columns.keys() else GUESSED
    if ground == GUESSED and (schema := schema_of(source.table)):
        ground = written_by(schema.tool)
    if shown:
        answer = ", ".join(f"{role}={name}" for role, name in shown.items())
        job.interpretation.settle("columns", answer, ground, "--columns")


def unit_of(label: str, columns: Sequence[str], stated: str | None) -> str:
    """The unit of positions: the stated one, or that of the first name that has one, or mm."""
    unit = stated or next(filter(None, map(names.named_unit, columns)), "mm")
    if unit not in names.UNITS:
        raise InputError(f"{label}: '{columns[0]}' is in the unknown unit '{unit}'; give --unit")
    return unit
