"""The command and its file."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

import trackfit
from trackfit.detector import parse_detector
from trackfit.simulation.events import simulate_hits

DATA = Path(__file__).parents[2] / "data"


def test_file_holds_the_hits_the_truth_and_the_detector(tmp_path):
    path = trackfit.simulate("magnet", 12_000, tmp_path / "events.h5", seed=3)
    hits, particle, truth = simulate_hits("magnet", 12_000, seed=3)
    assert set(truth) == {"event", "x0", "tx", "curvature", "q_over_p", "momentum"}
    assert len(np.unique(truth["x0"])) == 12_000  # no batch repeats another
    with h5py.File(path) as file:
        assert parse_detector(file.attrs["detector"], "") == trackfit.load_detector("magnet")
        for name in ("event", "plane", "seed", "signal", "noise"):
            np.testing.assert_array_equal(file["hits"][name], getattr(hits, name))
        np.testing.assert_array_equal(file["hits/particle"], particle)
        for name, column in truth.items():
            np.testing.assert_array_equal(file["truth"][name], column)


def test_same_seed_gives_the_same_bytes(tmp_path, cli):
    cli("simulate", "busy", "-n", 500, "-o", tmp_path / "command.h5", "--seed", 7)
    same, other = (trackfit.simulate("busy", 500, tmp_path / f"{n}.h5", seed=n) for n in (7, 8))
    assert (tmp_path / "command.h5").read_bytes() == same.read_bytes() != other.read_bytes()


def test_memory_does_not_grow_with_the_tracks(tmp_path, tracker):
    peaks = []
    for tracks in (10, 30_000, 150_000):  # the first loads the compiled code
        tracemalloc.start()
        trackfit.simulate(tracker(), tracks, tmp_path / "events.h5")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_a_beam_that_misses_is_reported(tmp_path, tracker, caplog):
    trackfit.simulate(tracker(beam={"x": 500.0}), 20, tmp_path / "events.h5")
    assert "plane 0 saw only 0 of 20" in caplog.text


@pytest.mark.parametrize(
    ("tracks", "seed", "beam", "cause"),
    [
        (0, 0, {}, "number of tracks"),
        (2.5, 0, {}, "number of tracks"),
        (10**11, 0, {}, "number of tracks"),
        (10, -1, {}, "seed"),
        (10, 0, {"tx": 10.0}, "spread a hit over 6. strips"),
    ],
)
def test_bad_requests_name_their_cause(tmp_path, tracker, tracks, seed, beam, cause):
    with pytest.raises(trackfit.InputError, match=cause):
        trackfit.simulate(tracker(beam=beam), tracks, tmp_path / "events.h5", seed=seed)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("keys", [{"thickness": 1e-9}, {"noise": 1e300}, {"saturation": 1e-40}])
def test_sensors_out_of_range_are_refused(tracker, keys):
    with pytest.raises(trackfit.InputError, match=f"plane 0: .*'{next(iter(keys))}'"):
        simulate_hits(tracker(sensor=keys), 10)


def test_output_may_not_replace_the_detector_file(tmp_path):
    text = (DATA / "minimal.toml").read_text(encoding="utf-8")
    path = tmp_path / "detector.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(trackfit.InputError, match="also an input"):
        trackfit.simulate(path, 10, path)
    assert path.read_text(encoding="utf-8") == text


@pytest.mark.parametrize("path", sorted(DATA.glob("*.toml")), ids=lambda path: path.name)
def test_example_detector_files_simulate(path):
    _, particle, _ = simulate_hits(path, 300)
    assert np.sum(particle >= 0) > 0.9 * 300 * len(trackfit.load_detector(path).plane)


def test_sample_events_and_hit_list_hold_the_same_tracks(tmp_path):
    imported = tmp_path / "imported.h5"
    trackfit.import_raw(DATA / "hits.csv", imported, detector=DATA / "minimal.toml")
    with h5py.File(DATA / "events.h5") as sample, h5py.File(imported) as listed:
        stored = parse_detector(sample.attrs["detector"], "")
        assert stored == trackfit.load_detector(DATA / "minimal.toml")
        first, second = (
            set(zip(*(file["hits"][name][:] for name in ("event", "plane", "seed")), strict=True))
            for file in (sample, listed)
        )
    assert len(first & second) > 0.99 * 500 * 4
