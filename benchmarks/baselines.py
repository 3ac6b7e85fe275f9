"""What trackfit is measured against. Each rate is in tracks a second on one core."""

import json
import subprocess
from pathlib import Path

import h5py
import numba
import numpy as np
from iminuit import Minuit

import trackfit
from trackfit.calibration.completion import complete_detector
from trackfit.detector import Geometry
from trackfit.io.sample import sample_hits
from trackfit.reconstruction.single_track import tracks_of

BATCH_HITS = 60_000
TABLE_POINTS, TABLE_PITCHES = 128, 4.0


def read_batches(events, names):
    """These columns of `/hits`, a batch of rows at a time."""
    with h5py.File(events) as file:
        columns = [file["hits"][name] for name in names]
        for start in range(0, len(columns[0]), BATCH_HITS):
            yield [column[start : start + BATCH_HITS] for column in columns]


def reading_alone(events, tracks, clock):
    """The rate at which h5py reads the columns that a fit needs."""
    began = clock()
    for _ in read_batches(events, ["event", "plane", "seed", "signal", "noise"]):
        pass
    return tracks / (clock() - began)


def cog3_positions(geometry, plane, seed, signal):
    """Each hit's centre of gravity of three strips, in mm."""
    middle = signal.shape[1] // 2
    left, centre, right = signal[:, middle - 1 : middle + 2].T
    strip = seed + (right - left) / (left + centre + right)
    return geometry.first_strip[plane] + strip * geometry.pitch[plane]


def numpy_least_squares(events, detector, output, clock):
    """The rate of a minimal script: HDF5 in and out, cog3, no checks, errors or residuals."""
    geometry = Geometry(detector)
    solve, planes = np.linalg.pinv(geometry.design).T, len(geometry.z)
    began, parameters = clock(), []
    for columns in read_batches(events, ["plane", "seed", "signal"]):
        position = cog3_positions(geometry, *columns)
        parameters.append(position[: len(position) // planes * planes].reshape(-1, planes) @ solve)
    with h5py.File(output, "w") as file:
        file["parameters"] = np.concatenate(parameters)
    return sum(map(len, parameters)) / (clock() - began)


@numba.njit
def table_cost(x0, tx, tables):
    """Minus the log-likelihood. Each row holds z, the first u, the step, and then the table.

    The interpolation is cubic, since kinks would slow MIGRAD down.
    """
    total = 0.0
    for row in tables:
        place = (x0 + tx * row[0] - row[1]) / row[2]
        inside = min(max(place, 1.0), TABLE_POINTS - 2.001) if place == place else 1.0
        t = inside - int(inside)
        a, b, c, d = row[int(inside) + 2 : int(inside) + 6]
        cubic = c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))
        total += b + 0.5 * t * cubic + 0.01 * (place - inside) ** 2
    return total


def likelihood_tables(events, detector, count):
    """For each track, the tables of the likelihood that `ml` uses, and the least-squares fit."""
    planes = len(detector.plane)
    hits = sample_hits([events], detector, count * planes)
    detector = complete_detector(detector, hits)
    geometry = Geometry(detector)
    position = cog3_positions(geometry, hits.plane, hits.seed, hits.signal)
    solve = np.linalg.pinv(geometry.design)
    step = TABLE_PITCHES * geometry.pitch / TABLE_POINTS
    for track in tracks_of(detector, hits):
        own = position[hits.event == track.event]
        if len(own) != planes or len(track.planes) != planes:
            continue
        first = own - TABLE_PITCHES / 2 * geometry.pitch
        grid = first[:, None] + step[:, None] * np.arange(TABLE_POINTS)
        costs = [-np.log(track.hit_likelihood(plane, grid[plane])) for plane in range(planes)]
        yield np.column_stack([geometry.z, first, step, costs]), solve @ own


class MinuitBaseline:
    """MIGRAD at its default strategy, from least squares. Only the minimisation is timed."""

    def __init__(self, events, preset, tracks):
        detector = trackfit.load_detector(preset)
        geometry = Geometry(detector)
        self._tracks = list(likelihood_tables(events, detector, tracks))
        hit_error = 0.25 * geometry.pitch[0]
        self._steps = hit_error * np.linalg.norm(np.linalg.pinv(geometry.design), axis=1)
        some = [self._fit(*track) for track in self._tracks[:1000]]  # this also compiles the cost
        self.valid = np.mean([minuit.valid for minuit in some])
        self.calls = np.mean([minuit.nfcn for minuit in some])

    def _fit(self, tables, start):
        minuit = Minuit(lambda x0, tx: table_cost(x0, tx, tables), *start, name=("x0", "tx"))
        minuit.errordef, minuit.errors = Minuit.LIKELIHOOD, self._steps
        return minuit.migrad()

    def rate(self, clock):
        """Tracks a second, by this clock."""
        began = clock()
        for track in self._tracks:
            self._fit(*track)
        return len(self._tracks) / (clock() - began)


def acts_version(python):
    """The version of ACTS in that Python, or "" if it lacks `pyacts`."""
    script = "import acts; print(*acts.__version__, sep='.')"
    return subprocess.run([python, "-c", script], capture_output=True, text=True).stdout.strip()


def acts_kalman(python, tracks, layout):
    """The rate of ACTS's Kalman fitter, by CPU time, in a Python that has `pyacts`."""
    driver = Path(__file__).with_name("acts_driver.py")
    command = [python, driver, str(tracks), layout]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    result = json.loads(done.stdout.splitlines()[-1])
    return result["tracks"] / result["seconds"]
