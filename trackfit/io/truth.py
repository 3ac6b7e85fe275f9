"""The truth of an events file, and the rule that ties it to tracks. No fitter sees any of it."""

from dataclasses import dataclass
from functools import cached_property

import h5py
import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.parameters import PARAMETERS
from trackfit.tables.hdf5_files import member, reading
from trackfit.tables.hdf5_sources import source_files

from .events import EventsFile, Rows
from .hdf5 import Column, is_numeric

_NO_HIT = -2  # in place of a particle; -1 is a hit that no particle made
_BLOCK = 1 << 12  # rows of /truth, of which only the first event number is kept in memory


@dataclass(frozen=True)
class BatchTruth:
    """The particles of one batch of hits."""

    particle: Array  # (H,) index into the columns, -1 for noise or unknown
    columns: dict[str, Array]  # float64
    by_event: bool  # the file does not say which particle made which hit

    def match(self, event: Array, hits: Array) -> dict[str, Array]:
        """For each track, the particle that made more than half of its hits, else NaN."""
        particle = majority(np.append(self.particle, _NO_HIT).take(hits))
        if self.by_event:  # nothing says which of an event's tracks is its particle
            shared = np.flatnonzero(event[1:] == event[:-1])
            particle[shared] = particle[shared + 1] = -1
        return {name: np.append(values, np.nan)[particle] for name, values in self.columns.items()}


def majority(particles: Array) -> Array:
    """Each row's value that fills more than half of its places with a hit, or else -1."""
    winner = particles[:, 0].copy()
    mixed = np.zeros(len(winner), bool)
    for column in particles.T[1:]:
        mixed |= column != winner
    rows = np.sort(particles[mixed], axis=1)
    hits = (rows != _NO_HIT).sum(axis=1)
    # The places without a hit sort first, and a majority of the rest covers their median.
    median = rows[np.arange(len(rows)), -1 - hits // 2]
    winner[mixed] = np.where(2 * (rows == median[:, None]).sum(axis=1) > hits, median, -1)
    return np.maximum(winner, -1)


class TruthReader:
    """`/truth`, read a batch at a time. Truth in another order than the hits is held in memory."""

    def __init__(self, events: EventsFile) -> None:
        self.path = events.path
        self.by_event = "particle" not in events.columns
        self.columns = _truth_columns(events)
        used = [*events.columns.values(), *self.columns.values()]
        self.files = source_files(events.file, [c.name for c in used if c.is_elsewhere])
        self._length = len(next(iter(self.columns.values()), ()))
        if self.columns and self.by_event and "event" not in self.columns:
            raise InputError(f"{self.path}: /truth needs /truth/event or /hits/particle")

    def read(self, rows: Rows) -> BatchTruth | None:
        """The particles of one batch of hits, or None if the file has no truth."""
        if not self.columns:
            return None
        particle = (
            self._particles_of_events(rows["event"])
            if self.by_event
            else self._particles_of_hits(rows)
        )
        known = particle >= 0
        stop = int(particle.max()) + 1
        start = int(particle.min(where=known, initial=stop))
        # As a rule, a batch's particles are neighbours in /truth, and that stretch alone is read.
        if stop - start <= 4 * len(particle) + _BLOCK:
            columns = {k: c.read(start, stop, np.float64) for k, c in self.columns.items()}
            return BatchTruth(np.maximum(particle - start, -1), columns, self.by_event)
        needed, index = np.unique(particle, return_inverse=True)
        columns = {name: values[needed] for name, values in self._whole_columns.items()}
        return BatchTruth(np.where(known, index, -1), columns, self.by_event)

    def _particles_of_hits(self, rows: Rows) -> Array:
        """For each hit, the row of its particle, or else -1."""
        last = int(np.argmax(rows["particle"]))
        if rows["particle"][last] >= self._length:
            raise InputError(
                f"{self.path}: /hits/particle is {rows['particle'][last]} in row "
                f"{rows['row'][last]}, but /truth has only {self._length} rows"
            )
        return np.maximum(rows["particle"], -1)

    def _particles_of_events(self, event: Array) -> Array:
        """For each hit, the row of its event's only particle, or else -1."""
        starts = np.flatnonzero(np.append(True, event[1:] != event[:-1]))
        wanted = event[starts]
        numbers, rows = self._events_between(wanted[0], wanted[-1])
        first = np.searchsorted(numbers, wanted)
        # The padding lets `first` and `first + 1` point past the end.
        numbers, rows = np.append(numbers, [-1, -1]), np.append(rows, -1)
        alone = (numbers[first] == wanted) & (numbers[first + 1] != wanted)
        return np.repeat(np.where(alone, rows[first], -1), np.diff(starts, append=len(event)))

    def _events_between(self, low: int, high: int) -> tuple[Array, Array]:
        """Sorted event numbers of the truth that cover this range, and their rows."""
        if self._block_events is None:
            numbers, rows = self._index
            span = slice(np.searchsorted(numbers, low), np.searchsorted(numbers, high, "right"))
            return numbers[span], rows[span]
        start = max(int(np.searchsorted(self._block_events, low)) - 1, 0) * _BLOCK
        stop = int(np.searchsorted(self._block_events, high, "right")) * _BLOCK
        numbers = self.columns["event"].read(start, stop, np.int64)
        return numbers, start + np.arange(len(numbers))

    @cached_property
    def _block_events(self) -> Array | None:
        """The first event number of each block of rows, or None if they are not sorted."""
        firsts, step = [], 32 * _BLOCK
        for start in range(0, self._length, step):
            numbers = self.columns["event"].read(start, start + step + 1, np.int64)
            if (numbers[1:] < numbers[:-1]).any():
                return None
            firsts.append(numbers[:step:_BLOCK].copy())
        return np.concatenate(firsts)

    @cached_property
    def _index(self) -> tuple[Array, Array]:
        """All event numbers of the truth in rising order, and their rows."""
        numbers = self.columns["event"].read(0, self._length, np.int64)
        rows = np.argsort(numbers)
        return numbers[rows], rows

    @cached_property
    def _whole_columns(self) -> dict[str, Array]:
        return {k: c.read(0, self._length, np.float64) for k, c in self.columns.items()}


def _truth_columns(events: EventsFile) -> dict[str, Column]:
    """The event numbers, the track parameters, and any other numbers with one value a particle."""
    with reading(events.path, "/truth"):
        if (group := member(events.file, "truth")) is None:
            return {}
        if not isinstance(group, h5py.Group):
            raise InputError(f"{events.path}: /truth must be a group with one dataset a column")
        known = [name for name in ("event", *PARAMETERS) if name in group]
        others = [name for name in group if name not in known and is_numeric(member(group, name))]
    columns = {name: Column(events.file, f"/truth/{name}") for name in known + others}
    shape = (len(next(iter(columns.values()), ())),)
    for name in known:
        if columns[name].shape != shape:
            raise columns[name].fault(f"has shape {columns[name].shape}, but must be {shape}")
    if shape == (0,):
        return {}
    return {name: column for name, column in columns.items() if column.shape == shape}
