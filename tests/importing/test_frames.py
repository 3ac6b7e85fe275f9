"""Raw frames against the signals that were put into them."""

import awkward as ak
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from raw_files import (
    assert_same_hits,
    detector,
    imported,
    make_run,
    middle,
    save,
    stored_detector,
)

from trackfit import InputError


def assert_recovers(hits, run, noise=3.0):
    """Every cluster is found, and its strips differ from the truth by the noise alone."""
    true = hits["seed"] == run.seeds[hits["event"], 0]
    assert true.sum() == len(run.seeds)
    assert (~true).sum() <= 1
    strips = hits["seed"][true, None] + np.arange(-1, 2)
    error = middle(hits)[true] - run.signal[hits["event"][true, None], strips]
    assert abs(error.mean()) < 0.1 * noise
    assert error.std() == pytest.approx(noise, rel=0.07)
    assert np.median(hits["noise"]) == pytest.approx(noise, rel=0.04)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("channels", "chip"), [(128, 128), (384, 128), (256, 64), (300, 100)])
def test_polarity_and_chips_are_found(tmp_path, sign, channels, chip):
    run = make_run(channels=channels, chip=chip)
    raw = np.round(2000 + sign * (run.raw - 2000)).astype(np.uint16)
    summary, hits = imported(tmp_path, save(tmp_path / "raw.h5", adc=raw))
    assert_recovers(hits, run)
    assert (summary.format, summary.events, summary.window) == ("frames", 600, 7)
    assert summary.planes[0].polarity == sign
    assert summary.planes[0].dead == summary.planes[0].noisy == summary.warnings == ()


@pytest.mark.parametrize("with_pedestal_run", [False, True])
def test_drifting_pedestals_are_followed(tmp_path, with_pedestal_run):
    run = make_run(events=2000)
    drift = np.linspace(0, 1, 2000)[:, None] ** 1.5 * np.random.default_rng(1).normal(30, 25, 128)
    quiet = save(tmp_path / "quiet.h5", adc=make_run(charge=0, seed=5).raw)
    raw = save(tmp_path / "raw.h5", adc=run.raw + drift)
    assert_recovers(imported(tmp_path, raw, pedestal=quiet if with_pedestal_run else None)[1], run)


@pytest.mark.parametrize("beam", ["wide", "narrow"])
def test_high_occupancy_does_not_bias_the_baseline(tmp_path, beam):
    rng = np.random.default_rng(2)
    # Wide: 35% of all strips carry signal. Narrow: three strips do in half of the events.
    seeds = rng.integers(1, 127, (1000, 18)) if beam == "wide" else rng.integers(60, 66, (1000, 1))
    run = make_run(1000, seeds=seeds)
    summary, hits = imported(tmp_path, save(tmp_path / "raw.h5", adc=np.round(run.raw)))
    error = middle(hits, 0)[:, 0] - run.signal[hits["event"], hits["seed"]]
    assert abs(error.mean()) < 0.3
    assert error.std() < 3.3
    assert summary.planes[0].noise == pytest.approx(3.0, rel=0.04)
    assert summary.planes[0].dead == summary.planes[0].noisy == ()


def test_a_noise_below_one_count_is_not_taken_for_dead_strips(tmp_path):
    run = make_run(noise=0.6)
    summary, hits = imported(tmp_path, save(tmp_path / "raw.h5", adc=np.round(run.raw)))
    assert_recovers(hits, run, noise=np.hypot(0.6, 12**-0.5))
    assert summary.planes[0].dead == ()


def test_bad_strips_are_masked_and_stored(tmp_path):
    run, rng = make_run(3000), np.random.default_rng(3)
    run.raw[:, 20] = 0
    run.raw[:, 21] = np.nan
    run.raw[:, 40] -= run.signal[:, 40]  # a broken bond: noise, but never a signal
    run.raw[:, 60] += rng.normal(0, 30, 3000)
    run.raw[:, 80] += 90 * (rng.random(3000) < 0.4)  # a hot strip
    raw = save(tmp_path / "raw.h5", adc=run.raw)
    summary, hits = imported(tmp_path, raw, detector=detector(plane="dead = [100]"))
    assert summary.planes[0].dead == (20, 21, 40)
    assert summary.planes[0].noisy == (60, 80)
    assert "masked dead strips 20-21, 40" in str(summary)
    masked = stored_detector(tmp_path / "events.h5").plane[0].dead
    assert masked == (20, 21, 40, 60, 80, 100)
    strips = hits["seed"][:, None] + np.arange(-3, 4)
    unknown = np.isin(strips, masked) | (strips < 0) | (strips > 127)
    assert np.all(np.isnan(middle(hits, 3)[unknown]))
    assert np.isnan(middle(hits, 3)[~unknown]).mean() < 0.001
    assert np.all(hits["noise"] > 0)
    assert len(hits["event"]) <= 3002  # a cluster across a masked strip stays one
    assert imported(tmp_path, raw, mask=False)[0].planes[0].noisy == ()


@pytest.mark.parametrize("events", [5, 600])
def test_a_laser_is_seen_against_a_pedestal_run(tmp_path, events):
    run = make_run(events, seeds=np.full((events, 1), 50))
    quiet = save(tmp_path / "quiet.h5", adc=make_run(charge=0, seed=5).raw - 7)
    summary, hits = imported(tmp_path, save(tmp_path / "raw.h5", adc=run.raw), pedestal=quiet)
    assert list(hits["seed"]) == [50] * events
    assert np.abs((middle(hits) - run.signal[:, 49:52]).mean(axis=0)).max() < 0.5 + 9 / events**0.5
    assert summary.planes[0].noisy == ()


def test_a_pedestal_run_of_another_sensor_is_set_aside(tmp_path):
    run = make_run()
    quiet = save(tmp_path / "quiet.h5", adc=make_run(charge=0).raw[:, ::-1])
    summary, hits = imported(tmp_path, save(tmp_path / "raw.h5", adc=run.raw), pedestal=quiet)
    assert "pedestal run does not match" in summary.warnings[0]
    assert_recovers(hits, run)


@pytest.fixture(scope="module")
def telescope(tmp_path_factory):
    """Three planes of frames, and the hits that they give as one 3-D dataset."""
    folder, seeds = tmp_path_factory.mktemp("telescope"), make_run(200).seeds
    planes = [make_run(200, seeds=seeds, seed=k).raw for k in range(3)]
    raw = np.round(np.stack(planes, axis=1)).astype(np.int16)
    hits = imported(folder, save(folder / "raw.h5", adc=raw))[1]
    assert list(hits["plane"]) == [0, 1, 2] * 200
    assert list(hits["seed"]) == list(np.repeat(seeds, 3))
    return raw, hits


def _root(path, kind, **branches):
    with uproot.recreate(path) as file:
        getattr(file, kind)("tree", branches)
    return path


def _parquet(path, raw):
    pq.write_table(pa.table({"adc": raw.tolist()}), path)
    return path


LAYOUTS = {
    "one file a plane": lambda to, raw: (
        [save(to / f"{k}.h5", adc=raw[:, k]) for k in range(3)],
        {},
    ),
    "one dataset a plane": lambda to, raw: (
        save(to / "a.h5", **{f"run/plane{k + 9}": raw[:, k] for k in range(3)}),
        {"source": "/run/plane*"},
    ),
    "planes side by side": lambda to, raw: (
        save(to / "a.h5", adc=raw.reshape(200, -1), other=raw),
        {"source": "adc", "detector": detector(3)},
    ),
    "flat": lambda to, raw: (
        save(to / "a.h5", adc=raw.ravel()),
        {"source": "adc", "detector": detector(3)},
    ),
    "a field of records": lambda to, raw: (
        save(to / "a.h5", run=np.array([(f,) for f in raw], [("adc", "i2", (3, 128))])),
        {},
    ),
    "tree of arrays": lambda to, raw: (_root(to / "a.root", "mktree", adc=raw), {"source": "adc"}),
    "tree of vectors": lambda to, raw: (
        _root(
            to / "a:b.root", "mktree", **{f"p{k}": ak.Array(raw[:, k].tolist()) for k in range(3)}
        ),
        {"source": "tree/p0,tree:p1,tree.p2"},
    ),
    "RNTuple": lambda to, raw: (_root(to / "a.root", "mkrntuple", adc=raw), {}),
    "Parquet": lambda to, raw: (_parquet(to / "a.parquet", raw), {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_hits(tmp_path, telescope, layout):
    files, options = LAYOUTS[layout](tmp_path, telescope[0])
    assert_same_hits(imported(tmp_path, files, **options)[1], telescope[1])


@pytest.mark.parametrize("options", [{"runs": True}, {"detector": detector(1)}])
def test_runs_of_one_plane_follow_each_other(tmp_path, telescope, options):
    files = [save(tmp_path / f"{k}.h5", adc=telescope[0][:, k]) for k in range(3)]
    summary, hits = imported(tmp_path, files, **options)
    assert list(hits["event"]) == list(range(600))
    assert (summary.events, len(summary.planes)) == (600, 1)


def test_event_numbers_beside_the_frames_keep_the_planes_in_step(tmp_path, telescope):
    raw, event = telescope[0], 1000 + 2 * np.arange(200)
    first = save(tmp_path / "0.h5", adc=raw[:, 0], trigger=event)
    second = save(tmp_path / "1.h5", adc=np.delete(raw[:, 1], 50, 0), trigger=np.delete(event, 50))
    hits = imported(tmp_path, [first, second])[1]
    seeds = [
        dict(zip(hits["event"][k], hits["seed"][k], strict=True))
        for k in (hits["plane"] == 0, hits["plane"] == 1)
    ]
    assert seeds[0].keys() - seeds[1].keys() == {1100}
    assert seeds[1].items() <= seeds[0].items()


@pytest.mark.parametrize("kind", ["vector", "vlen", "flat", "zeros", "nan"])
def test_a_short_last_frame_is_named_and_the_others_kept(tmp_path, kind):
    run, path, options = make_run(200), tmp_path / "raw.h5", {}
    rows = [*run.raw[:-1], run.raw[-1, :70]]
    if kind == "vector":
        path = _root(tmp_path / "raw.root", "mktree", adc=ak.Array(rows))
    elif kind == "vlen":
        with h5py.File(path, "w") as file:
            file.create_dataset("adc", data=np.array(rows, object), dtype=h5py.vlen_dtype(float))
    elif kind == "flat":
        save(path, adc=np.concatenate(rows))
        options = {"source": "adc", "detector": detector()}
    else:
        run.raw[-1, 70:] = 0 if kind == "zeros" else np.nan
        save(path, adc=run.raw)
    summary, hits = imported(tmp_path, path, **options)
    assert list(hits["seed"]) == list(run.seeds[:-1, 0])
    [warning] = summary.warnings
    assert "the frame is short" in warning
    assert "frame 199" in warning


def test_frames_before_a_damaged_chunk_are_kept(tmp_path):
    run, path = make_run(seed=1), tmp_path / "raw.h5"
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("adc", data=run.raw, chunks=(50, 128), compression="gzip")
        dataset.id.write_direct_chunk((450, 0), b"no longer gzip")
    summary, hits = imported(tmp_path, path)
    assert list(hits["seed"]) == list(run.seeds[:450, 0])
    assert "row 450: the file is truncated or damaged" in summary.warnings[0]


def test_frames_that_are_zero_suppressed_already_keep_their_values(tmp_path):
    run = make_run(50)
    hits = imported(tmp_path, save(tmp_path / "raw.h5", adc=run.signal))[1]
    np.testing.assert_allclose(np.nansum(hits["signal"], 1), run.signal.sum(1), rtol=1e-6)


def test_a_run_without_signal_gives_an_empty_file_and_a_warning(tmp_path):
    summary, hits = imported(tmp_path, save(tmp_path / "raw.h5", adc=make_run(100, charge=0).raw))
    assert hits["signal"].shape == (0, 7)
    assert "no cluster in plane 0" in summary.warnings[0]


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        ({"adc": np.zeros((0, 128))}, {}, "an empty run"),
        ({"adc": make_run(5).raw}, {}, "5 frames are too few.*--pedestal"),
        ({"a": np.ones((30, 128)), "b": np.ones((30, 128))}, {}, "--source; it holds a, b"),
        ({"a": np.ones((30, 128))}, {"source": "b"}, "there is no 'b' in it; it holds a"),
        ({"a": np.ones((30, 128))}, {"format": "alibava"}, "not ALiBaVa"),
        ({"a": np.ones((30, 2, 2, 2, 128))}, {}, r"shape \(30, 2, 2, 2, 128\)"),
        ({"a": np.ones((30, 3, 128))}, {"detector": detector(2)}, "3 planes, but the detector"),
        ({"a": np.ones((128, 300))}, {"detector": detector()}, "first axis must be the event"),
        ({"a": np.ones(300)}, {"source": "a"}, "one value a row"),
    ],
)
def test_bad_frames_are_refused(tmp_path, datasets, options, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, save(tmp_path / "raw.h5", **datasets), **options)
    assert [path.name for path in tmp_path.iterdir()] == ["raw.h5"]


def test_a_pedestal_run_must_have_the_same_channels(tmp_path):
    quiet = save(tmp_path / "quiet.h5", adc=make_run(50, 64).raw)
    with pytest.raises(InputError, match=r"\[64\] channels, but the data \[128\]"):
        imported(tmp_path, save(tmp_path / "raw.h5", adc=make_run(50).raw), pedestal=quiet)


@pytest.mark.parametrize("known", [None, detector(2)])
def test_planes_on_the_last_axis_or_cut_into_chips(tmp_path, known):
    raw = np.stack([make_run(events=100, seed=seed).raw for seed in range(2)], axis=1)
    expected = imported(tmp_path, save(tmp_path / "raw.h5", adc=raw), detector=known)[1]
    for other in (raw.swapaxes(1, 2), raw.reshape(100, 2, 4, 32)):
        path = save(tmp_path / "raw.h5", **{"run/adc": other})
        assert_same_hits(imported(tmp_path, path, detector=known, source="run")[1], expected)


def test_signals_in_volts_show_in_the_summary(tmp_path):
    raw = save(tmp_path / "raw.h5", adc=make_run().raw * 1e-6)
    assert "3.0e-06" in str(imported(tmp_path, raw)[0])


def test_a_pedestal_run_with_another_noise_does_not_set_the_noise(tmp_path):
    run = make_run(noise=2.0)
    quiet = save(tmp_path / "quiet.h5", adc=make_run(charge=0, noise=4.5, seed=5).raw)
    summary, hits = imported(tmp_path, save(tmp_path / "raw.h5", adc=run.raw), pedestal=quiet)
    assert "so the data give the noise" in summary.warnings[0]
    assert_recovers(hits, run, noise=2.0)


def test_a_burst_of_noise_does_not_widen_the_windows(tmp_path):
    raw = make_run(300).raw
    raw[77, 30:70] += np.linspace(60, 90, 40)
    assert imported(tmp_path, save(tmp_path / "raw.h5", adc=raw))[0].window == 7


def test_one_chip_of_a_pedestal_run_has_another_noise(tmp_path):
    chips = [make_run(200, noise=noise, charge=0, seed=1).raw for noise in (3, 3, 7)]
    data = [make_run(200, seed=seed).raw for seed in range(3)]
    pedestal = save(tmp_path / "pedestal.h5", adc=np.hstack(chips))
    path = save(tmp_path / "raw.h5", adc=np.hstack(data))
    summary, hits = imported(tmp_path, path, pedestal=pedestal, chip=128)
    assert "from channel 256: the noise is" in summary.warnings[0]
    assert np.median(hits["noise"][hits["seed"] >= 256]) == pytest.approx(3, rel=0.05)
