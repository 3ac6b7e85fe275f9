"""Field maps inside a kernel. The plain twin of `interpolate` is `FieldMap.at`."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import inline, subroutine
from trackfit._kernels.simd import LANES
from trackfit.common.types import Array
from trackfit.detector.magnet import Magnet

VALUE, BY_X, BY_Y = range(3)  # the rows of an interpolated field

_AXIS = np.dtype(
    [
        ("first", np.int64),  # its place in `Maps.grid`
        ("last", np.int64),
        ("cells_per_mm", float),  # on average
        ("stride", np.int64),  # between neighbours in `Maps.values`
    ]
)


class Maps(NamedTuple):
    """All maps of a detector, joined into flat arrays."""

    axes: Array  # (maps, 3) records
    grid: Array  # the coordinates of every axis
    inverse_step: Array  # 1 over the distance from each coordinate to the next
    start: Array  # (maps,): each map's place in `values`
    values: Array  # float32: Bx, By and Bz at every point, times the magnet's scale


@lru_cache(maxsize=2)
def maps_of(magnets: tuple[Magnet, ...]) -> Maps:
    """The maps among these magnets, in their order."""
    grid: list[float] = []
    axes, start, values = [], [0], [np.empty(0, np.float32)]
    for magnet in magnets:
        if not magnet.map:
            continue
        field = magnet.map.values * np.float32(magnet.scale)
        for axis, stride in zip(magnet.map.axes, field.strides[:3], strict=True):
            first, cells = len(grid), len(axis) - 1
            axes.append((first, first + cells, cells / np.ptp(axis), stride // field.itemsize))
            grid.extend(axis)
        start.append(start[-1] + field.size)
        values.append(field.ravel())
    steps = np.diff(grid, append=np.inf)
    return Maps(
        np.array(axes, _AXIS).reshape(-1, 3),
        np.array(grid, float),
        1 / np.where(steps > 0, steps, np.inf),
        np.array(start),
        np.concatenate(values),
    )


@inline
def _locate(maps: Maps, number: int, axis: int, position: float) -> tuple[int, float, float]:
    """The cell of one axis that holds a position, the fraction of the way through, and 1/width."""
    record = maps.axes[number, axis]
    guess = int((position - maps.grid[record.first]) * record.cells_per_mm)
    cell = min(max(record.first + guess, record.first), record.last - 1)
    # The guess is right on an even grid.
    while cell > record.first and position < maps.grid[np.uint64(cell)]:
        cell -= 1
    while cell < record.last - 1 and position > maps.grid[np.uint64(cell + 1)]:
        cell += 1
    inverse_width = maps.inverse_step[np.uint64(cell)]
    fraction = (position - maps.grid[np.uint64(cell)]) * inverse_width
    return (cell - record.first) * record.stride, fraction, inverse_width


@inline
def _is_within(maps: Maps, number: int, axis: int, position: float) -> bool:
    record = maps.axes[number, axis]
    return bool(maps.grid[record.first] <= position <= maps.grid[record.last])


@inline
def _along_z(values: Array, place: int, fraction: float) -> float:
    """Between one point of a map and the next in z. Unsigned indices need no test of their sign."""
    below, above = values[np.uint64(place)], values[np.uint64(place + 3)]
    return below + fraction * (above - below)


@subroutine
def interpolate(maps: Maps, active: int, point: Array, field: Array) -> None:
    """Set `field` to the sum of the maps in the bit mask `active`, with its gradient in x and y.

    Each lane reads another cell, so this works on one lane at a time.
    """
    for lane in range(LANES):
        if not point[3, lane]:
            continue
        x, y, z = point[0, lane], point[1, lane], point[2, lane]
        for row in range(3):
            for component in range(3):
                field[row, component, lane] = 0
        for number in range(len(maps.axes)):
            is_inside = _is_within(maps, number, 0, x) and _is_within(maps, number, 1, y)
            if not (active >> number & 1 and is_inside):
                continue
            i, in_x, per_x = _locate(maps, number, 0, x)
            j, in_y, per_y = _locate(maps, number, 1, y)
            k, in_z, _ = _locate(maps, number, 2, z)
            next_x, next_y = maps.axes[number, 0].stride, maps.axes[number, 1].stride
            for component in range(3):
                corner = maps.start[number] + i + j + k + component
                low = _along_z(maps.values, corner, in_z)
                high = _along_z(maps.values, corner + next_x, in_z)
                low_rise = _along_z(maps.values, corner + next_y, in_z) - low
                high_rise = _along_z(maps.values, corner + next_x + next_y, in_z) - high
                low, high = low + in_y * low_rise, high + in_y * high_rise
                field[VALUE, component, lane] += low + in_x * (high - low)
                field[BY_X, component, lane] += (high - low) * per_x
                field[BY_Y, component, lane] += (low_rise + in_x * (high_rise - low_rise)) * per_y
