"""Tracks from `scipy.integrate.solve_ivp`, to which the fit and the simulator are both held."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from trackfit.detector.field_map import FieldMap

K = 0.299792458e-3


def smooth_field(x, y, z):
    """A short dipole about z = 220 mm, with a gradient across it and a field along the beam."""
    bell = np.exp(-(((z - 220) / 140) ** 2))
    return np.array([0.2 * bell * y / 300, bell * (1 + 0.2 * x / 300), -bell * y * (z - 220) / 1e5])


def mapped(field, half=400.0, z=None):
    axes = np.linspace(-half, half, 21), np.linspace(-half, half, 17)
    z = np.arange(-100.0, 601, 5) if z is None else z
    values = field(*np.meshgrid(*axes, z, indexing="ij"))
    return FieldMap.from_grid(*axes, z, np.moveaxis(values, 0, -1))


def field_of(detector):
    """The function B(x, y, z) of uniform magnets, straight from the keys."""

    def field(x, y, z):
        inside = [m.scale * np.array(m.field) for m in detector.magnet if m.z[0] < z < m.z[1]]
        return sum(inside, np.array([0.0, detector.field, 0.0]))

    return field


def fly(field, state, q_over_p, start, end, edges=()):
    """(x, y, tx, ty) at `end`, from the Lorentz force on the momentum vector."""

    def change(z, values):
        position, direction = values[:2], values[2:]
        force = K * q_over_p * np.cross(direction, field(*position, z))
        return np.append(direction[:2], force) / direction[2]

    direction = np.append(state[2:], 1.0)
    values = np.append(state[:2], direction / np.linalg.norm(direction))
    inner = sorted((z for z in edges if min(start, end) < z < max(start, end)), reverse=end < start)
    for low, high in pairwise([start, *inner, end]):
        if low != high:
            inset = 1e-9 * np.sign(high - low)  # keeps the solver on one side of a hard edge
            span = (low + inset, high - inset)
            values = solve_ivp(change, span, values, "DOP853", rtol=1e-10, atol=1e-11).y[:, -1]
    return np.append(values[:2], values[2:4] / values[4])


def crossings(detector, track, field=None):
    """(planes, 4): u, v and their slopes, of a track given by the names of its parameters."""
    field, edges = field or field_of(detector), [z for m in detector.magnet for z in m.z or ()]
    q_over_p = track.get("q_over_p", track.get("curvature", 0.0) / (-K * (detector.field or 1)))
    state = np.array([track.get(name, 0.0) for name in ("x0", "y0", "tx", "ty")], float)
    target = next((layer.z for layer in detector.passive if layer.target), np.inf)
    here, found = 0.0, {}
    for number, plane in sorted(enumerate(detector.plane), key=lambda pair: pair[1].z):
        z = plane.z + plane.z_shift
        if z > target:
            state, here, target = fly(field, state, q_over_p, here, target, edges), target, np.inf
            state[2:] += track.get("kink_x", 0.0), track.get("kink_y", 0.0)
        state, here = fly(field, state, q_over_p, here, z, edges), z
        angles = [plane.angle + plane.rotation, -plane.tilt, plane.slant]
        turn = Rotation.from_euler("ZYX", angles, degrees=True)

        def local(dz, state=state, z=z, turn=turn):
            x, y, tx, ty = fly(field, state, q_over_p, z, z + dz, edges)
            return turn.apply([[x, y, dz], [tx, ty, 1]], inverse=True)

        dz = brentq(lambda dz: local(dz)[0, 2], -400, 400) if plane.tilt or plane.slant else 0.0
        place, heading = local(dz)
        found[number] = [*place[:2], *heading[:2] / heading[2]]
    return np.array([found[number] for number in range(len(found))])
