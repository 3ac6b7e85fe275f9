"""Allpix Squared's text output, its geometry files, and the message for its ROOT files."""

import re

import numpy as np
import pytest
import uproot
from raw_files import imported, middle, pixel_detector

import trackfit
from trackfit import InputError
from trackfit.detector import Geometry

TEXT = """# Allpix Squared ASCII data - https://cern.ch/allpix-squared

=== 1 ===
--- dut ---
PixelHit 5, 0, 2500.5, 0, 0.1, 0.2, 0.3, 50.0
--- <global> ---
MCTrack 1, 2, 3
=== 2 ===
--- arm ---
PixelCharge 1, 1, 9
PixelHit 0, 7, 1000, 0, 0.1, 0.2, 0.3, -20.0
--- dut ---
PixelHit 6, 9, 1.5e3, 0, 0.1, 0.2, 0.3, 50.0
"""
MODEL = """type = "hybrid"
number_of_pixels = 128 64
pixel_size = 55um 100um
sensor_thickness = 300um
chip_thickness = 637um
[support]
thickness = 1.44mm
material = "copper"
[support]
thickness = 1.6mm
hole_size = 20mm 20mm
"""
GEOMETRY = '[dut]\ntype = "chip"\nposition = 0 0 5cm\norientation = 0 0 0\n'
GEOMETRY += '[arm]\ntype = "chip"\nposition = 1mm 0 -20mm\nsensor_thickness = 0.1\n'


def converted(folder, geometry=GEOMETRY):
    (folder / "chip.conf").write_text(MODEL)
    (folder / "geometry.conf").write_text(geometry)
    summary = trackfit.import_raw(folder / "geometry.conf", folder / "detector.toml")
    return summary, trackfit.load_detector(folder / "detector.toml")


@pytest.mark.parametrize("ground", ["names", "z", "flag"])
def test_each_detector_of_the_text_finds_its_plane(tmp_path, ground):
    (tmp_path / "hits.txt").write_text(TEXT + "PixelHit 8, 8, 12")
    options = {"detector": converted(tmp_path)[1] if ground == "names" else pixel_detector(2)}
    if ground == "flag":
        options["planes"] = "DUT,arm"
    summary, hits = imported(tmp_path, tmp_path / "hits.txt", **options)
    dut = hits["plane"] // 2 == (1 if ground == "z" else 0)
    assert (list(hits["event"][dut]), list(hits["seed"][dut])) == ([1, 1, 2, 2], [5, 0, 6, 9])
    assert list(middle(hits, 0)[~dut, 0]) == [1000, 1000]
    assert summary.skipped == {"the PixelHit is incomplete": 1}


def test_text_without_hits_is_refused(tmp_path):
    (tmp_path / "hits.txt").write_text(re.sub("PixelHit.*\n", "", TEXT))
    with pytest.raises(InputError, match="no PixelHit"):
        imported(tmp_path, tmp_path / "hits.txt")


def test_a_geometry_takes_its_sensors_from_the_models(tmp_path):
    foil = '[foil]\nrole = "passive"\ntype = "box"\nposition = 0 0 9\n'
    foil += 'size = 9 9 0.56\nmaterial = "lead"\n'
    _, found = converted(tmp_path, GEOMETRY + foil)
    geometry = Geometry(found)
    assert list(geometry.z) == [50, 50, -20, -20]
    assert list(geometry.thickness) == [0.3, 0.3, 0.1, 0.1]
    assert (list(geometry.strips[:2]), list(geometry.pitch[:2])) == ([128, 64], [0.055, 0.1])
    materials = re.findall("# material = (.*)", (tmp_path / "detector.toml").read_text())
    assert list(map(float, materials)) == pytest.approx([0.11, 0.1079, 0.1], rel=1e-3)


def test_a_missing_model_and_a_model_in_place_of_the_geometry(tmp_path):
    with pytest.raises(InputError, match=r"timepix\.conf is not beside"):
        converted(tmp_path, GEOMETRY.replace("chip", "timepix"))
    with pytest.raises(InputError, match="import the geometry file"):
        trackfit.import_raw(tmp_path / "chip.conf", tmp_path / "detector.toml")
    converted(tmp_path)
    with pytest.raises(InputError, match="would replace"):
        trackfit.import_raw(tmp_path / "geometry.conf", tmp_path / "chip.conf")


def test_its_root_file_names_the_way_out(tmp_path):
    with uproot.recreate(tmp_path / "data.root") as file:
        file.mktree("PixelHit", {"dut": np.arange(3)})
        file["config/Allpix/version"] = "v3"
    with pytest.raises(InputError, match=r"Allpix Squared's ROOT output.*\[TextWriter\]"):
        imported(tmp_path, tmp_path / "data.root")


def test_its_own_output_gives_the_clusters_and_the_tilts(tmp_path, outside_data):
    folder = outside_data("simulated/allpix")
    trackfit.import_raw(folder / "native/geometry.conf", tmp_path / "detector.toml")
    geometry = Geometry(trackfit.load_detector(tmp_path / "detector.toml"))
    stated = Geometry(trackfit.load_detector(folder / "pixels/detector.toml"))
    np.testing.assert_allclose(geometry.axes, stated.axes, atol=1e-6)
    hits = imported(tmp_path, folder / "native/hits.txt", detector=tmp_path / "detector.toml")[1]
    options = {"first_pixel": 0, "charge_offset": 0}
    expected = imported(tmp_path, folder / "pixels/hits.csv.gz", **options)[1]
    first = expected["event"] < 300
    np.testing.assert_array_equal(hits["event"], expected["event"][first] + 1)
    for name in ("plane", "seed", "cluster"):
        np.testing.assert_array_equal(hits[name], expected[name][first])
    np.testing.assert_allclose(middle(hits, 3), middle(expected, 3)[first], atol=5)
