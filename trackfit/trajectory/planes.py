"""Where a particle meets a plane, and how that place follows from its start."""

from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import subroutine
from trackfit._kernels.simd import Lanes, Vector, lanes, where
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.layers import may_be_missed

from .maps import Maps
from .particle import DERIVATIVE, Q_OVER_P, TRACK, TX, TY, Particle, X, Y
from .stepper import bending

U, V, NORMAL = range(3)  # a plane's axes
_NEWTON_STEPS = 2  # enough for a track that turns by 0.1 rad between the plane's z and the plane


class Planes(NamedTuple):
    """The detector's planes. A target adds two, which measure x and y there."""

    axes: Array  # (planes, U to NORMAL, 3): unit vectors
    middle: Array  # (planes, U or V): of the sensor, in mm
    half_size: Array  # the same shape; infinite where every particle crosses its material


def planes_of(geometry: Geometry) -> Planes:
    axes = geometry.axes
    middle = np.column_stack([geometry.offset - geometry.lorentz_shift, geometry.along])
    length = geometry.length if geometry.measures_both else np.full(len(axes), np.inf)
    half_size = np.column_stack([geometry.width, length]) / 2
    half_size[~may_be_missed(geometry)] = np.inf
    if geometry.detector.target:
        axes = np.concatenate([axes, [np.eye(3), np.eye(3)[[1, 0, 2]]]])
        middle = np.pad(middle, ((0, 2), (0, 0)))
        half_size = np.pad(half_size, ((0, 2), (0, 0)), constant_values=np.inf)
    return Planes(*map(np.ascontiguousarray, (axes, middle, half_size)))


class Meeting(NamedTuple):
    """The fields of `Crossing`, and how far a unit of q/p bends the track over the distance dz."""

    u: Vector
    v: Vector
    slope: Vector
    slope_along: Vector
    dz: Vector
    bent_x: Vector
    bent_y: Vector


@subroutine
def meet(axes: Array, maps: Maps | None, particle: Particle) -> Meeting:
    """Where particles that are at the z of the plane's middle meet it.

    A tilted plane is met a distance dz further on, where normal·(x, y, dz) = 0. That is solved for
    a straight line. In a field, Newton steps then add the bend. `maps` is None without one.
    """
    state = lanes(particle.state, 0)
    x, y, tx, ty = state[TRACK, X], state[TRACK, Y], state[TRACK, TX], state[TRACK, TY]
    u, v, normal = axes[U], axes[V], axes[NORMAL]
    dz = bent_x = bent_y = 0 * x
    per_depth = 1 + 0 * x
    if normal[X] or normal[Y]:
        per_depth = 1 / (normal[X] * tx + normal[Y] * ty + normal[2])
        end_tx, end_ty = tx, ty
        dz = -(normal[X] * x + normal[Y] * y) * per_depth
        x, y = x + tx * dz, y + ty * dz
        if maps is not None:
            q_over_p = state[TRACK, Q_OVER_P]
            bend_x, bend_y = bending(tx, ty, particle)
            for _ in range(_NEWTON_STEPS):
                # The bending a third of the way along gives the position right to third order.
                turn = q_over_p * dz * (1 / 3)
                bend_x, bend_y = bending(tx + bend_x * turn, ty + bend_y * turn, particle)
                bent_x, bent_y = 0.5 * bend_x * dz * dz, 0.5 * bend_y * dz * dz
                end_tx, end_ty = tx + 3 * turn * bend_x, ty + 3 * turn * bend_y
                x = state[TRACK, X] + tx * dz + q_over_p * bent_x
                y = state[TRACK, Y] + ty * dz + q_over_p * bent_y
                per_depth = 1 / (normal[X] * end_tx + normal[Y] * end_ty + normal[2])
                more = -(normal[X] * x + normal[Y] * y + normal[2] * dz) * per_depth
                x, y, dz = x + end_tx * more, y + end_ty * more, dz + more
        tx, ty = end_tx, end_ty
    return Meeting(
        u[X] * x + u[Y] * y + u[2] * dz,
        v[X] * x + v[Y] * y + v[2] * dz,
        (u[X] * tx + u[Y] * ty + u[2]) * per_depth,
        (v[X] * tx + v[Y] * ty + v[2]) * per_depth,
        dz,
        bent_x,
        bent_y,
    )


@subroutine
def note_crossing(
    planes: Planes, plane: int, u: Vector, v: Vector, has_hit: Vector, particle: Particle
) -> None:
    """Note which particles go through the plane's sensor. One with a hit there certainly does."""
    middle, half_size = planes.middle[plane], planes.half_size[plane]
    is_inside = (abs(u - middle[U]) <= half_size[U]) & (abs(v - middle[V]) <= half_size[V])
    lanes(particle.crossed, 0)[plane] = where(is_inside, 1, has_hit)


@subroutine
def store_row(
    axes: Array,
    plane: int,
    meeting: Meeting,
    scale: float,
    basis: Array,
    particle: Particle,
    rows: Lanes,
) -> None:
    """Store the derivatives of `scale`·u in the caller's parameters.

    Column k of `basis` says how parameter k changes the start.
    """
    state, slope, dz = lanes(particle.state, 0), meeting.slope, meeting.dz
    by_x = (axes[U, X] - slope * axes[NORMAL, X]) * scale
    by_y = (axes[U, Y] - slope * axes[NORMAL, Y]) * scale
    by_q_over_p = by_x * meeting.bent_x + by_y * meeting.bent_y
    for column in range(basis.shape[1]):
        rows[plane, column] = 0
    for start in range(len(basis)):
        row = DERIVATIVE + start
        x, y = state[row, X] + dz * state[row, TX], state[row, Y] + dz * state[row, TY]
        derivative = by_x * x + by_y * y + by_q_over_p * state[row, Q_OVER_P]
        for column in range(basis.shape[1]):
            if basis[start, column]:
                rows[plane, column] += derivative * basis[start, column]
