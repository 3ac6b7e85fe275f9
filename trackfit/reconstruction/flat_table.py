"""Tracks as one flat table, with a column for each number. Files and arrays share these names."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.parameters import curvature_per_q_over_p

Named = Iterator[tuple[str, Array]]
_SCALARS = ("chi2", "ndof", "log_likelihood")
_BY_PLANE = ("residuals", "residual_errors", "outlier_probability")
_UNDER_TEST = ("dut_prediction", "dut_error")
_EFFECTIVE = ("effective_positions", "effective_errors")
FIT_DATASETS = (
    "status",
    "parameters",
    "covariance",
    "target_position",
    *_SCALARS,
    *_BY_PLANE,
    *_UNDER_TEST,
    *_EFFECTIVE,
)


def track_columns(tracks: Mapping[str, Array]) -> Named:
    """The columns of those of `event`, `file` and `hits` that there are."""
    yield from _spread(tracks, ("event", "file", "hits"))


def fit_columns(
    fit: Mapping[str, Array], names: Sequence[str], field: float, dut: Sequence[int] = ()
) -> Named:
    """The columns of one method's datasets, whose parameters have these `names`."""
    yield "status", fit["status"]
    parameters = dict(zip(names, fit["parameters"].T, strict=True))
    yield from parameters.items()
    errors = {}
    if (covariance := fit.get("covariance")) is not None:
        with np.errstate(invalid="ignore"):
            sigmas = np.sqrt(covariance.diagonal(0, 1, 2))
        errors = dict(zip(names, sigmas.T, strict=True))
        yield from ((f"{name}_error", values) for name, values in errors.items())
        for first, second in combinations(range(len(names)), 2):
            yield f"cov_{names[first]}_{names[second]}", covariance[:, first, second]
    yield from _momentum_columns(parameters, errors, field)
    if (target := fit.get("target_position")) is not None:
        yield from zip(("target_x", "target_y"), target.T, strict=True)
    yield from _spread(fit, (*_SCALARS, *_BY_PLANE))
    yield from _spread(fit, _UNDER_TEST, dut)
    yield from _spread(fit, _EFFECTIVE)


def _momentum_columns(
    parameters: Mapping[str, Array], errors: Mapping[str, Array], field: float
) -> Named:
    """The momentum and the sign of a unit charge, and q/p where the parameter is `curvature`."""
    if "q_over_p" in parameters:
        q_over_p = parameters["q_over_p"]
    elif field and "curvature" in parameters:
        factor = curvature_per_q_over_p(field)
        q_over_p = parameters["curvature"] / factor
        yield "q_over_p", q_over_p
        if errors:
            yield "q_over_p_error", errors["curvature"] / abs(factor)
    else:
        return
    with np.errstate(divide="ignore", over="ignore"):
        momentum = 1 / abs(q_over_p)
    yield "momentum", momentum
    yield "charge", np.sign(q_over_p)


def _spread(data: Mapping[str, Array], names: Sequence[str], planes: Sequence[int] = ()) -> Named:
    """A dataset as it is, or if it has a value a plane, as `residual_0`, `residual_1` and so on."""
    for name in (name for name in names if name in data):
        if data[name].ndim == 1:
            yield name, data[name]
            continue
        for place, values in enumerate(data[name].T):
            yield f"{name.removesuffix('s')}_{planes[place] if planes else place}", values
