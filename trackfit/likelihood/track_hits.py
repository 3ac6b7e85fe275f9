"""The hits of a batch of tracks, as positions and as likelihoods. Each is computed once."""

from collections.abc import Iterator, Sequence

import numpy as np

from pdfs._algorithms import ALGORITHMS
from trackfit._kernels.simd import aligned
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Detector, Sensor
from trackfit.hits.clusters import AnyHits, Clusters
from trackfit.hits.given import Mixtures, Positions, corrected_place
from trackfit.hits.positions import eta_position, positions

from .hit_likelihood import components, fill_mixture
from .methods import AlgorithmLike
from .mixture import moments


class TrackHits:
    """All that the estimators know of hits, in pitches from each one's `centre`.

    Arrays are (planes, lanes). `path` is each track's signed length across the strips. For hits
    that are not signals, the algorithms `cluster` and `strips` mean the hit as it was given.
    """

    def __init__(self, detector: Detector, clusters: Sequence[AnyHits], path: Array) -> None:
        self.detector, self.clusters, self.path = detector, clusters, path
        self.form = clusters[0].form
        self.sensors = [_own_sensor(detector, number) for number in range(len(detector.plane))]
        self._positions: dict[AlgorithmLike, Array] = {}
        self._mixtures: dict[AlgorithmLike, Array] = {}

    def _planes(self) -> Iterator[tuple[AnyHits, Array, Sensor]]:
        return zip(self.clusters, self.path, self.sensors, strict=True)

    def of_planes(self, planes: list[int], where: Array) -> tuple[AnyHits, Array]:
        """These planes' hits for which the (planes, lanes) `where` holds, and their paths."""
        first, *rest = (self.clusters[i].take(np.flatnonzero(where[i])) for i in planes)
        return first.join(*rest), self.path[planes][where[planes]]

    def planes_of(self, name: str) -> list[int]:
        """The numbers of the planes with this type of sensor."""
        return [i for i, plane in enumerate(self.detector.plane) if plane.sensor == name]

    def positions(self, algorithm: AlgorithmLike) -> Array:
        """Each hit's position from its centre."""
        if algorithm not in self._positions:
            found = [_positions(*plane, algorithm) for plane in self._planes()]
            self._positions |= {
                name: np.array([plane[name] for plane in found]) for name in found[0]
            }
        return self._positions[algorithm]

    def eta_positions(
        self, plane: int, tables: Sequence[tuple[float, ...]], chosen: Array
    ) -> Array:
        """One plane's positions by `eta`, each hit with its `chosen` one of several corrections."""
        hits = self.clusters[plane]
        if isinstance(hits, Clusters):
            return eta_position(hits, self.sensors[plane], tables, chosen)
        position = np.empty_like(hits.place)
        for number, table in enumerate(tables):
            position[chosen == number] = corrected_place(hits.place[chosen == number], table)
        return position

    def mixtures(self, algorithm: AlgorithmLike) -> Array:
        """Each hit's likelihood, as (planes, components, 3, lanes). Weights may be 0."""
        if algorithm not in self._mixtures:
            planes, lanes = self.path.shape
            mixtures = aligned((planes, components(self.clusters[0], algorithm), 3, lanes))
            for plane, out in zip(self._planes(), mixtures, strict=True):
                fill_mixture(*plane, algorithm, out)
            self._mixtures[algorithm] = mixtures
        return self._mixtures[algorithm]

    def effective_variance(self, algorithm: AlgorithmLike) -> Array:
        """The mean squared error of each hit's position: Var(x) + (position - E(x))².

        x follows a COG's own likelihood, and for any other algorithm the detector's best.
        """
        is_cog = not isinstance(algorithm, str) or algorithm in ALGORITHMS
        best = self.detector.defaults.mean or "strips"
        mean, variance = moments(self.mixtures(algorithm if is_cog else best))
        return variance + (self.positions(algorithm) - mean) ** 2

    def size_and_charge(self) -> tuple[Array, Array]:
        """Each cluster's number of strips and total signal, with NaN where they are unknown."""
        found = [_size_and_charge(hits, sensor) for hits, _, sensor in self._planes()]
        size, charge = np.stack(found, axis=1)
        return size, charge

    def with_odd_strips(self, variance: Array) -> Array:
        """These variances, in pitch², plus what strips of unequal width add to each hit's."""
        extra = [hits.odd_strip_variance(path) for hits, path, _ in self._planes()]
        if all(values is None for values in extra):
            return variance
        none = np.zeros(self.path.shape[1], np.float32)
        return variance + np.array([none if values is None else values for values in extra])

    def stated_variance(self) -> Array | None:
        """The variances, in pitch², that came with the hits; NaN for a hit that brought none."""
        if self.form == "mixtures":
            return moments(self.mixtures("given"))[1]
        errors = np.array([hits.error for hits in self.clusters if isinstance(hits, Positions)])
        return errors**2 if np.isfinite(errors).any() else None


def _own_sensor(detector: Detector, number: int) -> Sensor:
    """A plane's type of sensor, with the plane's own response and network."""
    plane = detector.plane[number]
    sensor = detector.sensor[plane.sensor]
    own: dict[str, object] = {"response": plane.response} if plane.response else {}
    if plane.learnt_bias and sensor.learnt:
        if len(plane.learnt_bias) != sensor.learnt.sizes[1]:
            raise InputError(
                f"detector '{detector.name}': plane {number}: 'learnt_bias' does not belong to "
                f"the learnt likelihood of sensor '{plane.sensor}'; remove it, or calibrate again"
            )
        own["learnt"] = sensor.learnt.with_bias(plane.learnt_bias)
    return sensor.model_copy(update=own) if own else sensor


def _positions(
    hits: AnyHits, path: Array, sensor: Sensor, algorithm: AlgorithmLike
) -> dict[AlgorithmLike, Array]:
    """One plane's positions by this algorithm, and by any others that come free with it."""
    if isinstance(hits, Clusters):
        return positions(hits, path, sensor, algorithm)
    if algorithm == "eta" and sensor.least_squares:
        return {algorithm: corrected_place(hits.place, sensor.least_squares.eta)}
    return {algorithm: hits.place}


def _size_and_charge(hits: AnyHits, sensor: Sensor) -> Array:
    """One plane's (2, lanes) cluster sizes and charges."""
    if isinstance(hits, Mixtures):
        return np.full((2, len(hits.centre)), np.nan, np.float32)
    if isinstance(hits, Positions):
        return np.array([hits.size, hits.charge])
    return hits.size_and_charge(sensor)
