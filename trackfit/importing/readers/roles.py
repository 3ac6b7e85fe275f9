"""The columns that a table of hits is read from."""

import re
from collections.abc import Sequence

from trackfit.common.console import log
from trackfit.common.errors import InputError

from ..options import Options
from . import names
from .recognise import Source

_USED = {
    "hits": ("strip", "adc", "noise", "sample", "chip"),
    "bta": ("column", "row", "adc", "noise"),
    "positions": ("x", "y", "adc", "size", "xsize", "ysize", "error", "xerror", "yerror"),
}
_SAMPLE_STEMS = ("s", "a", "t", "tb", "sample", "timebin")


def _sample_columns(source: Source, wanted: str | None, adc: str | None) -> list[str]:
    """Numbered columns, such as adc0, adc1... or adc[0], adc[1]..., that are time samples."""
    if source.format != "hits" or wanted in source.table.names:
        return []
    found = names.families(source.table.names)
    stems = [names.plain(wanted)] if wanted else list(filter(_is_sample_stem, found))
    samples = found.get(stems[0], []) if len(stems) == 1 else []
    return samples if adc is None or adc in samples else []


def _is_sample_stem(stem: str) -> bool:
    short = re.sub("(t|tb|sample|timebin)$", "", stem)
    return stem in _SAMPLE_STEMS or "adc" in map(names.role_of, (stem, short))


def choose_columns(source: Source, options: Options) -> tuple[dict[str, str], list[str]]:
    """The column of each role that is used, and the columns of time samples, if there are any."""
    table, mapping = source.table, dict(options.columns)
    if options.map and "strip" not in mapping and (own := names.channel_and_strip(table.names)[0]):
        mapping["strip"] = own
    found = names.match_roles(table.names, mapping)
    samples = _sample_columns(source, mapping.get("adc"), found.get("adc"))
    if samples:
        mapping["adc"] = samples[0]
        log.info(f"{table.label}: '{samples[0]}' to '{samples[-1]}' are read as time samples")
    if source.column:
        mapping |= {"x": source.column, "y": source.column}
    required = {"hits": ["strip"], "bta": ["column", "row"]}.get(source.format, [])
    if not required and "x" not in (found | mapping):
        required = ["position"]
    # A column that nothing explains may be the amplitude under a name of its own.
    unexplained = [name for name in table.names if name not in found.values()]
    has_adc = options.adc_values or any(map(names.may_be_amplitude, unexplained))
    if has_adc and source.format != "positions" and "adc" not in mapping:
        required.append("adc")
    roles = names.check_roles(table.label, table.names, mapping, required)
    if "position" in roles and not source.column and "x" not in mapping:
        roles["x"] = roles["position"]
        roles.pop("y", None)
        if names.plain(roles["x"]) == "u" and (v := names.find_name(table.names, "v")):
            roles["y"] = v
    clocks = ["time"] * bool(options.window or options.time_cut)
    if not (options.window or table.is_nested(roles[_USED[source.format][0]])):
        clocks.append("event")  # in a table of lists, each row is an event
    names.check_roles(table.label, table.names, mapping, clocks)
    used = {"plane", "run", *clocks, *_USED[source.format], *["event"] * (not options.window)}
    if options.chip == 0 or (options.chip is None and "strip" in roles.get("strip", "").lower()):
        used.discard("chip")  # a column that is called a strip is taken at its word
    if samples or roles.get("sample") == roles.get("adc"):
        used.discard("sample")
    roles = {role: name for role, name in roles.items() if role in used}
    if any(len(names.candidates(table.names, role)) > 1 for role in roles):
        log.info(f"{table.label}: using {','.join(map('='.join, roles.items()))}")
    return roles, samples


def unit_of(label: str, columns: Sequence[str], stated: str | None) -> str:
    """The unit of positions: the one that is stated, or in the first name that has one, or mm."""
    unit = stated or next(filter(None, map(names.named_unit, columns)), "mm")
    if unit not in names.UNITS:
        raise InputError(f"{label}: '{columns[0]}' is in the unknown unit '{unit}'; give --unit")
    return unit
