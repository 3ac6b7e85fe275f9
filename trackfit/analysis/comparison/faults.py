"""Faults of the geometry: the trends of the residuals, summed up for each plane."""

from typing import NamedTuple

import numpy as np

from trackfit.calibration.geometry.trends import (
    OFFSET,
    SERIOUS_SHARE,
    Cause,
    FittedTracks,
    Trend,
    find_trends,
)

from .scan import Scan

# Of a plane's mean squared residual. A fault of this size moves the tracks by about as much as
# errors without truth may be wrong, and no draw from the posterior shows that.
SLIGHT_SHARE = 0.04


class Fault(NamedTuple):
    plane: int
    cause: Cause  # of the largest trend
    share: float  # of the residuals' mean square, that all trends explain
    variance_share: float  # the same of their variance, which leaves out an offset

    def is_serious(self, under_test: bool) -> bool:
        """Whether it spoils a resolution. The offset of a plane under test widens nothing."""
        share = self.variance_share if under_test else self.share
        return share > SERIOUS_SHARE or self.cause.name == "field"


def geometry_faults(scan: Scan) -> list[Fault]:
    """The faults that the best method's sampled tracks show, with the worst first."""
    if not (scan.geometry and scan.crossings):
        return []
    sampled = scan.sampled
    tracks = FittedTracks(
        sampled.parameters[:, scan.best],
        np.moveaxis(sampled.covariance, -1, 0),
        scan.crossings.residual,
        sampled.residual_errors,
    )
    trends = find_trends(scan.geometry, tracks)
    planes = {trend.plane for trend in trends}
    faults = [_fault([trend for trend in trends if trend.plane == plane]) for plane in planes]
    faults = [fault for fault in faults if fault.share > SLIGHT_SHARE]
    return sorted(faults, key=lambda fault: (-fault.share, fault.plane))


def _fault(trends: list[Trend]) -> Fault:
    """One plane's trends as a whole. An offset is the cause only if there is hardly any other."""
    share = sum(trend.share for trend in trends)
    variance_share = sum(trend.variance_share for trend in trends)
    cause = max(trends, key=lambda trend: trend.variance_share).cause
    if variance_share <= SLIGHT_SHARE and any(trend.cause is OFFSET for trend in trends):
        cause = OFFSET
    return Fault(trends[0].plane, cause, share, variance_share)
