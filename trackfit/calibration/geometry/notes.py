"""What the user must know about a calibrated geometry, in words."""

from collections.abc import Iterator

import numpy as np

from trackfit.common.notes import warn
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry

from .correlation import wrong_angles
from .placement import KEYS, SCALE, placement
from .prior import SURVEY_KEYS, survey_prior
from .readings import Readings
from .scattering import separable, unstated_scattering
from .trends import MIN_HITS, FittedTracks, find_trends, strongest_of_each_cause
from .turns import find_turns

FAR = 4.0  # widths of the prior
UNSTATED = 1.2  # the factor by which unstated kinks may widen a track's errors
STRETCHED = 0.01  # no pitch is this far from its design
NEAR = 3.0  # pitches from a track
LOST = 0.05  # the share of the tracks through a plane that must have a hit that near
WIDER = 2.0  # the factor by which the hit errors of like planes may differ
_SCATTERING_TRACKS = 3000


def _micrometres(length: float) -> str:
    return f"{float(f'{length * 1e3:.2g}'):g} µm"


def lost_planes(
    found: Detector, tracks: Readings, event: Array, plane: Array, u: Array
) -> Iterator[str]:
    """The planes that alignment could not bring on to the tracks, given all hits of the sample."""
    geometry = Geometry(found)
    fit = tracks.fit(geometry)
    crossed = geometry.covers(fit.prediction.T, fit.crossing.v).T & fit.determined[:, None]
    near = abs(tracks.u(geometry) - fit.prediction) < NEAR * geometry.pitch
    share = (near & crossed).sum(0) / crossed.sum(0).clip(1)
    lost = np.flatnonzero((crossed.sum(0) >= MIN_HITS) & (share < LOST))
    angles = wrong_angles(geometry, event, plane, u) if len(lost) else {}
    for number, angle in sorted(angles.items()):
        yield (
            f"plane {number} does not agree with the others: its hits follow theirs as if its "
            f"'angle' were {angle:g}. Correct that, and calibrate again."
        )
    if len(lost) and not angles:
        number = lost[share[lost].argmin()]
        yield (
            f"plane {number} does not agree with the others: {share[number]:.1%} of the tracks "
            "through it have a hit there. Check that it works and counts events as they do, and "
            "check its angle, z and pitch."
        )


def miss_their_tracks(found: Detector, tracks: Readings) -> bool:
    """Whether the hits of some plane are mostly far off, which spoils every finer test."""
    geometry = Geometry(found)
    miss = abs(tracks.u(geometry) - tracks.fit(geometry).prediction) / geometry.pitch
    return bool(np.any(np.sum(miss > NEAR, axis=0) > np.sum(miss <= NEAR, axis=0) + MIN_HITS))


def surprises(found: Detector, surveyed: Detector) -> Iterator[str]:
    """For each key, the correction that lies furthest outside its prior, if one does."""
    change, width = placement(found) - placement(surveyed), survey_prior(surveyed).width
    pulls = abs(change) / np.where(width, width, np.inf)
    for key, plane in enumerate(pulls.argmax(0)):
        if pulls[plane, key] > FAR:
            yield (
                f"plane {plane}: '{KEYS[key]}' changed by {change[plane, key]:.3g}, but its "
                f"uncertainty under [survey] is {width[plane, key]:g}; check the detector file."
            )
    stretch = placement(found)[:, SCALE] / placement(surveyed)[:, SCALE]
    stretch /= np.median(stretch)
    plane = abs(stretch - 1).argmax()
    if abs(stretch[plane] - 1) > STRETCHED and pulls[:, SCALE].max() <= FAR:
        tilt = np.degrees(np.arccos(min(stretch[plane], 1)))
        yield (
            f"plane {plane}: against the others, its pitch seems {stretch[plane]:.3f} of what is "
            "stated. 'scale' corrects that, but check the pitch"
            + (f", or state its 'tilt': {tilt:.0f}° would look the same." if tilt else ".")
        )


def trends(found: Detector, surveyed: Detector, tracks: Readings) -> Iterator[str]:
    """Warn of what the residuals still depend on. The tracks are in the order of their events."""
    geometry = Geometry(found)
    tracks = tracks.overdetermined(geometry)
    if len(tracks.position) < MIN_HITS:
        return
    fit = tracks.fit(geometry)
    residuals = tracks.u(geometry) - fit.prediction
    errors = np.sqrt(tracks.variance * geometry.scale**2 + fit.prediction_variance)
    fitted = FittedTracks(fit.parameters.T, fit.covariance, residuals.T, errors.T)
    prior = survey_prior(surveyed)
    for trend in strongest_of_each_cause(find_trends(geometry, fitted, over_time=True)):
        text, key = trend.describe(), trend.cause.survey_key
        if key and prior.stated[trend.plane, SURVEY_KEYS.index(key)]:
            text += f" Its '{key}' is held by [survey]."
        # A wrong field spoils every track, whichever plane shows it most.
        planes = [] if trend.cause.name == "field" else [trend.plane]
        warn(text, planes, doubts_model=trend.is_serious)
        yield text


def _is_parabola(geometry: Geometry, shifts: Array) -> bool:
    """Whether a curvature that is not fitted would move the planes' hits in this pattern."""
    seen = shifts != 0
    terms = np.column_stack([geometry.design, geometry.direction[:, 0] * geometry.z**2])[seen]
    left = shifts[seen] - terms @ np.linalg.lstsq(terms, shifts[seen])[0]
    return bool(np.linalg.norm(left) < 0.1 * np.linalg.norm(shifts))


def turned_planes(found: Detector, surveyed: Detector, tracks: Readings) -> Iterator[str]:
    """Tracks see the rotations only up to a + b·z. The note gives the likely size of that part."""
    geometry = Geometry(found)
    stored, hidden = geometry.hidden_design().size, Geometry(surveyed).hidden_design().size
    turns = None if hidden else find_turns(geometry, tracks)
    if turns is None:
        return
    size = np.linalg.norm(turns.loading) / np.sqrt(len(geometry.z) - len(geometry.names))
    unseen = size * np.linalg.norm(np.linalg.pinv(geometry.design), axis=1)
    parts = zip(geometry.names, unseen * 1e3, strict=True)
    errors = [
        f"{x:.2g} µm to {name}" if "0" in name else f"{x * 1e3:.2g} µrad to {name}"
        for name, x in parts
        if name != "curvature"
    ]
    if _is_parabola(geometry, turns.loading):
        yield (
            f"the tracks seem bent, each by its own amount, which moves the hits by "
            f"{_micrometres(size)}. If there is a magnetic field, state 'field'; the next note "
            "holds only if there is none."
        )
    yield (
        f"the planes are turned against each other about the beam, by some "
        f"{size / (found.beam.height or turns.width) * 1e3:.2g} mrad, and none measures the "
        f"position along the strips, which so moves the hits by {_micrometres(size)}. "
        + (
            "The fit allows for that through 'rotation' and the beam's 'height'. "
            if stored
            else "[survey] holds 'rotation', so that only widens the errors. "
        )
        + "A rotation that is common to the planes, or grows evenly with z, leaves no trace: one "
        f"of this size would add {' and '.join(errors)}. Add a plane that measures the other "
        "coordinate, or state surveyed rotations."
    )


def scattering(found: Detector, tracks: Readings, fitted: bool) -> Iterator[str]:
    """Whether it could be fitted if that was asked, and else whether it should have been."""
    few = tracks.thinned(_SCATTERING_TRACKS)
    if not separable(found, few):
        if fitted:
            yield (
                "these tracks cannot separate scattering from hit errors, which takes at least "
                "four planes along z and 50 tracks. 'scattering' is as stated, or what the hits' "
                "errors leave unexplained. If it is too small, the tracks' errors are too; better "
                "state 'material' and the beam's 'momentum'."
            )
    elif not fitted:
        geometry, trial = Geometry(found), Geometry(unstated_scattering(found, tracks))
        few = few.overdetermined(geometry)
        stated, shown = (few.fit(each).covariance.diagonal(0, 1, 2) for each in (geometry, trial))
        if (growth := np.sqrt(np.median(shown / stated, axis=0).max())) > UNSTATED:
            kink = np.median(trial.scatterers.kink[: len(trial.z)])
            yield (
                f"the tracks scatter by {kink * 1e6:.0f} µrad a plane or more, which is beyond "
                f"what the detector file says, so their errors may be over {growth:.1f} times "
                "those stated; try --scattering, or state 'field' if there is one."
            )


def wide_planes(found: Detector, tracks: Readings) -> Iterator[str]:
    """A fault that has no trend can still pass for a plane's own hit errors."""
    own, usual = tracks.plane_variances(), tracks.variances_of_like_planes(Geometry(found))
    ratio = np.sqrt(own / usual) * (tracks.present.sum(0) >= MIN_HITS)
    if ratio.max() > WIDER:
        yield (
            f"plane {ratio.argmax()}: its hit errors come out {ratio.max():.1f} times those of "
            "the planes like it. Unless its sensor is that much worse, the cause is a plane that "
            "shakes, or material or a 'field' that the detector file does not state."
        )
