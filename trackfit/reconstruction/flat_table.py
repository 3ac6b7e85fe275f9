"""Tracks as one flat table, with one row for each track and one column for each number.

A tracks file stores arrays such as `parameters` and `residuals`. Here they become columns such as
`tx` and `residual_3`, which `load_tracks`, `export` and `fit_hits` all use.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.parameters import curvature_per_q_over_p

Named = Iterator[tuple[str, Array]]  # columns, each with its name

# The datasets of one method in a tracks file.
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
    """The columns that all methods share: `event`, `file` and `hit_K`, as far as they are given."""
    yield from _dataset_columns(tracks, ("event", "file", "hits"))


def fit_columns(
    fit: Mapping[str, Array], names: Sequence[str], field: float, dut: Sequence[int] = ()
) -> Named:
    """The columns of one method's results.

    Args:
        fit: Its datasets, by name. Only `status` and `parameters` must be there.
        names: The names of the track parameters.
        field: The detector's key `field`, in tesla, which converts a curvature to q/p.
        dut: The planes under test.
    """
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
    yield from _dataset_columns(fit, (*_SCALARS, *_BY_PLANE))
    yield from _dataset_columns(fit, _UNDER_TEST, dut)
    yield from _dataset_columns(fit, _EFFECTIVE)


def _momentum_columns(
    parameters: Mapping[str, Array], errors: Mapping[str, Array], field: float
) -> Named:
    """`momentum` and `charge`, for a unit charge; and `q_over_p`, if it is not a parameter."""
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


def _dataset_columns(
    data: Mapping[str, Array], names: Sequence[str], planes: Sequence[int] = ()
) -> Named:
    """The columns of those named datasets that exist.

    One with a value for each plane is split: `residuals` into `residual_0`, `residual_1` and so on.
    `planes` gives the numbers to use, if the dataset covers only some planes.
    """
    for name in names:
        if name not in data:
            continue
        if data[name].ndim == 1:
            yield name, data[name]
            continue
        singular = name.removesuffix("s")
        for index, values in enumerate(data[name].T):
            plane = planes[index] if planes else index
            yield f"{singular}_{plane}", values
