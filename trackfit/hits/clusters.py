"""Interprets hits with the detector's thresholds, dead strips, gains and edges.

A hit of strip signals is a window of strips with the highest one, its "seed", in the middle. This
module finds the unusable hits, gives each strip of a window its state, and arranges one plane's
hits as the fit's kernels read them: with one column, or "lane", for each track.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trackfit._kernels.jit import inline, kernel
from trackfit._kernels.simd import LANES, aligned, lanes, padded, where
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
                charge += np.where(joined, self.signal[strip], 0)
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
        plainly_good = (total > _TINY) & (total < _HUGE) & alive[middle]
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


@kernel
def _gather(
    index: Array,
    plane: int,
    seed: Array,
    signal: Array,
    noise: Array,
    alive: Array,
    planes: Array,
    out: Array,
    centre: Array,
) -> None:
    """Copy the hits `index` into `out`, the (3, W, lanes) signals, noises and states.

    Each block of lanes is first filled with placeholders, then with its hits, and then gets the
    states that follow from the signals. `out` may be wider than the stored windows.
    """
    here, has_noise = planes[plane], len(noise) > 0
    width, margin = signal.shape[1], (out.shape[1] - signal.shape[1]) // 2
    for start in range(0, out.shape[2], LANES):
        block = lanes(out, start)
        for j in range(out.shape[1]):
            block[0, j], block[1, j] = (
                _PLACEHOLDER_SIGNAL * here.noise * (j == out.shape[1] // 2),
                here.noise,
            )
            block[2, j] = READ if margin <= j < margin + width else UNKNOWN
        lanes(centre, start)[0] = 0
        for lane in range(start, min(start + LANES, len(index))):
            if index[lane] < 0:
                continue
            # Unsigned indices spare numba its check for negative ones.
            hit, at = np.uint64(index[lane]), np.uint64(lane)
            first = np.uint64(here.first_flag + seed[hit] - width // 2)
            centre[0, at] = here.origin + here.pitch * seed[hit]
            for j in range(np.uint64(width)):
                strip = j + np.uint64(margin)
                out[0, strip, at] = signal[hit, j]
                if has_noise:
                    out[1, strip, at] = noise[hit, j]
                if not alive[first + j]:
                    out[2, strip, at] = DEAD
        for j in range(margin, margin + width):
            value, sigma = block[0, j], block[1, j]
            missing = ~(abs(value) > 0) if here.threshold > 0 else ~(abs(value) >= 0)
            state = where(value >= here.saturation, SATURATED, READ)
            state = where(missing, BELOW if here.threshold > 0 else UNKNOWN, state)
            block[2, j] = where(block[2, j] == DEAD, DEAD, state)
            block[0, j] = where(missing | (block[2, j] == DEAD), 0, value)
            block[1, j] = where(_is_valid_noise(sigma), sigma, here.noise)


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
        self._alive = np.zeros(ends[-1] + _MARGIN, bool)
        for first, end, plane in zip(
            planes["first_flag"], ends, geometry.detector.plane, strict=True
        ):
            self._alive[first:end] = True
            self._alive[first + np.array(plane.dead, int)] = False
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
        if hits.signal is None:
            return gather_given(hits, index, self._geometry, plane)
        width = max(hits.signal.shape[1], 2 * self._least_reach + 1)
        out = aligned((3, width, padded(len(index))))
        centre = np.empty((1, out.shape[2]))
        columns = self._columns(hits)
        _gather(np.ascontiguousarray(index), plane, *columns, out, centre)
        # Gains come after the states, since thresholds and saturation apply to the raw values.
        if (gains := self._gains[plane]) is not None:
            seed = np.where(index >= 0, columns[0][index], 0)
            strips = seed + np.arange(width)[:, None] - width // 2
            out[:2, :, : len(index)] /= gains.take(strips, mode="clip")
        clusters = Clusters(centre[0], *out)
        if plane in self._irregular_planes:
            lanes_with_hit = np.flatnonzero(index >= 0)
            seed = columns[0][index[lanes_with_hit]]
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
            extra_variance = np.zeros(len(clusters.centre), np.float32)
            extra_variance[lanes_with_hit] = layout.extra_variance(first, last)
            clusters = replace(clusters, extra_variance=extra_variance)
        sign = geometry.strip_sign[plane]
        u = geometry.offset[plane] + sign * geometry.scale[plane] * position
        clusters.centre[lanes_with_hit] = u - geometry.lorentz_shift[plane]
        return clusters if sign > 0 else clusters.mirrored()
