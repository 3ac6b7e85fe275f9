"""Imports of other people's measurements, against figures that were made without trackfit."""

import h5py
import numpy as np
import pytest
from raw_files import assert_same_hits, imported, middle, read_hits, save

import trackfit

ALIBAVA = "real/alibava-dortmund/"


@pytest.mark.parametrize("pedestal", [None, "Pedestal/Pedestals.h5"])
def test_a_strontium_source_on_alibava(tmp_path, outside_data, pedestal):
    raw = outside_data(ALIBAVA + "CCEQ/200.h5")
    summary, hits = imported(tmp_path, raw, pedestal=pedestal and outside_data(ALIBAVA + pedestal))
    assert summary.format == "alibava"
    assert np.median(hits["noise"]) == pytest.approx(2.1, abs=0.2)
    assert 9200 <= len(np.unique(hits["event"])) <= 9700
    assert np.median(np.nansum(middle(hits), axis=1)) == pytest.approx(92, abs=5)


def test_a_laser_run_whose_header_holds_placeholders(tmp_path, outside_data):
    raw = outside_data(ALIBAVA + "Laserscan/Laser_3.h5")
    hits = imported(tmp_path, raw, pedestal=outside_data(ALIBAVA + "Pedestal/Pedestals.h5"))[1]
    assert len(hits["seed"]) == 1001
    assert set(hits["seed"]) <= {89, 90}


def assert_holds_the_reference(hits, reference, planes):
    """The reference has the events with one cluster a plane; `planes` renumbers them."""
    keys, wanted = hits["event"] * 8 + hits["plane"], reference["event"] * 8 + planes
    first = np.searchsorted(keys, wanted)
    alone = np.searchsorted(keys, wanted, "right") - first == 1
    assert alone.mean() > 0.995  # pixel clusters that share rows are one cluster of rows there
    np.testing.assert_array_equal(hits["seed"][first[alone]], reference["seed"][alone])
    np.testing.assert_array_equal(middle(hits, 3)[first[alone]], reference["signal"][alone])


def test_the_gas_detector_s_hit_list(tmp_path, outside_data):
    folder = outside_data("real/gem-xyu")
    hits = imported(tmp_path, folder / "hits.csv", detector=folder / "detector.toml")[1]
    reference = read_hits(folder / "events.h5")
    assert_holds_the_reference(hits, reference, reference["plane"])


def test_the_pixel_telescope_s_tables(tmp_path, outside_data):
    folder = outside_data("real/fei4-telescope")
    summary, hits = imported(tmp_path, sorted(folder.glob("TestBeamData*.h5")))
    reference = read_hits(folder / "events.h5")
    assert_holds_the_reference(hits, reference, 2 * reference["plane"] + 1)
    assert summary.warnings == ()


def test_alibava_frames_saved_as_text(tmp_path, outside_data):
    with h5py.File(outside_data(ALIBAVA + "CCEQ/200.h5")) as file:
        frames = file["events/signal"][:1000]
    np.savetxt(tmp_path / "run.txt", frames, "%d")
    original = save(tmp_path / "run.h5", **{"events/signal": frames, "header/noise": frames[0]})
    assert_same_hits(imported(tmp_path, tmp_path / "run.txt")[1], imported(tmp_path, original)[1])


def test_six_binary_pixel_planes_in_one_table(tmp_path, outside_data):
    summary = imported(tmp_path, outside_data("real/mimosa-pymosa/hits.h5"), mask=False)[0]
    clusters = [plane.clusters / summary.events for plane in summary.planes[::2]]
    assert clusters == pytest.approx([3.27, 3.44, 3.01, 2.77, 4.32, 2.54], abs=0.006)


def test_each_station_s_position_in_a_tree(tmp_path, outside_data):
    hits = imported(tmp_path, outside_data("real/foot-msd/run7133.root"), unit="cm")[1]
    assert len(hits["position"]) == 12 * 31_775
    assert hits["position"][:2] == pytest.approx([-8.3977, -9.9780], abs=1e-4)


def test_one_run_as_many_readouts_write_it(tmp_path, outside_data):
    folder = outside_data("cases/readouts")
    truth = 1e-9 * np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)[:, 1]

    def slope_rms(name, **options):
        imported(tmp_path, folder / name, detector=folder / "detector.toml", **options)
        trackfit.fit(tmp_path / "events.h5", tmp_path / "tracks.h5", methods="mean", jobs=1)
        tracks = trackfit.load_tracks(tmp_path / "tracks.h5", method="mean")
        good = tracks["status"] == 0
        assert good.mean() >= 0.99
        return np.sqrt(np.mean((tracks["tx"] - truth)[good] ** 2))

    clean = slope_rms("clean.csv")
    for name in ("wrapping.csv", "short-counter-?.csv", "records.parquet", "links.h5"):
        assert slope_rms(name) == clean
    assert slope_rms("timestamps.csv", window=300) == clean
    assert slope_rms("channels.csv", map=folder / "map.csv") == clean
    assert slope_rms("samples.csv") <= 1.03 * clean
    assert slope_rms("codes.csv", adc_values="22.5,45,75,105,135,165,195,250") <= 1.25 * clean
    assert slope_rms("binary.csv") <= 1.9 * clean


def test_stations_and_views_of_time_samples_in_a_tree(tmp_path, outside_data):
    raw = outside_data("real/gem-picosec/Run420.000.Tree.root")
    summary, hits = imported(tmp_path, raw, columns="plane=detID+planeID")
    assert not any("slipped" in warning for warning in summary.warnings)
    planes_of_event = np.bincount(np.unique(6 * hits["event"] + hits["plane"]) // 6)
    assert np.sum(planes_of_event == 6) >= 913  # as counted without trackfit, with a cut on signals


def test_layouts_that_were_misread(tmp_path, outside_data):
    folder = outside_data("cases/layouts")
    summary, hits = imported(
        tmp_path, folder / "pixel-charges.h5", detector=folder / "pixel-charges.toml"
    )
    np.testing.assert_allclose(np.nansum(hits["signal"], axis=1), np.full(1200, 3.6), rtol=1e-5)
    assert list(hits["seed"][:2]) == [142, 83]
    summary, hits = imported(tmp_path, folder / "pencil-beam.csv")
    on_beam = (abs(hits["seed"] - 100.5) < 2) & (middle(hits, 0)[:, 0] > 50)
    assert (on_beam.sum(), summary.planes[0].noisy) == (3000, ())
    summary, _ = imported(
        tmp_path, folder / "many-small-planes.h5", detector=folder / "many-small-planes.toml"
    )
    assert [plane.clusters for plane in summary.planes] == [400] * 32
    summary, _ = imported(tmp_path, folder / "few-samples.h5", samples=3)
    assert [plane.clusters for plane in summary.planes] == [500]
    trackfit.import_raw(folder / "stereo.conf", tmp_path / "detector.toml")
    angles = [plane.angle for plane in trackfit.load_detector(tmp_path / "detector.toml").plane]
    assert angles == [0, 2.29, 0, -2.29, 0, 2.29]
