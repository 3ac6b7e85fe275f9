"""Guesses from a column's name which role it plays: event, plane, strip, ADC value and so on."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from trackfit.tables.names import (
    HeaderScore,
    Vocabulary,
    find_name,
    natural_order,
    plain,
    unit_in,
    without_unit,
)


def _roles_of_axis(axis: str) -> dict[str, tuple[str, ...]]:
    """The roles x, xsize and xerror, or those of y. The axis may stand before or after the word."""
    words = {
        "": ("", "pos", "position", "local", "cluster"),
        "size": ("size", "width"),
        "error": ("error", "err", "sigma"),
    }
    return {
        axis + role: tuple(name for word in words[role] for name in (axis + word, word + axis))
        for role in words
    }


# The usual names of each role. Where a table has several of them, the earlier one is taken.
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
    **_roles_of_axis("x"),
    **_roles_of_axis("y"),
}
# Names of a column that gives only a part of a plane's identity.
_PARTS_OF_PLANE = (
    "station",
    "chamber",
    "arm",
    "side",
    "axis",
    "projection",
    "orientation",
    "coord",
)
# Each unit in mm. Positions in pitches are converted later, since the pitch differs by sensor.
UNITS = {"mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "μm": 1e-3, "nm": 1e-6, "pitch": 1.0}
NONE = "none"  # in --columns, for a role that no column plays
# What may stand around a usual name, as in `fStrip`, `hit_plane` or `EventNumber`.
_PREFIX = "(?:hits?|i|n|f)?"
_SUFFIX = "s?(?:number|nummer|num|nr|no|id|index|idx|counts?|value|wert|adc|fc|mv|ke|electrons)?"
_PATTERNS = {
    role: re.compile(f"{_PREFIX}({'|'.join(names)}){_SUFFIX}")
    for role, names in (ROLES | {"part of plane": _PARTS_OF_PLANE}).items()
}
_BOOKKEEPING = re.compile(
    "^$|^unnamed|time|stamp|clock|frame|status|flag|trig|event|bcid|^bx$|^hit$|(id|index|number)$"
)
_SAMPLE_STEMS = ("s", "a", "t", "tb", "sample", "timebin")  # as in s0, s1, s2...


def named_unit(name: str) -> str | None:
    """The unit in a name such as `x [cm]` or `x_um`, in lower case."""
    unit = unit_in(name).casefold()
    return "um" if unit.startswith(("micron", "micromet")) else unit or None


def families(names: Sequence[str]) -> dict[str, list[str]]:
    """Columns that differ only in their numbers, such as adc0, adc1..., by the stem they share."""
    found: dict[str, list[str]] = {}
    for name in sorted(names, key=natural_order):
        if re.search(r"\d", name):
            stem = plain(re.sub(r"[(\[]?\d+[)\]]?", "", name))
            found.setdefault(stem, []).append(name)
    return {stem: members for stem, members in found.items() if len(members) > 1}


def sample_columns(names: Sequence[str], stated_adc: str | None) -> list[str]:
    """The numbered columns that hold a strip's time samples, such as adc0, adc1..., if any."""
    if stated_adc in names:
        return []
    found = families(names)
    stems = [plain(stated_adc)] if stated_adc else list(filter(_is_sample_stem, found))
    return found.get(stems[0], []) if len(stems) == 1 else []


def _is_sample_stem(stem: str) -> bool:
    without_time = re.sub("(t|tb|sample|timebin)$", "", stem)
    return stem in _SAMPLE_STEMS or "adc" in (role_of(stem), role_of(without_time))


def may_be_amplitude(name: str) -> bool:
    """Whether nothing is known of a column, so that it could hold the signals."""
    is_known = role_of(name) or _is_part_of_plane(name) or _BOOKKEEPING.search(plain(name))
    return not is_known


def _is_part_of_plane(name: str) -> bool:
    return bool(_PATTERNS["part of plane"].fullmatch(_last_word(name)))


def plane_like(names: Sequence[str]) -> list[str]:
    """The columns whose names suggest a plane, or a part of its identity such as its station."""
    return [*candidates(names, "plane"), *filter(_is_part_of_plane, names)]


@lru_cache(2**16)
def _last_word(name: str) -> str:
    """The plain name of a field, without the records around it: `strip` of `hits.strip`."""
    return plain(re.split(r"[./]", without_unit(name).strip(" ."))[-1])


def _rank(name: str, role: str) -> tuple[int, int] | None:
    """How well a name fits a role, the lowest best; None if it does not fit."""
    word = _last_word(name)
    found = _PATTERNS[role].fullmatch(word)
    # `nStrips` counts strips, whereas `nEvent` is an event number.
    if not found or word == f"n{found[1]}s":
        return None
    extra_letters = len(word) - len(found[1])
    return ROLES[role].index(found[1]), extra_letters


def role_of(name: str) -> str | None:
    return next((role for role in ROLES if _rank(name, role)), None)


def candidates(names: Sequence[str], role: str) -> list[str]:
    """The names that fit a role, the best first."""
    ranked = [(rank, name) for name in names if (rank := _rank(name, role))]
    return [name for _, name in sorted(ranked)]


def match_roles(names: Sequence[str], stated: Mapping[str, str]) -> dict[str, str]:
    """The column of each role that has one. What `--columns` stated comes first."""
    chosen = {role: find_name(names, wanted) for role, wanted in stated.items()}
    free = [name for name in names if name not in chosen.values()]
    guessed = {role: fits[0] for role in ROLES if (fits := candidates(free, role))}
    return {role: name for role, name in (guessed | chosen).items() if name is not None}


def format_of(roles: Mapping[str, str], stated: Mapping[str, str]) -> str | None:
    """What a table with these roles lists: strips ("hits"), pixels ("bta") or "positions"."""
    channels = None
    if "strip" in roles:
        channels = "hits"
    elif {"column", "row"} <= roles.keys():
        channels = "bta"
    if not roles.keys() & {"position", "x"}:
        return channels
    if channels is None or stated.keys() & {"position", "x"}:
        return "positions"
    # A strip without a signal, beside a position, is only the seed of a cluster.
    is_seed = channels == "hits" and "adc" not in roles
    return "positions" if is_seed and not stated.keys() & {"strip", "column", "row"} else channels


def has_signals(roles: Mapping[str, str]) -> bool:
    return "adc" in roles and format_of(roles, {}) in ("hits", "bta")


def channel_and_strip(names: Sequence[str]) -> tuple[str | None, str | None]:
    """The two columns that a channel map joins. In any other table, either name means a strip."""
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
        """A matrix called `adc`, beside equally long columns, holds each hit's time samples."""
        role = role_of(name)
        if role in (None, "event", "run"):
            return True
        return role != "position" and not as_long_as_others
