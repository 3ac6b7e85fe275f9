"""The user's options, which are checked before any file is read."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from math import inf, isfinite
from numbers import Integral
from typing import NamedTuple

from trackfit.common.errors import InputError, suggestion
from trackfit.common.types import PathLike
from trackfit.detector.sensor import MAX_STRIPS
from trackfit.tables.containers import CONTAINERS

from .layout.names import ROLES, UNITS, role_of

FRAMES, LISTS = ("alibava", "frames"), ("hits", "bta", "positions")
PROGRAMS = ("corryvreckan", "allpix")  # whose own files are read
AXES = ("plane", "chip", "channel", "sample")
POLARITIES = {"positive": 1, "negative": -1}
SEED_CUT = 5.0  # times the noise; one strip in 3 million passes it by chance
NEIGHBOUR_CUT = 2.5  # times the noise
MIN_CHIP = 8  # channels; fewer cannot show a common mode beside a cluster
MAX_SAMPLES = 4096
MAX_COUNTER_BITS = 62  # so that a difference of two event numbers fits an int64
MAX_SIGNAL = 1e30  # signals are float32 numbers
# The options that only some formats can use.
_FORMATS_OF = {
    "window": LISTS,
    "map": (*FRAMES, "hits", "bta"),
    "adc_values": ("hits", "bta"),
    "charge_offset": ("hits", "bta"),
    "samples": FRAMES,
    "axes": FRAMES,
    "first_pixel": ("bta",),
    "unit": ("positions",),
    "origin": ("positions",),
}
_SHIFT = re.compile(r"(.+?)\s*:\s*([-+]?\d{1,18})\s*(?:@\s*(\d{1,18}))?")


class Shift(NamedTuple):
    """One `--shift`: `amount` is added to the plane's event numbers from `first_event` on."""

    plane: str
    amount: int
    first_event: int | None


@dataclass(frozen=True)
class Options:
    """The keywords of `import_raw`, which documents them."""

    format: str | None
    sources: tuple[str, ...]
    columns: Mapping[str, str]
    planes: tuple[str, ...]
    runs: bool
    chip: int | None
    polarity: str | None
    seed_cut: float | None
    neighbour_cut: float | None
    mask: bool
    map: PathLike | None
    window: float | None
    counter_bits: int | None
    time_cut: tuple[float, ...] | None
    samples: int | None
    adc_values: tuple[float, ...] | None
    charge_offset: float | None
    first_pixel: int | None
    unit: str | None
    origin: str | None
    axes: tuple[str, ...] | None
    shifts: tuple[Shift, ...]
    drop_repeats: bool

    def __post_init__(self) -> None:
        self._check_words()
        self._check_numbers()
        self._check_combinations()

    def _check_words(self) -> None:
        for name, choices in (
            ("format", (*FRAMES, *LISTS, *PROGRAMS, *CONTAINERS)),
            ("polarity", POLARITIES),
            ("unit", UNITS),
            ("origin", ("centre", "center", "corner")),
        ):
            if (word := getattr(self, name)) is not None and word not in choices:
                raise InputError(f"unknown {name} '{word}'; {suggestion(word, choices)}")
        if len({label.casefold() for label in self.planes}) < len(self.planes):
            raise InputError("--planes names a plane twice")

    def _check_numbers(self) -> None:
        if self.chip is not None and self.chip != 0 and not MIN_CHIP <= self.chip <= MAX_STRIPS:
            raise InputError(
                f"--chip must be at least {MIN_CHIP} and at most {MAX_STRIPS:,}, "
                "or 0 for no common mode"
            )
        for name in ("seed_cut", "neighbour_cut", "window"):
            if (value := getattr(self, name)) is not None and not 0 < value < inf:
                raise InputError(f"{_flag(name)} must be a positive number, found {value}")
        for name, least, most in (
            ("counter_bits", 0, MAX_COUNTER_BITS),
            ("samples", 1, MAX_SAMPLES),
            ("first_pixel", 0, 1),
        ):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, Integral) and least <= int(value) <= most
            ):
                raise InputError(f"{_flag(name)} must be from {least} to {most}, found {value}")
        if (cut := self.time_cut) is not None and not (len(cut) == 2 and cut[0] < cut[1]):
            raise InputError("--time-cut takes the first and the last time to keep, as in 10:25")
        if not isfinite(self.charge_offset or 0):
            raise InputError(f"--charge-offset must be a number, found {self.charge_offset}")
        if (values := self.adc_values) is not None:
            is_rising = all(low < high for low, high in pairwise([0, *values, MAX_SIGNAL]))
            if len(values) < 2 or not is_rising:
                raise InputError("--adc-values takes one value a code: positive, and rising")

    def _check_combinations(self) -> None:
        if self.window and self.counter_bits:
            raise InputError("--counter-bits is for event numbers, which --window does not read")
        if self.window and self.shifts:
            raise InputError("--shift is for event numbers, which --window does not read")
        if self.neighbour_sigmas > self.seed_sigmas:
            raise InputError(f"--neighbour-cut must not exceed the seed cut, {self.seed_sigmas:g}")
        if self.adc_values and self.charge_offset:
            raise InputError("give --adc-values or --charge-offset, not both")

    def check_use(self, format: str, label: str) -> None:
        """Refuse an option that would do nothing to this format."""
        for name, formats in _FORMATS_OF.items():
            if getattr(self, name) is not None and format not in formats:
                raise InputError(
                    f"{label}: its format is {format}, but {_flag(name)} is for "
                    + " and ".join(formats)
                )

    @property
    def states_frames(self) -> bool:
        """Whether an option says that the input is raw frames."""
        return self.format in FRAMES or self.samples is not None or self.axes is not None

    @property
    def seed_sigmas(self) -> float:
        return self.seed_cut or SEED_CUT

    @property
    def neighbour_sigmas(self) -> float:
        return self.neighbour_cut or min(NEIGHBOUR_CUT, self.seed_sigmas)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def parse_word(value: object) -> str | None:
    return None if value is None else str(value).strip().casefold()


def parse_list(value: str | Iterable[object] | None) -> tuple[str, ...]:
    """A sequence, or text with commas, as a tuple of words."""
    if value is None:
        return ()
    items = value.split(",") if isinstance(value, str) else value
    return tuple(word for item in items if (word := str(item).strip()))


def parse_numbers(value: str | Iterable[float] | None, flag: str) -> tuple[float, ...] | None:
    """A sequence, or text with commas, colons or spaces, as a tuple of numbers."""
    items = re.split(r"\s*[,:\s]\s*", value.strip("[], ")) if isinstance(value, str) else value
    try:
        return None if items is None else tuple(map(float, items))
    except (TypeError, ValueError):
        raise InputError(f"{flag} takes numbers, found {value!r:.60}") from None


def parse_columns(columns: str | Mapping[str, object] | None) -> dict[str, str]:
    """A mapping, or text such as `event=trigger,adc=q`, from roles to a file's column names."""
    pairs = [f"{k}={v}" for k, v in columns.items()] if isinstance(columns, Mapping) else columns
    stated: dict[str, str] = {}
    for pair in parse_list(pairs):
        word, _, name = (part.strip() for part in pair.partition("="))
        role = role_of(word)
        if not name:
            raise InputError(f"--columns takes ROLE=NAME, such as adc=charge; found '{pair}'")
        if role is None:
            raise InputError(f"--columns: unknown role '{word}'; {suggestion(word, ROLES)}")
        if stated.setdefault(role, name) != name:
            message = f"--columns names two columns for the {role}: '{stated[role]}' and '{name}'"
            if role == "plane":
                message += f"; if both together name a plane, write plane={stated[role]}+{name}"
            raise InputError(message)
    return stated


def parse_axes(value: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """The axes of a frame, from text such as `channels,planes`. A leading `event` is left out."""
    axes = [
        word.casefold().removesuffix("s").replace("strip", "channel") for word in parse_list(value)
    ]
    if not axes:
        return None
    if axes[0] == "event":
        del axes[0]
    if unknown := [axis for axis in axes if axis not in AXES]:
        raise InputError(f"--axes: unknown axis '{unknown[0]}'; {suggestion(unknown[0], AXES)}")
    if "channel" not in axes or len(set(axes)) < len(axes):
        raise InputError("--axes names each axis of a frame once, and one of them is 'channel'")
    return tuple(axes)


def parse_shifts(value: str | Iterable[str] | None) -> tuple[Shift, ...]:
    """Words such as `3:-1` or `3:-1@2000`."""
    shifts = []
    for word in parse_list(value):
        found = _SHIFT.fullmatch(word.replace("−", "-"))
        if not found:
            raise InputError(
                f"--shift takes PLANE:N or PLANE:N@EVENT, as in 3:-1@2000; found '{word:.60}'"
            )
        shifts.append(Shift(found[1], int(found[2]), int(found[3]) if found[3] else None))
    return tuple(shifts)
