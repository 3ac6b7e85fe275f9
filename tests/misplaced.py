"""Gaussian hits on planes that are not where their survey says, for the geometry's tests."""

import numpy as np

from trackfit.calibration.geometry.placement import placed, placement
from trackfit.calibration.geometry.readings import Readings
from trackfit.detector import Detector, Geometry
from trackfit.hits.clusters import Readout
from trackfit.simulation.events import simulate_hits

SIGMA = 0.01
LINE = 100.0 * np.arange(6)


def planes_at(z, angles=0.0, *, each=None, **tables):
    planes = [
        {"z": float(at), "angle": float(angle), "sensor": "s"} | (each or {})
        for at, angle in zip(z, np.resize(angles, len(z)), strict=True)
    ]
    sensors = {"s": {"pitch": 0.05, "strips": 2048}}
    return Detector.model_validate({"sensor": sensors, "plane": planes} | tables)


X, XY = planes_at(LINE), planes_at(np.repeat(LINE[:5], 2), [0, 90])


def changed(detector, **keys):
    """With a value, or one for each plane, in place of these keys of the planes."""
    columns = {key: np.resize(value, len(detector.plane)).tolist() for key, value in keys.items()}
    return detector.replace(
        plane=[
            plane.replace(**{key: column[number] for key, column in columns.items()})
            for number, plane in enumerate(detector.plane)
        ]
    )


def misplaced(detector, rng, sizes=(1, 2, 0.5, 3, 3, 0.002)):
    sizes = np.array(sizes, float)
    sizes[[2, 4]] *= Geometry(detector).measures_both
    values = placement(detector)
    return placed(detector, values + rng.uniform(-1, 1, values.shape) * sizes)


def crossing_u(geometry, x, y, tx, ty):
    """The u of straight lines that have these (planes, tracks) values at each plane's z."""
    across, normal = geometry.axes[:, 0, :, None], geometry.axes[:, 2, :, None]
    dz = -(normal[:, 0] * x + normal[:, 1] * y) / (
        normal[:, 0] * tx + normal[:, 1] * ty + normal[:, 2]
    )
    return across[:, 0] * (x + tx * dz) + across[:, 1] * (y + ty * dz) + across[:, 2] * dz


def read(true, count, rng, *, slope=0.0, divergence=0.004, width=20.0):
    """The `Readings` of a beam, with the kinks that the planes and `[kinks]` state."""
    geometry, kinks = Geometry(true), true.kinks
    z, layers = geometry.z[:, None], geometry.scatterers
    start = rng.uniform(-width / 2, width / 2, (2, 1, count))
    slopes = rng.normal(slope, divergence, (2, 1, count)) + 0 * z
    place, curvature = start + slopes * z, rng.normal(0, 1e-5 * true.field, count)
    factor = np.exp(kinks.spread * rng.standard_normal(count) - kinks.spread**2)
    for at, rms in zip(layers.z, layers.kink, strict=True):
        hard = rng.random(count) < kinks.tail_fraction
        size = rms * factor * np.sqrt(np.where(hard, kinks.tail_variance, kinks.core_variance))
        kink = size * rng.standard_normal((2, 1, count)) * (z > at)
        place, slopes = place + kink * (z - at), slopes + kink
    x, tx = place[0] + curvature * z**2 / 2, slopes[0] + curvature * z
    u = crossing_u(geometry, x, place[1], tx, slopes[1]).T
    position = (u - geometry.offset) / geometry.scale + rng.normal(0, SIGMA, u.shape)
    return Readings(position, np.full(u.shape, SIGMA**2))


def read_simulated(true, count):
    """The `Readings` of the simulator's particles, with Gaussian errors of about `SIGMA`.

    The sensors are made so fine and quiet that their own errors do not count. Only events with a
    hit in every plane are kept.
    """
    fine = true.with_sensor("s", pitch=0.005, strips=60_000, thickness=0.01, noise=1.0)
    hits, planes = simulate_hits(fine, count)[0], len(true.plane)
    position = np.full((count, planes), np.nan)
    position[hits.event, hits.plane] = Readout(Geometry(fine)).screen(hits).position
    position = position[np.isfinite(position).all(1)]
    position += np.random.default_rng(0).normal(0, SIGMA, position.shape)
    return Readings.from_u(Geometry(true), position, 1)._replace(variance=0 * position + SIGMA**2)


def spoiled(tracks, rng):
    """With 5% holes, and a hit far to one side on 10% of the tracks."""
    position = np.where(rng.random(tracks.position.shape) < 0.05, np.nan, tracks.position)
    wrong = np.flatnonzero(rng.random(len(position)) < 0.1)
    position[wrong, rng.integers(0, position.shape[1], len(wrong))] += rng.uniform(1, 9, len(wrong))
    return tracks._replace(position=position)


def chi2(detector, tracks):
    """For each degree of freedom."""
    fit = tracks.fit(Geometry(detector))
    return fit.chi2.sum() / fit.ndof.sum()
