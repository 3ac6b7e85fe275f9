"""One plane's electronics: gains, noise, digitisation and the search for clusters.

Only the strips near a particle are simulated: its *frame*. A batch's frames are laid out in one
long array, the *tape*, without the empty strips between them. An entry of the tape is a *cell*.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trackfit.common.types import Array
from trackfit.detector import Geometry

from .kernels import find_seeds
from .sensor import Frames, physics_of


@dataclass(frozen=True)
class Clusters:
    """The clusters of one plane, in order of event and strip."""

    frame: Array  # (clusters,): the frame that gave the seed most of its charge
    seed: Array  # (clusters,): the number of the highest strip
    signal: Array  # (clusters, window): the readings around the seed, in ADC; NaN for none
    noise: Array  # (clusters, window): those strips' RMS noise


class Readout:
    """The electronics of one plane, in which each strip has its own gain and noise."""

    def __init__(self, geometry: Geometry, plane: int) -> None:
        self.sensor = sensor = geometry.sensors[plane]
        self.physics = physics = physics_of(sensor)
        # Seeded by the plane alone: every run sees the same detector.
        rng = np.random.default_rng(plane)
        noise = sensor.noise * _random_factors(rng, physics.noise_spread, sensor.strips)
        noise[rng.random(sensor.strips) < physics.noisy_fraction] *= physics.noisy_factor
        strip = np.arange(sensor.strips)
        chip = strip // physics.chip_strips
        gain = _random_factors(rng, physics.gain_spread, sensor.strips)
        gain *= _random_factors(rng, physics.chip_gain_spread, chip[-1] + 1)[chip]
        gain *= 1 + physics.odd_even_gain * np.where(strip % 2, 1, -1)

        # These tables are indexed by the strip number plus 1. The extra entry at each end stands
        # for every strip past that edge.
        self.noise = np.pad(noise, 1, constant_values=sensor.noise).astype(np.float32)
        self.gain = np.pad(gain, 1)
        alive = np.ones(sensor.strips, bool)
        alive[list(geometry.detector.plane[plane].dead)] = False
        self.alive = np.pad(alive, 1)

        # Rounding to whole ADC counts would swamp a noise of less than one count.
        default_step = 1.0 if sensor.noise >= 1 else 0.0
        self.adc_step = default_step if physics.adc_step is None else physics.adc_step

    def read(self, rng: np.random.Generator, event: Array, frames: Frames, window: int) -> Clusters:
        """The clusters of these frames, each with `window` strips around its seed.

        `event` is each frame's event. Frames of one event add up where they overlap.
        """
        width, margin = frames.signal.shape[1], window // 2
        start = _lay_out(event, frames.first, width)
        cells = (start[:, None] + np.arange(width)).ravel()
        charge = np.bincount(cells, frames.signal.ravel())
        table_index = np.empty(len(charge), np.int64)
        table_index[cells] = (frames.first[:, None] + np.arange(1, width + 1)).ravel()
        charge *= self.gain.take(table_index, mode="clip")
        noise = self.noise.take(table_index, mode="clip")
        analogue = charge.astype(np.float32) + noise * self._draw_noise(rng, len(noise))
        measured = self._digitise(analogue)
        measured[~self.alive.take(table_index, mode="clip")] = -np.inf

        seed_column = np.empty(len(start), np.int64)
        find_seeds(frames.signal, start, measured, margin, seed_column)
        seed_cell = start + seed_column
        own_charge = frames.signal[np.arange(len(start)), seed_column]
        frame = _one_frame_for_each_peak(seed_cell, own_charge, measured)
        passes_cut = measured[seed_cell[frame]] > self.physics.seed_cut * noise[seed_cell[frame]]
        frame = frame[passes_cut]

        measured[np.isinf(measured)] = np.nan
        window_start = seed_cell[frame] - margin
        return Clusters(
            frame=frame,
            seed=(frames.first + seed_column)[frame],
            signal=sliding_window_view(measured, window)[window_start],
            noise=sliding_window_view(noise, window)[window_start],
        )

    def _draw_noise(self, rng: np.random.Generator, count: int) -> Array:
        """Random noise, in units of a strip's noise: Gaussian, or of the sensor's own shape."""
        if self.sensor.noise_shape is None:
            return rng.standard_normal(count, np.float32)
        return self.sensor.noise_shape.draw(rng, (count,)).astype(np.float32)

    def _digitise(self, signal: Array) -> Array:
        """The ADC's readings, with minus infinity for those that it suppresses."""
        if self.adc_step:
            signal = np.rint(signal / self.adc_step) * self.adc_step
        if self.sensor.saturation is not None:
            signal = np.minimum(signal, self.sensor.saturation)
        if self.sensor.threshold:
            signal[signal < self.sensor.threshold] = -np.inf
        return signal


def _random_factors(rng: np.random.Generator, spread: float, count: int) -> Array:
    """Lognormal factors with a mean of 1. `spread` is the RMS of their logarithm."""
    return rng.lognormal(-(spread**2) / 2, spread, count)


def _lay_out(event: Array, first: Array, width: int) -> Array:
    """The cell at which each frame starts on the tape. `first` is each frame's first strip.

    Frames that overlap on the sensor overlap on the tape, so they share their charge and noise.
    """
    # One key sorts faster than two, above all where the events are in order already.
    order = np.argsort((event - event.min()) * (np.ptp(first) + 1) + first, kind="stable")
    same_event = np.diff(event[order]) == 0
    advance = np.where(same_event, np.minimum(np.diff(first[order]), width), width)
    start = np.zeros(len(order), np.int64)
    start[order[1:]] = np.cumsum(advance)
    return start


def _one_frame_for_each_peak(seed_cell: Array, own_charge: Array, measured: Array) -> Array:
    """For each peak on the tape, in order, the frame that gave it the most charge.

    Particles that lie close together find the same seed, and make only one cluster.
    """
    order = np.argsort(seed_cell, kind="stable")
    distance = np.diff(seed_cell[order])
    height = measured[seed_cell[order]]
    # Two neighbours of equal height, as saturated strips are, make one peak too.
    same_peak = (distance == 0) | ((distance == 1) & (height[1:] == height[:-1]))
    if not same_peak.any():
        return order
    starts_peak = np.append(True, ~same_peak)
    strongest_first = np.lexsort((-own_charge[order], np.cumsum(starts_peak)))
    return order[strongest_first][starts_peak]
