"""The kernel that takes particles along a route, and does at each stop what belongs there."""

from typing import NamedTuple

from trackfit._kernels.jit import inline, kernel
from trackfit._kernels.simd import LANES, Mask, Vector, lanes, single, where
from trackfit.common.status import Status
from trackfit.common.types import Array

from .maps import Maps
from .material import (
    add_kink_variance,
    highland_variance,
    lose_energy,
    relative_path,
    store_kicks,
)
from .particle import (
    DERIVATIVE,
    KINK_X,
    Q_OVER_P,
    START_SIZE,
    STATE_SIZE,
    TRACK,
    TX,
    TY,
    Particle,
    X,
    Y,
)
from .planes import Planes, meet, note_crossing, store_row
from .route import KINK, LAYER, PLANE, TARGET
from .stepper import go_straight, go_through_field

_CURLS_UP, _STOPS = int(Status.CURLS_UP), int(Status.STOPS)
# The relative variance of a kink in a sensor that the track misses. The fit divides by it.
_LEAST_VARIANCE = 1e-6


class Request(NamedTuple):
    """The tracks to follow, and the units of the answer."""

    start: Array  # (START_SIZE, lanes)
    scattering_q_over_p: Array  # (1, lanes) float32: the one that sets the size of the kinks
    has_hit: Array  # (planes, lanes) float32; it may have no rows
    scale: Array  # (planes,): a factor on u
    basis: Array  # (up to START_SIZE, columns): how each of the caller's parameters moves the start
    to_basis: Array  # (columns, 4): the same backwards, for x, y, tx and ty


class Answer(NamedTuple):
    """The last axis is the lane. What is not wanted is an array without rows."""

    u: Array  # (planes, lanes)
    slope: Array  # (planes, lanes) float32
    details: Array  # (planes, 4, lanes): the other fields of `Crossing`
    rows: Array  # (planes, columns, lanes)
    kicks: Array  # (kinks, columns, lanes)
    kink_variance: Array  # (kinks, lanes) float32
    final: Array  # (STATE_SIZE, lanes): the state at the end of the route
    status: Array  # (1, lanes) float32


@inline
def _launch(request: Request, first: int, rows: int, particle: Particle) -> None:
    """Set the state from the start of these tracks, and the Jacobian to the unit matrix."""
    state = lanes(particle.state, 0)
    for k in range(STATE_SIZE):
        state[TRACK, k] = lanes(request.start, first)[k]
        for row in range(DERIVATIVE, rows):
            state[row, k] = 1.0 if row == DERIVATIVE + k else 0.0


@inline
def _give_up(lost: Mask, cause: int, status: Vector, particle: Particle) -> Vector:
    """The new statuses. A lost particle goes on along z, so that its numbers stay finite."""
    state = lanes(particle.state, 0)
    for k in (TX, TY, Q_OVER_P):
        state[TRACK, k] = where(lost, 0, state[TRACK, k])
    return where(lost & (status == 0), cause, status)


@inline
def _at_plane(
    planes: Planes,
    plane: int,
    maps: Maps | None,
    request: Request,
    first: int,
    particle: Particle,
    out: Answer,
) -> None:
    axes, scale = planes.axes[plane], request.scale[plane]
    meeting = meet(axes, maps, particle)
    u, v, slope, slope_along, dz = meeting[:5]
    lanes(out.u, first)[plane] = u * scale
    lanes(out.slope, first)[plane] = slope
    has_hit = lanes(request.has_hit, first)[plane] if plane < len(request.has_hit) else 0.0
    note_crossing(planes, plane, u, v, has_hit, particle)
    if len(out.details):
        details = lanes(out.details, first)
        details[plane, 0], details[plane, 1] = v, slope
        details[plane, 2], details[plane, 3] = slope_along, dz
    if len(out.rows):
        store_row(axes, plane, meeting, scale, request.basis, particle, lanes(out.rows, first))


@inline
def _at_target(request: Request, first: int, rows: int, particle: Particle) -> None:
    state = lanes(particle.state, 0)
    for axis in (X, Y):
        state[TRACK, TX + axis] += lanes(request.start, first)[KINK_X + axis]
        if rows == DERIVATIVE + START_SIZE:
            state[DERIVATIVE + KINK_X + axis, TX + axis] = 1


@kernel
def follow_route(
    route: Array,
    planes: Planes,
    directions: Array,
    maps: Maps | None,
    mass: float | None,
    scattering_mass: float,
    request: Request,
    particle: Particle,
    out: Answer,
) -> None:
    """Fill `out`. `maps` is None without any field, and `mass` without any loss of energy.

    numba then leaves that code out, and compiles faster.
    """
    rows = DERIVATIVE + len(request.basis)
    for first in range(0, request.start.shape[1], LANES):
        _launch(request, first, rows, particle)
        kink_variance = lanes(out.kink_variance, first)
        for kink in range(len(out.kink_variance)):
            kink_variance[kink] = _LEAST_VARIANCE
        q_over_p = lanes(request.scattering_q_over_p, first)[0]
        status = material_so_far = 0 * q_over_p

        for stop in route:
            if maps is None:
                go_straight(stop.length, rows, particle)
            else:
                curls = go_through_field(maps, stop, rows, particle)
                status = _give_up(curls, _CURLS_UP, status, particle)

            if stop.kind == PLANE:
                _at_plane(planes, stop.number, maps, request, first, particle, out)
            elif stop.kind == TARGET:
                _at_target(request, first, rows, particle)
            elif stop.kind == KINK and len(out.kicks):
                kicks = lanes(out.kicks, first)
                rms, to_basis = stop.usual_kink, request.to_basis
                store_kicks(stop.number, rms, directions, to_basis, particle, kicks)
            elif stop.kind == LAYER:
                path = relative_path(stop, directions, particle)
                if stop.number >= 0 and len(out.kink_variance):
                    material = stop.material * path
                    variance = stop.fixed_variance * path
                    variance += highland_variance(
                        material_so_far, material, q_over_p, scattering_mass
                    )
                    material_so_far += material
                    relative = variance * stop.usual_kink**-2
                    add_kink_variance(stop.number, relative, directions, particle, kink_variance)
                if mass is not None and stop.energy_loss:
                    kept = single(lose_energy(stop.energy_loss * path, mass, rows, particle))
                    status = _give_up(kept == 0, _STOPS, status, particle)
                    q_over_p /= where(kept > 0, kept, 1)

        for k in range(len(out.final)):
            lanes(out.final, first)[k] = lanes(particle.state, 0)[TRACK, k]
        lanes(out.status, first)[0] = status
