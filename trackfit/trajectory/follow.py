"""The compiled loop that follows tracks through the detector, for `Propagator`.

A track's state is (x, y, tx, ty, q/p): position, slopes dx/dz and dy/dz, and charge over momentum.
The loop carries the state and its Jacobian (its derivatives with respect to the starting values)
along a route, which is a list of stops at given z. A kink is a sudden change of the slopes by
scattering. What happens at a stop depends on its kind:

- PLANE: record where the track meets a measuring plane.
- TARGET: add the kink in the target, the object under study. That kink is a starting value.
- KINK: record how a kink here would change the rest of the track. One such stop stands for a
  group of neighbouring layers of material.
- LAYER: add one layer's scattering to the variance of its group's kinks, and slow the particle.
- WAYPOINT: nothing. It marks the edge of a magnet or the end of the route.

Only the target's kink is applied. The track followed is otherwise the one without scattering.

Tracks are handled in blocks of `LANES`, one in each lane (slot) of a SIMD vector.
`lanes(array, first)` views the block that begins at track `first` as an array of such vectors.
`particle` is the working memory for one block, so it is always viewed from 0.
"""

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
# Every `kink_variance` starts from this value. The fit divides by it, so it must not be 0 even if
# the track passes beside all the material of that kink.
_LEAST_VARIANCE = 1e-6


class Request(NamedTuple):
    """The tracks to follow, and the units and parameters in which the caller wants the answer.

    Attributes:
        start: (START_SIZE, tracks): the starting values, which are the state and then the
            target's kink in x and y. The number of tracks is a multiple of `LANES`.
        scattering_q_over_p: (1, tracks) float32: the q/p at the start from which scattering angles
            are computed. It may differ from the q/p in `start`, which bends the track.
        has_hit: (planes, tracks) float32: 1 where a track has a hit, else 0. With a hit, the
            sensor's material counts even if the computed track passes beside it. The array has
            length 0 if the hits are not known.
        scale: (planes,): the factor from mm to the unit of `Answer.u`: 1, or 1 over the pitch.
        basis: (up to START_SIZE, parameters): the derivatives of the starting values with respect
            to the caller's parameters. The Jacobian covers only the first `len(basis)` of them.
        to_basis: (parameters, 4): the change of those parameters that best matches a unit change
            of x, y, tx or ty at the start.
    """

    start: Array
    scattering_q_over_p: Array
    has_hit: Array
    scale: Array
    basis: Array
    to_basis: Array


class Answer(NamedTuple):
    """The arrays that `follow_route` fills.

    Any but `u`, `slope` and `status` may have length 0, and is then not computed.

    Attributes:
        u: (planes, tracks): the coordinate across the strips at which the track meets the plane,
            times `Request.scale`.
        slope: (planes, tracks) float32: the change of u per depth in the sensor, both in mm.
        details: (planes, 4, tracks): v, slope, slope_along and dz of `propagator.Crossing`.
        rows: (planes, parameters, tracks): the derivatives of `u` with respect to the caller's
            parameters, which are the rows of a fit's design matrix.
        kicks: (kinks, parameters, tracks): the change of those parameters that has the same effect
            downstream as a kink of the usual size. That size, `usual_kink` in the route, is the
            RMS angle for a track along the z axis with the beam's momentum.
        kink_variance: (kinks, tracks) float32: each kink's variance over that usual size squared.
        final: (STATE_SIZE, tracks): the state at the end of the route.
        status: (1, tracks) float32: 0, or why the particle was lost: `Status.CURLS_UP` if the
            field turns it too far, `Status.STOPS` if it comes to rest in material.
    """

    u: Array
    slope: Array
    details: Array
    rows: Array
    kicks: Array
    kink_variance: Array
    final: Array
    status: Array


@inline
def _launch(request: Request, first: int, state_rows: int, particle: Particle) -> None:
    """Set the state to the starting values of this block, and the Jacobian to the unit matrix."""
    state = lanes(particle.state, 0)
    for k in range(STATE_SIZE):
        state[TRACK, k] = lanes(request.start, first)[k]
        for row in range(DERIVATIVE, state_rows):
            state[row, k] = 1.0 if row == DERIVATIVE + k else 0.0


@inline
def _give_up(lost: Mask, cause: int, status: Vector, particle: Particle) -> Vector:
    """Return `status` with `cause` in the `lost` lanes, unless they already have an earlier cause.

    A lane cannot leave its block, so a lost particle goes on parallel to z with q/p = 0. That keeps
    its numbers finite.
    """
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
    """Store in `out` where the tracks meet this plane, and note which go through its sensor."""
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
def _at_target(request: Request, first: int, state_rows: int, particle: Particle) -> None:
    """Add the target's kink to the slopes, and to the Jacobian if that covers the kink."""
    state = lanes(particle.state, 0)
    for axis in (X, Y):
        state[TRACK, TX + axis] += lanes(request.start, first)[KINK_X + axis]
        if state_rows == DERIVATIVE + START_SIZE:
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
    """Follow every track of `request` along `route`, and fill `out`.

    Args:
        route: The stops in the order of travel, as records of the type `route.STOP`.
        planes: The axes of the planes and the extent of their sensors.
        directions: (1 or 2, 2): unit vectors in x and y. A group of layers has one kink along each.
        maps: The magnets' field maps (uniform fields are in the route). None if there is no field
            of either kind; numba then leaves that code out, and compiles faster.
        mass: The particle's mass in GeV/c², for the energy loss. None if no layer takes energy,
            which leaves that code out too.
        scattering_mass: The same mass, for the scattering angles. It is never None.
        request: The tracks.
        particle: Working memory, from `new_particle`.
        out: The arrays to fill.
    """
    # The rows of `particle.state` in use: row TRACK is the state, and row DERIVATIVE + k is its
    # derivative with respect to starting value k.
    state_rows = DERIVATIVE + len(request.basis)
    for first in range(0, request.start.shape[1], LANES):
        _launch(request, first, state_rows, particle)
        kink_variance = lanes(out.kink_variance, first)
        for kink in range(len(out.kink_variance)):
            kink_variance[kink] = _LEAST_VARIANCE
        q_over_p = lanes(request.scattering_q_over_p, first)[0]
        status = material_so_far = 0 * q_over_p  # zero in every lane

        for stop in route:
            if maps is None:
                go_straight(stop.length, state_rows, particle)
            else:
                curls = go_through_field(maps, stop, state_rows, particle)
                status = _give_up(curls, _CURLS_UP, status, particle)

            if stop.kind == PLANE:
                _at_plane(planes, stop.number, maps, request, first, particle, out)
            elif stop.kind == TARGET:
                _at_target(request, first, state_rows, particle)
            elif stop.kind == KINK and len(out.kicks):
                kicks = lanes(out.kicks, first)
                rms, to_basis = stop.usual_kink, request.to_basis
                store_kicks(stop.number, rms, directions, to_basis, particle, kicks)
            elif stop.kind == LAYER:
                # The path in the layer over that of a track along z; 0 if it misses the sensor.
                path = relative_path(stop, directions, particle)
                # `number` is the layer's group, or -1 if its scattering moves no hit.
                if stop.number >= 0 and len(out.kink_variance):
                    material = stop.material * path  # in radiation lengths
                    # The squared scattering angle has a part that the detector's description
                    # states outright, and a part from the material by Highland's formula.
                    variance = stop.fixed_variance * path
                    variance += highland_variance(
                        material_so_far, material, q_over_p, scattering_mass
                    )
                    material_so_far += material
                    relative = variance * stop.usual_kink**-2
                    add_kink_variance(stop.number, relative, directions, particle, kink_variance)
                if mass is not None and stop.energy_loss:
                    # The momentum after the layer over that before it, as float32.
                    p_ratio = single(
                        lose_energy(stop.energy_loss * path, mass, state_rows, particle)
                    )
                    status = _give_up(p_ratio == 0, _STOPS, status, particle)
                    q_over_p /= where(p_ratio > 0, p_ratio, 1)

        for k in range(len(out.final)):
            lanes(out.final, first)[k] = lanes(particle.state, 0)[TRACK, k]
        lanes(out.status, first)[0] = status
