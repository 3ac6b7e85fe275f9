"""Moving particles along z through a magnetic field, together with their Jacobians.

With n = √(1 + tx² + ty²) and k = `GEV_PER_TESLA_MM`, the Lorentz force gives

    dtx/dz = k·(q/p)·n·[tx·ty·Bx − (1 + tx²)·By + ty·Bz]
    dty/dz = k·(q/p)·n·[(1 + ty²)·Bx − tx·ty·By − tx·Bz]

These are solved by the fourth-order Runge–Kutta–Nyström method. The Jacobian takes the same steps
through the linearised equations (Bugge and Myrheim, Nucl. Instrum. Methods 179 (1981) 365).
"""

from typing import Any

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import Mask, Vector, any_lane, lanes, minimum, sqrt, where
from trackfit.detector.magnet import GEV_PER_TESLA_MM

from .maps import BY_X, BY_Y, VALUE, Maps, interpolate
from .particle import DERIVATIVE, Q_OVER_P, TRACK, TX, TY, Particle, X, Y

# A track that gets steeper than this (84°) is about to turn back, and z no longer describes it.
MAX_SLOPE = 10.0
# The angle in rad by which one step may turn a track. A helix is then right to one part in 10⁶.
_TURN_PER_STEP = 0.05
# The angle in rad between two layers beyond which a track counts as a spiral: eight full turns.
_MAX_TURN = 50.0


@inline
def _force(tx: Vector, ty: Vector, bx: Vector, by: Vector, bz: Vector) -> tuple[Vector, Vector]:
    """The two square brackets of the equations."""
    return (
        tx * ty * bx - (1 + tx * tx) * by + ty * bz,
        (1 + ty * ty) * bx - tx * ty * by - tx * bz,
    )


@subroutine
def bending(tx: Vector, ty: Vector, particle: Particle) -> tuple[Vector, Vector]:
    """dtx/dz and dty/dz for each unit of q/p, at these slopes and in the field of the last stop."""
    field = lanes(particle.field, 0)
    force_x, force_y = _force(tx, ty, field[0], field[1], field[2])
    factor = GEV_PER_TESLA_MM * sqrt(1 + tx * tx + ty * ty)
    return factor * force_x, factor * force_y


@inline
def _field(stop: Any, particle: Particle) -> tuple[Vector, Vector, Vector]:
    """The uniform field of this leg, plus what was last read from the maps."""
    mapped = lanes(particle.mapped, 0)
    return mapped[VALUE, 0] + stop.bx, mapped[VALUE, 1] + stop.by, mapped[VALUE, 2] + stop.bz


@subroutine
def _stage(stop: Any, stage: int, ahead: Vector, rows: int, particle: Particle) -> None:
    """Evaluate the equations and their derivatives at a distance `ahead` of the step's start."""
    state, stages = lanes(particle.state, 0), lanes(particle.stages, 0)
    tx = state[TRACK, TX] + ahead * stages[stage, TRACK, X]
    ty = state[TRACK, TY] + ahead * stages[stage, TRACK, Y]
    bx, by, bz = _field(stop, particle)
    n_squared = 1 + tx * tx + ty * ty
    per_q_over_p = GEV_PER_TESLA_MM * sqrt(n_squared)
    strength = per_q_over_p * state[TRACK, Q_OVER_P]
    force_x, force_y = _force(tx, ty, bx, by, bz)
    stages[stage + 1, TRACK, X] = strength * force_x
    stages[stage + 1, TRACK, Y] = strength * force_y
    if rows == DERIVATIVE:
        return

    # The derivatives of both equations in the slopes. The first terms come from n.
    inverse = 1 / n_squared
    x_by_tx = strength * (force_x * tx * inverse + ty * bx - 2 * tx * by)
    x_by_ty = strength * (force_x * ty * inverse + tx * bx + bz)
    y_by_tx = strength * (force_y * tx * inverse - ty * by - bz)
    y_by_ty = strength * (force_y * ty * inverse + 2 * ty * bx - tx * by)
    x_by_q, y_by_q = per_q_over_p * force_x, per_q_over_p * force_y
    for row in range(DERIVATIVE, rows):
        dtx = state[row, TX] + ahead * stages[stage, row, X]
        dty = state[row, TY] + ahead * stages[stage, row, Y]
        stages[stage + 1, row, X] = x_by_tx * dtx + x_by_ty * dty + x_by_q * state[row, Q_OVER_P]
        stages[stage + 1, row, Y] = y_by_tx * dtx + y_by_ty * dty + y_by_q * state[row, Q_OVER_P]

    # In a map, a track that is moved aside also meets another field.
    mapped = lanes(particle.mapped, 0)
    read_at = 1 if stage == 2 else stage  # the two middle stages share one reading of the maps
    for axis in range(2 if stop.maps else 0):
        by = BY_Y if axis == Y else BY_X
        slope_x, slope_y = _force(tx, ty, mapped[by, 0], mapped[by, 1], mapped[by, 2])
        slope_x, slope_y = strength * slope_x, strength * slope_y
        for row in range(DERIVATIVE, rows):
            moved = _position(row, axis, read_at, ahead, particle)
            stages[stage + 1, row, X] += slope_x * moved
            stages[stage + 1, row, Y] += slope_y * moved


@inline
def _position(row: int, axis: int, stage: int, ahead: Vector, particle: Particle) -> Vector:
    """x or y at a distance `ahead`, or its derivative, from the stage before."""
    state, stages = lanes(particle.state, 0), lanes(particle.stages, 0)
    mean_slope = state[row, TX + axis] + 0.5 * ahead * stages[stage, row, axis]
    return state[row, axis] + ahead * mean_slope


@subroutine
def _read_maps(
    maps: Maps, stop: Any, stage: int, z: Vector, ahead: Vector, wanted: Mask, particle: Particle
) -> None:
    point = lanes(particle.point, 0)
    for axis in (X, Y):
        point[axis] = _position(TRACK, axis, stage, ahead, particle)
    point[2], point[3] = z + ahead, where(wanted, 1, 0)
    interpolate(maps, stop.maps, particle.point, particle.mapped)


@inline
def _step(maps: Maps, stop: Any, z: Vector, h: Vector, rows: int, particle: Particle) -> None:
    """One step of length h from z. The field at its start is known from the step before."""
    for stage in range(4):
        ahead = h * (0.0, 0.5, 0.5, 1.0)[stage]
        if stop.maps and stage % 2:
            _read_maps(maps, stop, stage, z, ahead, abs(h) > 0, particle)
        _stage(stop, stage, ahead, rows, particle)
    state, k = lanes(particle.state, 0), lanes(particle.stages, 0)
    sixth = h * (1 / 6)
    for row in range(rows):
        for axis in (X, Y):
            middle = k[2, row, axis] + k[3, row, axis]
            state[row, axis] += h * (state[row, TX + axis] + sixth * (k[1, row, axis] + middle))
            state[row, TX + axis] += sixth * (k[1, row, axis] + 2 * middle + k[4, row, axis])


@subroutine
def go_straight(length: float, rows: int, particle: Particle) -> None:
    state = lanes(particle.state, 0)
    for row in range(rows if length else 0):
        for axis in (X, Y):
            state[row, axis] += length * state[row, TX + axis]


@subroutine
def go_through_field(maps: Maps, stop: Any, rows: int, particle: Particle) -> Mask:
    """Move the first `rows` of the state along the leg that ends at `stop`, a record of a route.

    Each lane takes steps that suit its own momentum. Returns which lanes curl up on the way.
    """
    state, field = lanes(particle.state, 0), lanes(particle.field, 0)
    zero = 0 * state[TRACK, X]
    curls: Mask = zero < 0
    if stop.changes_maps:
        _read_maps(maps, stop, 0, zero + stop.z - stop.length, zero, ~curls, particle)
    if not stop.strength:
        go_straight(stop.length, rows, particle)
        field[0] = field[1] = field[2] = 0
        return curls

    forwards, left = (1.0 if stop.length > 0 else -1.0), zero + abs(stop.length)
    while True:
        tx, ty = state[TRACK, TX], state[TRACK, TY]
        n_squared = 1 + tx * tx + ty * ty
        turn_per_mm = stop.strength * abs(state[TRACK, Q_OVER_P]) * n_squared
        curls = curls | (n_squared > 1 + MAX_SLOPE**2) | (turn_per_mm * left > _MAX_TURN)
        left = where(curls, 0, left)
        if not any_lane(left > 0):
            break
        longest = minimum(_TURN_PER_STEP / turn_per_mm, stop.longest_step)
        h = where(left < 1.001 * longest, left, longest)  # rounding must not leave a sliver
        _step(maps, stop, stop.z - forwards * left, forwards * h, rows, particle)
        left -= h
    field[0], field[1], field[2] = _field(stop, particle)
    return curls
