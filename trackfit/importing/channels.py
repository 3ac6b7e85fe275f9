"""Turns the readout's chip and channel numbers into the detector's planes and strips."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.sensor import MAX_STRIPS

from .interpretation import DETECTOR
from .job import Job
from .readers.hit_lists import HitTable
from .readers.map_file import first_duplicate, read_channel_map
from .readings import channel_code, look_up

UNMAPPED = "the channel has no strip in the map"
_CHANNEL_BITS, _CHIP_BITS = 32, 21


def _key(plane: Array | int, chip: Array | int, channel: Array | int) -> Array:
    """One int64 for each channel, which sorts by plane, chip and channel."""
    return (((np.asarray(plane, np.int64) << _CHIP_BITS) + chip) << _CHANNEL_BITS) + channel


class ChannelMap:
    """The map of `--map`, for strips. It is of one of three kinds:

    - Without a plane column, it holds for every plane.
    - If a channel occurs in several planes, each plane has a map of its own.
    - If each channel occurs once, the map also tells a reading's plane: `gives_planes`.
    """

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self._job = path, job
        columns, place = read_channel_map(path, job)
        channel, strip = columns["channel"], columns["strip"]
        plane, chip = (columns.get(role, np.zeros_like(strip)) for role in ("plane", "chip"))
        if strip.min() == 1 and len(job.strips) and strip.max() == job.strips.max():
            job.interpretation.settle("map", "its strips count from 1", DETECTOR, "the map's file")
            strip = strip - 1
        self.has_chips, self._has_planes = "chip" in columns, "plane" in columns
        has_each_channel_once = first_duplicate(_key(0, chip, channel)) is None
        self.gives_planes = has_each_channel_once and bool(np.ptp(plane))
        self._differs_by_plane = self._has_planes and not self.gives_planes
        last_plane = len(job.strips) or plane.max()
        self._planes_from_one = self._differs_by_plane and (plane.min(), plane.max()) == (
            1,
            last_plane,
        )
        # With --chip, a map that covers only the first chip is repeated for each chip.
        chip_size = job.options.chip or 0
        self._period = chip_size if channel.max() < chip_size and not self.has_chips else 0

        keys = _key(plane if self._differs_by_plane else 0, chip, channel)
        for role, own_keys in (("channel", keys), ("strip", _key(plane, 0, strip))):
            if (twice := first_duplicate(own_keys)) is not None:
                raise InputError(
                    f"{place(twice)}: {role} {columns[role][twice]} is in the map twice"
                )
        order = np.argsort(keys)
        self._keys, self._planes, self._strips = keys[order], plane[order], strip[order]

    def count_planes_from_zero(self) -> None:
        """Renumber a map of the planes 1 to N, once the readings are seen to count from 0."""
        if self._planes_from_one:
            self._keys, self._planes = self._keys - _key(1, 0, 0), self._planes - 1
            self._planes_from_one = False

    def __call__(self, plane: Array, chip: Array | int, channel: Array) -> tuple[Array, Array]:
        """The planes and strips of these channels. A channel that the map lacks gets strip -1."""
        chip_start = channel - channel % self._period if self._period else 0
        wanted = _key(plane if self._differs_by_plane else 0, chip, channel - chip_start)
        index, is_mapped = look_up(self._keys, wanted)
        strip = np.where(is_mapped, self._strips[index] + chip_start, -1)
        if self._differs_by_plane and not self.has_chips:
            for other in np.setdiff1d(plane, np.unique(self._planes)):
                strip = np.where(plane == other, channel, strip)
                self._job.ledger.warn(
                    f"{self.path}: the map has no plane {other}, so its channels are its strips"
                )
        return self._planes[index] if self.gives_planes else plane, strip

    def of_frame(self, plane: int, channel: Array, first: int, label: str) -> tuple[Array, Array]:
        """The same for one plane of a frame, which `first` channels of other planes precede."""
        if self.gives_planes:
            channel = channel + first
        chip = np.zeros_like(channel)
        if self.has_chips:
            if not (chip_size := self._job.options.chip):
                raise InputError(f"{self.path}: the map has chips; give their channels with --chip")
            chip, channel = np.divmod(channel, chip_size)
        self.count_planes_from_zero()
        planes, strip = self(np.full(len(channel), plane), chip, channel)
        if missing := np.count_nonzero(strip < 0):
            self._job.ledger.warn(f"{label}: {missing:,} channels have no strip in the map")
        return planes, strip

    def unconnected(self) -> Iterator[Array]:
        """For each mapped plane, the `channel_code`s of the strips that no channel reads."""
        for plane, count in enumerate(self._job.strips):
            read = self._strips
            if self._has_planes:
                read = read[self._planes == plane + self._job.first_plane]
            if len(read):
                strip = np.arange(count)
                yield channel_code(plane, strip[~np.isin(strip % (self._period or count), read)])


def _refuse_restarting_channels(keys: Array, table: HitTable) -> None:
    """Within a plane, channels that are strip numbers rise from chip to chip. `keys` are sorted."""
    plane, channel = keys >> (_CHIP_BITS + _CHANNEL_BITS), keys % 2**_CHANNEL_BITS
    if np.any((np.diff(plane) == 0) & (np.diff(channel) <= 0)):
        raise InputError(
            f"{table.label}: '{table.roles['strip']}' seems to restart in each "
            f"'{table.roles['chip']}'. Give the channels of a chip, as in --chip 128, "
            "or pass --chip 0 if it is the strip's number"
        )


def map_channels(
    batches: Iterable[Array], table: HitTable, wiring: ChannelMap | None, job: Job
) -> Iterator[Array]:
    """A hit list's readings, with strips in place of chips and channels."""
    chip_size, seen = job.options.chip, np.empty(0, np.int64)
    map_takes_chips = bool(wiring and wiring.has_chips and "chip" in table.roles)
    for rows in batches:
        plane, chip, strip = rows["plane"], rows["row"].astype(np.int64), rows["strip"]
        within_chip = np.ones(len(rows), bool)
        if "chip" in table.roles and not map_takes_chips:
            if chip_size:
                within_chip, strip = strip < chip_size, chip * chip_size + strip
            else:
                seen = np.union1d(seen, _key(plane, chip, strip))
                _refuse_restarting_channels(seen, table)
        if wiring:
            if np.any(plane == 0) and (job.detector or not table.has_planes):
                wiring.count_planes_from_zero()
            plane, strip = wiring(plane, chip if map_takes_chips else 0, strip)
        faults = {
            UNMAPPED: strip < 0,
            "the strip number is out of range": ~within_chip | (strip >= MAX_STRIPS),
        }
        rows["plane"], rows["row"] = plane, 0
        # A faulty reading keeps its channel, by which the message names it.
        has_strip = within_chip & (strip >= 0)
        rows["strip"] = np.where(has_strip, strip.clip(max=MAX_STRIPS), rows["strip"])
        yield job.ledger.keep(rows, faults)
