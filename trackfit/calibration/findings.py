"""What a calibration found, and its summary."""

import textwrap
from dataclasses import dataclass, field

import numpy as np

from trackfit.common.tables import COLUMNS, table_lines
from trackfit.common.types import Array
from trackfit.detector import Detector, Geometry

from .geometry.common_shifts import CommonShift
from .geometry.notes import describe_shift

ByPlane = dict[str, tuple[float, ...]]
# The unit in which each key is printed, and the factor from the detector file's unit to it.
_UNITS = {
    "offset": ("µm", 1e3),
    "z_shift": ("mm", 1),
    "rotation": ("°", 1),
    "tilt": ("°", 1),
    "slant": ("°", 1),
    "scale": ("%", 100),
}


@dataclass(frozen=True)
class Findings:
    """What `calibrate` found.

    Attributes:
        detector: The calibrated detector.
        tracks: How many tracks were learnt from.
        held_back: How many others gave the scores and the widths.
        scores: For each likelihood, the mean log-density of a hit where the other planes expect it.
        before: With the input detector, each plane's 68% half-width of the unbiased residuals (mm)
            under "ls" and "mean", and of their pulls under "ls pull" and "mean pull".
        after: The same with the calibrated detector.
        notes: What could not be calibrated or does not fit, and why.
        corrections: Under "offset", "z_shift", "rotation", "tilt", "slant" and "scale", what was
            added to each plane's key, in the units of the detector file.
        correction_errors: Their errors; 0 for a key that was not fitted.
        common_shifts: Under "q_over_p", "kink_x" and "kink_y", where the detector has them, how far
            misaligned planes may shift that parameter for all tracks at once. Each has the RMS
            `error` (None if nothing limits it), its `source`, and the shift `per_mm` of the
            offsets' uncertainty.
    """

    detector: Detector
    tracks: int
    held_back: int
    scores: dict[str, float]
    before: ByPlane
    after: ByPlane
    notes: tuple[str, ...]
    corrections: ByPlane
    correction_errors: ByPlane
    common_shifts: dict[str, CommonShift] = field(default_factory=dict, kw_only=True)

    def lines(self) -> list[str]:
        """The summary, without the notes."""
        lines = [f"Calibrated on {self.tracks:,} tracks, and checked on {self.held_back:,} others."]
        if self.scores:
            scores = ", ".join(f"{name} {score:.3f}" for name, score in self.scores.items())
            lines.append(f"Score of each likelihood (higher is better): {scores}")
        defaults = self.detector.defaults.model_dump(exclude_none=True).items()
        lines.append("Bare " + ", ".join(f"{name} uses '{used}'" for name, used in defaults) + ".")
        if corrections := self._correction_columns():
            lines += ["", "Corrections to the geometry", *self._table(corrections)]
        for name, shift in self.common_shifts.items():
            lines += textwrap.wrap(describe_shift(name, shift), COLUMNS)

        kinks = Geometry(self.detector).scatterers.kink
        heading = "68% widths about zero of the unbiased residuals (µm) and pulls, before -> after"
        lines += ["", heading, *self._table(self._width_columns(kinks[: len(self.detector.plane)]))]
        for layer, kink in zip(
            self.detector.passive, kinks[len(self.detector.plane) :], strict=False
        ):
            if not layer.target:
                lines.append(
                    f"The passive layer at z = {layer.z:g} has a kink of {kink * 1e6:.0f} µrad."
                )
        shape = self.detector.kinks
        if shape.tail_fraction:
            lines.append(
                f"{shape.tail_fraction:.1%} of the kinks are {shape.tail_width:.1f} times wider."
            )
        if shape.spread:
            lines.append(f"The size of the kinks varies by {shape.spread:.0%} from track to track.")
        return lines

    def _table(self, columns: dict[str, list[str]]) -> list[str]:
        """The lines of a table with one row for each plane."""
        planes = map(str, range(len(self.detector.plane)))
        return table_lines([["plane", *columns], *zip(planes, *columns.values(), strict=True)])

    def _correction_columns(self) -> dict[str, list[str]]:
        """One column for each key that was fitted or changed."""
        columns = {}
        for key, (unit, factor) in _UNITS.items():
            values, errors = self.corrections[key], self.correction_errors[key]
            if any(values) or any(errors):
                columns[f"{key}/{unit}"] = [
                    _with_error(value * factor, error * factor)
                    for value, error in zip(values, errors, strict=True)
                ]
        return columns

    def _width_columns(self, kinks: Array) -> dict[str, list[str]]:
        """Each plane's whole kink, from `material` and `scattering`, and then its widths."""
        columns = {"kink/µrad": [f"{kink * 1e6:.0f}" for kink in kinks]}
        for name, after in self.after.items():
            factor, digits = (1, 2) if "pull" in name else (1e3, 1)
            columns[name] = [
                " -> ".join("-" if np.isnan(x) else f"{x * factor:.{digits}f}" for x in pair)
                for pair in zip(self.before[name], after, strict=True)
            ]
        return columns


def _with_error(value: float, error: float) -> str:
    """The value ± its error, rounded so that the error has one or two digits."""
    if not error:
        return f"{value:.3g}" if value else "fixed"
    digits = max(0, -int(np.floor(np.log10(error / 3))))
    return f"{value:z.{digits}f} ± {error:.{digits}f}"
