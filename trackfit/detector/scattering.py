"""Where a track is kinked, and by how much."""

import numpy as np

from trackfit.common.types import Array

from .material import Passive
from .plane import Plane
from .schema import Detector

AIR_RADIATION_LENGTH = 303_900.0  # mm, dry at 20 °C (Particle Data Group)


def highland_angle(material: Array | float, momentum: Array | float, mass: float) -> Array:
    """RMS projected kink of a unit charge (Particle Data Group, "Passage of particles")."""
    beta = momentum / np.hypot(momentum, mass)
    logarithm = 1 + 0.038 * np.log(np.maximum(material, 1e-9) / beta**2)
    return 0.0136 / (beta * momentum) * np.sqrt(material) * logarithm


class Scatterers:
    """The planes, then the passive layers, then the air, as thin layers with one entry each.

    A quarter of its variance at the start of a gap, and the rest two thirds of the way across,
    have the same effect on the planes as the air that fills it.
    """

    def __init__(self, detector: Detector, plane_z: Array, normal_z: Array) -> None:
        layers: list[Plane | Passive] = [*detector.plane, *detector.passive]
        solid_z = np.append(plane_z, [layer.z for layer in detector.passive])
        solid = np.array([layer.material for layer in layers])
        solid[: len(plane_z)] /= normal_z
        levels = np.unique(solid_z) if detector.air else solid_z[:1]
        gaps = np.diff(levels)[:, None]
        air_z = (levels[:-1, None] + gaps * [0, 2 / 3]).ravel()
        length = np.ptp(levels)

        self.z = np.append(solid_z, air_z)
        self.fixed = np.append([layer.scattering for layer in layers], 0 * air_z)
        # Highland's logarithm belongs to the whole of the air, so each piece gets a share.
        self._material = np.append(solid, 0 * air_z + length / AIR_RADIATION_LENGTH)
        self._share = np.append(np.ones(len(layers)), np.sqrt(gaps * [0.25, 0.75] / (length or 1)))
        self._mass = detector.beam.mass
        self.from_material = self.material_kink(np.array([detector.beam.momentum or 1.0]))[:, 0]
        self.kink = np.hypot(self.fixed, self.from_material)  # RMS, at the beam's momentum

    def material_kink(self, momentum: Array) -> Array:
        """(scatterers, tracks): the RMS kink from `material` and air."""
        return self._share[:, None] * highland_angle(self._material[:, None], momentum, self._mass)
