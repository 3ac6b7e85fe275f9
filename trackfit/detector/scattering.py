"""The material of a detector as thin layers, and how much each one scatters the beam.

Highland's formula (Particle Data Group, "Passage of particles through matter") gives the RMS angle
behind X radiation lengths. Its logarithm belongs to all the material that a particle has crossed,
so a layer adds the *increase* of that squared angle. The result is the same however finely the
material is sliced.
"""

import numpy as np

from trackfit.common.types import Array

from .material import Passive
from .plane import Plane
from .schema import Detector

AIR_RADIATION_LENGTH = 303_900.0  # mm, dry at 20 °C (Particle Data Group)
HIGHLAND_SCALE, HIGHLAND_LOG = 0.0136, 0.038  # GeV/c, and the factor of the logarithm
THINNEST = 1e-9  # radiation lengths; keeps the logarithm finite


def highland_angle(material: Array | float, momentum: Array | float, mass: float) -> Array:
    """The RMS projected angle of a unit charge behind so many radiation lengths."""
    beta = momentum / np.hypot(momentum, mass)
    logarithm = 1 + HIGHLAND_LOG * np.log(np.maximum(material, THINNEST) / beta**2)
    return HIGHLAND_SCALE / (beta * momentum) * np.sqrt(material) * logarithm


class Scatterers:
    """The planes, then the passive layers, then the air, as thin layers with one entry each.

    The air in a gap becomes two layers: a quarter of it at the start, and the rest two thirds of
    the way across. They move and turn a track just as much as air that fills the gap.

    Attributes:
        z: The layers' positions.
        order: Their numbers, in the order in which a particle meets them.
        material: Their radiation lengths, for a track along the z axis.
        energy_loss: Their loss in MeV at minimum ionisation, for the same track.
        fixed: The RMS kink that the key `scattering` states, which no momentum changes.
        from_material: The RMS kink from `material` and air, at the beam's momentum.
        kink: Both kinks together. A target has none, since its kink is a parameter of the track.
        is_target: Which layer is the target.
    """

    def __init__(self, detector: Detector, plane_z: Array, normal_z: Array) -> None:
        """`normal_z` is the z component of each plane's normal. A tilted plane is thicker."""
        solids: list[Plane | Passive] = [*detector.plane, *detector.passive]
        solid_z = np.append(plane_z, [layer.z for layer in detector.passive])
        air_z, air_material = np.empty(0), np.empty(0)
        if detector.air:
            levels = np.unique(solid_z)
            gaps = np.diff(levels)[:, None]
            air_z = (levels[:-1, None] + gaps * [0, 2 / 3]).ravel()
            air_material = (gaps * [0.25, 0.75]).ravel() / AIR_RADIATION_LENGTH
        self.z = np.append(solid_z, air_z)
        self.order = np.argsort(self.z, kind="stable")

        def stated(key: str) -> Array:
            """Each layer's value of a key of the detector file. It is 0 for the air."""
            return np.pad([getattr(layer, key, 0.0) for layer in solids], (0, len(air_z)))

        self.fixed = stated("scattering")
        self.is_target = stated("target") > 0
        path = np.append(1 / normal_z, np.ones(len(self.z) - len(plane_z)))
        self.energy_loss = stated("energy_loss") * path
        self.material = stated("material") * path
        self.material[len(solids) :] = air_material

        crossed = np.cumsum(np.where(self.is_target, 0, self.material)[self.order])
        angle = highland_angle(crossed, detector.beam.momentum or 1.0, detector.beam.mass)
        self.from_material = np.empty(len(self.z))
        self.from_material[self.order] = np.sqrt(np.diff(angle**2, prepend=0))
        self.kink = np.where(self.is_target, 0, np.hypot(self.fixed, self.from_material))
