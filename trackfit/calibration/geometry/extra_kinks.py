"""How the detector file stores the scattering that tracks show beyond its stated material.

The *layers* are the planes, followed by the passive layers. The *extra variance* of a layer is the
square of its kink, in rad², less the part that the surveyed `material` gives. It holds for a track
along the z axis with the beam's momentum; `trackfit.trajectory` scales it to any other track.

It is stored as the key `scattering`. But that key is the same for every momentum. So where the
planes measure q/p, and the beam's momentum is stated, it is stored as more `material`.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.material import Passive
from trackfit.detector.plane import Plane
from trackfit.detector.scattering import highland_angle
from trackfit.finding.set_up import measures_momentum

# Radiation lengths. Material and variance are converted as in a layer this thick. Highland's
# logarithm makes that up to a third wrong for other layers, which an iteration makes up for.
_TYPICAL_MATERIAL = 0.02
_ITERATIONS = 5  # leave under 1% of that
_MOST_SCATTERING = 0.1  # rad; beyond it a kink is no small angle, and the hits form no track
_MOST_MATERIAL = 100.0  # the limit of that key


def layers_of(detector: Detector) -> list[Plane | Passive]:
    return [*detector.plane, *detector.passive]


class ExtraKinks:
    """Reads and writes the extra variances of a geometry's layers.

    Attributes:
        as_material: Whether they are stored as `material`.
        stated: (layers,): the extra variances that the survey's `scattering` gives.
        current: (layers,): those of the geometry.
    """

    def __init__(self, geometry: Geometry, surveyed: Detector) -> None:
        self._detector = detector = geometry.detector
        self._surveyed_layers = layers_of(surveyed)
        momentum, mass = detector.beam.momentum, detector.beam.mass
        self.as_material = bool(momentum) and measures_momentum(geometry)
        self._variance_per_material = 0.0
        if momentum and self.as_material:
            angle = float(highland_angle(_TYPICAL_MATERIAL, momentum, mass))
            self._variance_per_material = angle**2 / _TYPICAL_MATERIAL

        pairs = list(zip(layers_of(detector), self._surveyed_layers, strict=True))
        added_material = np.array([now.material - then.material for now, then in pairs])
        self.stated = np.array([then.scattering**2 for _, then in pairs])
        self.current = np.array([now.scattering**2 for now, _ in pairs])
        self.current += self._variance_per_material * added_material

    def detector_with(self, variances: Array, fitted: Array) -> Detector:
        """The detector with these extra variances in the `fitted` layers.

        The other layers scatter as surveyed.
        """
        changes = []
        for stated, variance, is_fitted in zip(
            self._surveyed_layers, variances.clip(0).tolist(), fitted, strict=True
        ):
            scattering, material = stated.scattering, stated.material
            if is_fitted and self.as_material:
                scattering = 0.0
                material = min(material + variance / self._variance_per_material, _MOST_MATERIAL)
            elif is_fitted:
                scattering = min(variance**0.5, max(scattering, _MOST_SCATTERING))
            changes.append({"scattering": scattering, "material": material})
        return _with_keys(self._detector, changes)

    def detector_with_whole_kinks(self, whole_variances: Array, fitted: Array) -> Detector:
        """The same for the squares of the whole kinks, which include the stated material."""
        variances = self.current
        for _ in range(_ITERATIONS if self.as_material else 1):
            trial = Geometry(self.detector_with(variances, fitted))
            missing = whole_variances - trial.scatterers.kink[: len(fitted)] ** 2
            variances = (variances + missing).clip(0)
        return self.detector_with(variances, fitted)

    def probe(self, kink: float) -> Detector:
        """The detector in which every layer has an extra kink of about this size, and no other."""
        keys = {"scattering": kink, "material": 0.0}
        if self.as_material:
            material = min(kink**2 / self._variance_per_material, _MOST_MATERIAL)
            keys = {"scattering": 0.0, "material": material}
        return _with_keys(self._detector, [keys] * len(self.stated)).replace(air=False)


def _with_keys(detector: Detector, changes: list[dict[str, float]]) -> Detector:
    """The detector with these keys in each layer. Only those that change are written."""
    layers = [
        layer.replace(**{key: value for key, value in keys.items() if value != getattr(layer, key)})
        for layer, keys in zip(layers_of(detector), changes, strict=True)
    ]
    planes, passive = layers[: len(detector.plane)], layers[len(detector.plane) :]
    if passive:
        return detector.replace(plane=planes, passive=passive)
    return detector.replace(plane=planes)
