"""What a thin layer does to the particles that cross it.

Its material counts with the length of the path through it. It turns a particle by the RMS angle θ
in both directions across its flight. With t = (tx, ty) and n = √(1 + t·t), the slopes then get
the covariance θ²·n²·(1 + t·tᵀ). That is θ²·M², where M = n·(1 + t·tᵀ/(1 + n)).

The track model has one kink for each direction d. It changes the slopes by M·d times a normal
number of RMS θ. We count its size by the change along d, which is θ·(d·M·d).
"""

from typing import Any

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import LANES, Lanes, Vector, lanes, log, maximum, single, sqrt
from trackfit.common.types import Array
from trackfit.detector.scattering import HIGHLAND_LOG, HIGHLAND_SCALE, THINNEST

from .energy_loss import slow_down
from .particle import DERIVATIVE, Q_OVER_P, TRACK, TX, TY, Particle, X, Y

_GRAZING = 0.01  # the least cosine to a layer's normal; it keeps the path finite
_STRAIGHT = 1e-9  # 1/(GeV/c): a smaller q/p is not changed by any loss of energy


@inline
def _measured_slopes(directions: Array, particle: Particle) -> tuple[Vector, Vector]:
    """The slopes, without the part along the strips where all planes measure one coordinate."""
    state = lanes(particle.state, 0)
    tx, ty = single(state[TRACK, TX]), single(state[TRACK, TY])
    if len(directions) == 1:
        slope = tx * directions[0, X] + ty * directions[0, Y]
        tx, ty = slope * directions[0, X], slope * directions[0, Y]
    return tx, ty


@inline
def relative_path(layer: Any, directions: Array, particle: Particle) -> Vector:
    """The path through a layer, over that of a track along the z axis. It is 0 beside a sensor."""
    tx, ty = _measured_slopes(directions, particle)
    rise = abs(layer.normal_x * tx + layer.normal_y * ty + layer.normal_z)
    path = sqrt(1 + tx * tx + ty * ty) * layer.normal_z / maximum(rise, _GRAZING)
    if layer.sensor >= 0:
        path *= single(lanes(particle.crossed, 0)[layer.sensor])
    return path


@inline
def _logarithmic_factor(material: Vector, inverse_beta_squared: Vector) -> Vector:
    """The square of the bracket in Highland's formula."""
    bracket = 1 + HIGHLAND_LOG * log(maximum(material, THINNEST) * inverse_beta_squared)
    return bracket * bracket


@inline
def highland_variance(before: Vector, material: Vector, q_over_p: Vector, mass: float) -> Vector:
    """θ² of a layer of `material` behind `before`, both in radiation lengths.

    It is the increase of Highland's squared angle, as `trackfit.detector.scattering` explains.
    """
    inverse_beta_squared = 1 + mass * mass * q_over_p * q_over_p
    old = _logarithmic_factor(before, inverse_beta_squared)
    new = _logarithmic_factor(before + material, inverse_beta_squared)
    increase = material * new + before * maximum(new - old, 0)
    return HIGHLAND_SCALE**2 * q_over_p * q_over_p * inverse_beta_squared * increase


@inline
def add_kink_variance(
    group: int, variance: Vector, directions: Array, particle: Particle, total: Lanes
) -> None:
    """Add θ²·(d·M·d)² to the `total` of each kink of a group, where θ² is `variance`."""
    tx, ty = _measured_slopes(directions, particle)
    n = sqrt(1 + tx * tx + ty * ty)
    shear = 1 / (1 + n)
    for k in range(len(directions)):
        along = tx * directions[k, X] + ty * directions[k, Y]
        stretch = n * (1 + shear * along * along)
        total[group * len(directions) + k] += variance * stretch * stretch


@inline
def _solve(
    a: Vector, b: Vector, c: Vector, d: Vector, x: Vector, y: Vector
) -> tuple[Vector, Vector]:
    """The inverse of the matrix [[a, b], [c, d]] times the vector (x, y)."""
    inverse = 1 / (a * d - b * c)
    return (d * x - b * y) * inverse, (a * y - c * x) * inverse


@subroutine
def store_kicks(
    group: int, rms: float, directions: Array, to_basis: Array, particle: Particle, kicks: Lanes
) -> None:
    """For each kink of a group, the change of the start that has the same effect further on.

    A kink e changes only the slopes, so that change is J⁻¹·(0, e). With the Jacobian in 2 × 2
    blocks [[A, B], [C, D]], the slopes change by (D − C·A⁻¹·B)⁻¹·e, and the position by −A⁻¹·B
    times that. `to_basis` takes these four numbers to the caller's parameters.
    """
    state = lanes(particle.state, 0)
    by_x, by_y, by_tx, by_ty = DERIVATIVE + X, DERIVATIVE + Y, DERIVATIVE + TX, DERIVATIVE + TY
    a, b, c, d = state[by_x, X], state[by_y, X], state[by_x, Y], state[by_y, Y]
    x_per_tx, y_per_tx = _solve(a, b, c, d, -state[by_tx, X], -state[by_tx, Y])
    x_per_ty, y_per_ty = _solve(a, b, c, d, -state[by_ty, X], -state[by_ty, Y])
    a = state[by_tx, TX] + state[by_x, TX] * x_per_tx + state[by_y, TX] * y_per_tx
    b = state[by_ty, TX] + state[by_x, TX] * x_per_ty + state[by_y, TX] * y_per_ty
    c = state[by_tx, TY] + state[by_x, TY] * x_per_tx + state[by_y, TY] * y_per_tx
    d = state[by_ty, TY] + state[by_x, TY] * x_per_ty + state[by_y, TY] * y_per_ty

    tx, ty = _measured_slopes(directions, particle)
    shear = 1 / (1 + sqrt(1 + tx * tx + ty * ty))
    for k in range(len(directions)):
        along = tx * directions[k, X] + ty * directions[k, Y]
        size = rms / (1 + shear * along * along)
        kink_x = size * (directions[k, X] + shear * along * tx)
        kink_y = size * (directions[k, Y] + shear * along * ty)
        dtx, dty = _solve(a, b, c, d, kink_x, kink_y)
        dx, dy = x_per_tx * dtx + x_per_ty * dty, y_per_tx * dtx + y_per_ty * dty
        for column in range(len(to_basis)):
            row = to_basis[column]
            kick = row[X] * dx + row[Y] * dy + row[TX] * dtx + row[TY] * dty
            kicks[group * len(directions) + k, column] = kick


@subroutine
def lose_energy(loss: Vector, mass: float, rows: int, particle: Particle) -> Vector:
    """Slow the particles by `loss`, in GeV at minimum ionisation. Returns p after over p before.

    That is 0 for a particle that stops. The Jacobian leaves out that a kink changes the path, and
    with it the loss, since this is a product of two small things.
    """
    per_lane = particle.point
    lanes(per_lane, 0)[0] = loss
    for lane in range(LANES):
        q_over_p, kept = particle.state[TRACK, Q_OVER_P, lane], 1.0
        if abs(q_over_p) > _STRAIGHT:
            momentum, derivative = slow_down(1 / abs(q_over_p), mass, per_lane[0, lane])
            kept = momentum * abs(q_over_p)
            if kept:
                particle.state[TRACK, Q_OVER_P, lane] /= kept
                for row in range(DERIVATIVE, rows):
                    particle.state[row, Q_OVER_P, lane] *= derivative / kept**2
        per_lane[0, lane] = kept
    return lanes(per_lane, 0)[0]
