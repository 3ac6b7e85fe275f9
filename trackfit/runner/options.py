"""The options of `fit`, checked before any file is touched."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral

from trackfit.common.errors import InputError, suggestion
from trackfit.io.plan import ALL_EVENTS, EventRange
from trackfit.likelihood.methods import split_method
from trackfit.reconstruction.fitter import MINIMIZERS

MAX_JOBS = 1024  # more than any machine has cores, so a larger number is a typing error

Planes = int | str | Iterable[int]


@dataclass(frozen=True)
class Options:
    """All that decides the result, besides the inputs and the detector."""

    methods: tuple[str, ...]
    minimizer: str
    dut: tuple[int, ...]
    reference: tuple[int, ...]
    event_range: EventRange
    effective_hits: bool

    def __post_init__(self) -> None:
        if self.effective_hits and all(split_method(m)[0] != "mean" for m in self.methods):
            raise InputError(
                "--effective-hits needs the estimator 'mean' among the methods: "
                "they are the Gaussian hits that give its tracks"
            )

    def as_json(self) -> dict[str, object]:
        """The options as plain JSON. The last three appear only if they are used."""
        options: dict[str, object] = {
            "methods": list(self.methods),
            "minimizer": self.minimizer,
            "dut": list(self.dut),
        }
        if self.reference:
            options["reference"] = list(self.reference)
        if self.event_range != ALL_EVENTS:
            options["event_range"] = list(self.event_range)
        if self.effective_hits:
            options["effective_hits"] = True
        return options

    def check_planes(self, planes: int) -> None:
        """Refuse planes that a detector of so many planes lacks, or that have both roles."""
        for flag, given in (("--dut", self.dut), ("--reference", self.reference)):
            if given and given[-1] >= planes:
                raise InputError(f"{flag} {given[-1]}: the detector has planes 0 to {planes - 1}")
        if both := set(self.dut) & set(self.reference):
            raise InputError(
                f"--reference {min(both)}: that plane is under test, so it cannot be a reference"
            )


def parse_minimizer(minimizer: str) -> str:
    """The minimizer's name in lower case."""
    if minimizer.lower() not in MINIMIZERS:
        raise InputError(f"unknown minimizer '{minimizer}'; {suggestion(minimizer, MINIMIZERS)}")
    return minimizer.lower()


def parse_planes(option: str, planes: Planes) -> tuple[int, ...]:
    """Sorted plane numbers, from a number, several, or a text such as "2,3"."""
    if isinstance(planes, str):
        words = planes.replace(",", " ").split()
    else:
        words = [str(plane) for plane in (planes if isinstance(planes, Iterable) else [planes])]
    if not all(word.isdecimal() for word in words):
        raise InputError(f"{option} must be plane numbers, such as 2 or 2,3; found {planes!r}")
    return tuple(sorted(set(map(int, words))))


def check_workers(jobs: int | None, scheduler: str | None) -> None:
    """Refuse a number of jobs or a scheduler's address that cannot be right."""
    if jobs is not None and not (isinstance(jobs, Integral) and 1 <= jobs <= MAX_JOBS):
        raise InputError(f"jobs must be a whole number from 1 to {MAX_JOBS}, found {jobs!r}")
    if scheduler is not None and not scheduler.strip():
        raise InputError("the scheduler's address is empty")
