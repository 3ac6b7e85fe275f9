"""The work on one batch. It has no side effects, so its result is the same wherever it runs."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import parse_detector
from trackfit.hits.columns import Hits
from trackfit.io.tracks import Columns, track_columns
from trackfit.io.truth import BatchTruth
from trackfit.reconstruction.fitter import Fitter

from .options import Options


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs besides the batch."""

    detector: str  # the completed detector's text
    options: Options
    truth_names: tuple[str, ...]


@dataclass(frozen=True)
class Batch:
    """Whole events of one input."""

    file: int  # its place in the list of inputs
    hits: Hits
    truth: BatchTruth | None


@dataclass(frozen=True)
class Receipt:
    """What the journal keeps of a finished batch."""

    file: int
    hits: int
    tracks: int
    checksum: int
    counts: dict[str, int]
    statuses: dict[str, list[int]]  # for each method, the number of tracks with each code


Result = tuple[Columns, Receipt]


@lru_cache(maxsize=4)
def fitter_for(recipe: Recipe) -> Fitter:
    """The fitter for a recipe. Each process makes it only once."""
    detector, options = parse_detector(recipe.detector, "the completed detector"), recipe.options
    return Fitter(
        detector,
        options.methods,
        minimizer=options.minimizer,
        dut=options.dut,
        effective_hits=options.effective_hits,
    )


def fit_batch(recipe: Recipe, batch: Batch) -> Result:
    """Fit one batch. Returns its rows of the tracks file, and its entry for the journal."""
    tracks = fitter_for(recipe).fit(batch.hits)
    matched = batch.truth.match(tracks.event, tracks.hits) if batch.truth else {}
    unknown = np.full(len(tracks.event), np.nan)
    truth = {name: matched.get(name, unknown) for name in recipe.truth_names}
    columns = track_columns(tracks, batch.file, batch.hits.row, truth)
    columns = {name: np.ascontiguousarray(column) for name, column in columns.items()}
    return columns, Receipt(
        file=batch.file,
        hits=len(batch.hits),
        tracks=len(tracks.event),
        checksum=checksum(columns),
        counts={cause: int(count) for cause, count in tracks.counts.items() if count},
        statuses={method: np.bincount(fit.status).tolist() for method, fit in tracks.fits.items()},
    )


def checksum(columns: Columns) -> int:
    """A sum of 64-bit words: enough to notice pages that never reached the disk, and fast."""
    return sum(map(_sum_of_words, columns.values())) % 2**64


def _sum_of_words(column: Array) -> int:
    """The sum of an array's bytes as 64-bit words, plus the bytes that are left over."""
    content = column.reshape(-1).view(np.uint8)
    whole = len(content) // 8 * 8
    return int(content[:whole].view(np.uint64).sum()) + int(content[whole:].sum())
