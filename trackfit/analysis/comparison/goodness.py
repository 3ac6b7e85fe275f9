"""How many fits succeeded, and how well their hits agree."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import special

from trackfit.common.statistics import ratio
from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from .batch import NOT_FINITE, Batch
from .distributions import Exact
from .tally import count_rows

# For each number of degrees of freedom, the χ² that a right model exceeds in 1% of the tracks.
_CHI2_AT_1_PERCENT = special.chdtri(np.arange(MAX_PLANES + 1).clip(1), 0.01)
_CAUSES = {NOT_FINITE: "not finite"} | {s.value: s.name.lower().replace("_", " ") for s in Status}


class Goodness:
    """Counts of statuses, χ² and outliers. A method is known by its row."""

    def __init__(self, methods: int, planes: int) -> None:
        self.failures: list[Counter[int]] = [Counter() for _ in range(methods)]
        self._tracks = 0
        # The tracks that have a χ², those of them with p < 1%, and the sums of χ² and ndof.
        self._tested, self._improbable, self._chi2, self._ndof = np.zeros((4, methods))
        # The hits that have an outlier probability, and those for which it is above one half.
        self._judged, self._outliers = np.zeros((2, planes, methods), np.int64)
        self._p_values: list[Array] = []

    def add(self, batch: Batch) -> None:
        self._tracks += batch.size
        for failures, status in zip(self.failures, batch.status, strict=True):
            codes, counts = np.unique(status[status != Status.GOOD], return_counts=True)
            failures.update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
        self._add_chi2(batch.stack("chi2", 1)[0], batch.stack("ndof", 1)[0], batch.sampled)
        outlier_probability = batch.stack("outlier_probability", len(self._judged))
        for plane, probabilities in enumerate(outlier_probability):
            self._judged[plane] += count_rows(probabilities >= 0)
            self._outliers[plane] += count_rows(probabilities > 0.5)

    def _add_chi2(self, chi2: Array, ndof: Array, sampled: Array | None) -> None:
        """Count (methods, tracks) values. Only the `sampled` tracks keep their p-value."""
        tested = np.isfinite(chi2) & (ndof > 0) & (ndof <= MAX_PLANES)
        chi2, ndof = np.where(tested, chi2, 0), np.where(tested, ndof, 0).astype(np.intp)
        self._tested += count_rows(tested)
        self._improbable += count_rows(chi2 > _CHI2_AT_1_PERCENT[ndof])
        self._chi2 += chi2.sum(axis=1, dtype=float)
        self._ndof += ndof.sum(axis=1)
        kept = np.s_[:, slice(None) if sampled is None else sampled]
        p_values = special.chdtrc(ndof[kept].clip(1), chi2[kept].clip(0))
        self._p_values.append(np.where(tested[kept], p_values, np.nan).astype(np.float32))

    def fitted(self, method: int) -> int:
        return self._tracks - self.failures[method].total()

    def causes(self, method: int) -> dict[str, int]:
        """The number of failed fits, by their cause in words."""
        failures = sorted(self.failures[method].items())
        return {_CAUSES.get(code, f"status {code}"): count for code, count in failures}

    def p_values(self, method: int) -> Array:
        """The χ² probabilities of the sampled tracks."""
        return np.concatenate([part[method] for part in self._p_values])

    def outlier_rate(self, method: int, plane: int | slice = slice(None)) -> float:
        return ratio(self._outliers[plane, method].sum(), self._judged[plane, method].sum())

    def summary(self, method: int) -> dict[str, Any]:
        return {
            "tracks": int(self._tested[method]),
            "chi2_per_ndof": ratio(self._chi2[method], self._ndof[method]),
            "median_p_value": Exact(self.p_values(method)).median,
            "p_below_1_percent": ratio(self._improbable[method], self._tested[method]),
            "outlier_rate": self.outlier_rate(method),
        }
