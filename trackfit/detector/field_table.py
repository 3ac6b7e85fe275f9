"""Reading a field map from a table with the columns x, y, z, bx, by and bz."""

from pathlib import Path

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.tables.numeric import NumericTable, read_numeric_table

from .field_map import MAX_FIELD, MAX_POINTS, MAX_POSITION, FieldMap

_POSITIONS, _COMPONENTS = ("x", "y", "z"), ("bx", "by", "bz")
# The units that a header may name, in lower case, and their factors. "kg" is kilogauss.
_IN_MM = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1000.0}
_IN_TESLA = {"": 1.0, "t": 1.0, "tesla": 1.0, "mt": 1e-3, "kg": 0.1, "g": 1e-4, "gauss": 1e-4}
# Coordinates that differ by less than this share of the grid's extent differ only by rounding.
_ROUNDING = 1e-6


def read_field_map(path: Path) -> FieldMap:
    """The map in a table with one row for each point of a rectangular grid, in any order."""
    table = read_numeric_table(path, (*_POSITIONS, *_COMPONENTS), MAX_POINTS)
    positions = [_column(path, table, name, _IN_MM, MAX_POSITION, "mm") for name in _POSITIONS]
    field = [_column(path, table, name, _IN_TESLA, MAX_FIELD, "T") for name in _COMPONENTS]

    grids, indices = zip(*map(_grid_of, positions), strict=True)
    for name, grid in zip(_POSITIONS, grids, strict=True):
        if len(grid) < 2:
            raise InputError(f"{path}: a map needs at least two different values of {name}")
    shape = tuple(map(len, grids))
    # A few holes get their own message below. Scattered points would make a huge grid.
    if np.prod(shape, dtype=float) > 2 * len(field[0]):
        raise InputError(
            f"{path}: its {len(field[0]):,} points do not lie on a rectangular grid: they have "
            f"{shape[0]:,} different values of x, {shape[1]:,} of y and {shape[2]:,} of z"
        )

    point = np.ravel_multi_index(indices, shape)
    values = np.full((*shape, 3), np.nan)
    by_point, rows = values.reshape(-1, 3), np.column_stack(field)
    by_point[point] = rows
    # Of the rows for one point only the last has been stored, so any other value shows up here.
    contradicted = np.flatnonzero((by_point[point] != rows).any(axis=1))
    if len(contradicted):
        raise InputError(
            f"{table.place(contradicted[0])}: this point occurs again, with another field"
        )
    holes = np.argwhere(np.isnan(values[..., 0]))
    if len(holes):
        x, y, z = (grid[index] for grid, index in zip(grids, holes[0], strict=True))
        raise InputError(
            f"{path}: the grid has holes: {len(holes):,} of its points have no row, "
            f"the first at x = {x:g}, y = {y:g}, z = {z:g} mm"
        )
    return FieldMap.from_grid(grids[0], grids[1], grids[2], values)


def _column(
    path: Path, table: NumericTable, name: str, factors: dict[str, float], limit: float, unit: str
) -> Array:
    """A column converted to `unit` from the one that its header names. It must not pass `limit`."""
    stated = table.units[name]
    if stated.lower() not in factors:
        raise InputError(f"{path}: column {name} has the unknown unit '{stated}'; use {unit}")
    values = table.columns[name] * factors[stated.lower()]
    too_large = np.flatnonzero(abs(values) > limit)
    if len(too_large):
        raise InputError(
            f"{table.place(too_large[0])}: {name} is {values[too_large[0]]:g} {unit}, but the "
            f"limit is {limit:g}; if it is in another unit, name that in the header, in brackets"
        )
    return values


def _grid_of(coordinate: Array) -> tuple[Array, Array]:
    """The different values of a coordinate, and each row's index among them."""
    values, index = np.unique(coordinate, return_inverse=True)
    is_new = np.diff(values, prepend=-np.inf) > _ROUNDING * np.ptp(values)
    return values[is_new], (np.cumsum(is_new) - 1)[index]
