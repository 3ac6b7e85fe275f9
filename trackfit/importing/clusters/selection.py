"""Prepares readings for clustering: drops masked ones and duplicates, and sorts them by strip."""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..ledger import Ledger
from ..readings import axes_of, channel_code, event_slots

MAX_REACH = 63  # strips from a seed to the end of the widest window


class Readings(NamedTuple):
    """Columns sorted by `key`, as `strip_keys` makes it."""

    key: Array
    event: Array
    plane: Array
    strip: Array
    row: Array
    signal: Array
    noise: Array

    def take(self, rows: Array) -> "Readings":
        return Readings(*(column[rows] for column in self))

    def images(self) -> Array:
        """Each reading's "image": its plane in its event. They count from 0, without gaps."""
        return np.unique(event_slots(self.event) * MAX_PLANES + self.plane, return_inverse=True)[1]

    def codes(self) -> Array:
        return channel_code(self.plane, self.strip, self.row)

    def place(self, row: int) -> str:
        return f"event {self.event[row]}, plane {self.plane[row]}, strip {self.strip[row]}"


def key_stride(strip: Array) -> int:
    """A step between lines of strips so wide that no window reaches from one into the next."""
    return int(strip.max(initial=0)) + MAX_REACH + 2


def strip_keys(rows: Array) -> Array:
    """A key to sort by. Neighbouring strips differ by 1; rows, planes and events lie far apart."""
    line = event_slots(rows["event"]) * MAX_PLANES + rows["plane"]
    line = line * (int(rows["row"].max(initial=0)) + 1) + rows["row"]
    return line * key_stride(rows["strip"]) + rows["strip"]


def _highest_of_each_channel(readings: Readings, ledger: Ledger) -> Readings:
    """Of the readings of one channel in one event, the highest."""
    if np.all(np.diff(readings.key)):
        return readings
    readings = readings.take(np.lexsort((-readings.signal, readings.key)))
    same_channel = np.append(False, np.diff(readings.key) == 0)
    faults = {
        "the row is a duplicate": same_channel & np.append(False, np.diff(readings.signal) == 0),
        "the channel has a higher reading in the same event": same_channel,
    }
    return readings.take(ledger.reject(faults, readings.place))


class Selection:
    """Each plane's polarity, noise and masks. A plane of pixels here is two of the detector's."""

    def __init__(self, pixels: bool) -> None:
        self.pixels = pixels
        self.polarity = np.ones(MAX_PLANES, np.float32)
        self.noise = np.full(MAX_PLANES, np.nan, np.float32)
        # Sorted `channel_code`s. Those of the strips have the detector's plane numbers.
        self.masked_strips = self.masked_pixels = np.empty(0, np.int64)

    def _usable(self, rows: Array, ledger: Ledger) -> Array:
        """The readings that are not masked."""
        plane, views = rows["plane"], axes_of(self.pixels)
        faults = {}
        for view, (field, name) in enumerate(views.items()):
            code = channel_code(len(views) * plane + view, rows[field])
            faults[f"the {name} is masked"] = np.isin(code, self.masked_strips)
        if len(self.masked_pixels):
            code = channel_code(plane, rows["strip"], rows["row"])
            faults["the pixel is masked as noisy"] = np.isin(code, self.masked_pixels)
        return ledger.keep(rows, faults)

    def apply(self, rows: Array, ledger: Ledger) -> Readings:
        """The usable readings of a batch, with a positive signal and the best known noise."""
        rows = self._usable(rows, ledger)
        rows["signal"] *= self.polarity[rows["plane"]]
        rows["noise"] = np.where(np.isnan(rows["noise"]), self.noise[rows["plane"]], rows["noise"])
        readings = Readings(strip_keys(rows), *(rows[name] for name in Readings._fields[1:]))
        return _highest_of_each_channel(readings.take(np.argsort(readings.key)), ledger)
