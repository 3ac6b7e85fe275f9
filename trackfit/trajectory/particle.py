"""The memory in which the kernels of this package follow `LANES` particles at once."""

from typing import NamedTuple

from trackfit._kernels.simd import scratch
from trackfit.common.types import Array

# The state of a particle at some z: its position, its slopes, and its charge over its momentum.
X, Y, TX, TY, Q_OVER_P = range(5)
STATE_SIZE = 5
# A track starts from such a state and from its kink at the target: seven numbers in all.
KINK_X, KINK_Y = 5, 6
START_SIZE = 7
# `Particle.state[TRACK]` is the state itself. `Particle.state[DERIVATIVE + k]` is its derivative
# in starting value k, so these rows are the columns of the Jacobian.
TRACK, DERIVATIVE = 0, 1


class Particle(NamedTuple):
    """Arrays whose last axis is the lane."""

    state: Array  # [TRACK or a derivative, X to Q_OVER_P]
    field: Array  # [component]: the whole field at the last stop
    stages: Array  # [Runge–Kutta stage, TRACK or a derivative, X or Y]: the slope's change per mm
    point: Array  # x, y and z at which the maps are read, and whether to read them
    mapped: Array  # [value, d/dx or d/dy, component]: what the maps hold there
    crossed: Array  # [plane]: 1 if the particle went through its sensor, else 0


def new_particle(planes: int) -> Particle:
    rows = DERIVATIVE + START_SIZE
    shapes = (rows, STATE_SIZE), (3,), (5, rows, 2), (4,), (3, 3), (planes,)
    return Particle(*(scratch(*shape, dtype=float) for shape in shapes))
