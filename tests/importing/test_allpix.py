"""Allpix Squared's text output, its geometry files, and the message for its ROOT files."""

import re

import numpy as np
import pytest
import uproot
from raw_files import imported, middle, pixel_detector

import trackfit
from trackfit import InputError
from trackfit.detector import Geometry
from trackfit.importing.geometry.allpix import _RADIATION_LENGTHS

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


# Each element's atomic number and atomic mass.
H, C, OXYGEN, SI, CL = (1, 1.008), (6, 12.011), (8, 15.999), (14, 28.086), (17, 35.453)
EPOXY = {H: 0.1318, C: 0.5354, OXYGEN: 0.3328}


def radiation_length(density, shares):
    """In mm, from Tsai's formula (Review of Particle Physics, "Passage of particles")."""
    inverse = 0
    for (z, mass), share in shares.items():
        logarithms = np.log(184.15 / z ** (1 / 3)), np.log(1194 / z ** (2 / 3))
        elastic, inelastic = {1: (5.31, 6.144), 4: (4.71, 5.924)}.get(z, logarithms)
        a2 = (z / 137.036) ** 2
        coulomb = a2 * (1 / (1 + a2) + 0.20206 - 0.0369 * a2 + 0.0083 * a2**2)
        inverse += share * (z**2 * (elastic - coulomb) + z * inelastic) / (716.408 * mass)
    return 10 / (inverse * density)


@pytest.mark.parametrize(
    ("name", "density", "shares"),
    [
        ("silicon", 2.33, {SI: 1}),
        ("germanium", 5.323, {(32, 72.63): 1}),
        ("diamond", 3.52, {C: 1}),
        ("aluminum", 2.699, {(13, 26.982): 1}),
        ("beryllium", 1.848, {(4, 9.012): 1}),
        ("copper", 8.96, {(29, 63.546): 1}),
        ("iron", 7.874, {(26, 55.845): 1}),
        ("lead", 11.35, {(82, 207.2): 1}),
        ("tungsten", 19.3, {(74, 183.84): 1}),
        ("kapton", 1.42, {H: 0.0264, C: 0.6911, (7, 14.007): 0.0733, OXYGEN: 0.2092}),
        ("plexiglass", 1.19, {H: 0.0805, C: 0.5999, OXYGEN: 0.3196}),
        ("polystyrene", 1.06, {H: 0.0774, C: 0.9226}),
        ("air", 1.205e-3, {(7, 14.007): 0.7553, OXYGEN: 0.2318, (18, 39.948): 0.0129}),
        ("epoxy", 1.3, EPOXY),
        ("carbonfiber", 1.5, {H: 0.0527, C: 0.8142, OXYGEN: 0.1331}),
        ("g10", 1.7, {SI: 0.3613, OXYGEN: 0.4606, C: 0.0787, H: 0.0194, CL: 0.08}),
    ],
)
def test_the_radiation_lengths_against_tsai_s_formula(name, density, shares):
    assert _RADIATION_LENGTHS[name] == pytest.approx(radiation_length(density, shares), rel=0.005)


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
