"""A whole calibration: the geometry, then the sensors, then checks on tracks held back."""

from collections.abc import Callable, Iterable

import numpy as np
from threadpoolctl import threadpool_limits

from trackfit.common.errors import InputError
from trackfit.common.notes import Note, warn
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry
from trackfit.finding.set_up import warn_of_unmeasured_field
from trackfit.hits.columns import Hits
from trackfit.hits.plausibility import warn_of_mismatch
from trackfit.likelihood.methods import likelihoods_to_compare

from .checks import choose_likelihood, residual_widths, warn_of_wide_pulls
from .completion import suited_to, uncalibrated, with_defaults
from .findings import ByPlane, Findings
from .geometry.placement import KEYS, placement
from .geometry.procedure import (
    align_from_scratch,
    find_wrong_field,
    review_geometry,
    with_momentum,
    with_rough_scattering,
)
from .robust import with_robust
from .sample import Sample
from .sensors.learning import ROUNDS
from .sensors.procedure import fit_sensor_models, with_simple_models

STEPS = ROUNDS + 6  # by which a calibration advances its progress bar in all
_ROBUST_HITS = 120_000  # enough for the tables of `robust`, by angle and cluster size


class NoTracksError(InputError):
    """The hits hold no track."""


def calibrate_hits(
    hits: Hits,
    given: Detector,
    rng: np.random.Generator,
    *,
    scattering: bool = False,
    momentum: float | None = None,
    advance: Callable[[int], None] = lambda steps: None,
) -> Findings:
    """Calibrate the `given` detector on these hits. Every note goes through `warn`.

    The geometry comes first, since a likelihood would absorb its faults as wider errors. For the
    same reason, the field is tested before any scattering is fitted.
    """
    given = suited_to(given, hits.form)
    warn_of_mismatch(given, hits)
    warn_of_unmeasured_field(Geometry(given))
    sample = Sample(hits, given, rng)
    # More BLAS threads would be no faster on matrices this small, and would round differently.
    with threadpool_limits(1):
        found, notes = align_from_scratch(uncalibrated(given), sample)
        _warn_of(notes)
        _require_tracks(sample)
        wrong_field = find_wrong_field(found, sample)
        if wrong_field:
            scattering, momentum = False, None
        if momentum:
            found, notes = with_momentum(found, sample, None, momentum)
            _warn_of(notes)
        if scattering:
            found = with_rough_scattering(found, sample)
            _require_tracks(sample)
        advance(2)

        found, unlearnt = fit_sensor_models(found, sample, scattering, rng, advance)
        for text in unlearnt:
            warn(text)
        held_back = sample.held_back if len(sample.held_back) else sample.training
        found, best, scores = _with_best_methods(found, sample, held_back)
        if momentum:  # the alignments since have moved the mean a little
            found, _ = with_momentum(found, sample, best, momentum)

        review = review_geometry(
            found,
            sample,
            best,
            given=given,
            scattering=scattering,
            momentum=momentum,
            wrong_field=wrong_field,
        )
        _warn_of(review.notes)
        found, start = review.detector, with_defaults(with_simple_models(given, sample))
        before = residual_widths(start, sample.batch(start, held_back))
        after = residual_widths(found, sample.batch(found, held_back))
    if not any(note.doubts_model for note in review.notes):
        warn_of_wide_pulls(after["mean pull"])
    return Findings(
        detector=found,
        tracks=len(sample.training),
        held_back=len(sample.held_back),
        scores=scores,
        before=before,
        after=after,
        notes=(),
        corrections=_by_key(placement(found) - placement(given)),
        correction_errors=_by_key(review.errors),
        common_shifts=review.shifts,
    )


def _require_tracks(sample: Sample) -> None:
    if not len(sample.training):
        raise NoTracksError(
            f"no track was found in {len(sample.hits):,} hits; check that the hits are usable "
            "('trackfit fit' counts them) and that the planes share events"
        )


def _warn_of(notes: Iterable[Note]) -> None:
    for note in notes:
        warn(note.text, note.planes, doubts_model=note.doubts_model)


def _with_best_methods(
    detector: Detector, sample: Sample, held_back: Array
) -> tuple[Detector, str, dict[str, float]]:
    """The detector with its defaults and `robust`, its best likelihood, and each one's score."""
    algorithms = likelihoods_to_compare(detector, sample.hits.form)
    best, scores = choose_likelihood(sample.batch(detector, held_back), algorithms)
    detector = with_defaults(
        detector.replace(defaults=detector.defaults.replace(ml=best, mean=best))
    )
    detector = with_robust(detector, sample.batch(detector, sample.training, _ROBUST_HITS))
    return detector, best, scores


def _by_key(table: Array) -> ByPlane:
    """A (planes, keys) table as a dictionary of the keys."""
    return dict(zip(KEYS, map(tuple, table.T.tolist()), strict=True))
