"""A detector as a chain of planes and kinks, in the units of the kernels.

The *state* holds the track's parameters in a well-conditioned basis. Its entries are the
*columns*. Where no plane measures the coordinate along the strips, it can still move the hits of
planes that are turned a little. It then adds *hidden* columns, which have the beam as their prior.

A *view* is the x planes or the y planes, with their own columns and kinks. `chain` explains rows
and kicks. Positions are in pitches, and kinks in units of their usual RMS.
"""

import numpy as np

from trackfit._kernels.simd import LANES
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import propagator_of
from trackfit.trajectory.beam import typical_tracks

from .chain import Chain
from .support import nominal_design

# The precision of the parameters' prior, in 1/pitch². It only keeps the algebra finite for a track
# without any hit in a view.
_FLAT = 1e-20
# x and y are fitted apart if a change in one moves the other by less than this share. It is the
# sine of 2°, and costs about 0.1% of resolution.
_NEGLIGIBLE_MIXING = 0.035
# A kink is unseen if it bends the hits by less than this share of what the most visible one does.
_UNSEEN = 0.1
_ROUNDING = 1e-9  # a smaller bend in pitches, or a smaller sine, counts as 0
_NEGLIGIBLE_TILT = np.radians(1)  # up to this, one linear fit finds a good reference track


class TrackModel:
    """The geometry, ready for `chain`.

    Attributes:
        propagator: What follows its tracks.
        count: The number P of the track's parameters.
        readout: (P, P): the parameters are `readout @ state[:P]`.
        basis: The state's columns, for the propagator.
        design: (planes, columns): each plane's row in the linear model.
        axial: `LANES` copies of the straight track along the z axis, with its rows and kicks.
        is_linear: Whether one linear fit brings a reference track close enough to the hits.
        shares_rows, shares_kicks: Whether those of `axial` serve for every track.
        behind: (planes, kinks): which planes lie behind each kink.
        before_target: (kinks,): which kinks lie before the target.
        whole: The chain of all planes.
        views: Chains that can be fitted apart: x and y if they hardly mix, or else `whole`.
        views_mix: Whether there are two views, and a kink in one moves hits of the other at all.
        independent_views: `views` if they do not mix at all, or else `whole` alone.
        stated_share: (kinks,): the share of each kink's variance that the stated errors hold.
            No hit can tell whether a kink ahead of all planes was a hard scatter. It counts with
            its 68% width and not its RMS, so that the errors cover 68% of the tracks.
        unstated_variance: (P,): what that leaves out of each parameter's squared RMS error.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.count = geometry, len(geometry.names)
        self.propagator = propagator = propagator_of(geometry)
        # In this basis, the nominal design matrix has orthonormal columns.
        self.readout = np.linalg.inv(np.linalg.qr(nominal_design(geometry))[1])
        self._readout_of_pairs = np.kron(self.readout, self.readout).T.copy()
        design = np.hstack([geometry.design @ self.readout, geometry.hidden_design()])
        self.design = design / geometry.pitch[:, None]
        hidden = design.shape[1] - self.count
        self.basis = propagator.basis(np.pad(self.readout, ((0, 0), (0, hidden))))
        self.axial = propagator.follow(np.zeros((self.count, LANES)), self.basis)
        self.add_hidden(self.axial.rows)

        self._kink_z = propagator.kinks.z.repeat(len(propagator.kinks.directions))
        self.behind = geometry.z[:, None] > self._kink_z
        target = geometry.detector.target
        self.before_target = self._kink_z < (target.z if target else -np.inf)
        self._find_unseen_kinks()

        tracks = propagator.transport(typical_tracks(propagator), geometry.z.mean(), 0.0)
        tracks = np.nan_to_num(tracks)
        steepest_tilt = abs(np.append(geometry.tilt, geometry.slant)).max()
        self.is_linear = not propagator.bends and steepest_tilt <= _NEGLIGIBLE_TILT
        self.shares_rows = geometry.is_flat and not propagator.bends
        kink_mixing = self._kink_mixing(tracks)
        self.shares_kicks = not propagator.bends and kink_mixing < _NEGLIGIBLE_MIXING

        self.whole = self._chain(np.ones(len(design), bool), np.ones(design.shape[1], bool))
        self.views = [self.whole]
        if kink_mixing < _NEGLIGIBLE_MIXING:
            self.views = self._split_views(tracks) or self.views
        measure_x_or_y_alone = not np.any(geometry.direction.prod(axis=1))
        is_square = self.shares_rows and measure_x_or_y_alone
        self.views_mix = len(self.views) > 1 and len(self._kink_z) > 0 and not is_square
        self.independent_views = self.views if is_square else [self.whole]

    def add_hidden(self, rows: Array) -> None:
        """Fill in the hidden columns of (planes, columns, tracks) rows from the propagator."""
        if len(rows):
            rows[: len(self.design), self.count :] = self.design[:, self.count :, None]

    def _find_unseen_kinks(self) -> None:
        """Set `stated_share` and `unstated_variance`, from the kinks that leave no residuals."""
        rows, kicks = self.design[:, : self.count], self.axial.kicks[:, : self.count, 0]
        moves = np.where(self.behind, rows @ kicks.T, 0)  # of each hit, by each kink
        absorbed = np.linalg.lstsq(rows, moves)[0]  # the change of the state that mimics them
        bend = np.linalg.norm(moves - rows @ absorbed, axis=0)
        unseen = bend <= _UNSEEN * bend.max(initial=0) + _ROUNDING
        self.stated_share = np.where(unseen, self.geometry.detector.kinks.central_variance, 1)
        errors = self.readout @ absorbed
        self.unstated_variance = errors**2 @ (1 - self.stated_share)

    def _kink_mixing(self, tracks: Array) -> float:
        """How much a kink in x also turns these tracks in y, which is about tx·ty/2, as an RMS."""
        slopes = dict(zip(self.geometry.names, tracks, strict=True))
        if not len(self._kink_z) or not {"tx", "ty"} <= slopes.keys():
            return 0.0
        return float(np.sqrt(np.mean((slopes["tx"] * slopes["ty"] / 2) ** 2)))

    def _chain(self, planes: Array, columns: Array, direction: int | None = None) -> Chain:
        """The chain of the flagged planes and columns, with the kinks in one direction or all."""
        z = self.geometry.z
        kinks = self.behind[planes].any(axis=0)
        if direction is not None:
            kinks &= np.arange(len(self._kink_z)) % 2 == direction
        order = np.argsort(np.append(z, self._kink_z), kind="stable")
        nodes = order[np.append(planes, kinks)[order]]
        own = np.flatnonzero(columns)
        prior = np.where(own < self.count, _FLAT, 1.0)
        return Chain(
            nodes=nodes,
            planes=nodes[nodes < len(z)],
            kinks=nodes[nodes >= len(z)],
            first_kink=len(z),
            all_nodes=len(order),
            columns=own,
            parameters=int((own < self.count).sum()),
            prior=tuple(prior.tolist()) if len(own) == 2 else prior,
        )

    def _split_views(self, tracks: Array) -> list[Chain]:
        """The chains of x and of y, or none if the two mix too much for these typical tracks.

        Two small chains cost a third of one large one. What one view does to the other is then
        taken from the rough fit.
        """
        geometry = self.geometry
        if not geometry.measures_both or abs(np.sin(2 * geometry.nominal_angle)).max() > _ROUNDING:
            return []
        y_planes = abs(geometry.direction).argmax(axis=1) == 1
        squares = self.design**2
        y_columns = squares[y_planes].sum(axis=0) > squares[~y_planes].sum(axis=0)
        if not self.shares_rows:
            rows = self.propagator.follow(tracks, self.basis, kicks=False).rows
            squares = np.mean(rows[: len(y_planes)] ** 2, axis=-1)
        is_own = y_planes[:, None] == y_columns
        own, other = squares.sum(axis=1, where=is_own), squares.sum(axis=1, where=~is_own)
        if not np.all(other < _NEGLIGIBLE_MIXING**2 * own):
            return []
        return [self._chain(~y_planes, ~y_columns, 0), self._chain(y_planes, y_columns, 1)]

    def parameter_covariance(self, covariance: Array) -> Array:
        """(lanes, P, P) in the parameters, from (columns, columns, lanes) in the state."""
        flat = covariance[: self.count, : self.count].reshape(self.count**2, -1)
        return (flat.T @ self._readout_of_pairs).reshape(-1, self.count, self.count)
