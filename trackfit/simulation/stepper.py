"""Moving simulated particles through a magnetic field.

A particle has a position and a unit direction in space. In a uniform field it follows an exact
helix. In a map it follows short helices, each in the field at its middle.

The fit has another stepper, in `trackfit.trajectory`. Sharing one would hide its errors from the
tests. T is the number of particles.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.magnet import GEV_PER_TESLA_MM, Magnet, total_field

_Z_AXIS = np.array([[0.0], [0.0], [1.0]])
_STEPS_PER_CELL = 2  # along z; a map's field is only linear within a cell, so more gain little
_NEWTON_STEPS = 30  # at most, to find the path length to a plane
_ON_THE_PLANE = 1e-9  # mm, and as much again for each mm of path: far below any resolution
# A particle in a field is lost if its cosine to the z axis falls below this (87°). It is about to
# turn back.
_TURNS_BACK = 0.05


class Flight(NamedTuple):
    """Particles in flight. One that is lost has NaN in its position."""

    position: Array  # (3, T), mm
    direction: Array  # (3, T), unit vectors
    q_over_p: Array  # (T,), 1/(GeV/c)

    def lose(self, is_lost: Array) -> "Flight":
        """Mark particles as lost. They then point along z, so later steps need no special case."""
        position = np.where(is_lost, np.nan, self.position)
        return Flight(position, np.where(is_lost, _Z_AXIS, self.direction), self.q_over_p)


def _helix(flight: Flight, field: Array, path: Array) -> Flight:
    """The particles after this path length in uniform (3, T) fields."""
    strength = np.linalg.norm(field, axis=0)
    axis = field / np.where(strength > 0, strength, 1)
    along = axis * np.sum(axis * flight.direction, axis=0)
    across = flight.direction - along
    sideways = np.cross(across, axis, axis=0)
    angle = GEV_PER_TESLA_MM * flight.q_over_p * strength * path
    # These are sin(angle)/angle and (1 − cos(angle))/angle, which stay finite at 0.
    forwards, aside = np.sinc(angle / np.pi), angle / 2 * np.sinc(angle / (2 * np.pi)) ** 2
    return flight._replace(
        position=flight.position + path * (along + forwards * across + aside * sideways),
        direction=along + np.cos(angle) * across + np.sin(angle) * sideways,
    )


def fly_to_plane(flight: Flight, magnets: Sequence[Magnet], z: float, normal: Array) -> Flight:
    """Take the particles along one helix to the plane through (0, 0, z) with this (3, 1) normal.

    Newton's method finds the path length. The field is the one halfway along the straight path.
    """

    def path_left(moved: Flight) -> Array:
        """The length of the straight path from here to the plane."""
        distance = np.sum(normal * (z * _Z_AXIS - moved.position), axis=0)
        return distance / np.sum(normal * moved.direction, axis=0)

    with np.errstate(all="ignore"):  # a particle may never meet the plane
        path = path_left(flight)
        if not magnets:
            return flight._replace(position=flight.position + path * flight.direction)
        field = total_field(magnets, *(flight.position + path / 2 * flight.direction))
        for _ in range(_NEWTON_STEPS):
            moved = _helix(flight, field, path)
            correction = path_left(moved)
            off_plane = abs(correction) > _ON_THE_PLANE * (1 + abs(path))
            if not off_plane.any():
                break
            path += correction
        # Past a quarter turn, Newton's method may have found a later crossing of a circle.
        halfway = _helix(flight, field, path / 2)
        turns_back = np.minimum(moved.direction[2], halfway.direction[2]) < _TURNS_BACK
    return moved.lose(off_plane | turns_back | np.isnan(path))


def fly(flight: Flight, magnets: Sequence[Magnet], start: float, end: float) -> Flight:
    """Take particles that are at z = `start` to z = `end`, forwards or backwards."""
    # A step ends wherever the field may change: at a magnet's edges, and within a map's cells.
    breaks = [np.array([start, end])]
    for magnet in magnets:
        if magnet.map:
            cells = pairwise(magnet.map.z)
            breaks += [np.linspace(low, high, _STEPS_PER_CELL + 1) for low, high in cells]
        else:
            breaks.append(np.array(magnet.edges))
    levels = np.unique(np.concatenate(breaks).clip(min(start, end), max(start, end)))
    if end < start:
        levels = levels[::-1]
    for z in levels[1:]:
        flight = fly_to_plane(flight, magnets, z, _Z_AXIS)
    return flight
