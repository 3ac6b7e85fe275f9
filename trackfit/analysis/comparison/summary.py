"""The figures of a scan, as plain data in mm and rad. This is what `--json` prints."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from trackfit.common.statistics import PEAK_SHARE, finite_mean, quadrature_difference, ratio
from trackfit.common.types import Array
from trackfit.estimators.gaussian import GaussianFit
from trackfit.likelihood.methods import has_learnt
from trackfit.trajectory import cross

from .findings import Findings
from .posterior_checks import Withheld, WrongLikelihood
from .scan import Scan
from .tally import Errors
from .verdict import judge
from .without_truth import ErrorsWithoutTruth

Summary = dict[str, Any]

_PERFECT_HIT = 1e-4  # pitches: an error that is as good as none, and still safe to divide by
_LIMIT_TRACKS = 1000  # enough to average over the momenta of a run


def summarise(scan: Scan) -> Summary:
    """The verdict and every figure, with None for an undefined one."""
    with np.errstate(all="ignore"):
        summary = _without_nan(_figures(scan))
    return {"verdict": judge(summary), **summary}


def _figures(scan: Scan) -> Summary:
    findings = Findings(scan)
    estimates, withheld = None, findings.spoils_estimates()
    if not withheld:
        try:
            estimates = ErrorsWithoutTruth(scan)
        except Withheld as reason:
            withheld = str(reason)
            if isinstance(reason, WrongLikelihood) and not _is_calibrated(scan):
                withheld += "; `trackfit calibrate` learns a better likelihood"
    return {
        "file": scan.path,
        "detector": scan.geometry.detector.name if scan.geometry else None,
        "calibrated": _is_calibrated(scan),
        "tracks": scan.tracks,
        "tracks_with_truth": scan.tracks_with_truth,
        "exact": scan.exact,
        "parameters": list(scan.names),
        "scattering_limit": _scattering_limit(scan),
        "counts": scan.counts,
        "reference": scan.reference,
        "notes": [asdict(note) | {"planes": list(note.planes)} for note in findings.notes],
        "changes": findings.changes,
        "geometry_faults": [f._asdict() | {"cause": f.cause.name} for f in findings.faults],
        "estimates_withheld": withheld,
        "methods": {
            name: _method(scan, row, estimates, findings) for row, name in enumerate(scan.methods)
        },
    }


def _is_calibrated(scan: Scan) -> bool:
    """`calibrate` either learns a likelihood, or leaves a note on why it could not."""
    if any(note.stage == "calibrate" for note in scan.notes):
        return True
    return scan.geometry is not None and has_learnt(scan.geometry.detector)


def _scattering_limit(scan: Scan) -> dict[str, float]:
    """The RMS error of each parameter that the kinks would leave, were the hits perfect.

    Scattering depends on a track's slope and momentum, so some of the run's own tracks are used.
    """
    geometry = scan.geometry
    if not (geometry and scan.crossings and geometry.scatterers.kink.any()):
        return {}
    parameters = scan.sampled.parameters[:, scan.best]
    parameters = parameters[:, np.isfinite(parameters).all(axis=0)]
    if not parameters.size:
        return {}
    step = 1 + parameters.shape[1] // _LIMIT_TRACKS
    positions = cross(geometry, parameters[:, ::step]).u.T.copy()
    positions[:, scan.dut] = np.nan
    fit = GaussianFit(geometry, positions, (_PERFECT_HIT * geometry.pitch) ** 2)
    if not fit.determined.any():
        return {}
    variances = fit.covariance[fit.determined].diagonal(axis1=1, axis2=2)
    return _by_name(scan, np.sqrt(finite_mean(variances.T)))


def _method(
    scan: Scan, row: int, estimates: ErrorsWithoutTruth | None, findings: Findings
) -> Summary:
    fitted = scan.goodness.fitted(row)
    true_errors = scan.errors if scan.tracks_with_truth else {}
    return {
        "algorithm": scan.algorithms[row],
        "fitted": fitted,
        "failed": scan.tracks - fitted,
        "failures": scan.goodness.causes(row),
        "stated_errors": _by_name(scan, scan.stated_errors[:, row]),
        **_without_truth(scan, row, estimates),
        "parameters": {name: _measures(scan, errors, row) for name, errors in true_errors.items()},
        "planes": [_plane(scan, plane, row, estimates) for plane in range(len(scan.residuals))],
        "goodness": scan.goodness.summary(row),
        "momentum": _momentum(scan, row, estimates, findings.spoils_tracks()),
        "target": {name: _kink(scan, name, row, findings.spoils_tracks()) for name in scan.kinks},
        "under_test": [
            tested.summary(
                row,
                resolution_withheld=findings.spoils_resolution(tested.plane),
                efficiency_withheld=findings.spoils_efficiency(tested.plane),
            )
            for tested in scan.under_test
        ],
    }


def _by_name(scan: Scan, values: Array) -> Summary:
    return dict(zip(scan.names, values.tolist(), strict=True))


def _without_truth(scan: Scan, row: int, estimates: ErrorsWithoutTruth | None) -> Summary:
    if estimates is None:
        keys = ("widths", "width_gains", "errors", "uncertainties", "gains")
        return {f"estimated_{key}": dict.fromkeys(scan.names) for key in keys}
    baselines = scan.baselines["conventional_gain"]
    columns = list(enumerate(scan.names))
    return {
        "estimated_widths": _by_name(scan, estimates.widths[:, row]),
        "estimated_width_gains": {n: estimates.width_gain(c, row, baselines) for c, n in columns},
        "estimated_errors": _by_name(scan, estimates.rms[:, row]),
        "estimated_uncertainties": _by_name(scan, estimates.rms_uncertainties[:, row]),
        "estimated_gains": {n: estimates.rms_gain(c, row, baselines) for c, n in columns},
    }


def _plane(scan: Scan, plane: int, row: int, estimates: ErrorsWithoutTruth | None) -> Summary:
    pointing = uncertainty = None
    if estimates:
        pointing = float(estimates.pointing[plane, row])
        uncertainty = float(estimates.pointing_uncertainties[plane, row])
    return {
        "plane": plane,
        **_measures(scan, scan.residuals[plane], row),
        "outlier_rate": scan.goodness.outlier_rate(row, plane),
        "pointing_error": pointing,
        "pointing_uncertainty": uncertainty,
    }


def _momentum(
    scan: Scan, row: int, estimates: ErrorsWithoutTruth | None, withheld: str | None
) -> Summary | None:
    if scan.momentum is None:
        return None
    errors = estimates.errors(scan.momentum.column, row) if estimates else None
    return scan.momentum.summary(row, scan.best, errors, withheld)


def _kink(scan: Scan, name: str, row: int, withheld: str | None) -> Summary:
    """The distribution of the fitted kink at the target."""
    kinks = scan.kinks[name].of(row)
    stated_error = float(scan.stated_errors[scan.names.index(name), row])
    return {
        "tracks": kinks.count,
        "mean": kinks.mean,
        "median": kinks.median,
        "rms": kinks.rms,
        "width68": kinks.width68,
        "stated_error": stated_error,
        "rms_without_error": None if withheld else quadrature_difference(kinks.rms, stated_error),
    }


def _measures(scan: Scan, errors: Errors, row: int) -> Summary:
    """What is said of any errors: those of a parameter, or a plane's residuals."""
    values, pulls = errors.values.of(row), errors.pulls.of(row)
    measures: Summary = {
        "tracks": values.count,
        "bias": values.mean,
        "bias_error": values.error_of_mean,
        "median": values.median,
        "rms": values.rms,
        "width68": values.width68,
        "width95": values.width(0.95),
        "peak_height": ratio(PEAK_SHARE / 2, values.width(PEAK_SHARE)),
        "coverage": ratio(errors.within_1_sigma[row], errors.stated[row]),
        "pull_width": pulls.width68,
        "pull_rms": pulls.rms,
        "beyond_3_sigma": ratio(errors.beyond_3_sigma[row], errors.stated[row]),
    }
    for measure in ("rms", "width68"):
        gains = errors.values.gains(row, measure, scan.baselines.values())
        for kind, found in zip(scan.baselines, gains, strict=True):
            measures[f"{kind}_{measure}"] = None
            if found:
                gain, baseline = found
                named = gain._asdict() | {"baseline": scan.methods[baseline]}
                measures[f"{kind}_{measure}"] = named
    return measures


def _without_nan(value: Any) -> Any:
    """JSON has no NaN or infinity, so an undefined figure is None."""
    if isinstance(value, dict):
        return {key: _without_nan(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_without_nan(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
