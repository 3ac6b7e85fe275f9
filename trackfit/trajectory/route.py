"""A route: the stops that a particle makes along z, and the field on the leg before each one."""

from collections.abc import Sequence

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.magnet import GEV_PER_TESLA_MM, Magnet

from .kinks import KinkLayout

# What happens at a stop. At one z they happen in this order, so a plane sees a track before its
# own material has kinked it. A waypoint is the edge of a magnet, or the end of the route.
PLANE, TARGET, KINK, LAYER, WAYPOINT = range(5)

STOP = np.dtype(
    [
        ("z", float),
        ("kind", np.int64),
        ("number", np.int64),  # of the plane; for a kink or a layer, of its group, or -1
        # The leg that ends here.
        ("length", float),  # mm, negative backwards
        ("bx", float),  # the uniform field, in tesla
        ("by", float),
        ("bz", float),
        ("maps", np.int64),  # a bit for each map that covers the leg
        ("changes_maps", np.int64),  # whether those differ from the maps of the leg before
        ("strength", float),  # the most that a track can turn, in rad per mm and unit of q/p
        ("longest_step", float),  # mm
        # A kink or a layer.
        ("usual_kink", float),  # the RMS of the whole group, in rad
        # A layer, as a track along the z axis meets it.
        ("fixed_variance", float),  # the square of the key `scattering`
        ("material", float),  # radiation lengths
        ("energy_loss", float),  # GeV at minimum ionisation
        ("normal_x", float),
        ("normal_y", float),
        ("normal_z", float),
        ("sensor", np.int64),  # its plane, or -1
    ]
)

# The steps of one leg may miss this share of a map's whole field integral. The linear
# interpolation of a usual map is itself no better than that.
_MAP_TOLERANCE = 1e-4
_STEP_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256)  # to try, for one leg
_CELLS_PER_STEP = 8  # a step is at most so many of a map's cells in x and y long


def _stops(kind: int, z: Array | Sequence[float], **keys: Array) -> Array:
    stops = np.zeros(len(z), STOP)
    stops["z"], stops["kind"], stops["number"] = z, kind, np.arange(len(z))
    for key, values in keys.items():
        stops[key] = values
    return stops


def _layer_stops(geometry: Geometry, kinks: KinkLayout) -> Array:
    """The layers that kink or slow a track before the last plane."""
    layers, planes = geometry.scatterers, len(geometry.z)
    normal = np.tile([0.0, 0.0, 1.0], (len(layers.z), 1))
    normal[:planes] = geometry.axes[:, 2]
    number = np.arange(len(layers.z))
    stops = _stops(
        LAYER,
        layers.z,
        number=kinks.group_of,
        usual_kink=np.append(kinks.rms, 0)[kinks.group_of],
        fixed_variance=layers.fixed**2,
        material=layers.material,
        energy_loss=layers.energy_loss * 1e-3,
        normal_x=normal[:, 0],
        normal_y=normal[:, 1],
        normal_z=normal[:, 2],
        sensor=np.where(number < planes, number, -1),
    )
    slows = (layers.energy_loss > 0) & (layers.z < geometry.z.max())
    return stops[(kinks.group_of >= 0) | slows]


def route_through(geometry: Geometry, kinks: KinkLayout, magnets: Sequence[Magnet]) -> Array:
    """The route from z = 0 to the first layer, which may lie behind, and on through all planes."""
    parts = [_stops(PLANE, geometry.z)]
    if target := geometry.detector.target:
        parts.append(_stops(PLANE, [target.z] * 2, number=len(geometry.z) + np.arange(2)))
        parts.append(_stops(TARGET, [target.z]))
    parts += [_stops(KINK, kinks.z, usual_kink=kinks.rms), _layer_stops(geometry, kinks)]
    stops = np.concatenate(parts)
    return _with_legs(0.0, stops[np.lexsort((stops["kind"], stops["z"]))], magnets)


def route_between(start: float, end: float, magnets: Sequence[Magnet]) -> Array:
    """The route from one z to another, without any material."""
    return _with_legs(start, _stops(WAYPOINT, [end]), magnets)


def _with_legs(start: float, stops: Array, magnets: Sequence[Magnet]) -> Array:
    """Add a waypoint at each edge of a magnet, and describe the field on every leg."""
    edges = np.unique([magnet.edges for magnet in magnets])
    first, last = stops["z"][[0, -1]]
    on_approach = edges[(min(start, first) < edges) & (edges < max(start, first))]
    if first < start:
        on_approach = on_approach[::-1]
    among_stops = edges[(first < edges) & (edges < last)]
    places = stops["z"].searchsorted(among_stops, "right")
    stops = np.insert(stops, places, _stops(WAYPOINT, among_stops))
    stops = np.concatenate([_stops(WAYPOINT, on_approach), stops])

    stops["length"] = np.diff(stops["z"], prepend=start)
    stops["longest_step"] = abs(stops["length"])
    middle, maps = stops["z"] - stops["length"] / 2, 0
    for magnet in magnets:
        covered = (magnet.edges[0] <= middle) & (middle <= magnet.edges[1])
        if magnet.map:
            stops["maps"][covered] |= 1 << maps
            steps = _steps_in_map(magnet, stops["z"][covered], stops["length"][covered])
            stops["longest_step"][covered] = np.minimum(stops["longest_step"][covered], steps)
            maps += 1
        else:
            for key, component in zip(("bx", "by", "bz"), magnet.field or (), strict=True):
                stops[key][covered] += magnet.scale * component
        stops["strength"][covered] += GEV_PER_TESLA_MM * magnet.strongest
    stops["changes_maps"] = np.diff(stops["maps"], prepend=-1) != 0
    return stops


def _steps_in_map(magnet: Magnet, end: Array, length: Array) -> Array:
    """For each leg, the longest step with which the stepper integrates this map well enough.

    For a stiff track the stepper is Simpson's rule. That is compared with the exact integral of
    the interpolated field, along nine lines parallel to z.
    """
    assert magnet.map
    x, y, z = magnet.map.axes
    i, j = (np.round(np.array([0.15, 0.5, 0.85]) * (len(axis) - 1)).astype(int) for axis in (x, y))
    profiles = magnet.map.values[np.ix_(i, j)].transpose(0, 1, 3, 2).reshape(-1, len(z))
    areas = (profiles[:, 1:] + profiles[:, :-1]) / 2 * np.diff(z)
    integrals = np.cumsum(areas, axis=1) - areas
    tolerance = _MAP_TOLERANCE * abs(areas).sum(axis=1).max()

    def field_and_integral(points: Array) -> tuple[Array, Array]:
        cell = (z.searchsorted(points) - 1).clip(0, len(z) - 2)
        into, low, high = points - z[cell], profiles[:, cell], profiles[:, cell + 1]
        field = low + (high - low) * into / np.diff(z)[cell]
        return field, integrals[:, cell] + (low + field) / 2 * into

    counts = np.ones(len(end))
    unsettled = np.flatnonzero(length)
    for count in _STEP_COUNTS:
        counts[unsettled] = count
        legs = length[unsettled, None]
        points = end[unsettled, None] - legs * np.linspace(1, 0, 2 * count + 1)
        field, integral = field_and_integral(points)
        simpson = (field[..., :-1:2] + 4 * field[..., 1::2] + field[..., 2::2]) * legs / (6 * count)
        error = abs(simpson - np.diff(integral[..., ::2])).sum(axis=-1).max(axis=0)
        unsettled = unsettled[error > tolerance]
        if not len(unsettled):
            break
    # An inclined track also crosses the cells in x and y.
    cell = min(np.diff(x).mean(), np.diff(y).mean())
    counts = np.maximum(counts, np.ceil(abs(length) / (_CELLS_PER_STEP * cell)))
    return abs(length) / counts.clip(max=_STEP_COUNTS[-1])
