"""The simulator's own way through a field, which shares no step with that of the fit.

A particle has a position and a unit direction in space. In a uniform field it follows an exact
helix. In a map it follows short helices, each in the field at its middle.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.magnet import GEV_PER_TESLA_MM, Magnet, total_field

_Z_AXIS = np.array([[0.0], [0.0], [1.0]])
_STEPS_PER_CELL = 2  # of a map along z
_NEWTON_STEPS = 30  # at most, to find the path length to a plane
_ON_THE_PLANE = 1e-9  # mm
_TURNS_BACK = 0.05  # the cosine to the z axis below which a particle in a field counts as lost


class Flight(NamedTuple):
    """Particles in flight. One that is lost has NaN in its position."""

    position: Array  # (3, T), mm
    direction: Array  # (3, T), unit vectors
    q_over_p: Array  # (T,), 1/(GeV/c)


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
    """Take the particles along one helix to the plane through (0, 0, z) with this (3, 1) normal."""

    def path_left(moved: Flight) -> Array:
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
            missing = abs(correction) > _ON_THE_PLANE * (1 + abs(path))
            if not missing.any():
                break
            path += correction
        # Past a quarter turn, Newton's method may have found a later crossing of a circle.
        halfway = _helix(flight, field, path / 2)
        lost = missing | (np.minimum(moved.direction[2], halfway.direction[2]) < _TURNS_BACK)
    return moved._replace(position=np.where(lost, np.nan, moved.position))


def fly(flight: Flight, magnets: Sequence[Magnet], start: float, end: float) -> Flight:
    """Take particles that are at z = `start` to z = `end`, forwards or backwards."""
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
