"""The parameters of a track, and which of them a detector measures.

To first order in all of its parameters, a track is

    x = x0 + tx·z + (q/p)·Dx(z) + kink_x·(z − target),

and y likewise. The kink counts only behind the target. D is the `Deflection` of the field. This
linear model serves to find tracks and to start their fit; `trackfit.trajectory` has the exact one.
"""

from collections.abc import Callable, Sequence

import numpy as np

from trackfit.common.types import Array

from .magnet import GEV_PER_TESLA_MM, Magnet, total_field
from .schema import Detector

# A detector has `curvature` with the key `field`, and `q_over_p` with magnets, but never both.
PARAMETERS = ("x0", "tx", "y0", "ty", "curvature", "q_over_p", "kink_x", "kink_y")
MOMENTUM_PARAMETERS = ("curvature", "q_over_p")
KINK_PARAMETERS = ("kink_x", "kink_y")

# A solenoid or a quadrupole does not bend a track on its axis. For such a field, D is that of a
# track with these slopes in x and y, which passes these shares of the map's width beside the axis.
# The values differ in x and y, so that the track lies in no plane of symmetry.
_TYPICAL_SLOPES, _TYPICAL_OFFSET = (0.1, 0.07), (0.2, 0.14)
# That track is used only if it bends this many times more, so a dipole keeps the one on the axis.
_OFF_AXIS_FACTOR = 3.0
# Columns of size 1 are independent if their singular values exceed this, well above the rounding.
_MIN_SINGULAR_VALUE = 1e-11


def curvature_per_q_over_p(field: float) -> float:
    """The factor from q/p in 1/(GeV/c) to the parameter `curvature` in 1/mm."""
    return -GEV_PER_TESLA_MM * field


class Deflection:
    """D(z): how far the field moves a track of high momentum aside, for each unit of q/p.

    It is the double integral of the Lorentz force along a line, starting at z = 0.

    Attributes:
        on_axis: Whether that line is the beam's axis. It is, unless the field hardly bends
            a track there.
    """

    def __init__(self, detector: Detector, plane_z: Array) -> None:
        self._magnets: Sequence[Magnet] = detector.magnets
        self._point, self._slopes = np.zeros(2), (0.0, 0.0)
        self.on_axis = True
        if not self._magnets:
            return
        axis = np.array([detector.beam.x or 0.0, detector.beam.y or 0.0])
        beside = axis
        if maps := [magnet.map for magnet in self._magnets if magnet.map]:
            low = np.array([[each.x[0], each.y[0]] for each in maps])
            high = np.array([[each.x[-1], each.y[-1]] for each in maps])
            passes_through_map = np.all((low < axis) & (axis < high), axis=1)
            if not passes_through_map.any():
                axis = (low[0] + high[0]) / 2
            narrowest = (high - low).min(axis=0)
            beside = np.minimum(axis + narrowest * _TYPICAL_OFFSET, high.max(axis=0))

        self._point, self._slopes = beside, _TYPICAL_SLOPES
        off_axis_sagitta = self._sagitta(plane_z)
        self._point, self._slopes = axis, (0.0, 0.0)
        if off_axis_sagitta > _OFF_AXIS_FACTOR * self._sagitta(plane_z):
            self._point, self._slopes = beside, _TYPICAL_SLOPES
            self.on_axis = False

    def __call__(self, z: Array) -> Array:
        """(..., 2): Dx and Dy in mm·GeV/c.

        With the force F, the double integral is D(z) = z·∫F(s) ds − ∫s·F(s) ds, from 0 to z.
        """
        z = np.asarray(z, float)
        breaks = [magnet.map.z if magnet.map else magnet.edges for magnet in self._magnets]
        knots = np.concatenate([[0.0], z.ravel()])
        knots = np.unique(np.concatenate([knots, *breaks]).clip(knots.min(), knots.max()))

        # The force is linear between two knots, so two Gauss points integrate it exactly.
        middle, half = (knots[1:] + knots[:-1]) / 2, np.diff(knots) / 2
        points = middle + half * np.array([[-1], [1]]) / np.sqrt(3)
        impulse = self._force(points.ravel()).reshape(2, *points.shape) * half
        steps = np.array([impulse.sum(axis=1), (impulse * points).sum(axis=1)])
        integrals = np.cumsum(np.pad(steps, ((0, 0), (0, 0), (1, 0))), axis=-1)
        integrals -= integrals[..., [knots.searchsorted(0.0)]]
        angle, moment = integrals[..., knots.searchsorted(z)]
        return np.moveaxis(z * angle - moment, 0, -1)

    def _force(self, z: Array) -> Array:
        """(2, points): d(tx, ty)/dz for each unit of q/p, to first order in the slopes."""
        x, y = np.outer(self._point, np.ones(len(z)))
        bx, by, bz = total_field(self._magnets, x, y, z)
        tx, ty = self._slopes
        return GEV_PER_TESLA_MM * np.array([ty * bz - by, bx - tx * bz])

    def _sagitta(self, z: Array) -> float:
        """The size of the part of D at these z that no straight line explains."""
        line, deflection = np.column_stack([np.ones(len(z)), z - z.mean()]), self(z)
        return float(np.linalg.norm(deflection - line @ np.linalg.lstsq(line, deflection)[0]))


def design_matrix(
    detector: Detector, deflection: Deflection, z: Array, direction: Array, names: Sequence[str]
) -> Array:
    """(..., P): the derivatives of `direction · (x, y)` at `z` in the named parameters."""
    x, y, z = np.broadcast_arrays(direction[..., 0], direction[..., 1], z)
    columns = {"x0": x, "tx": x * z, "y0": y, "ty": y * z}
    if detector.magnets:
        columns["q_over_p"] = np.sum(direction * deflection(z), axis=-1)
    if detector.field:
        columns["curvature"] = columns["q_over_p"] / curvature_per_q_over_p(detector.field)
    if detector.target:
        behind = np.maximum(z - detector.target.z, 0.0)
        columns |= {"kink_x": x * behind, "kink_y": y * behind}
    return np.stack([columns[name] for name in names], axis=-1)


def measurable(detector: Detector, design: Callable[[list[str]], Array]) -> tuple[str, ...]:
    """The parameters that the planes can tell apart.

    `design` gives the design matrix for a list of names. A parameter is kept if its column is
    independent of those kept before it. So of two parameters with the same effect, a position wins
    over a slope, and x over y.
    """
    candidates = ["x0", "y0", "tx", "ty"]
    if detector.magnets:
        candidates.append("curvature" if detector.field else "q_over_p")
    if detector.target:
        candidates += KINK_PARAMETERS
    columns = design(candidates)
    columns /= np.maximum(abs(columns).max(axis=0), 1e-300)
    kept: list[int] = []
    for number in range(len(candidates)):
        rank = np.linalg.matrix_rank(columns[:, [*kept, number]], tol=_MIN_SINGULAR_VALUE)
        if rank > len(kept):
            kept.append(number)
    return tuple(sorted((candidates[number] for number in kept), key=PARAMETERS.index))
