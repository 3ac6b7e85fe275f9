"""Binary readouts, coarse codes and time samples."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from raw_files import (
    beam,
    detector,
    imported,
    make_run,
    middle,
    save,
    stored_detector,
    write_columns,
)

from trackfit import InputError

BEAM = beam(100)
PLACES = {name: BEAM[name] for name in ("event", "plane", "strip")}
KNOWN = detector(3, sensor="threshold = 10")


def test_binary_clusters_become_their_centres(tmp_path):
    fired = {"event": [0, 0, 1, 1, 1, 1], "strip": [63, 64, 0, 10, 11, 12]}
    hits = imported(tmp_path, fired, detector=detector())[1]
    np.testing.assert_allclose(hits["position"], [0, -6.35, -5.25], atol=1e-12)
    assert list(hits["size"]) == [2, 1, 3]


def test_frames_of_bits_are_binary_too(tmp_path):
    frames = np.zeros((100, 3, 128), bool)
    frames[*PLACES.values()] = True
    hits = imported(tmp_path, save(tmp_path / "a.h5", fired=frames), detector=KNOWN)[1]
    np.testing.assert_allclose(hits["position"], (BEAM["strip"][1::3] - 63.5) * 0.1)


def test_a_signal_of_1_stays_a_signal_where_the_threshold_allows_it(tmp_path):
    ones = BEAM | {"adc": 0 * BEAM["adc"] + 1}
    assert "position" in imported(tmp_path, ones, detector=KNOWN)[1]
    assert "signal" in imported(tmp_path, ones, detector=detector(3, sensor="threshold = 1"))[1]


def test_codes_without_their_values_are_named(tmp_path):
    assert "--adc-values" in imported(tmp_path, BEAM | {"adc": BEAM["adc"] // 32})[0].warnings[0]


def test_code_0_is_a_hit_and_the_top_code_is_saturated(tmp_path):
    codes = {"event": [0, 0, 0, 1, 2], "strip": [4, 5, 6, 9, 9], "adc": [0, 3, 1, 0, 4]}
    summary, hits = imported(tmp_path, codes, detector=detector(), adc_values="12,24,36,100")
    np.testing.assert_array_equal(middle(hits), [[12, 100, 24], [np.nan, 12, np.nan]])
    assert hits["noise"][0, 2] == pytest.approx(np.sqrt(3**2 + 12**2 / 12))
    assert sum(summary.skipped.values()) == 1
    sensor = stored_detector(tmp_path / "events.h5").sensor["s"]
    assert sensor.threshold <= 12
    assert 36 < sensor.saturation <= 100


@pytest.mark.parametrize("values", ["5", "5,4", "0,4", "1,a", "1,nan"])
def test_values_of_codes_must_rise(tmp_path, values):
    with pytest.raises(InputError, match="--adc-values takes"):
        imported(tmp_path, BEAM, adc_values=values)


def pulses(events, seed=0):
    """(events, 6) samples of a CR-RC pulse of height 1, at a random phase."""
    time = np.maximum(np.arange(6) - np.random.default_rng(seed).random((events, 1)), 0) / 2
    return time * np.exp(1 - time)


def _parquet(path, samples):
    pq.write_table(pa.table(PLACES | {"adc": samples.tolist()}), path)
    return path


SAMPLES = {
    "columns": lambda to, samples: write_columns(
        to, PLACES | {f"adc{k}": column for k, column in enumerate(samples.T)}
    ),
    "columns with brackets": lambda _, samples: (
        PLACES | {f"ADC[{k}]": column for k, column in enumerate(samples.T)}
    ),
    "rows": lambda _, samples: (
        {name: np.repeat(column, 6) for name, column in PLACES.items()}
        | {"sample": np.tile(np.arange(6), len(samples)), "adc": samples.ravel()}
    ),
    "a matrix": lambda to, samples: save(to, adc=samples, **PLACES),
    "lists": _parquet,
}


@pytest.mark.parametrize("layout", SAMPLES)
def test_time_samples_give_the_pulse_s_height(tmp_path, layout):
    samples = BEAM["adc"][:, None] * pulses(100)[BEAM["event"]]
    summary, hits = imported(tmp_path, SAMPLES[layout](tmp_path / "run", samples), detector=KNOWN)
    ratio = middle(hits).ravel() / BEAM["adc"]
    assert np.abs(ratio - 1).max() < 0.025  # the highest sample is up to 3.1% low
    assert np.ptp(ratio.reshape(-1, 3), axis=1).max() < 1e-5
    assert summary.warnings == ()


@pytest.mark.parametrize(("axis", "options"), [(1, {"samples": 6}), (2, {"detector": detector()})])
def test_time_samples_in_frames_leave_the_neighbours_unbiased(tmp_path, axis, options):
    run = make_run(200)
    raw = make_run(1200, charge=0).raw.reshape(200, 6, 128)
    raw += run.signal[:, None] * pulses(200)[..., None]
    hits = imported(tmp_path, save(tmp_path / "a.h5", adc=np.moveaxis(raw, 1, axis)), **options)[1]
    assert list(hits["seed"]) == list(run.seeds[:, 0])
    true = np.pad(run.signal, ((0, 0), (2, 2)))[np.arange(200)[:, None], run.seeds + np.arange(5)]
    error = middle(hits, 2) - true
    assert np.abs(np.nanmean(error, axis=0)).max() < 1.5
    assert np.nanstd(error) < 3.2


def test_a_weak_strip_apart_from_a_strong_one_keeps_its_own_peak(tmp_path):
    table = {"event": 0, "strip": [4, 5, 7], "adc": [[0, 200, 0], [30, 9, 0], [30, 9, 0]]}
    np.testing.assert_array_equal(np.nansum(middle(imported(tmp_path, table)[1]), 1), [209, 30])


def test_alibava_frames_off_the_peak_are_named_and_can_be_cut(tmp_path):
    run, time = make_run(1000), np.random.default_rng(0).uniform(0, 100, 1000)
    raw = run.raw + run.signal * (time / 20 * np.exp(1 - time / 20) - 1)[:, None]
    parts = {"header/noise": np.ones(128), "events/signal": raw, "events/time": time}
    [warning] = imported(tmp_path, path := save(tmp_path / "run.h5", **parts))[0].warnings
    first, last = map(float, warning.rpartition("--time-cut ")[2].split(":"))
    assert 5 < first < 20 < last < 45
    summary, hits = imported(tmp_path, path, time_cut="10:30")
    assert list(hits["event"]) == list(np.flatnonzero(np.abs(time - 20) <= 10))
    assert summary.warnings == ()
    with pytest.raises(InputError, match="needs a time for each frame"):
        imported(tmp_path, save(path, adc=raw), time_cut=(10, 30))
