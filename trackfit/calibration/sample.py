"""The tracks that a calibration learns from, and those that it holds back to check itself."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.estimators.batch import TrackBatch
from trackfit.finding.tracker import Tracker
from trackfit.hits.clusters import Screened
from trackfit.hits.columns import Hits, first_events

from .completion import SAMPLE_HITS, sample_batches, spread_sample

_ENOUGH_HELD_BACK = 15_000  # hits; enough to tell likelihoods apart that differ by 1% in width
_HELD_BACK_SHARES = (0.1, 0.2)  # of the events: the least and the greatest
_LOCKED_COHERENCE = 0.5  # between 0 for independent places in a strip, and 1 for equal ones


class Sample:
    """The hits of a calibration, and the tracks last found in them.

    Attributes:
        hits: All hits, except those of the planes `left_out`.
        surveyed: The detector around which the alignment has its prior.
        training, held_back: (tracks, planes): the index of each track's hits, or −1 for a hole.
    """

    def __init__(self, hits: Hits, surveyed: Detector, rng: np.random.Generator) -> None:
        self.hits, self.surveyed = hits, surveyed
        self.training = self.held_back = np.empty((0, 0), np.int64)
        self.left_out: list[int] = []
        share = np.clip(_ENOUGH_HELD_BACK / len(hits), *_HELD_BACK_SHARES)
        events = np.unique(hits.event)
        self._held_events = rng.choice(events, int(share * len(events)), replace=False)
        # What was last computed, which most calls can use again.
        self._tracker = Tracker(surveyed)
        self._screened = self._tracker.readout.screen(hits)
        self._last_batch: tuple[Tracker, Array, TrackBatch] | None = None

    def leave_out(self, planes: list[int]) -> None:
        """Drop all hits of these planes. Tracks must be found anew afterwards."""
        if planes:
            self.left_out += planes
            self.hits = self.hits.take(~np.isin(self.hits.plane, planes))
            self._screened, self._last_batch = self._tracker.readout.screen(self.hits), None

    def find_tracks(self, detector: Detector) -> None:
        """Set `training` and `held_back` to the tracks that this detector finds."""
        self._switch_to(detector)
        measured = self._tracker.with_measured_settings(first_events(self.hits, SAMPLE_HITS))
        _, event, index, _ = Tracker(measured).find(self.hits)
        found, held = (index >= 0).any(1), np.isin(event, self._held_events)
        self.training, self.held_back = index[found & ~held], index[found & held]

    def _switch_to(self, detector: Detector) -> None:
        """Bring the tracker and the screened hits up to date, where the detector has changed."""
        last = self._tracker.geometry.detector
        if detector != last:
            self._tracker = Tracker(detector)
        if detector.plane != last.plane:
            self._screened = self._tracker.readout.screen(self.hits)

    def screened(self, detector: Detector) -> Screened:
        """The hits' rough positions in this detector, and which of them are usable."""
        self._switch_to(detector)
        return self._screened

    def batch(self, detector: Detector, index: Array, most_hits: int | None = None) -> TrackBatch:
        """The tracks `index`, ready to fit in this detector, and thinned to about `most_hits`."""
        self._switch_to(detector)
        chosen = index if most_hits is None else spread_sample(index, most_hits)
        last = self._last_batch
        if last and last[0] is self._tracker and np.array_equal(last[1], chosen):
            return last[2]
        batch = self._tracker.batch(self.hits, self._screened, chosen)
        self._last_batch = self._tracker, chosen.copy(), batch
        return batch

    def completion_batches(self, detector: Detector) -> tuple[TrackBatch, TrackBatch]:
        """The training tracks, as `sample_batches` gives them."""
        self._switch_to(detector)
        return sample_batches(self._tracker, self.hits, self._screened, self.training)


def phases_are_locked(batch: TrackBatch) -> bool:
    """Whether tracks hit the same part of a strip in most planes, as in a parallel beam.

    The planes then share their errors, and would teach each other to agree rather than be right.
    A hit's place in its strip is taken as a phase. The coherence of two planes is the size of the
    mean of their phase difference on the unit circle.
    """
    phase = np.exp(2j * np.pi * batch.origin) * batch.checked
    shared_tracks = batch.checked.astype(float) @ batch.checked.T
    np.fill_diagonal(shared_tracks, 0)
    coherent_tracks = np.where(shared_tracks > 0, abs(phase @ phase.conj().T), 0)
    return bool(coherent_tracks.sum() > _LOCKED_COHERENCE * shared_tracks.sum())
