"""The momentum that a curvature implies, and its resolution."""

from typing import Any

import numpy as np

from trackfit.common.statistics import ratio
from trackfit.detector.parameters import curvature_per_q_over_p

from .batch import Batch
from .tally import Tally, count_rows


class Momentum:
    """Errors are relative ones of q/p, which the fit measures: to first order, those of p."""

    def __init__(self, methods: int, field: float) -> None:
        self._field = field
        self._momenta, self._stated, self._errors = Tally(methods), Tally(methods), Tally(methods)
        self._wrong_charge = np.zeros(methods, np.int64)

    def add(self, batch: Batch) -> None:
        column = batch.source.names.index("curvature")
        curvature = batch.parameters[column]
        with np.errstate(divide="ignore", over="ignore"):
            momentum = abs(curvature_per_q_over_p(self._field) / curvature)
        self._momenta.add(momentum, batch.sampled)
        self._stated.add(batch.sigmas[column] / np.abs(curvature), batch.sampled)
        if "curvature" in batch.source.truth:
            errors = curvature / batch.truth("curvature") - 1
            self._errors.add(errors, batch.sampled)
            self._wrong_charge += count_rows(np.isfinite(errors) & (errors < -1))

    def summary(self, method: int) -> dict[str, Any]:
        errors = self._errors.of(method)
        return {
            "median": self._momenta.of(method).median,
            "stated_resolution": self._stated.of(method).median,
            "bias": errors.mean,
            "rms": errors.rms,
            "width68": errors.width68,
            "wrong_charge": ratio(self._wrong_charge[method], errors.count),
        }
