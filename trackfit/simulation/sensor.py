"""One plane's silicon: from crossing particles to the true signals of the strips around them.

A particle's path is cut into slices, and each leaves a cloud of charge (`ionisation`). A cloud
drifts to the strips along the Lorentz angle, and spreads by diffusion on the way. Each strip then
passes a share of its charge to its neighbours. Lengths are in mm; u runs across the strips.
"""

import math
from dataclasses import dataclass

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Geometry, Sensor
from trackfit.detector.simulation import SensorPhysics

from .ionisation import Deposits, ionise, most_probable_loss
from .kernels import collect

# The strips that a hit stores. Seven hold the five of the widest COG, and one more on each side.
# The upper limit bounds the file's size and the time.
MIN_WINDOW, MAX_WINDOW = 7, 63
# The slices of a path. A steep one gets more, so that each is short compared with a strip.
_MIN_SLICES, _SLICES_PER_PITCH, _MAX_SLICES = 10, 6, 100
_STEEPEST_QUANTILE = 0.999  # the window and the slices suit all but one track in 1,000
_MIN_THICKNESS = 0.001  # mm; the model of the ionisation fails in thinner silicon
_ADC_RANGE = (1e-15, 1e15)  # readings are single-precision numbers

# The defaults are those of a typical sensor, and are scaled to other thicknesses.
_TYPICAL_THICKNESS = 0.3  # mm
_TYPICAL_SIGNAL = 135  # ADC, most probable
_TYPICAL_DIFFUSION = 0.008  # mm RMS, after a drift through the whole thickness
# The default signal is then moved to where the readout can measure it:
_SIGNAL_OVER_NOISE = (15, 60)  # into the range of real strip sensors,
_SIGNAL_OVER_THRESHOLD = 4  # well above the threshold,
_SHARE_OF_RANGE = 0.8  # and at most this far from the threshold to the saturation.
_NOISE_PULSE = (0.3, 1.0)  # times the most probable signal: high enough to pass for a particle


@dataclass(frozen=True)
class Frames:
    """For each particle, the noise-free signals of a short run of strips around it."""

    first: Array  # (particles,): the strip of column 0, which may lie past the edge
    signal: Array  # (particles, strips of a frame), in ADC


def physics_of(sensor: Sensor) -> SensorPhysics:
    """A sensor's `simulation` table, or the defaults if it has none."""
    return sensor.simulation or SensorPhysics()


def most_probable_signal(sensor: Sensor) -> float:
    """The peak of the cluster charge at normal incidence, in ADC: as stated, or the default."""
    if given := physics_of(sensor).signal:
        return given
    signal = _TYPICAL_SIGNAL * sensor.thickness / _TYPICAL_THICKNESS
    low, high = _SIGNAL_OVER_NOISE
    signal = min(max(signal, low * sensor.noise), high * sensor.noise)
    signal = max(signal, _SIGNAL_OVER_THRESHOLD * sensor.threshold)
    if sensor.saturation is None:
        return signal
    return min(signal, sensor.threshold + _SHARE_OF_RANGE * (sensor.saturation - sensor.threshold))


def _check_sensor(sensor: Sensor, plane: int) -> None:
    """Refuse a sensor that the simulator cannot handle."""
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
    """Ionisation, drift, diffusion and capacitive coupling in one plane.

    Attributes:
        signal: The most probable cluster charge, in ADC.
        adc_per_kev: The gain that gives that charge.
        slices: How many pieces a particle's path is cut into.
        window: How many strips a hit needs, to hold the charge of the steepest `typical_slopes`.
    """

    def __init__(self, geometry: Geometry, plane: int, typical_slopes: Array) -> None:
        self.sensor = sensor = geometry.sensors[plane]
        self.physics = physics = physics_of(sensor)
        _check_sensor(sensor, plane)
        self.first_strip, self.pitch = geometry.first_strip[plane], geometry.pitch[plane]
        self.geometry, self.plane = geometry, plane
        self.drift_slope = math.tan(math.radians(sensor.lorentz_angle))
        self.signal = most_probable_signal(sensor)
        self.adc_per_kev = self.signal / most_probable_loss(sensor.thickness)
        usual = _TYPICAL_DIFFUSION * math.sqrt(sensor.thickness / _TYPICAL_THICKNESS)
        self.diffusion = usual if physics.diffusion is None else physics.diffusion

        steepest = np.quantile(np.abs(typical_slopes - self.drift_slope), _STEEPEST_QUANTILE)
        narrowest = geometry.layouts[plane].narrowest * geometry.scale[plane]
        path = steepest * sensor.thickness / narrowest  # across the strips, in strips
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
        """The frames, `width` strips wide, of particles that cross half the depth at `u`."""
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
            # Convert both to strips, counted from the start of the frame.
            if self.geometry.is_regular(self.plane):
                centre, sigma = impact[deposits.owner] + shift / pitch, sigma / pitch
            else:
                strip = self.geometry.strip_at(self.plane, u[deposits.owner] + shift)
                centre = strip - frames.first[deposits.owner]
                sigma = sigma / self._strip_width(np.rint(strip))
            charge = np.multiply(self.adc_per_kev, deposits.energy, dtype=float)
            implants = self.physics.floating_strips + 1
            collect(frames.signal, deposits.owner, centre, sigma, charge, implants)
        return self._couple(frames)

    def noise_pulses(self, rng: np.random.Generator, u: Array, width: int) -> Frames:
        """The frames of noise clusters, which are pulses on the single strips at `u`."""
        frames, _ = self._empty_frames(u, width)
        frames.signal[:, width // 2] = self.signal * rng.uniform(*_NOISE_PULSE, len(u))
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
        """The widths of these strips, in mm."""
        return (
            self.geometry.layouts[self.plane].strip_width(strip) * self.geometry.scale[self.plane]
        )

    def _drift(self, deposits: Deposits) -> tuple[Array, Array]:
        """Where each cloud reaches the strips, relative to the particle's u, and its RMS size."""
        depth = self.sensor.thickness / 2 - deposits.height
        diffusion_variance = self.diffusion**2 / self.sensor.thickness * depth
        variance = diffusion_variance + deposits.length**2 / 12
        sigma = np.sqrt(variance + 1e-18)  # never 0, since `collect` divides by it
        return deposits.across + self.drift_slope * depth, sigma

    def _couple(self, frames: Frames) -> Frames:
        """Lose the charge that arrives past the edges, and pass a share to each neighbour."""
        width, coupling = frames.signal.shape[1], self.physics.coupling
        at_edge = np.flatnonzero((frames.first < 0) | (frames.first + width > self.sensor.strips))
        strip = frames.first[at_edge, None] + np.arange(width)
        exists = (strip >= 0) & (strip < self.sensor.strips)
        frames.signal[at_edge] = np.where(exists, frames.signal[at_edge], 0.0)
        crosstalk = coupling * (np.eye(width, k=1) + np.eye(width, k=-1) - 2 * np.eye(width))
        return Frames(frames.first, frames.signal @ (np.eye(width) + crosstalk))
