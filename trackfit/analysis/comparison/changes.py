"""Planes that died, came back, moved or drifted during a run.

The run is cut into bins of consecutive tracks. For each plane, `Timeline` adds up the hits and the
residuals in each bin, and afterwards looks for steps in the efficiency and in the mean residual.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from trackfit.common.statistics import width
from trackfit.common.types import Array
from trackfit.detector import Geometry

from .crossings import Crossings
from .moves import find_moves
from .steps import MIN_ENTRIES, find_steps, levels

BINS = 8192  # bounds the memory, and places a change to about one part in so many of the run
_DEAD_SHARE = 0.25  # of its best efficiency; a plane with less counts as dead
_SMALLEST_LOSS = 0.1  # of efficiency; smaller steps come with any change of the beam
# The tracks of one event are not independent evidence: a shower or a particle that stops gives
# many, all bad. So an event counts once in an efficiency, and as at most so many residuals.
_MOST_RESIDUALS_PER_EVENT = 4
_NEIGHBOURS = 31  # tracks in the running median of the residuals
_OUTLIER_WIDTHS = 3.0  # from that median, beyond which a residual is clipped
_WIDTH_TRACKS = 4096  # enough to measure that width
_LARGEST_RESIDUAL = 1e9  # mm; a larger one is damage in the file, and would overflow the sums


class Change(NamedTuple):
    bin: int
    plane: int
    kind: str
    shift: float | None = None  # mm, of a move
    or_planes: tuple[int, ...] = ()  # those that would explain it nearly as well


class Timeline:
    """Sums over bins of consecutive tracks. No bin spans two input files."""

    def __init__(self, tracks: int, geometry: Geometry, dut: list[int]) -> None:
        self._bin_size, self._geometry, self._dut = 1 + tracks // BINS, geometry, dut
        # Each list has an array for each batch, whose last axis is the bin.
        self._starts: list[Array] = []  # the file and the event of the bin's first track
        self._hit_sums: list[Array] = []  # (2, planes, bins): hits expected, and found
        self._residual_sums: list[Array] = []  # (3, planes, bins): see `_residual_terms`

    def add(self, crossings: Crossings) -> None:
        file, event = crossings.file, crossings.event
        if not len(file):
            return
        new_file = np.diff(file, prepend=file[0]) != 0
        starts = np.union1d(np.arange(0, len(file), self._bin_size), np.flatnonzero(new_file))
        self._starts.append(np.array([file[starts], event[starts]], np.int64))

        event_index = np.cumsum(new_file | (np.diff(event, prepend=event[0]) != 0))
        tracks_in_event = np.bincount(event_index)[event_index].astype(np.float32)
        hit_weight = 1 / tracks_in_event
        residual_weight = np.minimum(1, _MOST_RESIDUALS_PER_EVENT * hit_weight)

        def by_bin(terms: Array) -> Array:
            return np.add.reduceat(terms, starts, axis=-1, dtype=float)

        hit_sums, residual_sums = [], []
        for plane, pitch in enumerate(self._geometry.pitch):
            expected = crossings.expected[plane] * hit_weight
            hit_sums.append([by_bin(expected), by_bin(expected * crossings.has_hit[plane])])
            terms = _residual_terms(crossings.residual[plane], pitch)
            residual_sums.append(by_bin(terms * residual_weight))
        self._hit_sums.append(np.stack(hit_sums, axis=1))
        self._residual_sums.append(np.stack(residual_sums, axis=1))

    def changes(self) -> list[dict[str, Any]]:
        """The changes in the order of the run, as the summary lists them."""
        if not self._starts:
            return []
        file, event = np.hstack(self._starts)
        with np.errstate(all="ignore"):  # a stretch without entries has NaN for its mean
            changes, alive = _efficiency_changes(np.concatenate(self._hit_sums, axis=-1))
            changes += self._moves(alive)
        return [
            {
                "plane": change.plane,
                "event": int(event[change.bin]),
                "kind": change.kind,
                "file": int(file[change.bin]),
                "shift": change.shift,
                "or_planes": list(change.or_planes),
            }
            for change in sorted(changes, key=lambda change: (change.bin, change.plane))
        ]

    def _moves(self, alive: Array) -> list[Change]:
        """The moves and drifts, given the (planes, bins) in which each plane is alive."""
        sums = np.concatenate(self._residual_sums, axis=-1) * alive
        # Residuals shift when a plane leaves the fit, so bins are compared only with those in
        # which the same planes are alive.
        in_fit = np.packbits(np.delete(alive, self._dut, axis=0), axis=0)
        _, group_of_bin = np.unique(in_fit, axis=1, return_inverse=True)
        changes = []
        for group in np.unique(group_of_bin):
            bins = np.flatnonzero(group_of_bin == group)
            for move in find_moves(sums[..., bins], self._geometry, self._dut):
                kind = "drifted" if move.is_gradual else "moved"
                changes.append(Change(bins[move.bin], move.plane, kind, move.shift, move.or_planes))
        return changes


def _residual_terms(residuals: Array, pitch: float) -> Array:
    """(3, tracks): 1, the residual, and its squared deviation from the running median.

    All are 0 where there is no residual. Outliers are clipped, by their distance from the running
    median. That follows a step of any size, so the step itself is not clipped away.
    """
    terms = np.zeros((3, len(residuals)), np.float32)
    known = abs(residuals) < _LARGEST_RESIDUAL
    values = residuals[known]
    if len(values) <= _NEIGHBOURS:
        return terms
    median = ndimage.median_filter(values, _NEIGHBOURS)
    deviation = values - median
    step = 1 + len(values) // _WIDTH_TRACKS
    # Residuals of one-strip clusters can have no width at all.
    limit = max(_OUTLIER_WIDTHS * width(deviation[::step]), pitch / 4)
    deviation = deviation.clip(-limit, limit)
    terms[0] = known
    terms[1, known] = median + deviation
    terms[2, known] = deviation**2
    return terms


def _efficiency_step_chi2(before: Array, after: Array) -> Array:
    """The binomial likelihood-ratio test of two efficiencies against one."""

    def log_likelihood(sums: Array) -> Array:
        tracks, hits = sums
        efficiency = (hits / tracks).clip(0, 1)
        return -tracks * (special.entr(efficiency) + special.entr(1 - efficiency))

    gained = log_likelihood(before) + log_likelihood(after) - log_likelihood(before + after)
    return np.where(np.minimum(before[0], after[0]) >= MIN_ENTRIES, 2 * gained, 0)


def _efficiency_changes(hit_sums: Array) -> tuple[list[Change], Array]:
    """The steps in each plane's efficiency, and the (planes, bins) in which it is alive."""
    _, planes, bins = hit_sums.shape
    changes, alive = [], np.ones((planes, bins), bool)
    for plane in range(planes):
        expected, found = hit_sums[:, plane]
        steps = find_steps(hit_sums[:, plane], _efficiency_step_chi2)
        efficiencies = np.array([found[s].sum() / expected[s].sum() for s in levels(steps, bins)])
        works = efficiencies >= _DEAD_SHARE * np.nan_to_num(efficiencies).max()
        alive[plane] = works.repeat(np.diff([0, *steps, bins]))
        for level, step in enumerate(steps):
            gained = efficiencies[level + 1] - efficiencies[level]
            if works[level] != works[level + 1]:
                changes.append(Change(step, plane, "died" if works[level] else "came back"))
            elif abs(gained) > _SMALLEST_LOSS:
                changes.append(Change(step, plane, "gained hits" if gained > 0 else "lost hits"))
    return changes, alive
