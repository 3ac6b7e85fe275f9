"""What the user must know about a calibrated geometry, in words.

Each function tests for one kind of fault, and yields a `Note` for each that it finds.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from trackfit.common.notes import Note
from trackfit.common.statistics import width
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.detector.pixels import stated_name
from trackfit.finding.set_up import measures_momentum, q_over_p_of, well_fitted

from .common_shifts import CommonShift, visible_part
from .correlation import wrong_angles
from .hidden_rotations import find_hidden_rotations
from .placement import KEYS, OFFSET, SCALE, Z_SHIFT, geometry_of, placement
from .prior import SURVEY_KEYS, survey_prior
from .readings import Readings
from .scattering import MIN_TRACKS, separable, unstated_scattering
from .trends import MIN_HITS, FittedTracks, Trend, find_trends, strongest_of_each_cause
from .unstated_field import direction_of_unstated_bend, is_parabola

_FAR = 4.0  # standard deviations, beyond which a correction contradicts the survey
_UNSTATED_GROWTH = 1.2  # the factor by which unstated kinks may widen a track's errors
_STRETCH = 0.01  # no pitch is this far from its design
_NEAR = 3.0  # pitches between a track and a hit that belongs to it
_LOST_SHARE = 0.05  # of the tracks through a plane; with fewer hits near them, it is lost
_WIDER = 2.0  # the factor by which the hit errors of like planes may differ
_WIDE_SPECTRUM = 0.25  # a relative spread of q/p at which one size no longer fits all kinks
_SAMPLE_TRACKS = 3000  # enough for tests that compare medians or widths
_SPARE_PLANES = 3  # with fewer, chance offsets too often lie on a parabola
_COINCIDENCE = 0.15  # relative: how close a mean q/p must be to 0 or to −1/P to suggest a mistake
_LEAST_Z_SHIFT = 2.0  # mm: a magnet or a target is rarely placed better than this
_STATE_THE_FIELD = "If there is a magnetic field, state 'field' or [[magnet]]."


def _note(text: str, planes: Iterable[int] = (), *, doubts_model: bool) -> Note:
    return Note("calibrate", text, tuple(int(plane) for plane in planes), doubts_model)


def _rounded(value: float) -> str:
    """Two significant digits, without an exponent where that is easy to read."""
    return f"{float(f'{value:.2g}'):g}"


def _micrometres(length: float) -> str:
    return f"{_rounded(length * 1e3)} µm"


def _remedy_for_angle(detector: Detector, number: int, angles: dict[int, float]) -> str:
    """The keys to state, if the planes in `angles` behave as if they had those angles."""
    plane = detector.plane[number]
    is_pixels = stated_name(plane.sensor, detector.sensor) != plane.sensor
    view = plane.sensor.rpartition("_")[2] if is_pixels else "strips"
    value = "false" if plane.reverse_strips else "true"
    if round(angles[number] - plane.angle) % 360 == 180:
        return f"its {view} seem to count backwards. State 'reverse_{view} = {value}' for it"
    symptom = f"its hits follow theirs as if its 'angle' were {angles[number]:g}."
    columns = number - 1 if view == "rows" else number
    if not (is_pixels and {columns, columns + 1} <= angles.keys()):
        return f"{symptom} Correct that"
    remedy = f"{symptom} State 'angle = {angles[columns]:g}' for the pixel plane"
    if round(angles[columns + 1] - angles[columns]) % 360 != 90:
        value = "false" if detector.plane[columns + 1].reverse_strips else "true"
        remedy += f" and 'reverse_rows = {value}'"
    return remedy


def disagreeing_planes(
    detector: Detector, planes: list[int], event: Array, plane: Array, u: Array
) -> Iterator[Note]:
    """A note on each of these planes, with the key that corrects it if the hits tell."""
    angles = wrong_angles(geometry_of(detector), event, plane, u) if planes else {}
    for number in planes:
        remedy = (
            "its hits are not where their tracks cross it. Check that it works and counts events "
            "as they do, check its angle, z and pitch"
        )
        if number in angles:
            remedy = _remedy_for_angle(detector, number, angles)
        yield _note(
            f"plane {number} does not agree with the others, so it stays as surveyed (at z = "
            f"{detector.plane[number].z:g}): {remedy}, and calibrate again.",
            [number],
            doubts_model=True,
        )


def lost_planes(geometry: Geometry, tracks: Readings) -> list[int]:
    """The planes that have hardly any hit near the tracks that cross them."""
    fit = tracks.fit(geometry)
    crossed = geometry.covers(fit.prediction.T, fit.crossing.v).T & fit.determined[:, None]
    near = abs(tracks.u(geometry) - fit.prediction) < _NEAR * geometry.pitch
    share = (near & crossed).sum(0) / crossed.sum(0).clip(1)
    return np.flatnonzero((crossed.sum(0) >= MIN_HITS) & (share < _LOST_SHARE)).tolist()


def hits_miss_their_tracks(geometry: Geometry, tracks: Readings) -> bool:
    """Whether the hits of some plane are mostly far off, which spoils every finer test."""
    pitches = abs(tracks.u(geometry) - tracks.fit(geometry).prediction) / geometry.pitch
    far, near = np.sum(pitches > _NEAR, axis=0), np.sum(pitches <= _NEAR, axis=0)
    return bool(np.any(far > near + MIN_HITS))


def alignment_undone(reason: str) -> Note:
    return _note(
        f"all planes stay as surveyed, since an alignment would only hide {reason}. Correct the "
        "detector file, and calibrate again.",
        doubts_model=True,
    )


def surprising_corrections(found: Detector, surveyed: Detector) -> Iterator[Note]:
    """For each key, the correction that lies furthest outside its prior, if one does."""
    change, allowed = placement(found) - placement(surveyed), survey_prior(surveyed).width
    pulls = abs(change) / np.where(allowed, allowed, np.inf)
    for key, plane in enumerate(pulls.argmax(0)):
        if pulls[plane, key] > _FAR:
            text = (
                f"plane {plane}: '{KEYS[key]}' changed by {change[plane, key]:.3g}, but its "
                f"uncertainty under [survey] is {allowed[plane, key]:g}; check the detector file."
            )
            yield _note(text, [plane], doubts_model=False)

    stretch = placement(found)[:, SCALE] / placement(surveyed)[:, SCALE]
    stretch /= np.median(stretch)
    plane = int(abs(stretch - 1).argmax())
    if abs(stretch[plane] - 1) > _STRETCH and pulls[:, SCALE].max() <= _FAR:
        text = (
            f"plane {plane}: against the others, its pitch seems {stretch[plane]:.3f} of what is "
            "stated. 'scale' corrects that, but check the pitch"
        )
        if stretch[plane] < 1:
            tilt = np.degrees(np.arccos(stretch[plane]))
            text += f", or state its 'tilt': {tilt:.0f}° would look the same"
        yield _note(f"{text}.", [plane], doubts_model=False)


def misplaced_magnet_or_target(found: Detector, surveyed: Detector) -> Iterator[Note]:
    """The alignment cannot move a magnet or a target, so it moves all planes the other way."""
    shifts = (placement(found) - placement(surveyed))[:, Z_SHIFT]
    common = np.median(shifts)
    things = []
    if found.target:
        things.append("the target")
    if found.magnet and found.magnets:
        things.append("the magnet")
    if things and abs(common) > max(_LEAST_Z_SHIFT, 2 * width(shifts)):
        yield _note(
            f"all planes have moved by about {_rounded(abs(common))} mm in z. More likely, "
            f"{' or '.join(things)} lies that far {'before' if common > 0 else 'behind'} its "
            "stated z. Correct that, and calibrate again.",
            doubts_model=True,
        )


def residual_trends(geometry: Geometry, tracks: Readings) -> list[Trend]:
    """What the residuals still depend on. The tracks are in the order of their events."""
    tracks, fit = tracks.fit_overdetermined(geometry)
    if fit is None or len(fit) < MIN_HITS:
        return []
    residuals = tracks.u(geometry) - fit.prediction
    errors = np.sqrt(tracks.variance * geometry.scale**2 + fit.prediction_variance)
    fitted = FittedTracks(fit.parameters.T, fit.covariance, residuals.T, errors.T)
    return strongest_of_each_cause(find_trends(geometry, fitted, over_time=True))


def of_trend(trend: Trend, surveyed: Detector) -> Note:
    text, key = trend.describe(), trend.cause.survey_key
    if key and survey_prior(surveyed).stated[trend.plane, SURVEY_KEYS.index(key)]:
        text += f" Its '{key}' is held by [survey]."
    # A wrong field spoils every track, whichever plane shows it most.
    planes = [] if trend.cause.name == "field" else [trend.plane]
    return _note(text, planes, doubts_model=trend.is_serious)


def bent_tracks(found: Detector, tracks: Readings) -> Iterator[Note]:
    """Tracks of many momenta in a field that is not stated."""
    if found.magnets:
        return
    angle = direction_of_unstated_bend(found, tracks.thinned(_SAMPLE_TRACKS))
    if angle is not None:
        direction = {0: "x", 90: "y"}.get(round(angle), f"the direction at {angle:g}° to x")
        text = f"the tracks bend in {direction}, each by its own amount, as no scattering would."
        yield _note(f"{text} {_STATE_THE_FIELD}", doubts_model=True)


def parabola_of_offsets(
    found: Detector, surveyed: Detector, tracks: Readings, offset_errors: Array
) -> Iterator[Note]:
    """Tracks of one momentum in a field that is not stated. The errors are the corrections'."""
    geometry, planes = geometry_of(found), tracks.present.sum(0) >= MIN_HITS
    corrections = (placement(found) - placement(surveyed))[:, OFFSET]
    if found.magnets or not is_parabola(geometry, corrections, planes, _SPARE_PLANES):
        return
    size = abs(visible_part(geometry, corrections, planes)).max()
    if size > _FAR * np.median(offset_errors[planes]):
        yield _note(
            f"the corrections of the offsets, of up to {_micrometres(size)}, lie on a parabola, as "
            f"if all tracks were bent alike. {_STATE_THE_FIELD}",
            doubts_model=True,
        )


def rotated_planes(found: Detector, surveyed: Detector, tracks: Readings) -> Iterator[Note]:
    """Tracks see hidden rotations only up to a + b·z. The note gives the likely size of that."""
    geometry = geometry_of(found)
    if geometry_of(surveyed).hidden_design().size:  # the user has stated them
        return
    rotations = find_hidden_rotations(geometry, tracks)
    if rotations is None:
        return
    loading = rotations.loading
    size = np.linalg.norm(loading) / np.sqrt(len(geometry.z) - len(geometry.names))
    if not found.magnets and is_parabola(geometry, loading, loading != 0):
        yield _note(
            f"the tracks seem bent, each by its own amount, which moves the hits by "
            f"{_micrometres(size)}. If there is a magnetic field, state 'field'; the next note "
            "holds only if there is none.",
            doubts_model=True,
        )

    unseen = size * np.linalg.norm(np.linalg.pinv(geometry.design), axis=1)
    errors = []
    for name, error in zip(geometry.names, unseen, strict=True):
        if name in ("x0", "y0"):
            errors.append(f"{_micrometres(error)} to {name}")
        elif name in ("tx", "ty"):
            errors.append(f"{_rounded(error * 1e6)} µrad to {name}")
    is_stored = bool(geometry.hidden_design().size)
    effect = "[survey] holds 'rotation', so that only widens the errors."
    if is_stored:
        effect = "The fit allows for that through 'rotation' and the beam's 'height'."
    angle = size / (found.beam.height or rotations.beam_width)
    yield _note(
        f"the planes are rotated against each other about the beam, by some "
        f"{_rounded(angle * 1e3)} mrad. None measures the position along the strips, which "
        f"therefore moves the hits by {_micrometres(size)}. {effect} A rotation that is common to "
        "the planes, or grows evenly with z, leaves no trace: one of this size would add "
        f"{' and '.join(errors)}. Add a plane that measures the other coordinate, or state "
        "surveyed rotations.",
        doubts_model=not is_stored,
    )


def fitted_scattering(found: Detector, tracks: Readings) -> Iterator[Note]:
    """The limits of a fit of the scattering that was asked for."""
    if not separable(found, tracks):
        yield _note(
            "these tracks cannot separate scattering from hit errors, which takes at least four "
            f"planes along z and {MIN_TRACKS} tracks. 'scattering' is as stated, or what the hits' "
            "errors leave unexplained. If it is too small, the tracks' errors are too; better "
            "state 'material' and the beam's 'momentum'.",
            doubts_model=False,
        )
    geometry = geometry_of(found)
    if found.beam.momentum or not (measures_momentum(geometry) and geometry.scatterers.kink.any()):
        return
    fit = tracks.thinned(_SAMPLE_TRACKS).fit(geometry)
    q_over_p, errors = q_over_p_of(fit, well_fitted(fit))
    if len(errors) and width(abs(q_over_p)) > _WIDE_SPECTRUM * np.median(abs(q_over_p) + errors):
        yield _note(
            "the tracks' momenta vary widely, but all get kinks of one size, so the errors of slow "
            "tracks are too small. State a typical 'momentum' and the 'mass' under [beam], and "
            "calibrate again: the kinks then follow each track's momentum.",
            doubts_model=False,
        )


def missing_scattering(found: Detector, tracks: Readings) -> Iterator[Note]:
    """Scattering that is neither stated nor fitted, and that widens the tracks' errors."""
    more = unstated_scattering(found, tracks.thinned(2 * _SAMPLE_TRACKS))
    if more is found or not separable(found, tracks):
        return
    geometry, trial = geometry_of(found), Geometry(more)
    few = tracks.thinned(_SAMPLE_TRACKS).overdetermined(geometry)
    stated, needed = (few.fit(each).covariance.diagonal(0, 1, 2) for each in (geometry, trial))
    growth = np.sqrt(np.median(needed / stated, axis=0).max())
    if growth > _UNSTATED_GROWTH:
        kink = np.median(trial.scatterers.kink[: len(trial.z)])
        yield _note(
            f"the tracks scatter by {kink * 1e6:.0f} µrad a plane or more, which is beyond what "
            f"the detector file says, so their errors may be over {growth:.1f} times those "
            "stated; try --scattering, or state 'field' if there is one.",
            doubts_model=True,
        )


def wide_planes(found: Detector, tracks: Readings) -> Iterator[Note]:
    """A fault that has no trend can still be mistaken for a plane's own hit errors."""
    ratio = np.sqrt(tracks.plane_variances() / tracks.variances_of_like_planes(geometry_of(found)))
    ratio[tracks.present.sum(0) < MIN_HITS] = 0
    if ratio.max() > _WIDER:
        yield _note(
            f"plane {ratio.argmax()}: its hit errors come out {ratio.max():.1f} times those of "
            "the planes like it. Unless its sensor is that much worse, the cause is a plane that "
            "shakes, or material or a 'field' that the detector file does not state.",
            [int(ratio.argmax())],
            doubts_model=False,  # a sensor under test may well be worse, and is then to be measured
        )


def describe_shift(name: str, shift: CommonShift) -> str:
    """What is known of a common shift, as the summary and the notes say it."""

    def amount(value: float) -> str:
        if name != "q_over_p":
            return f"{_rounded(value * 1e6)} µrad"
        text = f"{_rounded(value)} per GeV/c"
        if shift.typical > shift.track_error:
            text += f" ({_rounded(100 * value / shift.typical)}% of the typical q/p)"
        return text

    subject = "q/p" if name == "q_over_p" else name
    start = f"Tracks cannot show a common shift of every {subject}."
    if shift.error is None:
        return (
            f"{start} It is open by {amount(0.01 * shift.per_mm)} for each 10 µm by which the "
            "offsets are uncertain, and [survey] does not state that 'offset'."
        )
    if shift.source == "momentum":
        return f"{start} --momentum has fixed it to within {amount(shift.error)}."
    if shift.source == "survey":
        return f"{start} The survey leaves it open by {amount(shift.error)}."
    return (
        f"{start} The survey leaves it open by about {amount(shift.error)}, to judge by the "
        "offsets that did need correcting."
    )


def open_shifts(shifts: dict[str, CommonShift]) -> Iterator[Note]:
    """The common shifts that exceed the error of a single track, and so rule its accuracy."""
    for name, shift in shifts.items():
        if shift.error is None or shift.error <= shift.track_error or shift.source == "momentum":
            continue
        text = describe_shift(name, shift)
        remedy = "Measure it in a run without the target, or use only differences of kinks."
        if name == "q_over_p":
            remedy = "If the beam's momentum is known, give it with --momentum."
        yield _note(
            f"{text[0].lower()}{text[1:]} That is more than the error of one track, and not part "
            f"of it. {remedy}",
            doubts_model=False,
        )


def doubtful_momentum(momentum: float, mean_before: float, shift: CommonShift) -> Iterator[Note]:
    """A stated momentum that needs a shift which the offsets' known errors do not explain.

    `mean_before` is the tracks' mean q/p without it, and `shift` what was open then.
    """
    needed = abs(1 / momentum - mean_before)
    if shift.error is not None and needed < _FAR * shift.error:
        return
    if abs(mean_before * momentum + 1) < _COINCIDENCE:
        advice = f"The sign seems wrong; try --momentum={-momentum:g}, or check the field's sign."
    elif abs(mean_before * momentum) < _COINCIDENCE:
        advice = "Check that the field was on, and that the beam does not hold both charges."
    elif shift.source == "survey" and needed > shift.track_error:
        advice = "That is far more than [survey] allows; check the momentum and the field."
    else:
        return
    yield _note(
        f"--momentum has moved the planes so that the mean q/p went from {mean_before:.3g} to "
        f"{1 / momentum:.3g} per GeV/c. {advice}",
        doubts_model=True,
    )
