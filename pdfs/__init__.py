"""Probability distributions of centre-of-gravity position estimates.

A strip detector estimates where a particle crossed it from the centre of gravity (COG) of a few
strips' signals. The signals are noisy, so the COG is a random number. This package gives its
distribution: `Distribution` for one cluster of strips, and `predict_histogram` and
`fit_histograms` for all the clusters of a sensor. docs/derivation.md has the mathematics.

The names in `__all__` are the public interface. Modules that start with an underscore are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._algorithms import ALGORITHMS, Algorithm, Branch
from ._sharing import Sharing

if TYPE_CHECKING:
    from ._distribution import Distribution
    from ._histogram import predict_histogram
    from ._histogram_fit import HistogramFit, fit_histograms

# These are imported on first use, because they need scipy, which is slow to import.
_MODULE_OF = {
    "Distribution": "._distribution",
    "HistogramFit": "._histogram_fit",
    "fit_histograms": "._histogram_fit",
    "predict_histogram": "._histogram",
}

__all__ = [
    "ALGORITHMS",
    "Algorithm",
    "Branch",
    "Distribution",
    "HistogramFit",
    "Sharing",
    "fit_histograms",
    "predict_histogram",
]


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'pdfs' has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF[name], __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
