"""From a batch of hits to fitted tracks."""

from collections.abc import Iterable

from trackfit.common.errors import InputError, suggestion
from trackfit.detector import Detector
from trackfit.estimators.estimators import estimate
from trackfit.estimators.results import Tracks
from trackfit.finding.tracker import Tracker
from trackfit.hits.columns import Hits
from trackfit.likelihood.methods import (
    AlgorithmLike,
    algorithm_name,
    choose_algorithm,
    form_of,
    parse_methods,
    split_method,
)

MINIMIZERS = ("newton", "minuit")


class Fitter:
    """Runs methods on batches of hits. It keeps no state, so threads may share it."""

    def __init__(
        self,
        detector: Detector,
        methods: Iterable[str] | None,
        *,
        algorithm: AlgorithmLike | None = None,
        minimizer: str = "newton",
        dut: Iterable[int] = (),
        effective_hits: bool = False,
    ) -> None:
        """Prepare the `methods` for a detector that comes from `complete_detector`.

        `algorithm` serves the methods that name none. The other options are those of `fit`.
        """
        if minimizer not in MINIMIZERS:
            raise InputError(
                f"unknown minimizer '{minimizer}'; {suggestion(minimizer, MINIMIZERS)}"
            )
        self._tracker = Tracker(detector, dut)
        self._minimizer, self._effective_hits = minimizer, effective_hits
        self._chosen = {
            method: choose_algorithm(detector, method, algorithm)
            for method in parse_methods(methods, form_of(detector))
        }
        self.names = self._tracker.geometry.names
        self.algorithms = {method: algorithm_name(a) for method, a in self._chosen.items()}

    def fit(self, hits: Hits) -> Tracks:
        """Find the tracks in these hits, and fit them with every method."""
        screened, event, index, status = self._tracker.find(hits)
        batch = self._tracker.batch(hits, screened, index)
        status = self._tracker.mark_fakes(batch, screened, index, status)
        options = self._minimizer, status, self._tracker.dut, self._effective_hits
        fits = {
            method: estimate(batch, split_method(method)[0], algorithm, *options)
            for method, algorithm in self._chosen.items()
        }
        return Tracks(event, index, fits, screened.counts())
