"""A first, rough fit of each track: the *reference track*, about which the estimators work.

The estimators fit only a small correction to it. The hits depend linearly on that correction, even
in a field or on tilted planes, and their distances from the reference track are small enough for
float32.

The rough fit starts with least squares in the *linear model* of `trackfit.detector.parameters`,
which is the track to first order in its parameters. In a field or on tilted planes, Gauss–Newton
steps follow: compute the exact trajectory and its derivatives, fit the residuals, and repeat.

Terms (`model` and `chain` have the details):

- A plane measures u, the position across its strips, in *pitches* (strip spacings).
- A track has P *parameters*, such as x0, tx and q/p (charge over momentum). The *state* is a change
  of them in a well-conditioned basis: they change by `model.readout @ state[:P]`, where P is
  `model.count`. Its entries are the *columns*. Any after the first P are *hidden*: they move the
  hits a little, but the planes cannot measure them.
- A plane's *row* holds the derivatives of its u with respect to the state.
- A *kink* is a scattering angle, in units of its usual RMS. Its *kick* is the change of the state
  by a kink of 1. The reference track itself does not scatter.
- A *view* is all the planes that measure x, or all that measure y.
- A *lane* is one track's place on an array's last axis. The compiled code works on *blocks* of
  `LANES` tracks at once, so that axis is padded to whole blocks.
- A trial track is *lost* if it curls up or stops before it has reached all planes, or if its step
  is not finite.
"""

from typing import NamedTuple

import numpy as np

from trackfit._kernels.simd import LANES, aligned, padded
from trackfit.common.status import Status
from trackfit.common.types import Array
from trackfit.trajectory import Trajectories

from .kink_momentum import q_over_p_for_kinks
from .leak import leak_between_views
from .least_squares import least_squares
from .model import TrackModel
from .solution import Solution

_STEEP_TILT = np.radians(5)  # beyond it, the first fit needs the z of each hit's own strip
# A step is the last one if it moves the track at no hit by more than this share of the detector's
# length. Its second-order effect is then below 0.1 µm in a detector of half a metre.
_SMALL_STEP = 2e-4
# The most steps after the first. Most tracks need one or two in all. The rest are for lost tracks,
# which each time go halfway back to parameters with which they were not lost.
_MAX_STEPS = 12
# When the steps run out, a fit has failed if its last step is over this many times the limit set by
# `_SMALL_STEP`. A shorter one comes from a borderline outlier that is dropped and taken back in
# turn, which does no harm.
_DIVERGED = 30.0


class Linearisation(NamedTuple):
    """The reference tracks, and the derivatives about them.

    Without scattering, plane i measures `position[i] + rows[i]·state` pitches. Where all tracks
    have the same `rows` or `kicks`, that array holds only one block of lanes.
    """

    parameters: Array  # (P, lanes) float64
    position: Array  # (planes, lanes) float64: the reference track's u
    slope: Array  # (planes, lanes) float32: du/dw, where w is the depth in the sensor
    rows: Array  # (planes, columns, lanes) float64
    kicks: Array  # (kinks, columns, lanes) float64
    kink_variance: Array  # (kinks, lanes) float32: 1 for a kink of the usual RMS
    # (planes, lanes) float32: how far the fitted kinks move each hit in ways that a fit of its own
    # view leaves out. None unless the views are fitted apart and yet mix a little.
    leak: Array | None
    chi2: Array  # (lanes,) float32: of the rough fit, before it drops any outlier
    status: Array  # (lanes,) uint8: 0, or the `Status` that says why there is no reference track
    # The target is a layer of material whose scattering is to be measured. In a detector without
    # one, the first axis of these two has the length 0.
    target: Array  # (2, lanes): the track's x and y at the target, in mm
    target_rows: Array  # (2, columns, lanes): their derivatives with respect to the state


class _Hits(NamedTuple):
    """The measurements, as (planes, lanes) arrays."""

    used: Array  # 1 where there is a hit to fit, or else 0
    position: Array  # in pitches
    variance: Array  # in pitches²


class _Trial(NamedTuple):
    """Where the next step starts. Each field has the track as its last axis."""

    parameters: Array
    q_over_p: Array  # sets the kinks' size; nearer the beam's if the track's is poorly measured
    last_good: Array  # the latest parameters with which the track reached all planes
    last_loss: Array  # the `Status` of the latest trial in which it did not, or 0


class _Reference(NamedTuple):
    """The fit so far. Each field, and each one of `path`, has the track as its last axis."""

    parameters: Array
    path: Trajectories
    kink: Array  # the fitted kinks
    chi2: Array


def linearise(
    model: TrackModel,
    used: Array,
    position: Array,
    variance: Array,
    lenient_variance: Array,
    determined: Array,
) -> Linearisation:
    """Find the reference track of each lane, leaving out its gross outliers.

    Args:
        model: The detector's planes and kinks.
        used: (planes, lanes): 1 where there is a hit to fit, or else 0.
        position: (planes, lanes): the hits' u, in pitches.
        variance: Of those positions. It serves only for the linear fit ahead of Gauss–Newton steps,
            which drops no outliers.
        lenient_variance: The same or larger. It serves for every fit that drops outliers, so that
            only gross ones go.
        determined: (lanes,): whether a track's hits fix all of its parameters. If not, it takes at
            most one Gauss–Newton step.
    """
    hits = _Hits(used, position, np.broadcast_to(lenient_variance, used.shape))
    first = _linear_fit(model, hits if model.is_linear else hits._replace(variance=variance))
    parameters = model.readout @ first.state[: model.count]
    if model.is_linear:
        found = _Reference(parameters, _follow(model, parameters, hits), first.kink, first.chi2)
    else:
        if model.propagator.bends:
            parameters = _exact_start(model, parameters)
        q_over_p = q_over_p_for_kinks(model, parameters, first)
        # A track that is lost from the start falls back towards the straight one.
        straight = _straightened(model, parameters)
        trial = _Trial(parameters, q_over_p, straight, np.zeros(len(determined), np.uint8))
        found = _iterate(model, hits, determined, trial, _MAX_STEPS)

    path, planes = found.path, len(used)
    # Where all tracks have the same rows or kicks, use those of the track along the z axis.
    rows = model.axial.rows if model.shares_rows else path.rows
    kicks = model.axial.kicks if model.shares_kicks else path.kicks
    leak = None
    if model.views_mix:
        leak = leak_between_views(model, rows[:planes], kicks, found.kink)
    # In `path.u` and `rows`, the target's x and y come after the planes.
    return Linearisation(
        parameters=found.parameters,
        position=path.u[:planes],
        slope=path.slope[:planes],
        rows=rows[:planes],
        kicks=kicks,
        kink_variance=path.kink_variance,
        leak=leak,
        chi2=found.chi2[0],
        status=path.status,
        target=path.u[planes:],
        target_rows=rows[planes:],
    )


def _linear_fit(model: TrackModel, hits: _Hits) -> Solution:
    """Least squares in the linear model. On steep planes, each hit counts at its own z.

    Outliers are dropped only if no Gauss–Newton steps follow. Otherwise a large residual may be the
    fault of the linear model.
    """
    geometry, tracks = model.geometry, hits.used.shape[1]
    # Tilt is a plane's rotation about its strips, and slant that about its u axis.
    is_steep = abs(np.append(geometry.tilt, geometry.slant)).max() > _STEEP_TILT
    rows = aligned((*model.design.shape, tracks if is_steep else LANES), float)
    rows[:] = model.design[..., None]
    if is_steep:
        # Each hit's z from that of its plane: u in mm, times the z component of the u axis.
        dz = hits.position * (geometry.pitch * geometry.axes[:, 0, 2])[:, None]
        # The change of the rows with z, as a central difference over 1 mm.
        ahead, behind = (
            geometry.design_at(geometry.z + step, geometry.direction) for step in (0.5, -0.5)
        )
        rows_per_mm = (ahead - behind) @ model.readout / geometry.pitch[:, None]
        rows[:, : model.count] += rows_per_mm[..., None] * dz[:, None]
    usual_variance = np.ones((len(model.axial.kicks), tracks), np.float32)
    return _rough_fit(model, rows, model.axial.kicks, usual_variance, hits, eject=model.is_linear)


def _rough_fit(
    model: TrackModel, rows: Array, kicks: Array, kink_variance: Array, hits: _Hits, eject: bool
) -> Solution:
    """Least squares that allows for large kinks, so that a hard scatter is no outlier.

    A kink's distribution is the sum of two Gaussians, a narrow core and a wide tail. Here every
    kink has the variance of the tail. With `eject`, hits more than 5σ off may be dropped.
    """
    wide = kink_variance * np.float32(model.geometry.detector.kinks.tail_variance)
    parts = model.independent_views  # x and y apart if they do not mix, which is faster
    return least_squares(
        model.whole, rows, kicks, wide, *hits, rough=True, eject=eject, parts=parts
    )


def _straightened(model: TrackModel, parameters: Array) -> Array:
    """The same parameters, with q/p or the curvature set to 0."""
    return np.where(model.propagator.to_q_over_p[:, None] == 0, parameters, 0)


def _exact_start(model: TrackModel, parameters: Array) -> Array:
    """Starting values for the Gauss–Newton steps in a field, from the linear fit's `parameters`.

    Parameters hold at z = 0. If that is far from the planes, the exact track with the same values
    may miss the hits. So take the linear track at the planes' mean z, and follow it exactly to 0.
    """
    geometry = model.geometry
    # If the field hardly bends tracks on its axis, as in a solenoid, the fit has not measured q/p.
    if not geometry.deflection.on_axis:
        return _straightened(model, parameters)
    z = geometry.z.mean()
    if abs(z) < np.ptp(geometry.z):  # z = 0 is near the planes, so the two tracks agree
        return parameters
    exact = model.propagator.transport(geometry.linear_transport(z) @ parameters, z, 0.0)
    return np.where(np.isnan(exact), parameters, exact)


def _follow(
    model: TrackModel, parameters: Array, hits: _Hits, q_over_p: Array | None = None
) -> Trajectories:
    """The exact trajectories. Their rows or kicks are left empty if all tracks share them."""
    path = model.propagator.follow(
        parameters,
        model.basis,
        rows=not model.shares_rows,
        kicks=not model.shares_kicks,
        q_over_p=q_over_p,
        has_hit=hits.used,
    )
    model.add_hidden(path.rows)  # the hidden columns come from the linear model
    return path


def _iterate(
    model: TrackModel,
    hits: _Hits,
    wanted: Array,
    trial: _Trial,
    steps_left: int,
) -> _Reference:
    """Take one Gauss–Newton step for all lanes, then recurse on the tracks that need more.

    Only lanes flagged as `wanted` may go on, for at most `steps_left` further steps. The others are
    padding, or have too few hits.
    """
    geometry, planes = model.geometry, len(hits.used)
    parameters = trial.parameters
    path = _follow(model, parameters, hits, trial.q_over_p)
    kicks = model.axial.kicks if model.shares_kicks else path.kicks
    residuals = hits._replace(position=hits.position - path.u[:planes])
    step = _rough_fit(model, path.rows[:planes], kicks, path.kink_variance, residuals, eject=True)

    lost = (path.status != 0) | ~np.isfinite(step.state).all(axis=0)
    change = np.where(lost, 0, step.state[: model.count])
    moves = np.einsum("pct,ct->pt", path.rows[:, : model.count], change)
    path.u[:] += moves  # to first order; the rest of `path` stays as it was before the step
    improved = parameters + model.readout @ change
    found = _Reference(improved, path, step.kink, step.chi2)

    # Both in mm.
    largest_move = np.max(abs(moves[:planes]) * hits.used * geometry.pitch[:, None], axis=0)
    tolerance = _SMALL_STEP * max(np.ptp(geometry.z), 1.0)
    needs_more = wanted & (lost | (largest_move > tolerance))
    last_loss = np.where(path.status != 0, path.status, trial.last_loss)
    if not steps_left:
        diverged = needs_more & (lost | (largest_move > _DIVERGED * tolerance))
        path.status[diverged] = Status.NOT_CONVERGED
        # An unsettled track that has curled up or stopped in any trial gets that status instead.
        np.copyto(path.status, last_loss, where=needs_more & (last_loss != 0))
        return found
    unsettled = np.flatnonzero(needs_more)
    if not len(unsettled):
        return found

    # A lost track goes halfway back to its last good parameters.
    start = np.where(lost, (parameters + trial.last_good) / 2, improved)
    q_over_p = np.where(lost, trial.q_over_p, q_over_p_for_kinks(model, start, step))
    trial = _Trial(start, q_over_p, np.where(lost, trial.last_good, parameters), last_loss)
    # Only the unsettled tracks take another step. They are repeated to fill whole blocks of lanes.
    lanes = np.resize(unsettled, padded(len(unsettled)))
    better = _iterate(
        model,
        _Hits(*(array.take(lanes, axis=-1) for array in hits)),
        np.arange(len(lanes)) < len(unsettled),
        _Trial(*(array.take(lanes, axis=-1) for array in trial)),
        steps_left - 1,
    )
    for old, new in zip(_arrays(found), _arrays(better), strict=True):
        old[..., unsettled] = new[..., : len(unsettled)]
    return found


def _arrays(found: _Reference) -> list[Array]:
    """All the arrays in `found`."""
    return [found.parameters, *found.path, found.kink, found.chi2]
