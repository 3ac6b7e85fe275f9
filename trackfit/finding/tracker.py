"""`Tracker`: from a batch of hits to tracks that are ready to fit."""

from collections.abc import Iterable

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.estimators.batch import TrackBatch
from trackfit.estimators.model import TrackModel
from trackfit.estimators.support import support
from trackfit.hits.clusters import Readout, Screened
from trackfit.hits.columns import Hits
from trackfit.likelihood.methods import resolutions

from .fakes import are_fakes, possible_fakes
from .finder import find_tracks
from .set_up import check_target
from .settings import measure_settings

_UNKNOWN_RESOLUTION = 0.3  # pitches; about 1/√12, which the seed strip alone would give


class Tracker:
    """Track finding for one detector. A fit calls `find`, then `batch`, then `mark_fakes`.

    Attributes:
        geometry: The detector's planes.
        model: The track model of the fit.
        readout: Checks the hits, and computes a first position for each.
        dut: The planes under test, which take no part in the search or the fit.
        sigma: (planes,): the RMS error of that first position, in mm.
    """

    def __init__(self, detector: Detector, dut: Iterable[int] = ()) -> None:
        self.geometry = Geometry(detector)
        check_target(self.geometry)
        self.model = TrackModel(self.geometry)
        self.readout = Readout(self.geometry)
        self.dut = tuple(sorted(set(dut)))
        planes = len(detector.plane)
        if outside := [plane for plane in self.dut if not 0 <= plane < planes]:
            raise InputError(f"--dut {outside[0]}: the detector has planes 0 to {planes - 1}")
        is_fitted = ~np.isin(np.arange(planes), self.dut)
        if not support(self.geometry, is_fitted[:, None]).determined[0]:
            names = ", ".join(self.geometry.names)
            raise InputError(f"--dut: the planes that remain cannot measure {names}")
        errors = resolutions(self.geometry.sensors, "cluster", _UNKNOWN_RESOLUTION)
        self.sigma = self.geometry.pitch * errors

    def _finder_arguments(
        self, hits: Hits, screened: Screened
    ) -> tuple[Geometry, Array, Array, Array, Array, Array, Array | None, tuple[int, ...]]:
        """The arguments that `find_tracks` and `measure_settings` both take."""
        return (
            self.geometry,
            hits.event,
            hits.plane,
            screened.position,
            self.sigma,
            screened.usable,
            hits.cluster,
            self.dut,
        )

    def find(self, hits: Hits) -> tuple[Screened, Array, Array, Array]:
        """Check the hits, and group the usable ones into tracks.

        Returns:
            The hits' positions and usability; each track's event number; the (tracks, planes) index
            of each track's hits, with -1 for none; and each track's status.
        """
        screened = self.readout.screen(hits)
        tracks = find_tracks(*self._finder_arguments(hits, screened))
        return screened, tracks.event, tracks.hits, tracks.status

    def batch(self, hits: Hits, screened: Screened, index: Array) -> TrackBatch:
        """The tracks whose hits are the (tracks, planes) `index`, as the estimators take them."""
        by_plane = np.ascontiguousarray(index.T)
        clusters = self.readout.clusters_of(hits, range(len(by_plane)), by_plane)
        return TrackBatch(
            self.model, clusters, screened.position.take(by_plane), by_plane >= 0, self.dut
        )

    def mark_fakes(
        self, batch: TrackBatch, screened: Screened, index: Array, status: Array
    ) -> Array:
        """The statuses, with NOT_A_TRACK where the hits do not come from one particle.

        Tracks are compared with the run's typical one, so none is marked without `error_scale`.
        """
        error_scale = self.geometry.detector.finding.error_scale
        if not error_scale:
            return status
        rows = possible_fakes(batch, self.sigma, error_scale)
        if not len(rows):
            return status
        position = np.where(batch.used.T[rows] > 0, screened.position[index[rows]], np.nan)
        is_fake = are_fakes(self.geometry, position, self.sigma, error_scale)
        status = status.copy()
        status[rows[is_fake]] = Status.NOT_A_TRACK
        return status

    def with_measured_settings(self, sample: Hits) -> Detector:
        """The detector, with the keys of `[finding]` that it lacks measured on a sample."""
        screened = self.readout.screen(sample)
        settings = measure_settings(*self._finder_arguments(sample, screened))
        return self.geometry.detector.replace(finding=settings)
