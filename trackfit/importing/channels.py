"""From the readout's numbers to the detector's: chips and channel maps."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.sensor import MAX_STRIPS

from .job import Job
from .readers.hit_lists import HitTable
from .readers.map_file import read_map
from .readings import channel_code, look_up

UNMAPPED = "the channel has no strip in the map"


def _key(plane: Array | int, chip: Array | int, channel: Array) -> Array:
    return (((np.asarray(plane, np.int64) << 21) + chip) << 32) + channel


class ChannelMap:
    """A map without planes is common to all. One that has each channel once tells its plane."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self._job = path, job
        columns, place = read_map(path, job)
        plane, chip = (columns.get(role, 0 * columns["strip"]) for role in ("plane", "chip"))
        channel, strip = columns["channel"], columns["strip"]
        if strip.min() == 1 and len(job.strips) and strip.max() == job.strips.max():
            log.info(
                f"{path}: the map counts its strips from 1; they become 0 to {strip.max() - 1}"
            )
            strip = strip - 1
        self.has_chips, self._has_planes = "chip" in columns, "plane" in columns
        once = len(np.unique(_key(0, chip, channel))) == len(channel)
        self.gives_planes = once and bool(np.ptp(plane))
        self._by_plane = self._has_planes and not self.gives_planes
        last = len(job.strips) or plane.max()
        self._from_one = self._by_plane and plane.min() == 1 and plane.max() == last
        size = job.options.chip or 0
        self._period = size if channel.max() < size and not self.has_chips else 0
        rows = np.column_stack([_key(plane * self._by_plane, chip, channel), plane, strip])
        rows, first = np.unique(rows, axis=0, return_index=True)
        self._keys, self._planes, self._strips = rows.T
        for what, keys in (("channel", rows[:, 0]), ("strip", _key(rows[:, 1], 0, rows[:, 2]))):
            if len(twice := np.delete(first, np.unique(keys, return_index=True)[1])):
                raise InputError(
                    f"{place(twice[0])}: {what} {columns[what][twice[0]]} is in the map twice"
                )

    def count_planes_from_zero(self) -> None:
        """The readings do, so a map with the planes 1 to N follows them."""
        if self._from_one:
            self._keys, self._planes = self._keys - _key(1, 0, np.array(0)), self._planes - 1
            self._from_one = False

    def __call__(self, plane: Array, chip: Array | int, channel: Array) -> tuple[Array, Array]:
        """Planes and strips, with the strip -1 where the map lacks the channel."""
        start = channel - channel % self._period if self._period else 0  # one chip's map repeats
        slot, known = look_up(self._keys, _key(plane * self._by_plane, chip, channel - start))
        strip = np.where(known, self._strips[slot] + start, -1)
        if self._by_plane and not self.has_chips:
            for other in np.setdiff1d(plane, np.unique(self._planes)):
                strip = np.where(plane == other, channel, strip)
                self._job.ledger.warn(
                    f"{self.path}: the map has no plane {other}, so its channels are its strips"
                )
        return self._planes[slot] if self.gives_planes else plane, strip

    def of_frame(self, plane: int, channel: Array, first: int, label: str) -> tuple[Array, Array]:
        """The same for one plane of frames, which `first` channels of other planes precede."""
        channel, size = channel + first * self.gives_planes, self._job.options.chip
        if self.has_chips and not size:
            raise InputError(f"{self.path}: the map has chips; give their channels with --chip")
        chip, channel = np.divmod(channel, size) if size and self.has_chips else (0, channel)
        self.count_planes_from_zero()
        planes, strip = self(np.full(len(channel), plane), chip, channel)
        if missing := np.count_nonzero(strip < 0):
            self._job.ledger.warn(f"{label}: {missing:,} channels have no strip in the map")
        return planes, strip

    def unconnected(self, strips: Array, first_plane: int) -> Iterator[Array]:
        """The codes of each plane's strips that no channel reads."""
        for plane, count in enumerate(strips):
            read = self._strips[(self._planes == plane + first_plane) | (not self._has_planes)]
            strip = np.arange(count if len(read) else 0)
            yield channel_code(plane, strip[~np.isin(strip % (self._period or count), read)])


def map_channels(
    batches: Iterable[Array], table: HitTable, wiring: ChannelMap | None, job: Job
) -> Iterator[Array]:
    """A hit list's readings, with strips in place of chips and channels."""
    size, seen = job.options.chip, np.empty(0, np.int64)
    by_chip = bool(wiring and wiring.has_chips and "chip" in table.roles)
    for rows in batches:
        plane, chip, strip = rows["plane"], rows["row"].astype(np.int64), rows["strip"]
        exists = np.ones(len(rows), bool)
        if "chip" in table.roles and size and not by_chip:
            exists, strip = strip < size, chip * size + strip
        elif "chip" in table.roles and not by_chip:
            seen = np.union1d(seen, _key(plane, chip, strip))
            if np.any((np.diff(seen >> 53) == 0) & (np.diff(seen % 2**32) <= 0)):
                raise InputError(
                    f"{table.label}: '{table.roles['strip']}' seems to restart in each "
                    f"'{table.roles['chip']}'. Give the channels of a chip, as in --chip 128, "
                    "or pass --chip 0 if it is the strip's number"
                )
        if wiring:
            if not plane.all() and (job.detector or not table.has_planes):
                wiring.count_planes_from_zero()
            plane, strip = wiring(plane, chip * by_chip, strip)
        faults = {
            UNMAPPED: strip < 0,
            "the strip number is out of range": ~exists | (strip >= MAX_STRIPS),
        }
        rows["plane"], rows["row"] = plane, 0
        rows["strip"] = np.where(exists & (strip >= 0), strip.clip(max=MAX_STRIPS), rows["strip"])
        yield job.ledger.keep(rows, faults)


def missing_map(gaps: Array) -> str | None:
    """A warning, if fired strips like to lie a fixed way apart, or touch only by chance.

    `gaps[d]` counts the fired strips that lie `d` from the one before.
    """
    gap = 2 + int(np.argmax(gaps[2:-1]))
    around = np.median(gaps[max(gap - 5, 2) : gap + 6])
    if gaps[gap] >= max(gaps[1] / 2, gaps.sum() / 20, 5 * around + 20):
        how = f"often lie {gap} apart ({gaps[gap]:,} times, against {gaps[1]:,} side by side)"
    elif gaps.sum() >= 500 and gaps[1] < min(2 * np.median(gaps[2:7]) + 5, gaps.sum() / 25):
        how = f"seldom touch ({gaps[1]:,} times in {gaps.sum():,})"
    else:
        return None
    return (
        f"strips that fire together {how}, as if they were channels; "
        "give the channel map with --map"
    )
