"""Tables with lists of hits, or of time samples, as one row a reading."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.tables.numbers import as_text
from trackfit.tables.table import Column, flat_values, is_uneven


def _depth(column: Column) -> int:
    return getattr(column, "ndim", 1)


def _split_samples(adc: Column, hits: Column) -> tuple[Column, Array]:
    """Signals with one level of lists more than their hits: the values, and each hit's count."""
    if is_uneven(adc):
        import awkward as ak

        return flat_values(adc)[0], ak.to_numpy(ak.ravel(ak.num(adc, axis=-1)))
    if adc.ndim == 3 and adc.shape[1] != len(hits[0]):
        adc = adc.swapaxes(1, 2)
    return adc.ravel(), np.full(adc[..., :1].size, adc.shape[-1])


def one_row_a_reading(
    columns: dict[str, Column], key: str, samples: Sequence[Column], label: str
) -> tuple[dict[str, Column], Array]:
    """Flat columns by role, with `sample` where there are samples, and the row that each is from.

    The column `key` has a value for each hit. `samples` are the columns adc0, adc1...
    """
    hits, counts = columns[key], None
    if key == "strip" and _depth(columns.get("adc")) > _depth(hits):
        adc, counts = _split_samples(columns.pop("adc"), hits)
    sizes = flat_values(hits)[1] if _depth(hits) > 1 else np.ones(len(hits), int)
    row = np.repeat(np.arange(len(hits)), sizes)

    def flat(role: str, column: Column) -> Column:
        if _depth(column) == 1:
            return column.take(row) if _depth(hits) > 1 else column
        if _depth(column) < _depth(hits) and _depth(hits) == 3:  # one value for each inner list
            import awkward as ak

            with suppress(ValueError):
                column = ak.broadcast_arrays(ak.from_regular(column), ak.from_regular(hits))[0]
        values, own = flat_values(column)
        if np.any(own != sizes):
            raise InputError(f"{label}: the lists of the {key} and the {role} differ in length")
        return values

    columns = {role: flat(role, column) for role, column in columns.items()}
    if samples:
        parts = [flat("adc", column) for column in samples]
        is_text = not all(isinstance(part, np.ndarray) for part in parts)
        adc = pa.concat_arrays(map(as_text, parts)) if is_text else np.concatenate(parts)
        hit, sample = np.divmod(np.arange(len(adc)), len(parts))
        adc = adc.take(sample * len(row) + hit)  # hit by hit, so that the events keep their order
    elif counts is not None:
        if len(counts) != len(row):
            raise InputError(f"{label}: the lists of the strip and the adc differ in length")
        hit = np.repeat(np.arange(len(row)), counts)
        sample = np.arange(len(hit)) - (np.cumsum(counts) - counts)[hit]
    else:
        return columns, row
    columns = {role: column.take(hit) for role, column in columns.items()}
    return columns | {"adc": adc, "sample": sample}, row[hit]
