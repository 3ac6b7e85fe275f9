"""Simulating whole events, batch by batch.

Particles are drawn from the beam and followed through the planes (`beam`). In each plane, a
particle leaves its charge on a *frame*, a short run of strips around it (`sensor`). The readout
adds noise and finds the clusters (`readout`). A cluster becomes a hit, which stores a *window* of
strips around its seed, the highest strip.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Detector, DetectorLike, Geometry, load_detector
from trackfit.hits.columns import Hits

from .beam import Particles, Source
from .readout import Readout
from .sensor import Frames, Silicon

MAX_TRACKS = 10**10  # their file would fill terabytes, so a larger number is a typing error
_STRIPS_PER_BATCH = 150_000  # in each plane; few enough to stay in the processor's cache
_PILOT_PARTICLES = 4000  # drawn beforehand; enough to find the slope that 1 in 1,000 exceeds
_DELTA_REACH = 2  # strips beyond a particle's own path to which a delta ray may move the seed

Columns = dict[str, Array]


@dataclass(frozen=True)
class Batch:
    """Some whole events."""

    hits: Columns  # the columns of /hits, in order of event, plane and strip
    truth: Columns  # the columns of /truth


def concatenate(parts: list[Columns]) -> Columns:
    """Join tables that have the same columns."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Simulator:
    """The beam of one detector, and the silicon and the readout of each of its planes."""

    def __init__(self, detector: Detector) -> None:
        geometry = Geometry(detector)
        self.source = Source(geometry)
        self.particles_per_event = detector.beam.particles
        # All hits of a file have one window, which must suit the steepest tracks. A pilot sample
        # finds them, so that the window does not depend on the run's random numbers.
        pilot = self.source.draw(np.random.default_rng(0), _PILOT_PARTICLES)
        on_sensor = geometry.covers(pilot.position, geometry.along[:, None])
        slopes = np.where(on_sensor, pilot.slope, 0.0)  # those that miss a sensor leave no hit
        planes = range(len(detector.plane))
        self.silicon = [Silicon(geometry, plane, slopes[plane]) for plane in planes]
        self.readout = [Readout(geometry, plane) for plane in planes]
        self.window = max(silicon.window for silicon in self.silicon)
        # The seed may lie this many strips from the middle of a frame, with its window around it.
        seed_reach = self.window // 4 + _DELTA_REACH + 1
        self.frame_width = self.window + 2 * seed_reach

    def batches(self, tracks: int, seed: int) -> Iterator[Batch]:
        """The events of this many particles. Each batch has its own stream of random numbers."""
        noise_clusters = max(silicon.physics.noise_clusters for silicon in self.silicon)
        strips_per_event = (self.particles_per_event + noise_clusters) * self.frame_width
        events_per_batch = max(1, int(_STRIPS_PER_BATCH / strips_per_event))
        size = self.particles_per_event * events_per_batch
        for number, first in enumerate(range(0, tracks, size)):
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
            yield self._batch(rng, np.arange(first, min(first + size, tracks)))

    def _batch(self, rng: np.random.Generator, rows: Array) -> Batch:
        """The events of the particles that get these rows of /truth."""
        particles = self.source.draw(rng, len(rows))
        planes = range(len(self.silicon))
        hits = concatenate([self._plane_hits(rng, plane, particles, rows) for plane in planes])
        order = np.argsort(hits["event"], kind="stable")
        hits = {name: column.take(order, axis=0) for name, column in hits.items()}
        return Batch(hits, {"event": rows // self.particles_per_event, **particles.truth})

    def _plane_hits(
        self, rng: np.random.Generator, plane: int, particles: Particles, rows: Array
    ) -> Columns:
        """The hits of one plane. `particle` is a hit's row of /truth, or -1 for a noise cluster."""
        silicon = self.silicon[plane]
        paths = particles.position[plane], particles.slope[plane], particles.slope_along[plane]
        frames = silicon.cross(rng, *paths, self.frame_width)
        event = rows // self.particles_per_event
        if silicon.physics.noise_clusters:
            noise_event, noise_frames = self._noise_clusters(rng, plane, np.unique(event))
            frames = Frames(**concatenate([vars(frames), vars(noise_frames)]))
            event = np.append(event, noise_event)
            rows = np.append(rows, np.full(len(noise_event), -1))

        clusters = self.readout[plane].read(rng, event, frames, self.window)
        particle = rows[clusters.frame]
        kept = (rng.random(len(particle)) >= silicon.physics.inefficiency) | (particle < 0)
        columns = {
            "event": event[clusters.frame],
            "plane": np.full(len(particle), plane, np.int32),
            "seed": clusters.seed.astype(np.int32),
            "signal": clusters.signal,
            "noise": clusters.noise,
            "particle": particle,
        }
        return columns if kept.all() else {name: column[kept] for name, column in columns.items()}

    def _noise_clusters(
        self, rng: np.random.Generator, plane: int, events: Array
    ) -> tuple[Array, Frames]:
        """The events and the frames of a plane's noise clusters.

        They lie within the beam, where they are hardest to tell from particles.
        """
        silicon = self.silicon[plane]
        # Rounding up or down at random gives the stated mean, even if that is no whole number.
        counts = (silicon.physics.noise_clusters + rng.random(len(events))).astype(np.int64)
        u = self.source.draw(rng, counts.sum()).position[plane]
        return np.repeat(events, counts), silicon.noise_pulses(rng, u, self.frame_width)


def simulate_hits(
    detector: DetectorLike, tracks: int, *, seed: int = 0
) -> tuple[Hits, Array, dict[str, Array]]:
    """Simulate into memory what `simulate` would write to a file.

    Returns:
        The hits; each hit's row of the truth, or -1 for noise; and the columns of the truth.
    """
    batches = list(simulated_batches(load_detector(detector), tracks, seed))
    hits = concatenate([batch.hits for batch in batches])
    particle = hits.pop("particle")
    truth = concatenate([batch.truth for batch in batches])
    return Hits(row=np.arange(len(particle)), **hits), particle, truth


def check_run(tracks: int, seed: int, fewest: int = 1, most: int = MAX_TRACKS) -> None:
    """Refuse a number of tracks or a random seed that cannot be used."""
    if not isinstance(tracks, Integral) or not fewest <= tracks <= most:
        raise InputError(
            f"the number of tracks must be a whole number from {fewest} to {most:,}, not {tracks!r}"
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number, 0 or more, not {seed!r}")


def simulated_batches(detector: Detector, tracks: int, seed: int) -> Iterator[Batch]:
    """The batches of a run. Bad arguments are refused at once, before any batch is asked for."""
    check_run(tracks, seed)
    return Simulator(detector).batches(int(tracks), int(seed))
