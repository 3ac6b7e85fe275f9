"""Following a detector's tracks from their parameters: arrays in, arrays out.

A track's *start* is its position, slopes and q/p at z = 0, and its kink at the target. Its P
*parameters* are those of these values that the planes measure. A *kink* is a scattering angle. Its
*kick* is the change of the parameters that would move the later hits just as that kink does.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from trackfit._kernels.simd import aligned, padded
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.parameters import MOMENTUM_PARAMETERS, curvature_per_q_over_p

from .follow import Answer, Request, follow_route
from .kinks import KinkLayout
from .maps import maps_of
from .particle import Q_OVER_P, START_SIZE, STATE_SIZE, new_particle
from .planes import planes_of
from .route import route_between, route_through

# The names of a track's starting values, in the order of `trackfit.trajectory.particle`.
_START = ("x0", "y0", "tx", "ty", "q_over_p", "kink_x", "kink_y")


class Crossing(NamedTuple):
    """Where tracks meet the planes. Arrays are (planes, tracks)."""

    u: Array  # mm, across the strips
    v: Array  # mm, along them
    slope: Array  # of u against the depth in the sensor
    slope_along: Array  # the same of v
    dz: Array  # from the plane's own z to the crossing


class Basis(NamedTuple):
    """The combinations of the parameters in which a fit wants its derivatives: its *columns*."""

    to_start: Array  # (starting values, columns)
    from_start: Array  # (columns, 4): for a change of x, y, tx and ty at the start


class Trajectories(NamedTuple):
    """Tracks without kinks, as a fit needs them. The last axis is the track.

    A target adds two rows to `u` and `rows`, which hold x and y there in mm.
    """

    u: Array  # (planes, tracks), in pitches
    slope: Array  # (planes, tracks) float32: of u against the depth in the sensor
    rows: Array  # (planes, columns, tracks): the derivatives of u
    kicks: Array  # (kinks, columns, tracks): the change that stands for a kink of its usual RMS
    kink_variance: Array  # (kinks, tracks) float32: relative to the usual
    status: Array  # (tracks,) uint8: 0, or why the track does not reach all planes


class Propagator:
    """Follows tracks through one geometry. Parameters are (P, tracks), in `geometry.names`.

    Attributes:
        kinks: Where the track model has its kinks.
        bends: Whether there is a field, and the planes measure q/p. If not, tracks are straight.
        beam_q_over_p: 1 over the beam's momentum, or 0 if that is not stated.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, detector = geometry, geometry.detector
        self.kinks = KinkLayout(geometry)
        self.bends = any(name in geometry.names for name in MOMENTUM_PARAMETERS)
        self.beam_q_over_p = 1 / (detector.beam.momentum or np.inf)
        self._magnets = detector.magnets if self.bends else ()
        self._maps = maps_of(self._magnets) if self.bends else None
        self._planes = planes_of(geometry)
        self._route = route_through(geometry, self.kinks, self._magnets)

        # The start is this matrix times the parameters. What the planes do not measure is 0.
        self._embedding = np.zeros((START_SIZE, len(geometry.names)))
        for column, name in enumerate(geometry.names):
            if name == "curvature":
                self._embedding[Q_OVER_P, column] = 1 / curvature_per_q_over_p(detector.field)
            else:
                self._embedding[_START.index(name), column] = 1

    @property
    def to_q_over_p(self) -> Array:
        """(P,): q/p is this times the parameters."""
        return self._embedding[Q_OVER_P]

    def basis(self, readout: Array) -> Basis:
        """The basis in which the track's parameters are `readout @ columns`."""
        geometry, to_start = self.geometry, self._embedding @ readout
        needed = max(np.flatnonzero(to_start.any(axis=1)).max() + 1, Q_OVER_P)
        if geometry.detector.target:
            needed = START_SIZE
        # A kink may change a starting value that the planes do not measure. Least squares finds
        # the change of the columns that moves the hits in the same way.
        effects = geometry.design_at(geometry.z, geometry.direction, _START[:Q_OVER_P])
        from_start = np.linalg.lstsq(geometry.design @ readout, effects)[0]
        return Basis(to_start[:needed].copy(), np.ascontiguousarray(from_start))

    def cross(self, parameters: Array) -> Crossing:
        """The crossings of tracks without scattering, or NaN if one curls up or stops."""
        answer = self._run(self._route, _padded(parameters), details=True)
        planes, tracks = slice(len(self.geometry.z)), slice(parameters.shape[1])
        lost = np.where(answer.status[0, tracks], np.nan, 0)
        fields = answer.u, *answer.details.swapaxes(0, 1)
        return Crossing(*(field[planes, tracks] + lost for field in fields))

    def transport(self, parameters: Array, start: float, end: float) -> Array:
        """The parameters at z = `end` of tracks that have these at z = `start`, or NaN.

        Only the field acts on the way; the material and the target do not.
        """
        answer = self._run(route_between(start, end, self._magnets), _padded(parameters))
        tracks, moved = slice(parameters.shape[1]), parameters.astype(float)
        for column, name in enumerate(self.geometry.names):
            if name in _START[:Q_OVER_P]:
                moved[column] = answer.final[_START.index(name), tracks]
        return np.where(answer.status[0, tracks], np.nan, moved)

    def follow(
        self,
        parameters: Array,
        basis: Basis,
        *,
        rows: bool = True,
        kicks: bool = True,
        q_over_p: Array | None = None,
        has_hit: Array | None = None,
    ) -> Trajectories:
        """Follow tracks whose number is a multiple of `LANES`.

        Args:
            parameters: (P, tracks).
            basis: From the method `basis`.
            rows, kicks: Whether to compute these fields of the result; if not, they are empty.
            q_over_p: The one that sets the size of each track's kinks. By default, the beam's.
            has_hit: (planes, tracks) float32: 1 where a track certainly crosses the sensor.
        """
        answer = self._run(self._route, parameters, basis, rows, kicks, q_over_p, has_hit)
        status = answer.status[0].astype(np.uint8)
        return Trajectories(
            answer.u, answer.slope, answer.rows, answer.kicks, answer.kink_variance, status
        )

    def _run(
        self,
        route: Array,
        parameters: Array,
        basis: Basis | None = None,
        rows: bool = False,
        kicks: bool = False,
        q_over_p: Array | None = None,
        has_hit: Array | None = None,
        details: bool = False,
    ) -> Answer:
        """Call the kernel. The results that the caller does not ask for are empty arrays.

        With a `basis`, u is in pitches and the kinks' variances are computed. Without one, u is in
        mm, and the answer has either the crossings' `details` or the state at the route's end.
        """
        count, planes = parameters.shape[1], len(self._planes.axes)
        start = self._embedding @ parameters
        if not self.bends:
            start[Q_OVER_P] = self.beam_q_over_p
        scale = np.ones(planes)
        if basis:
            scale[: len(self.geometry.z)] /= self.geometry.pitch
        to_start, from_start = basis if basis and (rows or kicks) else np.empty((2, 0, 0))
        size = self.beam_q_over_p if q_over_p is None else q_over_p
        request = Request(
            start,
            np.full((1, count), size, np.float32),
            np.empty((0, count), np.float32) if has_hit is None else has_hit,
            scale,
            to_start,
            from_start,
        )
        columns = len(from_start)
        answer = Answer(
            u=aligned((planes, count), float),
            slope=aligned((planes, count)),
            details=aligned((planes if details else 0, 4, count), float),
            rows=aligned((planes if rows else 0, columns, count), float),
            kicks=aligned((len(self.kinks) if kicks else 0, columns, count), float),
            kink_variance=aligned((len(self.kinks) if basis else 0, count)),
            final=aligned((0 if basis or details else STATE_SIZE, count), float),
            status=aligned((1, count)),
        )
        mass = self.geometry.detector.beam.mass
        slowed_mass = mass if self._route["energy_loss"].any() else None
        constants = route, self._planes, self.kinks.directions, self._maps, slowed_mass, mass
        follow_route(*constants, request, new_particle(planes), answer)
        return answer


def _padded(parameters: Array) -> Array:
    """The parameters with tracks of zeros added, since the kernel takes whole blocks of tracks."""
    count = parameters.shape[1]
    return np.pad(parameters, ((0, 0), (0, padded(count) - count)))


@lru_cache(maxsize=4)
def propagator_of(geometry: Geometry) -> Propagator:
    """The propagator of a geometry. It is made only once, since planning its route takes time."""
    return Propagator(geometry)


def cross(geometry: Geometry, parameters: Array) -> Crossing:
    """Where tracks with these (P, tracks) parameters meet the planes, if they do not scatter."""
    return propagator_of(geometry).cross(parameters)
