"""The tracks that a calibration learns from, and those that it holds back to check itself."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.estimators.batch import TrackBatch
from trackfit.finding.tracker import Tracker
from trackfit.hits.clusters import Screened
from trackfit.hits.columns import Hits, first_events

from .completion import SAMPLE_HITS, sample_batches, spread_sample

_HELD_BACK = (0.1, 0.2)  # the least and the greatest share of the events
_ENOUGH_HELD_BACK = 15_000  # hits
_LOCKED = 0.5


class Sample:
    """Hits, their detector as it was surveyed, and the tracks last found in them.

    Each batch is laid out for the detector given.
    """

    def __init__(self, hits: Hits, surveyed: Detector, rng: np.random.Generator) -> None:
        self.hits, self.surveyed = hits, surveyed
        self._tracker = Tracker(surveyed)
        self._screened = self._tracker.readout.screen(hits)
        share = np.clip(_ENOUGH_HELD_BACK / len(hits), *_HELD_BACK)
        events = np.unique(hits.event)
        self._held_events = rng.choice(events, int(share * len(events)), replace=False)
        self.training = self.held_back = np.empty((0, 0), np.int64)  # (tracks, planes) of hits
        self.left_out: list[int] = []

    def leave_out(self, planes: list[int]) -> None:
        """Drop all hits of these planes. Tracks must be found anew afterwards."""
        if planes:
            self.left_out += planes
            self.hits = self.hits.take(~np.isin(self.hits.plane, planes))
            self._screened = self._tracker.readout.screen(self.hits)

    def find_tracks(self, detector: Detector) -> None:
        tracker = Tracker(
            Tracker(detector).with_measured_settings(first_events(self.hits, SAMPLE_HITS))
        )
        _, event, index, _ = tracker.find(self.hits)
        found, held = (index >= 0).any(1), np.isin(event, self._held_events)
        self.training, self.held_back = index[found & ~held], index[found & held]

    def _prepared(self, detector: Detector) -> tuple[Tracker, Hits, Screened]:
        """Kept for as long as the detector, or else its planes, stay the same."""
        last = self._tracker.geometry.detector
        if detector != last:
            self._tracker = Tracker(detector)
        if detector.plane != last.plane:
            self._screened = self._tracker.readout.screen(self.hits)
        return self._tracker, self.hits, self._screened

    def screened(self, detector: Detector) -> Screened:
        return self._prepared(detector)[-1]

    def batch(self, detector: Detector, index: Array, most_hits: int | None = None) -> TrackBatch:
        chosen = index if most_hits is None else spread_sample(index, most_hits)
        return Tracker.batch(*self._prepared(detector), chosen)

    def completion_batches(self, detector: Detector) -> tuple[TrackBatch, TrackBatch]:
        return sample_batches(*self._prepared(detector), self.training)


def phases_are_locked(batch: TrackBatch) -> bool:
    """Whether tracks hit the same part of a strip in most planes, as in a parallel beam.

    The planes then share their errors, and would teach each other to agree rather than be right.
    """
    phase = np.exp(2j * np.pi * batch.origin) * batch.checked
    pairs = batch.checked.astype(float) @ batch.checked.T
    np.fill_diagonal(pairs, 0)
    coherence = abs(phase @ phase.conj().T) * (pairs > 0)
    return bool(coherence.sum() > _LOCKED * pairs.sum())
