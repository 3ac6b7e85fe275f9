"""One plane's silicon: from crossing particles to the true signals of the strips around them."""

import math
from dataclasses import dataclass

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Geometry, Sensor
from trackfit.detector.simulation import SensorPhysics

from .ionisation import Deposits, ionise, most_probable_loss
from .kernels import collect

MIN_WINDOW = 7
MAX_WINDOW = 63
_MIN_SLICES = 10
_SLICES_PER_PITCH = 6
_MAX_SLICES = 100
_MIN_THICKNESS = 0.001  # mm
_ADC_RANGE = (1e-15, 1e15)  # readings are single-precision numbers


@dataclass(frozen=True)
class Frames:
    """Noise-free signals of a run of strips around each particle."""

    first: Array  # (K,) the strip of column 0, which may lie past the edge
    signal: Array  # (K, F)


def physics_of(sensor: Sensor) -> SensorPhysics:
    return sensor.simulation or SensorPhysics()


def most_probable_signal(sensor: Sensor) -> float:
    """As given, or else 135 ADC for each 0.3 mm, moved into the range that the readout covers."""
    if given := physics_of(sensor).signal:
        return given
    signal = min(max(135 * sensor.thickness / 0.3, 15 * sensor.noise), 60 * sensor.noise)
    signal = max(signal, 4 * sensor.threshold)
    if sensor.saturation is None:
        return signal
    return min(signal, sensor.threshold + 0.8 * (sensor.saturation - sensor.threshold))


def _check_range(sensor: Sensor, plane: int) -> None:
    if not sensor.thickness:
        raise InputError(
            f"plane {plane}: the simulator makes strip signals, so its sensor needs a "
            "'thickness' and a 'noise'"
        )
    if sensor.thickness < _MIN_THICKNESS:
        raise InputError(f"plane {plane}: cannot simulate a 'thickness' below {_MIN_THICKNESS}")
    low, high = _ADC_RANGE
    levels = {
        "noise": sensor.noise,
        "threshold": sensor.threshold,
        "saturation": sensor.saturation,
        "signal": physics_of(sensor).signal,
        "adc_step": physics_of(sensor).adc_step,
    }
    for key, level in levels.items():
        if level and not low <= level <= high:
            raise InputError(f"plane {plane}: to simulate, '{key}' must be {low:g} to {high:g}")


class Silicon:
    """Ionisation, drift, diffusion and capacitive coupling in one plane."""

    def __init__(self, geometry: Geometry, plane: int, typical_slopes: Array) -> None:
        self.sensor = sensor = geometry.sensors[plane]
        self.physics = physics = physics_of(sensor)
        _check_range(sensor, plane)
        self.first_strip, self.pitch = geometry.first_strip[plane], geometry.pitch[plane]
        self.geometry, self.plane = geometry, plane
        self.drift_slope = math.tan(math.radians(sensor.lorentz_angle))
        self.signal = most_probable_signal(sensor)
        self.gain = self.signal / most_probable_loss(sensor.thickness)
        usual = 0.008 * math.sqrt(sensor.thickness / 0.3)
        self.diffusion = usual if physics.diffusion is None else physics.diffusion

        steepest = np.quantile(np.abs(typical_slopes - self.drift_slope), 0.999)
        narrowest = geometry.layouts[plane].narrowest * geometry.scale[plane]
        path = steepest * sensor.thickness / narrowest
        self.slices = min(max(_MIN_SLICES, math.ceil(_SLICES_PER_PITCH * path)), _MAX_SLICES)
        # The seed may be at either end of the path, and the window must hold the other end.
        reach = math.ceil(path + 2 * self.diffusion / narrowest)
        self.window = max(MIN_WINDOW, 2 * reach + 3)
        if self.window > MAX_WINDOW:
            raise InputError(
                f"plane {plane}: the beam's slope, the tilt, the Lorentz angle and diffusion "
                f"spread a hit over {reach:.3g} strips; "
                f"the simulator handles up to {(MAX_WINDOW - 3) // 2}"
            )

    def cross(
        self, rng: np.random.Generator, u: Array, slope: Array, slope_along: Array, width: int
    ) -> Frames:
        """What particles that cross the middle of the sensor at `u` leave on `width` strips."""
        thickness, pitch = self.sensor.thickness, self.pitch
        frames, impact = self._empty_frames(u, width)
        for deposits in ionise(
            rng,
            slope,
            slope_along,
            thickness=thickness,
            slices=self.slices,
            delta_rays=self.physics.delta_rays,
        ):
            shift, sigma = self._drift(deposits)
            if self.geometry.is_regular(self.plane):
                centre, sigma = impact[deposits.owner] + shift / pitch, sigma / pitch
            else:
                strip = self.geometry.strip_at(self.plane, u[deposits.owner] + shift)
                centre = strip - frames.first[deposits.owner]
                sigma = sigma / self._strip_width(np.rint(strip))
            charge = np.multiply(self.gain, deposits.energy, dtype=float)
            implants = self.physics.floating_strips + 1
            collect(frames.signal, deposits.owner, centre, sigma, charge, implants)
        return self._couple(frames)

    def spike(self, rng: np.random.Generator, u: Array, width: int) -> Frames:
        """Noise clusters: pulses on single strips, of 0.3 to 1 times a particle's signal."""
        frames, _ = self._empty_frames(u, width)
        frames.signal[:, width // 2] = self.signal * rng.uniform(0.3, 1.0, len(u))
        return self._couple(frames)

    def _empty_frames(self, u: Array, width: int) -> tuple[Frames, Array]:
        """Frames centred on where the charge arrives, and `u` in pitches from their column 0."""
        strip = (u - self.first_strip) / self.pitch
        drift = self.drift_slope * self.sensor.thickness / 2 / self.pitch
        if not self.geometry.is_regular(self.plane):
            strip = self.geometry.strip_at(self.plane, u)
            drift = self.geometry.strip_at(self.plane, u + drift * self.pitch) - strip
        nearest = np.rint(strip + drift).clip(-width, self.sensor.strips + width)
        first = nearest.astype(np.int64) - width // 2
        return Frames(first, np.zeros((len(u), width))), strip - first

    def _strip_width(self, strip: Array) -> Array:
        return (
            self.geometry.layouts[self.plane].strip_width(strip) * self.geometry.scale[self.plane]
        )

    def _drift(self, deposits: Deposits) -> tuple[Array, Array]:
        """Where each cloud reaches the strips, and its RMS size there."""
        depth = self.sensor.thickness / 2 - deposits.height
        variance = self.diffusion**2 / self.sensor.thickness * depth + deposits.length**2 / 12
        return deposits.across + self.drift_slope * depth, np.sqrt(variance + 1e-18)

    def _couple(self, frames: Frames) -> Frames:
        """Lose the charge that arrives past the edges, and pass a share to each neighbour."""
        width, coupling = frames.signal.shape[1], self.physics.coupling
        edge = np.flatnonzero((frames.first < 0) | (frames.first + width > self.sensor.strips))
        strip = frames.first[edge, None] + np.arange(width)
        frames.signal[edge] *= (strip >= 0) & (strip < self.sensor.strips)
        crosstalk = coupling * (np.eye(width, k=1) + np.eye(width, k=-1) - 2 * np.eye(width))
        return Frames(frames.first, frames.signal @ (np.eye(width) + crosstalk))
