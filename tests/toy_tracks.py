"""Gaussian hits on any geometry, made without the package's design matrix, for finding tests."""

from dataclasses import dataclass

import numpy as np

from trackfit.detector import Detector, Geometry
from trackfit.finding.finder import find_tracks
from trackfit.finding.settings import measure_settings

PITCH, SIGMA = 0.05, 0.01


def detector(z, angles=None, *, field=0.0, scattering=0.0, **finding):
    angles = np.resize(0.0 if angles is None else angles, len(z))
    return Detector.model_validate(
        {
            "field": field,
            "finding": finding,
            "sensor": {"s": {"pitch": PITCH, "strips": 1024, "thickness": 0.3, "noise": 1}},
            "plane": [
                {"z": float(at), "angle": float(angle), "sensor": "s", "scattering": scattering}
                for at, angle in zip(z, angles, strict=True)
            ],
        }
    )


LINE = 100.0 * np.arange(6)
GEOMETRIES = {
    "x": detector(LINE),
    "flipped": detector(LINE, [0, 180]),
    "xy": detector(np.repeat(LINE[:4], 2), [0, 90]),
    "stereo": detector(np.repeat(LINE[:3], 3) + np.tile([0, 2, 4], 3), [0, 5, -5]),
    "three views": detector([0, 0, 0], [0, 90, 225]),
    "field": detector(LINE, field=1.0),
    "scattering": detector(LINE, scattering=3e-4),
    "64 planes": detector(10.0 * np.arange(64), scattering=1e-4),
}


def crossings(true, count, rng, *, slope=0.0, divergence=0.003, width=20.0):
    """(count, planes) positions as a user without the true offsets would measure them."""
    z = np.array([plane.z for plane in true.plane])
    start = rng.uniform(-width / 2, width / 2, (2, count, 1))
    x, y = start + rng.normal(slope, divergence, (2, count, 1)) * z
    x += rng.normal(0, 1e-5 * true.field, (count, 1)) * z**2 / 2
    for plane in true.plane:
        kink = rng.normal(0, plane.scattering, (2, count, 1)) * np.maximum(z - plane.z, 0)
        x, y = x + kink[0], y + kink[1]
    angle = np.radians([plane.angle + plane.rotation for plane in true.plane])
    offset = np.array([plane.offset for plane in true.plane])
    return x * np.cos(angle) + y * np.sin(angle) - offset + rng.normal(0, SIGMA, x.shape)


@dataclass
class Sample:
    event: np.ndarray
    plane: np.ndarray
    position: np.ndarray
    particle: np.ndarray
    usable: np.ndarray
    cluster: np.ndarray | None

    def take(self, rows):
        return Sample(*(None if v is None else v[rows] for v in vars(self).values()))

    def arguments(self, model):
        sigma = np.full(len(model.plane), SIGMA)
        hits = self.event, self.plane, self.position, sigma, self.usable, self.cluster
        return Geometry(model), *hits

    def find(self, model, dut=()):
        return find_tracks(*self.arguments(model), dut)

    def with_measured_settings(self, model, dut=()):
        return model.replace(finding=measure_settings(*self.arguments(model), dut))

    def rates(self, found):
        """The share of particles found, and of tracks that match none."""
        matches = []
        for hits in found.hits[found.status == 0]:
            who, count = np.unique(self.particle[hits[hits >= 0]], return_counts=True)
            matches.append(who[count.argmax()] if 2 * count.max() > count.sum() else -1)
        return len(set(matches) - {-1}) / (self.particle.max() + 1), matches.count(-1) / len(
            matches
        )


def sample(true, events, particles=1, *, noise=0, missing=0.0, pixels=False, seed=0, **beam):
    """With `pixels`, planes 2i and 2i + 1 are the views of one sensor."""
    rng = np.random.default_rng(seed)
    each, planes, views = particles + noise, len(true.plane), 1 + pixels
    u = crossings(true, events * each, rng, **beam).reshape(events, each, planes)
    u[:, particles:] = rng.uniform(-20, 20, (events, noise, planes))
    kept = np.repeat(rng.random((events, each, planes // views)) >= missing, views, axis=2)
    event, source, plane = np.nonzero(kept)
    return Sample(
        event,
        plane.astype(np.int32),
        u[kept],
        np.where(source < particles, event * particles + source, -1),
        np.ones(len(event), bool),
        source * planes + plane // 2 if pixels else None,
    )


def one_event(*planes):
    """From each plane's list of positions."""
    plane = np.repeat(np.arange(len(planes), dtype=np.int32), [len(hits) for hits in planes])
    zeros = np.zeros(len(plane), np.int64)
    return Sample(zeros, plane, np.concatenate(planes).astype(float), zeros, zeros == 0, None)
