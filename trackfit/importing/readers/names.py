"""Which column of a table plays which role."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from trackfit.common.errors import InputError
from trackfit.tables.names import (
    HeaderScore,
    Vocabulary,
    find_name,
    natural_order,
    plain,
    unit_in,
    without_unit,
)

# The usual names of each role, the most telling first.
ROLES = {
    "event": ("event", "evt", "ev", "evnt", "trigger", "trig", "ereignis", "entry"),
    "plane": ("plane", "layer", "view", "ebene", "detector", "det", "sensor", "module", "dut"),
    "strip": ("strip", "streifen", "channel", "chan", "ch", "kanal"),
    "adc": (
        *("adc", "signal", "charge", "amplitude", "amp", "pulseheight", "ph", "q", "tot"),
        *("ladung", "value", "samples", "waveform", "clustercharge", "code"),
    ),
    "noise": ("noise", "rauschen"),
    "column": ("column", "col"),
    "row": ("row",),
    "run": ("run",),
    "chip": ("chip", "asic", "apv", "vmm", "beetle"),
    "time": ("time", "timestamp", "t", "ts", "toa", "zeit", "clock", "tdc", "tick"),
    "sample": ("sample", "timesample", "timebin", "tbin", "tb"),
    "position": ("position", "pos", "u", "cog", "centroid"),
    "size": ("size", "clustersize", "nstrips", "npixels", "width"),
    "error": ("error", "err", "sigma", "uncertainty", "positionerror", "poserr", "fehler"),
    **{
        axis + role: tuple(both for word in words for both in (axis + word, word + axis))
        for axis in "xy"
        for role, words in {
            "": ("", "pos", "position", "local", "cluster"),
            "size": ("size", "width"),
            "error": ("error", "err", "sigma"),
        }.items()
    },
}
# In mm. A pitch differs from sensor to sensor.
UNITS = {"mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "μm": 1e-3, "nm": 1e-6, "pitch": 1.0}
NONE = "none"  # in --columns, for a role that no column plays
_PREFIX = "(?:hits?|i|n|f)?"
_SUFFIX = "s?(?:number|nummer|num|nr|no|id|index|idx|counts?|value|wert|adc|fc|mv|ke|electrons)?"
_PATTERNS = {role: re.compile(f"{_PREFIX}({'|'.join(ROLES[role])}){_SUFFIX}") for role in ROLES}
_OTHERWISE = {
    "adc": ", or pass --columns adc=none if the readout is binary",
    "strip": ", or for positions with --columns position=NAME",
    "event": ", or build events from a time column with --window",
}
_BOOKKEEPING = re.compile(
    "^$|^unnamed|time|stamp|clock|frame|status|flag|trig|event|bcid|^bx$|^hit$|(id|index|number)$"
)


def named_unit(name: str) -> str | None:
    """The unit in a name such as `x [cm]` or `x_um`."""
    unit = unit_in(name).casefold()
    return "um" if unit.startswith(("micron", "micromet")) else unit or None


def families(names: Sequence[str]) -> dict[str, list[str]]:
    """Columns that differ only in their numbers, such as adc0, adc1..., by what they share."""
    found: dict[str, list[str]] = {}
    for name in sorted(names, key=natural_order):
        if re.search(r"\d", name):
            found.setdefault(plain(re.sub(r"[(\[]?\d+[)\]]?", "", name)), []).append(name)
    return {stem: members for stem, members in found.items() if len(members) > 1}


def may_be_amplitude(name: str) -> bool:
    return role_of(name) is None and not _BOOKKEEPING.search(plain(name))


@lru_cache(2**16)
def _word(name: str) -> str:
    return plain(re.split(r"[./]", without_unit(name).strip(" ."))[-1])


def _rank(name: str, role: str) -> tuple[int, int] | None:
    """How well a name fits a role, the lowest best; None if it does not."""
    found = _PATTERNS[role].fullmatch(word := _word(name))
    # A leading n counts things (nStrips), unless the rest is no plural (nEvent).
    if not found or word == f"n{found[1]}s":
        return None
    return ROLES[role].index(found[1]), len(word) - len(found[1])


def role_of(name: str) -> str | None:
    return next((role for role in ROLES if _rank(name, role)), None)


def candidates(names: Sequence[str], role: str) -> list[str]:
    """The names that fit a role, the best first."""
    ranked = [(rank, name) for name in names if (rank := _rank(name, role))]
    return [name for _, name in sorted(ranked)]


def match_roles(names: Sequence[str], mapping: Mapping[str, str]) -> dict[str, str]:
    """The column of each role that has one. The user's mapping wins."""
    chosen = {role: find_name(names, wanted) for role, wanted in mapping.items()}
    free = [name for name in names if name not in chosen.values()]
    usual = {role: fits[0] for role in ROLES if (fits := candidates(free, role))}
    return {role: name for role, name in (usual | chosen).items() if name is not None}


def format_of(roles: Mapping[str, str], mapping: Mapping[str, str]) -> str | None:
    """What a table with these columns lists. Strips and pixels with signals win over positions."""
    channels = "hits" if "strip" in roles else "bta" if {"column", "row"} <= roles.keys() else None
    doubtful = "adc" not in roles and not mapping.keys() & {"strip", "column", "row"}
    if mapping.keys() & {"position", "x"} or (channels != "bta" and doubtful) or not channels:
        return "positions" if roles.keys() & {"position", "x"} else channels
    return channels


def has_signals(roles: Mapping[str, str]) -> bool:
    return "adc" in roles and format_of(roles, {}) in ("hits", "bta")


def check_roles(
    label: str, names: Sequence[str], mapping: Mapping[str, str], required: Sequence[str]
) -> dict[str, str]:
    """Match the roles, and refuse a table in which one is missing or in doubt."""
    roles = match_roles(names, mapping)
    listing = f"its columns are {', '.join(filter(None, names)):.300}"
    for role, wanted in mapping.items():
        if role not in roles and plain(wanted) != NONE:
            raise InputError(f"{label}: there is no column '{wanted}' for the {role}; {listing}")
    for role in required:
        if role not in roles and all(name.isdecimal() for name in names):
            raise InputError(
                f"{label}: its {len(names)} columns have no names; give their places, "
                "as in --columns event=1,plane=2,strip=3,adc=4"
            )
        if role not in roles:
            raise InputError(
                f"{label}: the {role} column is missing; {listing}. "
                f"Name it with --columns {role}=NAME{_OTHERWISE.get(role, '')}"
            )
    for role, name in roles.items():
        if names.count(name) > 1:
            raise InputError(f"{label}: two columns are called '{name}'")
        if role != "plane" or role in mapping or plain(name).startswith("plane"):
            continue
        rivals = [other for other in candidates(names, role) if other not in roles.values()]
        if rivals:
            raise InputError(
                f"{label}: the plane could be '{name}' or '{rivals[0]}'; "
                "choose with --columns plane=NAME"
            )
    return roles


def channel_and_strip(names: Sequence[str]) -> tuple[str | None, str | None]:
    """The two columns that a channel map joins. Elsewhere, either name is a strip."""
    ranked = [*candidates(names, "strip"), *names]
    channel, strip = (
        next((name for name in ranked if re.search(pattern, plain(name))), None)
        for pattern in ("chan|kanal|^ch$", "strip|streifen")
    )
    return channel, strip if strip != channel else None


class HitVocabulary(Vocabulary):
    """Tells the readers of containers what the columns of hits are called."""

    units = frozenset(UNITS)

    def __init__(self, stated: Mapping[str, str]) -> None:
        self._stated = stated

    def score(self, names: Sequence[str]) -> HeaderScore:
        roles = match_roles(names, self._stated)
        is_usable = format_of(roles, self._stated) is not None
        return HeaderScore(has_signals(roles), is_usable, len(roles))

    def is_table(self, name: str, as_long_as_others: bool) -> bool:
        """A matrix called `adc` beside equally long columns holds each hit's time samples."""
        role = role_of(name)
        if role in (None, "event", "run"):
            return True
        return role != "position" and not as_long_as_others
