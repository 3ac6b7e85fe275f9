"""Interprets hits with the detector's thresholds, dead strips, gains and edges.

A hit of strip signals is a window of strips with the highest one, its "seed", in the middle. This
module finds the unusable hits, gives each strip of a window its state, and arranges one plane's
hits as the fit's kernels read them: with one column, or "lane", for each track.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trackfit._kernels.jit import inline, kernel
from trackfit._kernels.prefetching import prefetch_block
from trackfit._kernels.simd import LANES, Vector, aligned, lanes, padded, where
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry, Sensor
from trackfit.detector.pixels import stated_name

from .columns import Hits, PlaneHits
from .given import Mixtures, Positions, gather_given, screen_given

# The state of a strip in a window. They are floats, because the kernels compare them in vectors.
READ = 0.0  # its signal is known
BELOW = 1.0  # its signal is below the sensor's threshold
SATURATED = 2.0  # its signal is at least the sensor's saturation
UNKNOWN = 3.0  # it was not stored, so all that is known is that it is lower than the seed
DEAD = 4.0  # it is dead or lies past the edge, so nothing is known

# The faults of a hit. 0 is none.
_OUT_OF_RANGE, _NOT_FINITE, _NO_CHARGE, _BAD_NOISE = 1, 2, 3, 4
_FAULTS = ("strip number out of range", "non-finite charge", "no charge", "noise is not positive")
_TINY, _HUGE = np.float32(1e-15), np.float32(1e15)  # their squares still fit a float32
_NEIGHBOUR_CUT = 3.0  # times the noise; one empty strip in 700 passes it
_PLACEHOLDER_SIGNAL = 20  # times the noise: a lane without a hit holds one ordinary strip
_CROSSTALK = 0.15  # of the seed's signal: a neighbour can get this much by coupling alone
_MARGIN = 128  # strips: half the widest window of an events file
# What the kernels know of a plane. `origin` is the impact, in mm, whose charge arrives at the
# centre of strip 0. `first_flag` is the index of strip 0 in the array `alive`.
_PLANE = np.dtype(
    [(name, np.float64) for name in ("origin", "pitch")]
    + [(name, np.int64) for name in ("strips", "first_flag")]
    + [(name, np.float32) for name in ("threshold", "saturation", "noise", "cut")],
    align=True,
)


def neighbour_cut(sensor: Sensor) -> float:
    """A strip joins a cluster above this many times its noise. A threshold takes its place."""
    return 0.0 if sensor.threshold else _NEIGHBOUR_CUT


@dataclass(frozen=True)
class Clusters(PlaneHits):
    """Windows of W strips, in order of rising u. `centre` is the impact on the seed's centre."""

    form = "signals"
    signal: Array  # (W, lanes) float32, 0 where not read
    noise: Array  # (W, lanes) float32
    state: Array  # (W, lanes) float32: READ, BELOW and so on

    def have_gaps(self) -> Array:
        """Which hits have a dead, absent or saturated strip among the middle three."""
        half = len(self.state) // 2
        return self.state[half - 1 : half + 2].max(0) >= SATURATED

    def mirrored(self) -> "Clusters":
        """The same hits, with the strips of each window in the opposite order."""
        windows = aligned((3, *self.signal.shape))
        windows[:] = self.signal[::-1], self.noise[::-1], self.state[::-1]
        return replace(self, signal=windows[0], noise=windows[1], state=windows[2])

    def ends(self, sensor: Sensor) -> tuple[Array, Array]:
        """The first and the last strip that the charge reached, counted from the seed."""
        half = len(self.signal) // 2
        least = np.maximum(neighbour_cut(sensor) * self.noise, _CROSSTALK * self.signal[half])
        lit = self.signal > least
        before = np.logical_and.accumulate(lit[:half][::-1]).sum(axis=0)
        after = np.logical_and.accumulate(lit[half + 1 :]).sum(axis=0)
        return -before, after

    def size_and_charge(self, sensor: Sensor) -> Array:
        """(2, lanes): each cluster's number of strips, and their summed signal.

        A cluster is the seed with the strips above the cut that touch it, also across dead ones.
        """
        half, lit = len(self.signal) // 2, self.signal > neighbour_cut(sensor) * self.noise
        out = np.array([np.ones_like(self.signal[half]), self.signal[half]])
        size, charge = out
        for side in (-1, 1):
            joined = np.ones(len(size), bool)
            for strip in half + side * np.arange(1, half + 1):
                joined &= lit[strip] | (self.state[strip] == DEAD)
                size += joined & lit[strip]
                charge += joined * self.signal[strip]  # several times faster than `np.where`
        return out


AnyHits = Clusters | Positions | Mixtures


@dataclass(frozen=True)
class Screened:
    """The fault and the rough position of every hit of a batch."""

    fault: Array  # (H,) uint8, 0 for a usable hit
    position: Array  # (H,) float64: u of the whole cluster's centre of gravity, in mm
    causes: tuple[str, ...] = _FAULTS  # of the faults from 1 up

    @property
    def usable(self) -> Array:
        return self.fault == 0

    def counts(self) -> dict[str, int]:
        """How many hits have each fault, by a text that names it."""
        found = np.bincount(self.fault[self.fault > 0])
        return {f"hits dropped: {self.causes[i - 1]}": int(found[i]) for i in np.flatnonzero(found)}


@inline
def _is_valid_noise(sigma: Any) -> Any:
    return (sigma > _TINY) & (sigma < _HUGE)


@inline
def _fault_of(
    hit: int, signal: Array, noise: Array, alive: Array, first: int, threshold: float
) -> int:
    """The fault of one hit, or 0. `first` is the index in `alive` of its window's first strip."""
    half, fault = signal.shape[1] // 2, 0
    for j in range(signal.shape[1]):
        missing = np.isnan(signal[hit, j]) or (threshold > 0 and signal[hit, j] == 0)
        if alive[first + j] and not missing:
            if not abs(signal[hit, j]) < _HUGE:
                return _NOT_FINITE
            if len(noise) and not _is_valid_noise(noise[hit, j]):
                fault = _BAD_NOISE
    if not np.isfinite(signal[hit, half]):
        return _NOT_FINITE
    return fault if signal[hit, half] > _TINY and alive[first + half] else _NO_CHARGE


@kernel
def _screen(
    plane: Array,
    seed: Array,
    signal: Array,
    noise: Array,
    alive: Array,
    planes: Array,
    fault: Array,
    position: Array,
) -> None:
    """Fill in each hit's `fault`, and the `position` of its cluster's centre of gravity.

    Most hits have only ordinary values, which the loop over their strips notes on its way. Only the
    others need the slower `_fault_of`.
    """
    half, has_noise = signal.shape[1] // 2, len(noise) > 0
    for hit in range(len(seed)):
        here = planes[plane[hit]]
        if not 0 <= seed[hit] < here.strips:
            fault[hit] = _OUT_OF_RANGE
            continue
        middle = here.first_flag + seed[hit]
        total, moment = signal[hit, half], np.float32(0)
        plainly_good = (total > _TINY) & (total < _HUGE) & (alive[middle] > 0)
        if has_noise:
            plainly_good &= _is_valid_noise(noise[hit, half])
        for side in (-1, 1):
            joined = np.float32(1)  # it becomes 0 at the first strip below the cut
            for step in range(1, half + 1):
                j = np.uint64(half + side * step)
                value, sigma = signal[hit, j], noise[hit, j] if has_noise else here.noise
                plainly_good &= (abs(value) < _HUGE) & _is_valid_noise(sigma)
                if alive[np.uint64(middle + side * step)] and not np.isnan(value):
                    joined *= np.float32(value > here.cut * sigma)
                    total += joined * value
                    moment += joined * value * np.float32(side * step)
                elif here.threshold > 0 and alive[middle + side * step]:
                    break  # a live strip below the threshold ends the cluster
        if not plainly_good or here.threshold > 0:
            fault[hit] = _fault_of(hit, signal, noise, alive, middle - half, here.threshold)
        if not fault[hit]:
            position[hit] = here.origin + here.pitch * (seed[hit] + moment / total)


@inline
def _in_lanes(table: Array, rows: Array, column: int, room: Array) -> Vector:
    """`table[rows, column]` as a vector. Unsigned indices spare numba its check of their sign."""
    for lane in range(LANES):
        room[0, lane] = table[np.uint64(rows[lane]), np.uint64(column)]
    return lanes(room, 0)[0]


@inline
def _state(value: Vector, plane: Any) -> Vector:
    """READ, BELOW, SATURATED or UNKNOWN, for a live strip with this stored value."""
    state = where(value >= plane.saturation, SATURATED, READ)
    if plane.threshold > 0:
        return where(abs(value) > 0, state, BELOW)
    return where(abs(value) >= 0, state, UNKNOWN)  # which fails only for NaN


@kernel
def _gather(
    index: Array,
    numbers: Array,
    seed: Array,
    signal: Array,
    noise: Array,
    alive: Array,
    planes: Array,
    out: Array,
    centre: Array,
) -> None:
    """Fill the (planes, 3, strips, lanes) `out` with signals, noises and states.

    Row k of `index` holds the hits of plane `numbers[k]`. All planes of one block of tracks are
    taken together, because their hits lie side by side in memory.
    """
    stored, width = signal.shape[1], out.shape[2]
    margin, rows = (width - stored) // 2, np.zeros(LANES, np.int64)
    room, flags = np.zeros((1, LANES), np.float32), np.zeros((stored + 1, LANES), np.float32)
    for start in range(0, out.shape[3], LANES):
        for k in range(len(numbers)):
            here, block, is_flagged = planes[numbers[k]], lanes(out[k], start), lanes(flags, 0)
            prefetch_block(out[k], start + LANES)
            # The flags say which stored strips are dead, and in the last row which lanes are empty.
            for j in range(stored + 1):
                is_flagged[j] = 0
            for lane in range(LANES):
                hit = index[k, start + lane] if start + lane < index.shape[1] else -1
                rows[lane] = max(hit, 0)
                if hit < 0:
                    flags[stored, lane], centre[k, start + lane] = 1, 0
                    continue
                centre[k, start + lane] = here.origin + here.pitch * seed[hit]
                first = here.first_flag + seed[hit] - stored // 2
                if alive[np.uint64(first)] < stored:
                    for j in range(stored):
                        flags[j, lane] = alive[first + j] == 0

            is_empty = is_flagged[stored] > 0
            for strip in range(width):
                j = strip - margin
                if not 0 <= j < stored or not len(seed):
                    is_seed = strip == width // 2
                    block[0, strip] = _PLACEHOLDER_SIGNAL * here.noise if is_seed else 0.0
                    block[1, strip], block[2, strip] = here.noise, READ if is_seed else UNKNOWN
                    continue
                placeholder = _PLACEHOLDER_SIGNAL * here.noise if j == stored // 2 else 0.0
                value = where(is_empty, placeholder, _in_lanes(signal, rows, j, room))
                state = where(is_flagged[j] > 0, DEAD, _state(value, here))
                block[0, strip] = where((state == READ) | (state == SATURATED), value, 0)
                block[1, strip], block[2, strip] = here.noise, state
                if len(noise):
                    sigma = _in_lanes(noise, rows, j, room)
                    block[1, strip] = where(_is_valid_noise(sigma) & ~is_empty, sigma, here.noise)


def _live_runs(alive: Array) -> Array:
    """For each strip, how many live strips follow in a row from it on, up to 255."""
    number = np.arange(len(alive))
    next_dead = np.minimum.accumulate(np.where(alive, len(alive), number)[::-1])[::-1]
    return np.minimum(next_dead - number, 255).astype(np.uint8)


def _gains_of(detector: Detector, number: int) -> Array | None:
    """The gain of each strip of a plane, or None if the detector file gives none."""
    plane = detector.plane[number]
    gains, strips = plane.gains, detector.sensor[plane.sensor].strips
    if gains and gains.first + len(gains.strips) > strips:
        raise InputError(
            f"detector '{detector.name}': plane {number}: its 'gains' reach past strip {strips - 1}"
        )
    return gains.of(strips).astype(np.float32) if gains else None


class Readout:
    """Interprets hits in the light of a detector's thresholds, dead strips, gains and edges."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, sensors = geometry, geometry.sensors
        planes = self._planes = np.zeros(len(sensors), _PLANE)
        planes["origin"] = geometry.first_strip - geometry.lorentz_shift
        planes["pitch"] = geometry.pitch
        for name in ("strips", "threshold", "noise"):
            planes[name] = [getattr(sensor, name) for sensor in sensors]
        planes["saturation"] = [sensor.saturation or np.inf for sensor in sensors]
        planes["cut"] = [neighbour_cut(sensor) for sensor in sensors]
        # One flag a strip, with dead margins so that a window may hang over the edge.
        ends = np.cumsum(geometry.strips + _MARGIN)
        planes["first_flag"] = ends - geometry.strips
        alive = np.zeros(ends[-1] + _MARGIN, bool)
        for first, end, plane in zip(
            planes["first_flag"], ends, geometry.detector.plane, strict=True
        ):
            alive[first:end] = True
            alive[first + np.array(plane.dead, int)] = False
        self._alive = _live_runs(alive)  # 0 for a dead strip
        self._gains = [_gains_of(geometry.detector, number) for number in range(len(sensors))]
        self._irregular_planes = [k for k in range(len(sensors)) if not geometry.is_regular(k)]
        # Windows are widened to five strips, and to all that a learnt likelihood reads.
        self._least_reach = max([2, *(s.learnt.reach for s in sensors if s.learnt)])

    def _columns(self, hits: Hits) -> tuple[Array, Array, Array, Array, Array]:
        """The arrays that both kernels take. A sensor that cannot have signals is refused."""
        assert hits.seed is not None
        assert hits.signal is not None
        assert hits.signal.shape[1] // 2 <= _MARGIN
        detector = self._geometry.detector
        for plane in detector.plane:
            sensor = detector.sensor[plane.sensor]
            if lacking := [key for key in ("thickness", "noise") if not getattr(sensor, key)]:
                name = stated_name(plane.sensor, detector.sensor)
                raise InputError(
                    f"detector '{detector.name}': sensor.{name}.{lacking[0]}: this key is "
                    "required, since the hits are strip signals, which need 'thickness' and 'noise'"
                )
        noise = np.empty((0, 0), np.float32) if hits.noise is None else hits.noise
        return hits.seed, hits.signal, noise, self._alive, self._planes

    def screen(self, hits: Hits) -> Screened:
        """Find each hit's fault, if it has one, and its rough position."""
        geometry = self._geometry
        fault, position = np.zeros(len(hits), np.uint8), np.zeros(len(hits))
        if hits.form == "signals":
            _screen(hits.plane, *self._columns(hits), fault, position)
            for plane in self._irregular_planes:
                own = (hits.plane == plane) & (fault == 0)
                strip = (position[own] - self._planes["origin"][plane]) / geometry.pitch[plane]
                position[own] = geometry.strip_u(plane, strip) - geometry.lorentz_shift[plane]
            return Screened(fault, position)
        position, faults = screen_given(hits, (geometry.width / geometry.scale)[hits.plane])
        for number, faulty in enumerate(faults.values(), 1):
            fault[faulty & (fault == 0)] = number
        offset, scale = geometry.offset, geometry.strip_sign * geometry.scale
        u = offset[hits.plane] + scale[hits.plane] * np.where(fault, 0, position)
        return Screened(fault, u, tuple(faults))

    def clusters(self, hits: Hits, plane: int, index: Array) -> AnyHits:
        """One plane's usable hits, in the order of `index`. An index of -1 gives a placeholder."""
        return self.clusters_of(hits, [plane], index[None])[0]

    def clusters_of(self, hits: Hits, planes: Sequence[int], index: Array) -> list[AnyHits]:
        """`clusters` for several planes at once, each with its row of `index`."""
        if hits.signal is None:
            return [gather_given(hits, index[k], self._geometry, p) for k, p in enumerate(planes)]
        width = max(hits.signal.shape[1], 2 * self._least_reach + 1)
        out = aligned((len(planes), 3, width, padded(index.shape[1])))
        centre = np.empty((len(planes), out.shape[3]))
        columns = self._columns(hits)
        _gather(np.ascontiguousarray(index), np.array(planes, np.int64), *columns, out, centre)
        return [
            self._corrected(Clusters(centre[k], *out[k]), plane, index[k], columns[0])
            for k, plane in enumerate(planes)
        ]

    def _corrected(self, clusters: Clusters, plane: int, index: Array, seeds: Array) -> Clusters:
        """One plane's clusters, with its gains and the layout of its strips taken into account."""
        # Gains come after the states, since thresholds and saturation apply to the raw values.
        if (gains := self._gains[plane]) is not None:
            width, seed = len(clusters.signal), np.where(index >= 0, seeds[index], 0)
            gain = gains.take(seed + np.arange(width)[:, None] - width // 2, mode="clip")
            clusters.signal[:, : len(index)] /= gain
            clusters.noise[:, : len(index)] /= gain
        if plane in self._irregular_planes:
            lanes_with_hit = np.flatnonzero(index >= 0)
            seed = seeds[index[lanes_with_hit]]
            return self._on_irregular_plane(clusters, plane, lanes_with_hit, seed)
        return clusters

    def _on_irregular_plane(
        self, clusters: Clusters, plane: int, lanes_with_hit: Array, seed: Array
    ) -> Clusters:
        """The clusters at their true places, where strips have unequal widths or are reversed."""
        geometry, layout = self._geometry, self._geometry.layouts[plane]
        position = (seed - (geometry.strips[plane] - 1) / 2) * layout.pitch
        if not layout.is_regular:
            before, after = clusters.ends(geometry.sensors[plane])
            first, last = seed + before[lanes_with_hit], seed + after[lanes_with_hit]
            position += layout.cluster_displacement(first, last)
            variance, excess = np.zeros((2, len(clusters.centre)), np.float32)
            variance[lanes_with_hit] = layout.extra_variance(first, last)
            excess[lanes_with_hit] = layout.wide_end_excess(first, seed, last)
            clusters = replace(clusters, extra_variance=variance, wide_end_excess=excess)
        sign = geometry.strip_sign[plane]
        u = geometry.offset[plane] + sign * geometry.scale[plane] * position
        clusters.centre[lanes_with_hit] = u - geometry.lorentz_shift[plane]
        return clusters if sign > 0 else clusters.mirrored()
