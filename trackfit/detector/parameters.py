"""The parameters of a track, and which of them a detector measures.

The beam runs along z, through the planes of sensors. Lengths are in mm. To first order in all of
its parameters, a track is

    x = x0 + tx·z + (q/p)·Dx(z) + kink_x·max(z − target_z, 0),

and y likewise, where

- x0 and tx are the position and the slope dx/dz at z = 0, not counting the kink;
- q/p is the charge, in elementary charges, over the momentum in GeV/c;
- D = (Dx, Dy) is the `Deflection` by the magnetic field for each unit of q/p;
- kink_x is the change of slope in the target: a layer of material at target_z that the detector
  file (the description of the detector) may mark to have the scattering in it measured.

This linear model serves to find tracks, and gives the starting values for their fit.
`trackfit.trajectory` has the exact model.
"""

from collections.abc import Callable, Sequence

import numpy as np

from trackfit.common.types import Array

from .magnet import GEV_PER_TESLA_MM, Magnet, total_field
from .schema import Detector

# The detector file gives either one uniform field (`field`) or a list of magnets (`[[magnet]]`).
# With the first, the momentum parameter is `curvature` = d²x/dz²; with the second, `q_over_p`.
PARAMETERS = ("x0", "tx", "y0", "ty", "curvature", "q_over_p", "kink_x", "kink_y")
MOMENTUM_PARAMETERS = ("curvature", "q_over_p")
KINK_PARAMETERS = ("kink_x", "kink_y")

# A solenoid or a quadrupole does not bend a track on its axis. For such a field, D is that of an
# off-axis track with these slopes (tx, ty). If there are field maps (tables of the field on a
# grid), the track is also shifted in x and y, by these fractions of the narrowest map's width.
# The values differ in x and y, so that the track lies in no plane of symmetry.
_TYPICAL_SLOPES, _TYPICAL_OFFSET = (0.1, 0.07), (0.2, 0.14)
# The off-axis track is used only if it bends more than this many times as much as one on the axis.
# A dipole bends both about equally, so its D is that on the axis.
_OFF_AXIS_FACTOR = 3.0
# Columns of the design matrix, each scaled to a largest magnitude of 1, count as independent if
# all their singular values exceed this. It is well above the rounding error.
_MIN_SINGULAR_VALUE = 1e-11


def curvature_per_q_over_p(field: float) -> float:
    """The factor from q/p in 1/(GeV/c) to the parameter `curvature` in 1/mm.

    `field` is in tesla, along +y. It bends a positive particle towards −x, hence the minus sign.
    """
    return -GEV_PER_TESLA_MM * field


class Deflection:
    """D(z): how far the field moves a track of high momentum aside, for each unit of q/p.

    It is the Lorentz force, integrated twice over z from z = 0. The field is read on a line
    parallel to z: the beam's axis, or the centre of the first field map if the beam misses all
    maps. If the field hardly bends a track on that axis, the off-axis track (`_TYPICAL_SLOPES`) is
    used. Its slopes enter only the force; the field is still read at a fixed x and y.

    Args:
        detector: Gives the magnets and the beam's position. Without a field, D is 0.
        plane_z: The z of the planes, where the bending on and off the axis is compared.

    Attributes:
        on_axis: False if the off-axis track is used. A real track's bending then depends on where
            it runs, so a fit of the linear model does not measure q/p.
    """

    def __init__(self, detector: Detector, plane_z: Array) -> None:
        self._magnets: Sequence[Magnet] = detector.magnets
        self._point, self._slopes = np.zeros(2), (0.0, 0.0)
        self.on_axis = True
        if not self._magnets:
            return
        axis = np.array([detector.beam.x or 0.0, detector.beam.y or 0.0])
        off_axis_point = axis
        if maps := [magnet.map for magnet in self._magnets if magnet.map]:
            # The corners (x, y) of each map.
            low = np.array([[each.x[0], each.y[0]] for each in maps])
            high = np.array([[each.x[-1], each.y[-1]] for each in maps])
            passes_through_map = np.all((low < axis) & (axis < high), axis=1)
            if not passes_through_map.any():
                axis = (low[0] + high[0]) / 2
            narrowest = (high - low).min(axis=0)
            off_axis_point = np.minimum(axis + narrowest * _TYPICAL_OFFSET, high.max(axis=0))

        # Try both tracks: `_sagitta` uses the point and slopes that are set at the time.
        self._point, self._slopes = off_axis_point, _TYPICAL_SLOPES
        off_axis_bending = self._sagitta(plane_z)
        self._point, self._slopes = axis, (0.0, 0.0)
        if off_axis_bending > _OFF_AXIS_FACTOR * self._sagitta(plane_z):
            self._point, self._slopes = off_axis_point, _TYPICAL_SLOPES
            self.on_axis = False

    def __call__(self, z: Array) -> Array:
        """Dx and Dy in mm·GeV/c, as an array of shape (*z.shape, 2).

        With F from `_force`, the double integral is D(z) = z·∫F(s) ds − ∫s·F(s) ds, from 0 to z.
        """
        z = np.asarray(z, float)
        # Cut the z axis into intervals: at 0, at each z asked for, and at the magnets' edges and
        # the maps' grid points that lie between these.
        magnet_z = [magnet.map.z if magnet.map else magnet.edges for magnet in self._magnets]
        cuts = np.concatenate([[0.0], z.ravel()])
        cuts = np.unique(np.concatenate([cuts, *magnet_z]).clip(cuts.min(), cuts.max()))

        # F is linear within an interval, so two-point Gauss quadrature is exact for F and s·F.
        middle, half_length = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2
        points = middle + half_length * np.array([[-1], [1]]) / np.sqrt(3)
        weighted_f = self._force(points.ravel()).reshape(2, *points.shape) * half_length
        # The three axes are: ∫F or ∫s·F, x or y, and the interval.
        per_interval = np.array([weighted_f.sum(axis=1), (weighted_f * points).sum(axis=1)])
        # Sum from the first cut to each cut, then move the lower limit to z = 0.
        integrals = np.cumsum(np.pad(per_interval, ((0, 0), (0, 0), (1, 0))), axis=-1)
        integrals -= integrals[..., [cuts.searchsorted(0.0)]]
        integral_f, integral_s_f = integrals[..., cuts.searchsorted(z)]
        return np.moveaxis(z * integral_f - integral_s_f, 0, -1)

    def _force(self, z: Array) -> Array:
        """F = d(tx, ty)/dz for each unit of q/p: the Lorentz force, to first order in the slopes.

        The result has the shape (2, len(z)).
        """
        x, y = np.outer(self._point, np.ones(len(z)))
        bx, by, bz = total_field(self._magnets, x, y, z)
        tx, ty = self._slopes
        return GEV_PER_TESLA_MM * np.array([ty * bz - by, bx - tx * bz])

    def _sagitta(self, z: Array) -> float:
        """How much the track bends: the norm of the residuals of a line fitted to D at these z."""
        line, deflection = np.column_stack([np.ones(len(z)), z - z.mean()]), self(z)
        return float(np.linalg.norm(deflection - line @ np.linalg.lstsq(line, deflection)[0]))


def design_matrix(
    detector: Detector, deflection: Deflection, z: Array, direction: Array, names: Sequence[str]
) -> Array:
    """The design matrix: the derivatives of a measured coordinate u with respect to the parameters.

    A plane at `z` measures u = `direction` · (x, y). For an untilted plane, `direction` is the unit
    vector across its strips. `z` has the shape (...), `direction` (..., 2), and the result
    (..., len(names)), with one column for each parameter in `names`.
    """
    du_dx, du_dy, z = np.broadcast_arrays(direction[..., 0], direction[..., 1], z)
    columns = {"x0": du_dx, "tx": du_dx * z, "y0": du_dy, "ty": du_dy * z}
    if detector.magnets:  # a uniform `field` counts as a magnet too
        columns["q_over_p"] = np.sum(direction * deflection(z), axis=-1)
    if detector.field:
        columns["curvature"] = columns["q_over_p"] / curvature_per_q_over_p(detector.field)
    if detector.target:
        past_target = np.maximum(z - detector.target.z, 0.0)
        columns |= {"kink_x": du_dx * past_target, "kink_y": du_dy * past_target}
    return np.stack([columns[name] for name in names], axis=-1)


def measurable(detector: Detector, design: Callable[[list[str]], Array]) -> tuple[str, ...]:
    """The names of the parameters that the planes can tell apart, in the order of `PARAMETERS`.

    `design` gives the design matrix for a list of names, with one row for each plane. Parameters
    are tried in the order x0, y0, tx, ty, momentum, kinks. One is kept if its column is linearly
    independent of those already kept. So of two with the same effect, the earlier one is kept.
    """
    candidates = ["x0", "y0", "tx", "ty"]
    if detector.magnets:
        candidates.append("curvature" if detector.field else "q_over_p")
    if detector.target:
        candidates += KINK_PARAMETERS
    columns = design(candidates)
    columns /= np.maximum(abs(columns).max(axis=0), 1e-300)  # a column of zeros stays zero
    kept: list[int] = []
    for number in range(len(candidates)):
        rank = np.linalg.matrix_rank(columns[:, [*kept, number]], tol=_MIN_SINGULAR_VALUE)
        if rank > len(kept):
            kept.append(number)
    return tuple(sorted((candidates[number] for number in kept), key=PARAMETERS.index))
