"""Finds clusters that only repeat one of the event before.

A sensor that is read in frames can see one particle in two of them. The second frame then holds a
track without a particle, and any faster sensor seems to have missed it.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES

from ..job import Job
from ..readings import look_up

REPEATED = "the cluster repeats one of the event before"
_SAMPLE_CLUSTERS = 200_000  # enough to see a share of 1% in each plane of a large telescope
_LEAST_SHARE = 0.01  # of a plane's clusters; fewer repeats hardly change an efficiency
_SIGNIFICANCE = 5.0  # standard deviations above the number that chance gives
# Repeats are sought one event back. Two events back shows how often they occur by chance, as they
# do in a narrow beam.
_LAGS = (1, 2)


class RepeatFinder:
    """Takes the batches in event order. With `--drop-repeats` it drops them, and else it warns."""

    def __init__(self, job: Job) -> None:
        self._job, self._drops = job, job.options.drop_repeats
        self._earlier_event = self._earlier_channel = np.empty(0, np.int64)
        self._clusters = np.zeros(MAX_PLANES, int)
        # For each lag and plane: the clusters that have an event so far back, and that repeat it.
        self._compared, self._repeated = np.zeros((2, len(_LAGS), MAX_PLANES), int)

    @property
    def is_active(self) -> bool:
        return self._drops or bool(self._clusters.sum() < _SAMPLE_CLUSTERS)

    def kept(self, event: Array, plane: Array, channel: Array, cluster: Array) -> Array:
        """Which clusters to keep. A cluster is a repeat if all its channels fired in event n − 1.

        The arguments have one entry for each channel of a cluster. `channel` is a code that is
        unique across the planes, and `cluster` counts from 0 without gaps.
        """
        if not len(event):
            return np.ones(0, bool)
        all_events = np.append(self._earlier_event, event)
        all_channels = np.append(self._earlier_channel, channel)
        recent = all_events > all_events.max() - max(_LAGS)
        self._earlier_event, self._earlier_channel = all_events[recent], all_channels[recent]

        events, event_index = np.unique(all_events, return_inverse=True)
        channel_index = np.unique(all_channels, return_inverse=True)[1]
        fired = np.sort(event_index * len(all_events) + channel_index)
        member = np.unique(cluster, return_index=True)[1]  # one channel of each cluster
        self._clusters += np.bincount(plane[member], minlength=MAX_PLANES)
        is_repeat = {}
        for k, lag in enumerate(_LAGS):
            earlier, exists = look_up(events, event - lag)
            wanted = earlier * len(all_events) + channel_index[-len(event) :]
            fired_before = exists & look_up(fired, wanted)[1]
            is_repeat[lag] = np.bincount(cluster, ~fired_before) == 0
            self._compared[k] += np.bincount(plane[member][exists[member]], minlength=MAX_PLANES)
            self._repeated[k] += np.bincount(plane[member][is_repeat[lag]], minlength=MAX_PLANES)
        if not self._drops:
            return np.ones(len(member), bool)
        return self._job.ledger.reject(
            {REPEATED: is_repeat[1]},
            lambda k: f"event {event[member[k]]}, plane {plane[member[k]]}",
        )

    def finish(self) -> None:
        """Give a note about the planes that have more repeats than chance explains."""
        job, (compared, control), (repeated, by_chance) = self._job, self._compared, self._repeated
        scale = compared / np.maximum(control, 1)
        expected = by_chance * scale
        variance = (expected + 1) * (1 + np.where(control > 0, scale, 0))
        excess = repeated - expected
        is_significant = excess > _SIGNIFICANCE * np.sqrt(variance)
        planes = np.flatnonzero(is_significant & (excess > _LEAST_SHARE * self._clusters))
        if self._drops or not len(planes):
            return
        share, input_planes = (
            repeated[planes].sum() / self._clusters[planes].sum(),
            planes + job.first_plane,
        )
        job.ledger.warn(
            f"{share:.0%} of the clusters in plane {', '.join(map(str, input_planes))} of the "
            "input only repeat one of the event before, as when a sensor fires again in its next "
            "frame. They make tracks without a particle, which lower an efficiency; pass "
            "--drop-repeats",
            job.stored_planes(input_planes),
            doubts_model=True,
        )
