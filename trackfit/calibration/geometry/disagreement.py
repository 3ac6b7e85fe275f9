"""Planes whose hits do not belong to the others' tracks, and which must stay out of an alignment.

Their strips may run backwards, their events may be counted differently, or they may see only noise.
An alignment would move all other planes to make such hits fit. So suspects are collected before any
plane has moved far, and each is then tested against the tracks of the remaining planes.
"""

from typing import NamedTuple

import numpy as np

from trackfit.common.statistics import width
from trackfit.common.types import Array
from trackfit.detector import Geometry

from .correlation import PARALLEL, SIGNIFICANT, sign_correlations, wrong_angles
from .readings import Readings

_FEWEST_HITS = 20  # on tracks, to judge a plane by the width of its residuals
_SUSPECT = 0.25  # residuals this wide, as a share of the beam, come from no usual misalignment
# The width of hit minus prediction, with both scaled to the width 1, is √(2 − 2·correlation). This
# is a correlation of 0.8, or a plane in which half of the hits are wrong.
_UNRELATED = 0.6
_CONTRAST = 8.0  # how many times wider than all others a plane's pulls must be, to single it out
_ON_TRACKS = 0.5  # the share of its hits, or of the tracks, that shows that a plane belongs


def _widths(table: Array) -> Array:
    """The 68% half-width of each column, or 0 if it has too few values."""
    enough = np.isfinite(table).sum(0) >= _FEWEST_HITS
    return np.array(
        [width(column) if ok else 0.0 for column, ok in zip(table.T, enough, strict=True)]
    )


def _predictions(geometry: Geometry, tracks: Readings, used: Array) -> tuple[Array, Array]:
    """For all planes, the (tracks, planes) predictions from the planes `used`, and the pulls."""
    fit = tracks.only_planes(used).fit(geometry)
    errors = np.sqrt(tracks.variance * geometry.scale**2 + fit.prediction_variance)
    return fit.prediction, (tracks.u(geometry) - fit.prediction) / errors


def _uncorrelated(geometry: Geometry, event: Array, plane: Array, u: Array) -> Array:
    """(planes,): those that correlate with no parallel plane, although these do with each other."""
    planes = len(geometry.z)
    parallel = abs(np.cos(geometry.angle[:, None] - geometry.angle)) > PARALLEL
    np.fill_diagonal(parallel, False)
    correlated = abs(sign_correlations(planes, event, plane, u)) > SIGNIFICANT
    has_partner = (parallel & correlated).any(axis=1)
    return ~has_partner & (parallel & has_partner).any(axis=1)


def _without_worst_planes(geometry: Geometry, tracks: Readings, used: Array) -> Array:
    """Drop the plane with the widest pulls, again and again, while its residuals are gross.

    One bad plane widens the pulls of all, but its own most. That takes a majority of good planes,
    and enough of them to check each other without it.
    """
    used, u = used.copy(), tracks.u(geometry)
    prediction, pulls = _predictions(geometry, tracks, used)
    while 2 * (used.sum() - 1) > len(used):
        pull_widths = _widths(pulls) * used
        worst = pull_widths.argmax()
        if not pull_widths[worst]:
            break
        if width(u[:, worst] - prediction[:, worst]) < _SUSPECT * width(u[:, worst]):
            break
        others = used & (np.arange(len(used)) != worst)
        prediction, pulls = _predictions(geometry, tracks, others)
        if np.any(others & (pull_widths > 0) & (_widths(pulls) == 0)):
            break
        used = others
    return used


def _follows(hits: Array, prediction: Array) -> bool:
    """Whether the hits rise with the prediction, whatever their offset and scale."""
    both = np.isfinite(hits + prediction)
    hits, prediction = hits[both], prediction[both]
    if not (width(hits) and width(prediction)):
        return False
    return width(hits / width(hits) - prediction / width(prediction)) < _UNRELATED


class Disagreement(NamedTuple):
    """The numbers of the planes that do not agree with the others."""

    certain: list[int]  # their hits on tracks do not follow the tracks
    # Their hits seem to need another angle, and few are on tracks. In crowded events, that is all
    # that shows; but it may also be cured by a better alignment.
    likely: list[int]


def disagreeing_planes(
    geometry: Geometry, tracks: Readings, event: Array, plane: Array, u: Array
) -> Disagreement:
    """Judge the planes by a sample's hits, and by the tracks that were found among them."""
    planes = len(geometry.z)
    misoriented = np.isin(np.arange(planes), list(wrong_angles(geometry, event, plane, u)))
    if len(tracks.position) < _FEWEST_HITS:
        return Disagreement([], np.flatnonzero(misoriented).tolist())
    used = ~misoriented & ~_uncorrelated(geometry, event, plane, u)
    used = _without_worst_planes(geometry, tracks, used)
    found = Disagreement([], [])
    if used.all():
        return found

    prediction, pulls = _predictions(geometry, tracks, used)
    pull_widths, table = _widths(pulls), tracks.u(geometry)
    usual_width = pull_widths[used].max(initial=1.0)
    for suspect in np.flatnonzero(~used).tolist():
        is_tested = pull_widths[suspect] > 0
        fails = is_tested and not _follows(table[:, suspect], prediction[:, suspect])
        possible_hits = min(int(np.sum(plane == suspect)), len(table))
        is_rare = tracks.present[:, suspect].sum() < _ON_TRACKS * possible_hits
        if fails and pull_widths[suspect] > _CONTRAST * usual_width:
            found.certain.append(suspect)
        elif misoriented[suspect] and (fails or is_rare):
            found.likely.append(suspect)
    return found
