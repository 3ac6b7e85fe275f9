"""Settles what each axis of a frame counts: planes, chips, channels or time samples.

Every possible order of the axes is listed. `--axes` and `--samples` strike out some of them, the
detector file picks among the rest, and a rule of thumb decides only where it cannot.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import prod

from trackfit.common.errors import InputError
from trackfit.common.types import Array

from ..interpretation import DETECTOR, GUESSED, STATED
from ..job import Job

_FEWEST_CHANNELS = 32  # without a detector, a shorter last axis after a longer one counts planes
# The possible orders of the axes other than the samples', by their number. The usual one is first.
_ORDERS: dict[int, list[tuple[str, ...]]] = {
    1: [("channel",)],
    2: [("plane", "channel"), ("channel", "plane")],
    3: [("plane", "chip", "channel"), ("chip", "channel", "plane")],
}


@dataclass(frozen=True)
class FrameAxes:
    """The shape of one frame as it is stored, and what each of its axes counts."""

    shape: tuple[int, ...]
    names: tuple[str, ...]

    def size(self, name: str) -> int:
        return self.shape[self.names.index(name)] if name in self.names else 1

    @property
    def planes(self) -> int:
        return self.size("plane")

    @property
    def channels(self) -> int:
        """Of one plane."""
        return self.size("chip") * self.size("channel")

    @property
    def has_planes_last(self) -> bool:
        return "plane" in self.names[self.names.index("channel") :]

    def in_standard_order(self, frames: Array) -> Array:
        """Stored frames as (frames, samples, channels), with the channels plane after plane."""
        wanted = [name for name in ("sample", "plane", "chip", "channel") if name in self.names]
        ordered = frames.transpose(0, *(1 + self.names.index(name) for name in wanted))
        return ordered.reshape(len(frames), self.size("sample"), self.planes * self.channels)

    def __str__(self) -> str:
        axes = (f"{size} {name}s" for size, name in zip(self.shape, self.names, strict=True))
        return " × ".join(["events", *axes])


def _without_samples(shape: tuple[int, ...]) -> list[FrameAxes]:
    return [FrameAxes(shape, names) for names in _ORDERS.get(len(shape), [])]


def _with_samples(shape: tuple[int, ...], samples: int | None = None) -> Iterator[FrameAxes]:
    """The orders with an axis of so many samples, or else of any number; later axes first."""
    for order in _ORDERS.get(len(shape) - 1, []):
        for axis in reversed(range(len(shape))):
            if shape[axis] > 1 and samples in (None, shape[axis]):
                yield FrameAxes(shape, (*order[:axis], "sample", *order[axis:]))


def _fitting(orders: Sequence[FrameAxes], strips: Sequence[int]) -> list[FrameAxes]:
    """The orders that give exactly planes of these numbers of strips.

    Failing that, those with as many channels in all, which can be cut into the planes.
    """
    if exact := [axes for axes in orders if [axes.channels] * axes.planes == list(strips)]:
        return exact
    in_stored_order = [axes for axes in orders if not axes.has_planes_last]
    return [axes for axes in in_stored_order if axes.planes * axes.channels == sum(strips)]


def _fitting_first_planes(orders: Sequence[FrameAxes], strips: Sequence[int]) -> list[FrameAxes]:
    """The orders that fit some first planes of the detector, so that other files give the rest."""
    totals = list(accumulate(strips))
    counts = {
        totals.index(n) + 1 for axes in orders if (n := axes.planes * axes.channels) in totals
    }
    return [axes for count in counts for axes in _fitting(orders, strips[:count])]


def fits_detector(shape: tuple[int, ...], strips: Sequence[int]) -> bool:
    """Whether frames of this shape could come from a detector with these numbers of strips."""
    plain, sampled = _without_samples(shape), list(_with_samples(shape))
    return bool(_fitting_first_planes(plain, strips) or _fitting(sampled, strips))


def _stated_axes(label: str, shape: tuple[int, ...], names: tuple[str, ...], job: Job) -> FrameAxes:
    if len(names) != len(shape):
        raise InputError(
            f"{label}: --axes names {len(names)} axes, but a frame has the shape {shape}"
        )
    axes = FrameAxes(shape, names)
    if job.options.samples not in (None, axes.size("sample")):
        raise InputError(f"{label}: --samples is {job.options.samples}, but --axes gives {axes}")
    return axes


def _by_rule_of_thumb(orders: Sequence[FrameAxes]) -> list[FrameAxes]:
    """Planes come before channels, unless that would give many planes of few channels."""
    usual = [axes for axes in orders if not axes.has_planes_last]
    if "chip" not in usual[0].names and usual[0].channels < _FEWEST_CHANNELS <= usual[0].planes:
        return [axes for axes in orders if axes.has_planes_last]
    return usual


def settle_axes(
    label: str, shape: tuple[int, ...], free_strips: Sequence[int], sources: int, job: Job
) -> tuple[FrameAxes, str]:
    """The axes of frames of this shape, and the ground for them.

    `free_strips` belong to the detector's planes that no earlier source of this run has filled.
    `sources` is the number of datasets or files in the whole input.
    """
    options = job.options
    if options.axes:
        return _stated_axes(label, shape, options.axes, job), STATED
    has_samples = options.samples not in (None, 1)
    if has_samples and (options.samples not in shape or len(shape) == 1):
        raise InputError(
            f"{label}: --samples is {options.samples}, but a frame has the shape {shape}, "
            "and the samples need an axis of their own"
        )
    orders = list(_with_samples(shape, options.samples)) if has_samples else _without_samples(shape)
    unstated_samples = list(_with_samples(shape)) if options.samples is None else []

    found = []
    if job.detector:
        found = (
            _fitting(orders, free_strips)
            or _fitting(unstated_samples, job.strips.tolist())
            or _fitting_first_planes(orders, free_strips)
            # With a channel map, a plane need not have as many channels as strips.
            or [axes for axes in orders if axes.planes == len(free_strips)]
        )
    ground = DETECTOR if found else GUESSED
    if not (found or orders):
        raise InputError(
            f"{label}: frames are events × channels or events × planes × channels, perhaps with "
            f"axes of chips and of --samples; each of these has the shape {shape}"
        )
    found = found or _by_rule_of_thumb(orders)
    _warn_of_other_orders(label, found, ground, sources, job)
    return found[0], ground


def _warn_of_other_orders(
    label: str, found: Sequence[FrameAxes], ground: str, sources: int, job: Job
) -> None:
    """Give a note if the first of these orders is not the only one that fits."""
    axes, planes = found[0], len(job.strips)
    has_one_long_axis = prod(axes.shape) == max(axes.shape)
    is_cut_against_its_shape = axes.planes > axes.channels and axes.channels not in job.strips
    is_transposed_by_guess = ground == GUESSED and axes.has_planes_last
    if not has_one_long_axis and (
        len(found) > 1 or is_cut_against_its_shape or is_transposed_by_guess
    ):
        job.ledger.warn(
            f"{label} is read as {axes}, but its axes could have another order; "
            f"state it, as in --axes {','.join(axes.names)}"
        )
    elif planes and axes.planes > 1 and job.options.samples is None and "sample" not in axes.names:
        could_be_one_plane_each = sources % planes == 0 and not job.options.runs
        leaves_planes_empty = (sources * axes.planes) % planes != 0 and axes.planes < planes
        if axes.channels == job.strips[0] and (could_be_one_plane_each or leaves_planes_empty):
            job.ledger.warn(
                f"{label} is read as {axes}; if it holds the time samples of one plane, pass "
                f"--samples {axes.planes}, and if not, --samples 1"
            )
