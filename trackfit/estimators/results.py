"""Fitted tracks, as the columns of a tracks file."""

from dataclasses import dataclass, field

from trackfit.common.types import Array


@dataclass(frozen=True)
class Fit:
    """One method's results. Each field that is not None is a dataset under `/fits/METHOD`."""

    parameters: Array  # (T, P) float64, NaN unless the status is good
    covariance: Array  # (T, P, P) float64
    status: Array  # (T,) uint8
    residuals: Array  # (T, planes) float32, unbiased
    residual_errors: Array  # (T, planes) float32: the expected RMS of each residual
    predictions: Array  # (T, planes) float32: u - offset from the other hits, with a hit or not
    chi2: Array  # (T,) float32
    ndof: Array  # (T,) int16
    outlier_probability: Array | None = None  # (T, planes) float32; `ml` and `mean`
    log_likelihood: Array | None = None  # (T,) float64; `ml`
    target_position: Array | None = None  # (T, 2) float64: x and y at the target, if there is one
    dut_prediction: Array | None = None  # (T, planes under test) float64: u, in mm
    dut_error: Array | None = None  # (T, planes under test) float64
    # (T, planes) float64, in mm from the sensor's centre before `offset` and `scale`; `mean`
    effective_positions: Array | None = None
    effective_errors: Array | None = None


@dataclass(frozen=True)
class Tracks:
    """The tracks of one batch of hits: at least one row for each of its events."""

    event: Array  # (T,) int64
    hits: Array  # (T, planes) int64: index into the batch's hits, -1 for none
    fits: dict[str, Fit]  # by the method's name as typed
    counts: dict[str, int] = field(default_factory=dict)  # e.g. "hits dropped: no charge"
