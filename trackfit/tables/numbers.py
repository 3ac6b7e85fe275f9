"""Numbers from cells of text, with a decimal point or comma and any thousands separator."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackfit.common.errors import InputError
from trackfit.common.types import Array

from .table import Column, Table

NOT_WHOLE = np.iinfo(np.int64).min  # stands for a cell that is no whole number
_OTHER_MARK = {".": ",", ",": "."}
_THOUSANDS_OR_DECIMALS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # such as 1.023


def _pattern(mark: str) -> str:
    """The regular expression of a number with this decimal mark, and any thousands separator."""
    grouped = rf"[1-9]\d{{0,2}}([ '{_OTHER_MARK[mark]}]\d{{3}})+"
    return rf"^[-+]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def matching(cells: Column, pattern: str) -> Array:
    """Which cells match a regular expression."""
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def as_whole(values: Array) -> Array:
    """int64, with `NOT_WHOLE` for a fraction, NaN or a number that does not fit."""
    if values.dtype.kind in "ib":
        return values.astype(np.int64, copy=False)
    whole = (np.abs(values) < 2**63) & (values == np.round(values))
    return np.where(whole, np.where(whole, values, 0).astype(np.int64), NOT_WHOLE)


class NumberReader:
    """Reads one column, batch after batch, and remembers its decimal mark."""

    def __init__(self, table: Table, name: str, *, whole: bool) -> None:
        self._label = f"{table.label}: the column '{name}'"
        self._whole = whole
        self._commas_separate = table.separator == ","
        self._mark: str | None = None

    def __call__(self, column: Column) -> Array:
        """Whole numbers as in `as_whole`, or else floats with NaN for what is no number."""
        if isinstance(column, np.ndarray):
            if column.dtype.kind not in "iufb":
                raise InputError(f"{self._label} holds {column.dtype}, not numbers")
            return as_whole(column) if self._whole else column.astype(float)
        cells = pc.fill_null(column, "")
        try:
            values = cells.cast(pa.int64()).to_numpy()
        except pa.ArrowInvalid:
            return self._read_text(cells)
        return values if self._whole else values.astype(float)

    def _read_text(self, cells: Column) -> Array:
        if not pc.all(pc.string_is_ascii(cells)).as_py():
            cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "−", "-")
        cells = pc.utf8_trim_whitespace(cells)
        self._mark = self._mark or self._decimal_mark(cells)
        mark = self._mark or "."
        cells = pc.if_else(matching(cells, _pattern(mark)), cells, "nan")
        for sign in f" '{_OTHER_MARK[mark]}":
            cells = pc.replace_substring(cells, sign, "")
        values = pc.replace_substring(cells, mark, ".").cast(pa.float64()).to_numpy()
        if not self._whole:
            return values
        whole = as_whole(values)
        if np.any(np.abs(values) > 2**53):  # more digits than a float holds
            exact = matching(cells, r"^\d{1,19}$")
            whole[exact] = as_whole(cells.filter(exact).cast(pa.uint64()).to_numpy())
        return whole

    def _decimal_mark(self, cells: Column) -> str | None:
        """The decimal mark with which more cells are numbers, or None if they do not tell."""
        with_point, with_comma = (matching(cells, _pattern(mark)).sum() for mark in ".,")
        if with_point != with_comma:
            return "." if with_point > with_comma else ","
        ambiguous = cells.filter(matching(cells, _THOUSANDS_OR_DECIMALS))
        if not len(ambiguous):
            return None
        example = ambiguous[0].as_py()
        mark = example[-4]
        # If every number has three digits after the mark, they are decimals in a fixed format,
        # unless that would make fractions in a column of whole numbers.
        in_every_number = len(ambiguous) == with_point
        if in_every_number and (not self._whole or matching(ambiguous, "000$").all()):
            return mark
        if self._whole:
            return _OTHER_MARK[mark]
        if self._commas_separate:
            return "."
        raise InputError(
            f"{self._label}: '{example}' could have a decimal mark or a thousands separator; "
            "save the file without thousands separators, or with two decimals"
        )


def as_text(column: Column) -> Column:
    """A flat column as Arrow strings, with "" for a missing value."""
    if isinstance(column, np.ndarray):  # Arrow takes only the machine's own byte order
        column = pa.array(column.astype(column.dtype.newbyteorder("=")))
    return pc.fill_null(column.cast(pa.string()), "")
