"""The figures of a scan, as plain data in mm and rad. This is what `--json` prints."""

import math
from typing import Any

import numpy as np

from trackfit.common.statistics import PEAK_SHARE, ratio
from trackfit.detector import Geometry

from .estimated import Estimates, Withheld
from .faults import GRAVE, Fault, geometry_faults
from .linear_fit import perfect_hits
from .scan import Scan
from .tally import Errors
from .verdict import judge

Summary = dict[str, Any]


def summarise(scan: Scan) -> Summary:
    with np.errstate(all="ignore"):
        summary = _without_nan(_figures(scan))
    return {"verdict": judge(summary), **summary}


def _figures(scan: Scan) -> Summary:
    changes = scan.timeline.changes() if scan.timeline else None
    faults = (
        geometry_faults(scan.crossings, scan.geometry) if scan.crossings and scan.geometry else []
    )
    in_fit = set(range(len(scan.residuals))) - set(scan.dut)
    estimates, withheld = None, _flaw(changes, faults, in_fit)
    try:
        estimates = None if withheld else Estimates(scan)
    except Withheld as reason:
        withheld = str(reason)
    # The offset of a plane under test does not widen its residuals.
    grave = [f for f in faults if f["share" if f["plane"] in in_fit else "variance_share"] > GRAVE]
    doubts = [_flaw(changes, grave, in_fit | {plane}) for plane in scan.dut]
    return {
        "file": scan.path,
        "detector": scan.geometry.detector.name if scan.geometry else None,
        "tracks": scan.tracks,
        "tracks_with_truth": scan.tracks_with_truth,
        "exact": scan.exact,
        "parameters": list(scan.names),
        "scattering_limit": scattering_limit(scan.geometry, scan.dut),
        "counts": scan.counts,
        "reference": scan.reference,
        "notes": [vars(note) | {"planes": list(note.planes)} for note in scan.notes],
        "changes": changes,
        "geometry_faults": faults,
        "estimates_withheld": withheld,
        "methods": {
            name: _method(scan, row, estimates, doubts) for row, name in enumerate(scan.methods)
        },
    }


def _flaw(changes: list[Summary] | None, faults: list[Fault], planes: set[int]) -> str | None:
    """What makes the residuals of these planes wider than their hits would."""
    for change in changes or []:
        if change["plane"] in planes and change["shift"]:
            return f"plane {change['plane']} {change['kind']} during the run"
    for fault in faults:
        if fault["plane"] in planes:
            return f"the geometry is wrong, as in the {fault['cause']} of plane {fault['plane']}"
    return None


def scattering_limit(geometry: Geometry | None, dut: list[int]) -> dict[str, float]:
    """The RMS error of each parameter that the kinks would leave, were the hits perfect."""
    if geometry is None or not geometry.scatterers.kink.any():
        return {}
    fit = perfect_hits(geometry, dut)
    errors = np.sqrt(fit.covariance[0].diagonal()).tolist()
    return dict(zip(geometry.names, errors, strict=True)) if fit.determined[0] else {}


def _method(scan: Scan, row: int, estimates: Estimates | None, doubts: list[str | None]) -> Summary:
    fitted, count = scan.goodness.fitted(row), len(scan.names)
    errors = uncertainties = [None] * (count + len(scan.residuals))
    gains: list[Summary | None] = [None] * count
    if estimates:
        errors, uncertainties = (
            estimates.errors[row].tolist(),
            estimates.uncertainties[row].tolist(),
        )
        gains = [estimates.gain(row, n, scan.baselines["conventional_gain"]) for n in range(count)]
    return {
        "algorithm": scan.algorithms[row],
        "fitted": fitted,
        "failed": scan.tracks - fitted,
        "failures": scan.goodness.causes(row),
        "stated_errors": dict(zip(scan.names, scan.stated_errors[:, row].tolist(), strict=True)),
        "estimated_errors": dict(zip(scan.names, errors[:count], strict=True)),
        "estimated_uncertainties": dict(zip(scan.names, uncertainties[:count], strict=True)),
        "estimated_gains": dict(zip(scan.names, gains, strict=True)),
        "parameters": {
            name: _measures(scan, errors, row)
            for name, errors in scan.errors.items()
            if scan.tracks_with_truth
        },
        "planes": [
            {
                "plane": plane,
                **_measures(scan, residuals, row),
                "outlier_rate": scan.goodness.outlier_rate(row, plane),
                "pointing_error": errors[count + plane],
                "pointing_uncertainty": uncertainties[count + plane],
            }
            for plane, residuals in enumerate(scan.residuals)
        ],
        "goodness": scan.goodness.summary(row),
        "momentum": scan.momentum.summary(row) if scan.momentum else None,
        "under_test": [t.summary(row, d) for t, d in zip(scan.under_test, doubts, strict=False)],
    }


def _measures(scan: Scan, errors: Errors, row: int) -> Summary:
    values = errors.values.of(row)
    measures: Summary = {
        "tracks": values.count,
        "bias": values.mean,
        "bias_error": ratio(values.deviation, math.sqrt(max(values.count - 1, 0))),
        "median": values.median,
        "rms": values.rms,
        "width68": values.width68,
        "width95": values.width(0.95),
        "peak_height": ratio(PEAK_SHARE / 2, values.width(PEAK_SHARE)),
        "coverage": ratio(errors.within_1_sigma[row], errors.stated[row]),
        "pull_width": errors.pulls.of(row).width68,
        "pull_rms": errors.pulls.of(row).rms,
        "beyond_3_sigma": ratio(errors.beyond_3_sigma[row], errors.stated[row]),
    }
    for measure in ("rms", "width68"):
        found = errors.values.gains(row, measure, scan.baselines.values())
        for kind, gain in zip(scan.baselines, found, strict=True):
            named = gain and gain[0]._asdict() | {"baseline": scan.methods[gain[1]]}
            measures[f"{kind}_{measure}"] = named
    return measures


def _without_nan(value: Any) -> Any:
    """JSON has no NaN or infinity, so an undefined figure is None."""
    if isinstance(value, dict):
        return {key: _without_nan(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_without_nan(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
