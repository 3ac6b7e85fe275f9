"""The kinks of the track model. Thin layers that lie close together make one kink."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry

# Two layers make one kink if that moves a hit by less than this share of what the largest kink
# does over the largest gap. That shift is kept within these limits, in pitches.
_NEGLIGIBLE_SHARE = 0.02
_NEGLIGIBLE_SHIFT = np.array([0.001, 0.01])


def _merge_neighbours(z: Array, variance: Array, tolerance: float) -> list[list[int]]:
    """Groups of layers, each of which acts as one kink at its weighted mean z."""
    groups: list[list[int]] = []
    for layer in np.argsort(z, kind="stable").tolist():
        if not variance[layer]:
            continue
        if groups:
            joined = [*groups[-1], layer]
            centre = np.average(z[joined], weights=variance[joined])
            if variance[joined] @ (z[joined] - centre) ** 2 < tolerance**2:
                groups[-1] = joined
                continue
        groups.append([layer])
    return groups


class KinkLayout:
    """Where a track is kinked. Each group of layers has one kink in each of the `directions`.

    A kink's number is its group's times the number of directions, plus its direction's.

    Attributes:
        group_of: (scatterers,): the group of each layer, or -1 if it moves no hit.
        z: (groups,): the position of each group.
        rms: (groups,): its kink in rad, for a track along the axis with the beam's momentum.
        directions: (1 or 2, 2): x and y, or only the coordinate that all planes measure.
    """

    def __init__(self, geometry: Geometry) -> None:
        layers = geometry.scatterers
        variance = np.where(layers.z < geometry.z.max(), layers.kink**2, 0)
        shift = np.sqrt(variance.max()) * np.diff(np.sort(geometry.z)).max(initial=0)
        tolerance = np.clip(_NEGLIGIBLE_SHARE * shift, *_NEGLIGIBLE_SHIFT * geometry.pitch.min())
        groups = _merge_neighbours(layers.z, variance, tolerance)

        self.group_of = np.full(len(layers.z), -1)
        for number, group in enumerate(groups):
            self.group_of[group] = number
        self.z = np.array([np.average(layers.z[g], weights=variance[g]) for g in groups])
        self.rms = np.sqrt([variance[group].sum() for group in groups])
        self.directions = np.eye(2)
        if not geometry.measures_both:
            self.directions = geometry.direction[:1] / np.linalg.norm(geometry.direction[0])

    def __len__(self) -> int:
        return len(self.z) * len(self.directions)
