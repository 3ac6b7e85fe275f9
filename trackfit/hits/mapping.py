"""The checks that columns of hits must pass, whether they come from memory or from a file."""

from collections.abc import Container, Mapping

import numpy as np
from numpy.typing import ArrayLike

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array

from .columns import FORMS, HIT_TYPES, Form, Hits
from .order import in_canonical_order

MAX_WIDTH = 255  # strips or Gaussians in a hit
WIDE = ("signal", "noise", "weight", "mean", "sigma")  # with several values a hit


def find_form(names: Container[str], folder: str = "") -> tuple[Form, list[str]]:
    """The one form that these columns make, and those of them that it uses.

    `folder` goes before each column's name in a message, here and below.
    """
    needs = {form: ("event", "plane", *required) for form, (required, _) in FORMS.items()}
    missing = {form: [name for name in needs[form] if name not in names] for form in FORMS}
    complete = [form for form in FORMS if not missing[form]]
    if len(complete) == 1:
        optional = (name for name in (*FORMS[complete[0]][1], "cluster") if name in names)
        return complete[0], [*needs[complete[0]], *optional]
    forms = [f"{form} ({', '.join(FORMS[form][0])})" for form in complete or FORMS]
    if complete:
        holder = folder.rstrip("/") or "the table"
        raise InputError(f"{holder} holds {' and '.join(forms)}; keep the columns of one form")
    nearest = max(FORMS, key=lambda form: len(needs[form]) - len(missing[form]))
    lacking = ", ".join(folder + name for name in missing[nearest])
    raise InputError(f"missing column {lacking}; hits come as {' or '.join(forms)}")


def check_shapes(shapes: Mapping[str, tuple[int, ...]], folder: str = "") -> int:
    """The number of strips or Gaussians in a hit (1 for positions), if every shape is right."""
    count, width = shapes["event"][0], 1
    if wide := next((name for name in WIDE if name in shapes), None):
        shape = shapes[wide]
        unit = "strips" if wide == "signal" else "Gaussians"
        wrong_shape = f"{folder}{wide} has shape {shape}, but must be (hits, {unit})"
        if len(shape) != 2 or (width := shape[1]) == 0:
            raise InputError(wrong_shape)
        if shape[0] != count and width == count:
            raise InputError(f"{wrong_shape}; transpose it")
        wrong_width = f"{folder}{wide} is {width} {unit} wide"
        if wide == "signal" and width % 2 == 0:
            raise InputError(f"{wrong_width}; the width must be odd, with the seed in the middle")
        if width > MAX_WIDTH:
            raise InputError(f"{wrong_width}; the limit is {MAX_WIDTH}")
    for name, shape in shapes.items():
        if shape != (expected := (count, width) if name in WIDE else (count,)):
            raise InputError(f"{folder}{name} has shape {shape}, but must be {expected}")
    return width


def as_type(values: Array, dtype: type) -> Array:
    """Values as `dtype`. For integers, -1 stands for what is not a whole number of that type."""
    with np.errstate(over="ignore", invalid="ignore"):
        converted: Array = np.ascontiguousarray(values, dtype)
        if converted.dtype.kind == "f" or np.can_cast(values.dtype, dtype):
            return converted
        exact = converted == values
        if values.dtype.kind == "f":
            # Some processors saturate, and the largest int64 compares equal to the float 2**63.
            exact &= values < np.float64(np.iinfo(converted.dtype).max + 1)
    return np.where(exact, converted, -1)


def checked_column(
    name: str, values: Array, planes: int, folder: str = "", first_row: int = 0
) -> Array:
    """A column in its own type. An event or a plane that cannot exist is refused."""
    column = as_type(values, HIT_TYPES[name])
    if name == "event":
        bad, rule = column < 0, "an event number is a whole number from 0 to 2^63 - 1"
    elif name == "plane":
        bad, rule = (column < 0) | (column >= planes), f"the detector has planes 0 to {planes - 1}"
    else:
        return column
    if bad.any():
        row = int(bad.argmax())
        raise InputError(f"{folder}{name} is {values[row]} in row {first_row + row}, but {rule}")
    return column


def _numbers(name: str, column: ArrayLike) -> Array:
    """An array of numbers, with NaN for what is masked or None."""
    try:
        values = np.asarray(column)
        if isinstance(column, np.ma.MaskedArray) and column.mask.any():
            values = np.where(column.mask, np.nan, values)
        if values.dtype == object:  # such as a data frame's column of lists
            values = np.array(values.tolist())
        if values.dtype == object:
            values = values.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold only numbers, and as many in each row") from None
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be an array of integers or floats")
    return values


def _names(mapping: object) -> list[str]:
    """The columns of a mapping, a structured array or an Arrow table."""
    if hasattr(mapping, "keys"):
        return list(mapping.keys())
    fields = getattr(getattr(mapping, "dtype", None), "names", None)
    if names := fields or getattr(mapping, "column_names", None):
        return list(names)
    raise InputError(f"must map column names to arrays, but is a {type(mapping).__name__}")


def hits_from_mapping(mapping: Mapping[str, ArrayLike], planes: int) -> Hits:
    """Check a user's columns, for a detector of so many planes. Other columns are ignored.

    A dict, an HDF5 group, a data frame or a structured array will do, with rows in any order. An
    optional column may be one number for all hits, or None.

    Examples:
        >>> hits = hits_from_mapping({"event": [7, 3], "plane": [0, 1], "position": [0.5, 2]}, 2)
        >>> hits.form, hits.row.tolist()
        ('positions', [1, 0])
    """
    try:
        names = [n for n in _names(mapping) if n in HIT_TYPES and mapping[n] is not None]
        form, used = find_form(names)
        given = {name: _numbers(name, mapping[name]) for name in used}
        for name in FORMS[form][1]:
            if name in given and not given[name].ndim:  # one number stands for all hits
                given[name] = np.broadcast_to(given[name], given[FORMS[form][0][-1]].shape)
        if scalars := [name for name, values in given.items() if not values.ndim]:
            raise InputError(f"{scalars[0]} is one number, but must hold one for each hit")
        if not any(map(len, given.values())):
            raise InputError("the columns hold no hits")
        check_shapes({name: values.shape for name, values in given.items()})
        columns = {name: checked_column(name, values, planes) for name, values in given.items()}
    except InputError as error:
        raise InputError(f"hits: {error}") from None
    if form == "positions" and "sigma" in names and "error" not in names:
        log.warning("warning: hits: 'sigma' is ignored; a position's uncertainty is named 'error'")
    rows = np.arange(len(columns["event"]), dtype=np.int64)
    return Hits(**in_canonical_order(columns | {"row": rows}))
