"""Hits in memory: the columns under `/hits` of an events file."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.models import Form
from trackfit.detector.strips import wide_end_variance

# The columns that each form must have, and those that it may have.
FORMS: dict[Form, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "signals": (("seed", "signal"), ("noise",)),
    "positions": (("position",), ("error", "size", "charge")),
    "mixtures": (("weight", "mean", "sigma"), ()),
}
HIT_TYPES: dict[str, type] = {
    "event": np.int64,
    "plane": np.int32,
    "seed": np.int32,
    "signal": np.float32,
    "noise": np.float32,
    "position": np.float64,
    "error": np.float32,
    "size": np.float32,
    "charge": np.float32,
    "weight": np.float64,  # of any size, as they need not add up to 1
    "mean": np.float64,
    "sigma": np.float32,
    "cluster": np.int64,
    "particle": np.int64,
}


@dataclass(frozen=True)
class Hits:
    """Whole events, in rising event order, in one form. Every array is C-contiguous.

    Lengths are in mm from the sensor's centre, before the plane's `offset` and `scale`. They rise
    with the strip numbers, also on a plane with `reverse_strips`.
    """

    row: Array  # (H,) int64: the row in the input
    event: Array  # (H,)
    plane: Array  # (H,), known to exist in the detector
    seed: Array | None = None  # (H,); may be out of range, which makes a bad hit
    signal: Array | None = None  # (H, W)
    noise: Array | None = None  # (H, W)
    cluster: Array | None = None  # (H,)
    position: Array | None = None  # (H,)
    error: Array | None = None  # (H,); NaN is unknown, as in the next two
    size: Array | None = None  # (H,), in strips
    charge: Array | None = None  # (H,)
    weight: Array | None = None  # (H, K)
    mean: Array | None = None  # (H, K)
    sigma: Array | None = None  # (H, K)

    def __len__(self) -> int:
        return len(self.event)

    @property
    def form(self) -> Form:
        return next(form for form, (names, _) in FORMS.items() if vars(self)[names[0]] is not None)

    def take(self, index: Array | slice) -> Self:
        return type(self)(**{k: v[index] for k, v in vars(self).items() if v is not None})


@dataclass(frozen=True)
class PlaneHits:
    """One plane's hits, with one column ("lane") for each track.

    A track without a hit has a placeholder there, which the kernels can compute with safely.
    """

    form: ClassVar[Form]
    centre: Array  # (lanes,) float64: the u, in mm, from which a hit's pitches are counted
    # (lanes,) float32, in pitch²: what strips of unequal width add to each hit's variance. It is
    # None for a sensor without such strips.
    extra_variance: Array | None = field(default=None, kw_only=True)
    # (lanes,) float32: see `StripLayout.wide_end_excess`. It is None too for hits without signals.
    wide_end_excess: Array | None = field(default=None, kw_only=True)

    def odd_strip_variance(self, path: Array) -> Array | None:
        """All that odd strips add to each hit's variance, for tracks that cross `path` pitches."""
        if self.extra_variance is None or self.wide_end_excess is None:
            return self.extra_variance
        return self.extra_variance + wide_end_variance(self.wide_end_excess, path)

    def _arrays(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def take(self, columns: Array) -> Self:
        """These columns. For a kernel, they must fill whole blocks of lanes."""
        arrays = self._arrays()
        return type(self)(**{name: np.take(arrays[name], columns, axis=-1) for name in arrays})

    def join(self, *others: "PlaneHits") -> Self:
        """These hits, followed by those of other planes with the same type of sensor."""
        parts = [self._arrays(), *(other._arrays() for other in others)]
        names = [name for name in parts[0] if all(name in part for part in parts)]
        return type(self)(
            **{n: np.concatenate([part[n] for part in parts], axis=-1) for n in names}
        )


def first_events(hits: Hits, max_hits: int) -> Hits:
    """The first whole events that have at most `max_hits` hits in all, and at least one event."""
    if len(hits) <= max_hits:
        return hits
    stop = np.searchsorted(hits.event, hits.event[max_hits])
    return hits.take(slice(0, stop or np.searchsorted(hits.event, hits.event[0], side="right")))
