"""The momentum of the tracks, and its resolution, on the whole and against the momentum."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from trackfit.common.statistics import ratio, width
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.detector.parameters import curvature_per_q_over_p

from .batch import Batch
from .distributions import Exact
from .tally import Tally, count_rows

MAX_BINS = 8  # a table of that many rows fits a screen
TRACKS_PER_BIN = 200  # at least; they give a width to 7%
# A bin spans at least so many times the resolution. Otherwise the bins would sort a beam of one
# momentum by its errors, and show a range of momenta that is not there.
RESOLUTIONS_PER_BIN = 4.0


class Momentum:
    """Errors are relative ones of q/p, which the fit measures: to first order, those of p.

    Attributes:
        column: The number of the parameter that is proportional to q/p.
    """

    def __init__(self, methods: int, column: int, per_q_over_p: float) -> None:
        self.column, self._per_q_over_p = column, per_q_over_p
        self._fitted, self._true = Tally(methods), Tally(1)  # momenta
        self._stated, self._errors = Tally(methods), Tally(methods)
        self._wrong_charge = np.zeros(methods, np.int64)

    def add(self, batch: Batch) -> None:
        name, fitted = batch.source.names[self.column], batch.parameters[self.column]
        true = batch.truth(name) if name in batch.source.truth else np.full(batch.size, np.nan)
        errors = fitted / true - 1
        self._fitted.add(abs(self._per_q_over_p / fitted), batch.sampled)
        self._true.add(abs(self._per_q_over_p / true)[None], batch.sampled)
        self._stated.add(batch.sigmas[self.column] / abs(fitted), batch.sampled)
        self._errors.add(errors, batch.sampled)
        self._wrong_charge += count_rows(np.isfinite(errors) & (errors < -1))

    def summary(
        self, method: int, best: int, estimated_errors: Array | None, withheld: str | None
    ) -> dict[str, Any]:
        """One method's figures.

        Args:
            method: Its row.
            best: The row of the method whose momenta sort the tracks into bins, without truth.
            estimated_errors: (draws, tracks): its errors without truth, if there are any.
            withheld: Why the fitted momenta and their errors cannot be trusted, if they cannot.
        """
        errors = self._errors.of(method)
        figures = {
            "median": self._fitted.of(method).median,
            "stated_resolution": self._stated.of(method).median,
            "bias": errors.mean,
            "rms": errors.rms,
            "width68": errors.width68,
            "wrong_charge": ratio(self._wrong_charge[method], errors.count),
            "by_momentum": self._by_momentum(method, best, estimated_errors, bool(withheld)),
            "withheld": withheld,
        }
        if withheld:
            figures.update(median=None, stated_resolution=None)
        return figures

    def _by_momentum(
        self, method: int, best: int, estimated_errors: Array | None, withheld: bool
    ) -> list[dict[str, Any]]:
        """The resolution in bins of the true momentum, or else of the best fitted one."""
        has_truth = self._true.of(0).count > 0
        if withheld and not has_truth:
            return []
        momenta = self._true.sample[0] if has_truth else self._fitted.sample[best]
        resolution = 0.0 if has_truth else self._stated.of(best).median
        bins = []
        for tracks in _equally_filled_bins(momenta, resolution):
            own = momenta[tracks]
            stated = None if withheld else Exact(self._stated.sample[method, tracks]).median
            estimated = None
            if estimated_errors is not None:
                estimated = width(estimated_errors[:, tracks] * own / self._per_q_over_p)
            bins.append(
                {
                    "low": float(own.min()),
                    "high": float(own.max()),
                    "momentum": float(np.median(own)),
                    "tracks": len(tracks),
                    "stated_resolution": stated,
                    "width68": width(self._errors.sample[method, tracks]),
                    "estimated_width68": estimated,
                }
            )
        return bins


def momentum_of(methods: int, names: Sequence[str], detector: Detector | None) -> Momentum | None:
    """An empty `Momentum`, or None if tracks with these parameters have no momentum."""
    if "q_over_p" in names:
        return Momentum(methods, names.index("q_over_p"), 1.0)
    if "curvature" in names and detector and detector.field:
        return Momentum(methods, names.index("curvature"), curvature_per_q_over_p(detector.field))
    return None


def _equally_filled_bins(momenta: Array, resolution: float) -> list[Array]:
    """The numbers of the tracks in each bin, in rising order of momentum."""
    known = np.flatnonzero(np.isfinite(momenta))
    if not len(known):
        return []
    low, high = np.quantile(momenta[known], [0.05, 0.95])
    # A thousandth stands in for the resolution of the truth, which may be rounded.
    resolvable = np.log(high / low) / (RESOLUTIONS_PER_BIN * np.fmax(resolution, 1e-3))
    count = np.fmin(resolvable, min(len(known) // TRACKS_PER_BIN, MAX_BINS))
    return np.array_split(known[np.argsort(momenta[known], kind="stable")], max(int(count), 1))
