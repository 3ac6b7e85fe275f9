"""One track at a time: its hits' likelihoods, and its `Minuit` object."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.estimators.batch import TrackBatch
from trackfit.estimators.minuit import TrackCost
from trackfit.estimators.ml import maximum
from trackfit.finding.tracker import Tracker
from trackfit.hits.columns import Hits
from trackfit.likelihood.methods import AlgorithmLike, choose_algorithm
from trackfit.likelihood.mixture import density

if TYPE_CHECKING:
    from iminuit import Minuit


class Track:
    """A track that `load_track` found.

    Attributes:
        event: its event number.
        planes: the planes in which it has a hit.
        z: those planes' positions, in mm.
        names: its parameters.
    """

    def __init__(self, batch: TrackBatch, lane: int, event: int, algorithm: AlgorithmLike) -> None:
        # `lane` is the track's index in the batch.
        self._batch, self._lane, self._algorithm = batch, lane, algorithm
        self.event = event
        self.planes = tuple(np.flatnonzero(batch.present[:, lane]).tolist())
        self.z = batch.model.geometry.z[list(self.planes)]
        self.names = batch.model.geometry.names

    def hit_likelihood(self, plane: int, u: ArrayLike) -> Array:
        """The likelihood, per mm, that the particle crossed `plane` at the positions `u` (mm)."""
        if plane not in self.planes:
            raise InputError(f"the track of event {self.event} has no hit in plane {plane}")
        batch, pitch = self._batch, self._batch.model.geometry.pitch[plane]
        # A hit's mixture is in pitches from the centre of its cluster.
        centre = batch.hits.clusters[plane].centre[self._lane]
        impact = (np.asarray(u, float) - centre) / pitch
        mixture = batch.hits.mixtures(self._algorithm)[plane, :, :, self._lane, None].astype(float)
        return density(mixture, impact.ravel()).reshape(impact.shape) / pitch

    def minuit(self) -> "Minuit":
        """A `Minuit` at the global maximum, ready for `minos`, `mncontour` and the rest.

        Its cost is minus the log-likelihood. With scattering, the track's parameters are followed
        by `kink0`, `kink1`, …: independent combinations of the kinks, in units of their RMS.
        """
        cost = TrackCost(self._batch, self._algorithm, self._lane, physical=True)
        return cost.minimise(maximum(self._batch, self._algorithm, "newton"), self.names)


def tracks_of(detector: Detector, hits: Hits, algorithm: str | None = None) -> list[Track]:
    """The tracks in these hits that have enough planes for a fit.

    `detector` must come from `complete_detector`.
    """
    chosen = choose_algorithm(detector, f"ml-{algorithm}" if algorithm else "ml")
    tracker = Tracker(detector)
    screened, event, index, _ = tracker.find(hits)
    batch = tracker.batch(hits, screened, index)
    good = np.flatnonzero(batch.support.determined[: batch.count])
    return [Track(batch, int(lane), int(event[lane]), chosen) for lane in good]
