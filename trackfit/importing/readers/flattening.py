"""Turns columns that hold lists of hits, or of time samples, into columns of one row a reading."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.tables.numbers import as_text
from trackfit.tables.table import Column, depth_of, flat_values, is_uneven


def _flat_samples(adc: Column, hits: Column) -> tuple[Column, Array]:
    """For signals that hold a list for each hit: all the samples, and how many each hit has."""
    if is_uneven(adc):
        import awkward as ak

        return flat_values(adc)[0], ak.to_numpy(ak.ravel(ak.num(adc, axis=-1)))
    if adc.ndim == 3 and adc.shape[1] != len(hits[0]):  # stored as events × samples × hits
        adc = adc.swapaxes(1, 2)
    return adc.ravel(), np.full(adc[..., :1].size, adc.shape[-1])


def _without_unfilled(samples: list[Column]) -> list[Column]:
    """The columns of samples, with only one of those at the end that are all 0.

    A readout may have room for more samples than it takes. One is enough to end each pulse.
    """
    count = len(samples)
    while count > 2 and all(
        isinstance(c, np.ndarray) and not c.any() for c in samples[count - 2 : count]
    ):
        count -= 1
    return samples[:count]


def _interleaved(samples: Sequence[Column]) -> Column:
    """The values of the columns adc0, adc1..., hit by hit, so that the events keep their order."""
    if all(isinstance(column, np.ndarray) for column in samples):
        return np.column_stack(samples).ravel()
    hits, joined = len(samples[0]), pa.concat_arrays(map(as_text, samples))
    hit, sample = np.divmod(np.arange(len(joined)), len(samples))
    return joined.take(sample * hits + hit)


def one_row_a_reading(
    columns: dict[str, Column], main_role: str, samples: Sequence[Column], label: str
) -> tuple[dict[str, Column], Array]:
    """Flat columns by role, and the row of the table that each reading comes from.

    The column of `main_role` has one value for each hit. `samples` are the columns adc0, adc1...
    If there are time samples in any form, the result has a column `sample`.
    """
    hits, adc, samples_a_hit = columns[main_role], None, None
    if main_role == "strip" and depth_of(columns.get("adc")) > depth_of(hits):
        adc, samples_a_hit = _flat_samples(columns.pop("adc"), hits)
    hits_a_row = flat_values(hits)[1] if depth_of(hits) > 1 else np.ones(len(hits), int)
    row = np.repeat(np.arange(len(hits)), hits_a_row)

    def one_value_a_hit(role: str, column: Column) -> Column:
        if depth_of(column) == 1:
            return column.take(row) if depth_of(hits) > 1 else column
        if depth_of(column) < depth_of(hits) == 3:  # one value for each inner list, such as a plane
            import awkward as ak

            with suppress(ValueError):  # lists that do not match are refused below
                column = ak.broadcast_arrays(ak.from_regular(column), ak.from_regular(hits))[0]
        values, lengths = flat_values(column)
        if np.any(lengths != hits_a_row):
            raise InputError(
                f"{label}: the lists of the {main_role} and the {role} differ in length"
            )
        return values

    columns = {role: one_value_a_hit(role, column) for role, column in columns.items()}
    if samples:
        filled = _without_unfilled([one_value_a_hit("adc", column) for column in samples])
        adc, samples_a_hit = _interleaved(filled), np.full(len(row), len(filled))
    if samples_a_hit is None:
        return columns, row
    if len(samples_a_hit) != len(row):
        raise InputError(f"{label}: the lists of the strip and the adc differ in length")
    hit = np.repeat(np.arange(len(row)), samples_a_hit)
    first_of_hit = np.cumsum(samples_a_hit) - samples_a_hit
    columns = {role: column.take(hit) for role, column in columns.items()}
    return columns | {"adc": adc, "sample": np.arange(len(hit)) - first_of_hit[hit]}, row[hit]
