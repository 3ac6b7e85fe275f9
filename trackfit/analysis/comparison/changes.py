"""Finding the sensor planes that died, came back, moved or drifted while data were being taken.

Two quantities show such a change. A plane's efficiency is the share of the tracks expected to have
a hit in it that do have one. A residual is the position of a hit minus the position that the
track's other hits predict, so the mean residual shifts when the plane moves.

The run is cut into bins of consecutive tracks. For each plane, `Timeline` adds up the hits and the
residuals in each bin, and afterwards looks for steps in the efficiency and in the mean residual.
A step is a jump from one steady value to another, and the bins between two steps are a level.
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

BINS = 8192  # roughly the most bins in a run; more would time a change better, but cost memory
_DEAD_SHARE = 0.25  # a plane is dead while its efficiency is below this share of its best level's
# A plane that stays alive, or stays dead, is reported only if its efficiency falls or rises by
# more than this (0.1 is 10 percentage points). Smaller steps come with any change of the beam.
_SMALLEST_LOSS = 0.1
# The tracks of one event (one readout of the detector) are not independent evidence: a shower of
# secondary particles, or a particle that stops, can give many bad tracks at once. So the tracks
# of an event together count as one in an efficiency, and as at most this many in a mean residual.
_MOST_RESIDUALS_PER_EVENT = 4
_NEIGHBOURS = 31  # consecutive residuals over which the running median is taken
_OUTLIER_WIDTHS = 3.0  # residuals are clipped at this many widths (robust σ) from that median
_WIDTH_TRACKS = 4096  # at most this many residuals are used to measure that width
_LARGEST_RESIDUAL = 1e9  # mm; a larger one means a corrupt file, and would overflow the sums


class Change(NamedTuple):
    """One thing that happened to one plane."""

    bin: int  # the first bin after the step; for a drift, about where it began
    plane: int
    # "died", "came back", "lost hits", "gained hits", "moved" (suddenly) or "drifted" (gradually)
    kind: str
    shift: float | None = None  # mm that its hits moved across the strips; a lower limit if drifted
    or_planes: tuple[int, ...] = ()  # other planes whose move would explain the data nearly as well


class Timeline:
    """Sums over bins of consecutive tracks. No bin spans two input files.

    Call `add` with each batch of tracks in the order of the run, and then `changes`. `tracks` is
    the number of tracks in the whole run. `dut` has the indices of the planes under test ("devices
    under test"), whose hits are left out of the track fit.
    """

    def __init__(self, tracks: int, geometry: Geometry, dut: list[int]) -> None:
        self._bin_size, self._geometry, self._dut = 1 + tracks // BINS, geometry, dut
        # Each list has an array for each batch, whose last axis is the bin.
        self._starts: list[Array] = []  # the file and the event of the bin's first track
        self._hit_sums: list[Array] = []  # (2, planes, bins): hits expected, and found
        self._residual_sums: list[Array] = []  # (3, planes, bins): see `_residual_terms`

    def add(self, crossings: Crossings) -> None:
        """Cut the next batch of tracks into bins of its own, and keep the sums of each bin."""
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
        """The changes in the order of the run, each as a dict of the fields of `Change`.

        In place of the bin, a dict has the input file and the event of the bin's first track.
        """
        if not self._starts:
            return []
        file, event = np.hstack(self._starts)
        with np.errstate(all="ignore"):  # a level without entries has 0 / 0, or NaN, for its mean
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
        """The moves and drifts, given `alive`: (planes, bins), False where a plane is dead."""
        sums = np.concatenate(self._residual_sums, axis=-1) * alive
        # When a plane in the fit dies, the fit loses its hits, and the other planes' residuals
        # shift though nothing has moved. So the bins are grouped by which planes of the fit are
        # alive (packed into bits, eight planes a byte), and each group is searched on its own.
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
    """(3, tracks): what each track adds to the three sums over one plane's residuals.

    The rows are 1 (to count the residuals), the residual (for their mean), and its squared
    deviation from the running median (for the error of that mean). All are 0 for a track without a
    residual, and for every track if there are too few residuals for a running median.

    Outliers are clipped to a limit on either side of the running median. The median follows a step
    of any size, so the step itself is not clipped away.
    """
    terms = np.zeros((3, len(residuals)), np.float32)
    known = abs(residuals) < _LARGEST_RESIDUAL  # also False for NaN, which marks no residual
    values = residuals[known]
    if len(values) <= _NEIGHBOURS:
        return terms
    median = ndimage.median_filter(values, _NEIGHBOURS)
    deviation = values - median
    stride = 1 + len(values) // _WIDTH_TRACKS
    # A hit on a single strip lies at that strip's centre, so many residuals can be equal and their
    # width 0. The limit is therefore at least a quarter of the pitch, the spacing of the strips.
    limit = max(_OUTLIER_WIDTHS * width(deviation[::stride]), pitch / 4)
    deviation = deviation.clip(-limit, limit)
    terms[0] = known
    terms[1, known] = median + deviation
    terms[2, known] = deviation**2
    return terms


def _efficiency_step_chi2(before: Array, after: Array) -> Array:
    """How much better two efficiencies, one on each side of a step, fit the hits than one does.

    `before` and `after` are (2, places): the hits expected and found on that side of each place at
    which a step is tried. The result is twice the gain in binomial log-likelihood, which serves as
    a χ². It is 0 where either side has fewer than `MIN_ENTRIES` hits expected.
    """

    def log_likelihood(sums: Array) -> Array:
        tracks, hits = sums
        efficiency = (hits / tracks).clip(0, 1)
        # entr(x) is -x ln x, and 0 at x = 0.
        return -tracks * (special.entr(efficiency) + special.entr(1 - efficiency))

    gained = log_likelihood(before) + log_likelihood(after) - log_likelihood(before + after)
    return np.where(np.minimum(before[0], after[0]) >= MIN_ENTRIES, 2 * gained, 0)


def _efficiency_changes(hit_sums: Array) -> tuple[list[Change], Array]:
    """The changes of efficiency, and a (planes, bins) array that is False where a plane is dead.

    `hit_sums` is (2, planes, bins): the hits expected, and the hits found.
    """
    _, planes, bins = hit_sums.shape
    changes, alive = [], np.ones((planes, bins), bool)
    for plane in range(planes):
        expected, found = hit_sums[:, plane]
        steps = find_steps(hit_sums[:, plane], _efficiency_step_chi2)
        # `levels` gives a slice of bins for each level, so this is one efficiency a level.
        efficiencies = np.array([found[s].sum() / expected[s].sum() for s in levels(steps, bins)])
        works = efficiencies >= _DEAD_SHARE * np.nan_to_num(efficiencies).max()
        alive[plane] = works.repeat(np.diff([0, *steps, bins]))
        for level, step in enumerate(steps):
            rise = efficiencies[level + 1] - efficiencies[level]
            if works[level] != works[level + 1]:
                changes.append(Change(step, plane, "died" if works[level] else "came back"))
            elif abs(rise) > _SMALLEST_LOSS:
                changes.append(Change(step, plane, "gained hits" if rise > 0 else "lost hits"))
    return changes, alive
