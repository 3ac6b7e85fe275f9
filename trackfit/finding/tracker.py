"""From hits to tracks that are ready to fit."""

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

from .fakes import are_fakes, suspects
from .finder import find_tracks
from .set_up import check_target
from .settings import measure_settings

_UNKNOWN_RESOLUTION = 0.3  # pitches


class Tracker:
    def __init__(self, detector: Detector, dut: Iterable[int] = ()) -> None:
        self.geometry = Geometry(detector)
        check_target(self.geometry)
        self.model = TrackModel(self.geometry)
        self.readout = Readout(self.geometry)
        self.dut = tuple(sorted(set(dut)))
        planes = len(detector.plane)
        if outside := [plane for plane in self.dut if not 0 <= plane < planes]:
            raise InputError(f"--dut {outside[0]}: the detector has planes 0 to {planes - 1}")
        others = ~np.isin(np.arange(planes), self.dut)
        if not support(self.geometry, others[:, None]).determined[0]:
            names = ", ".join(self.geometry.names)
            raise InputError(f"--dut: the planes that remain cannot measure {names}")
        errors = resolutions(self.geometry.sensors, "cluster", _UNKNOWN_RESOLUTION)
        self.sigma = self.geometry.pitch * errors

    def _finding_inputs(
        self, hits: Hits, screened: Screened
    ) -> tuple[Geometry, Array, Array, Array, Array, Array, Array | None]:
        columns = hits.event, hits.plane, screened.position
        return self.geometry, *columns, self.sigma, screened.usable, hits.cluster

    def batch(self, hits: Hits, screened: Screened, index: Array) -> TrackBatch:
        """The tracks whose hits are the (tracks, planes) `index`, with -1 for none."""
        by_plane = np.ascontiguousarray(index.T)
        clusters = [self.readout.clusters(hits, plane, rows) for plane, rows in enumerate(by_plane)]
        return TrackBatch(
            self.model, clusters, screened.position.take(by_plane), by_plane >= 0, self.dut
        )

    def find(self, hits: Hits) -> tuple[Screened, Array, Array, Array]:
        """The screened hits, and each track's event, hits and status."""
        screened = self.readout.screen(hits)
        tracks = find_tracks(*self._finding_inputs(hits, screened), self.dut)
        return screened, tracks.event, tracks.hits, tracks.status

    def mark_fakes(
        self, batch: TrackBatch, screened: Screened, index: Array, status: Array
    ) -> Array:
        """The statuses, with hits that are no track marked. It takes a survey to judge by."""
        scale = self.geometry.detector.finding.error_scale
        if not scale or not len(rows := suspects(batch, self.sigma, scale)):
            return status
        position = np.where(batch.used.T[rows] > 0, screened.position[index[rows]], np.nan)
        status = status.copy()
        status[rows[are_fakes(self.geometry, position, self.sigma, scale)]] = Status.NOT_A_TRACK
        return status

    def with_measured_settings(self, sample: Hits) -> Detector:
        """The detector, with the keys of `[finding]` that it lacks measured from a sample."""
        finding = measure_settings(
            *self._finding_inputs(sample, self.readout.screen(sample)), self.dut
        )
        return self.geometry.detector.replace(finding=finding)
