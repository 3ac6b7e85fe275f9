"""The keys that describe the beam, and those that only the simulator reads."""

from pydantic import Field

from .section import Section


class Beam(Section):
    """`[beam]`. The fit reads only the momentum, the mass and the height.

    Positions and slopes hold at the first plane. A key left at None is chosen to suit the sensors.
    """

    momentum: float | None = Field(default=None, gt=0)  # GeV/c
    mass: float = Field(default=0.13957, ge=0)  # GeV/c²
    momentum_spread: float = Field(default=0.0, ge=0, le=1)  # RMS of the momentum's logarithm
    positive_fraction: float = Field(default=0.5, ge=0, le=1)  # of the particles' charges
    x: float | None = Field(default=None, ge=-1e7, le=1e7)  # centre, mm
    y: float | None = Field(default=None, ge=-1e7, le=1e7)
    width: float | None = Field(default=None, ge=0, le=1e7)  # of an evenly lit square, mm
    tx: float = Field(default=0.0, ge=-10, le=10)  # mean slopes
    ty: float = Field(default=0.0, ge=-10, le=10)
    divergence: float | None = Field(default=None, ge=0, le=1)  # RMS of each slope
    # Where all planes measure one coordinate: the RMS of the other, at the planes' mean z, and of
    # its slope. They move the hits of planes that are slightly rotated, so the fit reads them too.
    height: float = Field(default=0.0, ge=0, le=1e7)
    height_divergence: float = Field(default=0.0, ge=0, le=1)
    particles: int = Field(default=1, ge=1, le=1000)  # in each event


class SensorPhysics(Section):
    """`[sensor.NAME.simulation]`: the microscopic truth, which no fit reads.

    A key left at None is chosen to suit the sensor.
    """

    signal: float | None = Field(default=None, gt=0)  # most probable, ADC
    diffusion: float | None = Field(default=None, ge=0, le=1e3)  # RMS after the full drift, mm
    floating_strips: int = Field(default=0, ge=0, le=15)  # between two readout strips
    coupling: float = Field(default=0.04, ge=0, le=0.33)  # share that each neighbour gets
    delta_rays: float = Field(default=0.04, ge=0, le=0.5)  # per hit, at normal incidence
    noise_spread: float = Field(default=0.15, ge=0, le=1)  # RMS of log(noise) over the strips
    noisy_fraction: float = Field(default=0.0, ge=0, le=1)  # of the strips
    noisy_factor: float = Field(default=4.0, ge=1, le=1000)  # on those strips' noise
    gain_spread: float = Field(default=0.0, ge=0, le=1)  # RMS of log(gain) over the strips
    chip_gain_spread: float = Field(default=0.0, ge=0, le=1)  # the same over the chips
    chip_strips: int = Field(default=128, ge=1, le=10**6)  # strips on one readout chip
    odd_even_gain: float = Field(default=0.0, gt=-1, lt=1)  # odd strips have 1 + it, even 1 - it
    adc_step: float | None = Field(default=None, ge=0)  # 0 turns the rounding off
    seed_cut: float = Field(default=3.0, ge=0)  # in units of the strip's noise
    inefficiency: float = Field(default=0.0, ge=0, le=1)  # the probability that a hit is lost
    noise_clusters: float = Field(default=0.0, ge=0, le=1000)  # in each plane and event
