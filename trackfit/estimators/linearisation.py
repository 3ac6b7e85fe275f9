"""A first, rough fit of each track: the *reference track*, about which the estimators work.

Close to it, the hits depend linearly on the state, even in a field or on tilted planes. Positions
from it are also small enough for float32.

The rough fit starts with least squares in the linear model of `trackfit.detector.parameters`.
Where that is not exact, Gauss–Newton steps with the exact trajectory follow.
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
# A step is the last one if it moves no hit by more than this share of the detector's length. Its
# second-order effect is then below 0.1 µm in half a metre.
_SMALL_STEP = 2e-4
_MAX_STEPS = 12  # most tracks need one or two; a lost one halves its way back in the others
# A fit whose last step is still this many times too long has failed. A shorter one comes from a
# borderline outlier that is dropped and taken back in turn, which does no harm.
_DIVERGED = 30.0


class Linearisation(NamedTuple):
    """The reference tracks. Plane i measures `position[i] + rows[i]·state` pitches.

    `rows` and `kicks` hold only one block of lanes where that serves for every track.
    """

    parameters: Array  # (P, lanes) float64
    position: Array  # (planes, lanes) float64
    slope: Array  # (planes, lanes) float32: of u against the depth in the sensor
    rows: Array  # (planes, columns, lanes) float64
    kicks: Array  # (kinks, columns, lanes) float64
    kink_variance: Array  # (kinks, lanes) float32, relative to the usual
    leak: Array | None  # (planes, lanes) float32: from the kinks in the other view, if any
    chi2: Array  # (lanes,) float32
    status: Array  # (lanes,) uint8: 0, or why there is no reference track
    target: Array  # (2, lanes): x and y there in mm; no rows without a target
    target_rows: Array  # (2, columns, lanes): their derivatives


class _Hits(NamedTuple):
    """(planes, lanes) arrays, in pitches."""

    used: Array
    position: Array
    variance: Array


class _Trial(NamedTuple):
    """Where the next step starts. Each field has the track as its last axis."""

    parameters: Array
    q_over_p: Array  # the one that sets the size of the kinks
    last_good: Array  # the latest parameters with which the track reached all planes
    last_loss: Array  # the status of the latest trial in which it did not, or 0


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
    """Fit (planes, lanes) positions in pitches, without their gross outliers.

    A fit that looks for outliers takes the `lenient_variance`, so that it drops only gross ones.
    Only the tracks that have enough hits, and so are `determined`, are fitted to the end.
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
        # A track that is lost on the way falls back towards the straight one.
        straight = _straightened(model, parameters)
        trial = _Trial(parameters, q_over_p, straight, np.zeros(len(determined), np.uint8))
        found = _iterate(model, hits, determined, trial, _MAX_STEPS)

    path, planes = found.path, len(used)
    rows = model.axial.rows if model.shares_rows else path.rows
    kicks = model.axial.kicks if model.shares_kicks else path.kicks
    leak = None
    if model.views_mix:
        leak = leak_between_views(model, rows[:planes], kicks, found.kink)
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
    """Least squares in the linear model. On steep planes, each hit counts at its own z."""
    geometry, tracks = model.geometry, hits.used.shape[1]
    is_steep = abs(np.append(geometry.tilt, geometry.slant)).max() > _STEEP_TILT
    rows = aligned((*model.design.shape, tracks if is_steep else LANES), float)
    rows[:] = model.design[..., None]
    if is_steep:
        dz = hits.position * (geometry.pitch * geometry.axes[:, 0, 2])[:, None]
        ahead, behind = (
            geometry.design_at(geometry.z + step, geometry.direction) for step in (0.5, -0.5)
        )
        per_mm = (ahead - behind) @ model.readout / geometry.pitch[:, None]
        rows[:, : model.count] += per_mm[..., None] * dz[:, None]
    usual = np.ones((len(model.axial.kicks), tracks), np.float32)
    return _rough_fit(model, rows, model.axial.kicks, usual, hits, eject=model.is_linear)


def _rough_fit(
    model: TrackModel, rows: Array, kicks: Array, kink_variance: Array, hits: _Hits, eject: bool
) -> Solution:
    """Least squares with kinks as wide as their tails, so that a hard scatter is no outlier."""
    wide = kink_variance * np.float32(model.geometry.detector.kinks.tail_variance)
    parts = model.independent_views
    return least_squares(
        model.whole, rows, kicks, wide, *hits, rough=True, eject=eject, parts=parts
    )


def _straightened(model: TrackModel, parameters: Array) -> Array:
    """The same parameters, with q/p or the curvature set to 0."""
    return np.where(model.propagator.to_q_over_p[:, None] == 0, parameters, 0)


def _exact_start(model: TrackModel, parameters: Array) -> Array:
    """Parameters at z = 0 whose exact track runs through the planes as the linear one does."""
    geometry = model.geometry
    if not geometry.deflection.on_axis:  # then the linear fit has not measured q/p
        return _straightened(model, parameters)
    z = geometry.z.mean()
    if abs(z) < np.ptp(geometry.z):  # close to the planes, the two tracks agree well enough
        return parameters
    exact = model.propagator.transport(geometry.linear_transport(z) @ parameters, z, 0.0)
    return np.where(np.isnan(exact), parameters, exact)


def _follow(
    model: TrackModel, parameters: Array, hits: _Hits, q_over_p: Array | None = None
) -> Trajectories:
    """The exact trajectories, with the rows and kicks that differ from track to track."""
    path = model.propagator.follow(
        parameters,
        model.basis,
        rows=not model.shares_rows,
        kicks=not model.shares_kicks,
        q_over_p=q_over_p,
        has_hit=hits.used,
    )
    model.add_hidden(path.rows)
    return path


def _iterate(
    model: TrackModel,
    hits: _Hits,
    wanted: Array,
    trial: _Trial,
    steps_left: int,
) -> _Reference:
    """Take one Gauss–Newton step, and go on with those `wanted` tracks that need more."""
    geometry, planes = model.geometry, len(hits.used)
    parameters = trial.parameters
    path = _follow(model, parameters, hits, trial.q_over_p)
    kicks = model.axial.kicks if model.shares_kicks else path.kicks
    residuals = hits._replace(position=hits.position - path.u[:planes])
    step = _rough_fit(model, path.rows[:planes], kicks, path.kink_variance, residuals, eject=True)

    lost = (path.status != 0) | ~np.isfinite(step.state).all(axis=0)
    change = np.where(lost, 0, step.state[: model.count])
    moves = np.einsum("pct,ct->pt", path.rows[:, : model.count], change)
    path.u[:] += moves
    improved = parameters + model.readout @ change
    found = _Reference(improved, path, step.kink, step.chi2)

    longest = np.max(abs(moves[:planes]) * hits.used * geometry.pitch[:, None], axis=0)
    tolerance = _SMALL_STEP * max(np.ptp(geometry.z), 1.0)
    needs_more = wanted & (lost | (longest > tolerance))
    last_loss = np.where(path.status != 0, path.status, trial.last_loss)
    if not steps_left:
        diverged = needs_more & (lost | (longest > _DIVERGED * tolerance))
        path.status[diverged] = Status.NOT_CONVERGED
        # A track that is lost whenever it comes near its hits fails for that reason.
        np.copyto(path.status, last_loss, where=needs_more & (last_loss != 0))
        return found
    unsettled = np.flatnonzero(needs_more)
    if not len(unsettled):
        return found

    start = np.where(lost, (parameters + trial.last_good) / 2, improved)
    q_over_p = np.where(lost, trial.q_over_p, q_over_p_for_kinks(model, start, step))
    trial = _Trial(start, q_over_p, np.where(lost, trial.last_good, parameters), last_loss)
    # Only those tracks take another step. They are repeated to fill whole blocks of lanes.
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
