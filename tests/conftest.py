import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

OUTSIDE_DATA = Path(os.environ.get("TRACKFIT_DATA", Path(__file__).parents[2] / "shared"))


@pytest.fixture(scope="session")
def outside_data():
    """Find a file of other people's data, or skip the test."""

    def find(name):
        if not (OUTSIDE_DATA / name).exists():
            pytest.skip(f"{name} is outside data; set TRACKFIT_DATA to the folder that holds it")
        return OUTSIDE_DATA / name

    return find


@pytest.fixture(scope="session")
def cli():
    """Run the command line in its own process, and check its exit status."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "trackfit", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def read_out():
    """The clusters, the sensor and the screening of rows of signals on one plane."""
    import numpy as np
    from trackers import detector_of

    from trackfit.detector import Geometry
    from trackfit.hits.clusters import Readout
    from trackfit.hits.columns import Hits

    def read(signal, noise=None, seed=100, dead=(), **sensor):
        signal = np.array(signal, np.float32, ndmin=2)
        detector = detector_of([{"z": 0, "dead": dead}], **sensor)
        rows = np.arange(len(signal))
        if noise is not None:
            noise = np.broadcast_to(noise, signal.shape).astype(np.float32)
        plane = np.zeros(len(rows), np.int32)
        hits = Hits(rows, rows, plane, plane + np.int32(seed), signal, noise)
        readout = Readout(Geometry(detector))
        return readout.clusters(hits, 0, rows), detector.sensor["main"], readout.screen(hits)

    return read


@pytest.fixture
def short_training(monkeypatch):
    """For tests that do not need the last per cent of a learnt likelihood."""
    monkeypatch.setattr("trackfit.calibration.sensors.learning._STEPS", 15)
