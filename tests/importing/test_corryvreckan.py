"""Converted geometries against Corryvreckan's own definition: global = R · local + position."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from misplaced import crossing_u
from scipy.spatial.transform import Rotation

import trackfit
from trackfit.detector import Geometry, parse_detector

SENSOR = '[W5]\nnumber_of_pixels = 256, 128\npixel_pitch = 55um,0.1\ntype = "Timepix3"\n'


def converted(folder, text):
    (folder / "geometry.conf").write_text(text)
    summary = trackfit.import_raw(folder / "geometry.conf", folder / "detector.toml")
    return summary, trackfit.load_detector(folder / "detector.toml")


@given(
    st.sampled_from(["xyz", "zyx", "zxz"]),
    st.tuples(*[st.floats(-40, 40)] * 3),
    st.tuples(*[st.sampled_from([0, 180])] * 3),
    st.sampled_from([0, 90]),
)
def test_a_track_through_a_pixel_meets_its_column_and_row(
    tmp_path_factory, mode, small, flips, quarter
):
    angles = np.add(small, flips) + quarter * (np.arange(3) == (0 if mode == "zyx" else 2))
    text = f'{SENSOR}position = 300um, -0.2cm, 106\norientation_mode = "{mode}"\n'
    text += (
        f"orientation = {angles[0]}deg, {np.radians(angles[1])} {1e3 * np.radians(angles[2])}mrad"
    )
    geometry = Geometry(converted(tmp_path_factory.mktemp("corry"), text)[1])
    # Lower case is scipy's for turns about the fixed axes. ROOT's EulerAngles turns the other way.
    turn = Rotation.from_euler(mode, -angles if mode == "zxz" else angles, degrees=True)
    x, y, z = turn.apply([(200 - 127.5) * 0.055, (9 - 63.5) * 0.1, 0]) + np.array([0.3, -2, 106])
    dz = geometry.z[:, None] - z
    u = crossing_u(geometry, x + 0.01 * dz, y - 0.02 * dz, 0.01, -0.02)[:, 0]
    np.testing.assert_allclose((u - geometry.first_strip) / geometry.pitch, [200, 9], atol=1e-5)


def test_what_is_not_carried_over_is_named(tmp_path):
    text = f'{SENSOR}role = "dut"\nmask_file = "a#b.txt"  # hot\nmaterial_budget = 0.01\n'
    text += '[TLU]\nrole = "auxiliary"\n[foil]\nrole = passive\nposition = 0 0 9mm\n'
    text += "[strips]\nnumber_of_pixels = 1, 640\npixel_pitch = 2cm, 80um\nposition = 0 0 0.05m\n"
    for _ in range(2):  # it may replace its own output
        summary, detector = converted(tmp_path, text)
    assert [(plane.z, plane.angle) for plane in detector.plane] == [(0, 0), (0, 90), (50, 90)]
    assert [layer.z for layer in detector.passive] == [9]
    for part in ("[TLU] is left out", "not carried over: mask_file", "--dut 0,1", "'momentum'"):
        assert part in "\n".join(summary.warnings)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("position = 1mm, 2mm", r"\[W5\]: 'position' must be 3 numbers"),
        ("position = 1deg, 2mm, 3mm", "ending in one of nm"),
        ("orientation_mode = yxz", "not xyz, zyx or zxz"),
        ("orientation = 90deg 0 0", "along the beam"),
        ("type = other", "line 5: 'type' is given twice"),
        ("nonsense", "line 5: expected"),
    ],
)
def test_a_faulty_geometry_is_refused(tmp_path, line, message):
    with pytest.raises(trackfit.InputError, match=message):
        converted(tmp_path, SENSOR + line)


@pytest.mark.parametrize(
    ("pitch", "count", "message"),
    [("0um", 1, r"\[a\]: .* must be positive"), ("9um", 2, r"line 4: \[a\] is given twice")],
)
def test_a_sensor_without_a_pitch_or_twice(tmp_path, pitch, count, message):
    (tmp_path / "a").write_text(f"[a]\nnumber_of_pixels = 8 8\npixel_pitch = 9um {pitch}\n" * count)
    with pytest.raises(trackfit.InputError, match=message):
        trackfit.import_raw(tmp_path / "a", tmp_path / "a.toml")


@pytest.mark.parametrize(("degrees", "is_stereo"), [(2.29, True), (-0.8, True), (0.1, False)])
def test_strips_keep_a_small_stereo_angle(tmp_path, degrees, is_stereo):
    text = "".join(
        f"[s{k}]\nnumber_of_pixels = [768, 1]\npixel_pitch = 80um, 6cm\n"
        f"position = [0mm, 0mm, {k}cm]\norientation = [0, 0, {degrees * (k % 2)}deg]\n"
        for k in range(6)
    )
    summary, detector = converted(tmp_path, text)
    assert detector.plane[1].angle + detector.plane[1].rotation == pytest.approx(degrees)
    assert ("ty" in Geometry(detector).names) == is_stereo
    assert any("stereo" in warning for warning in summary.warnings) != is_stereo


@pytest.mark.parametrize(
    "keys", ["role = auxiliary", "coordinates = polar", "number_of_pixels = 1 1\npixel_pitch = 9 9"]
)
def test_a_sensor_that_is_left_out_keeps_its_material(tmp_path, keys):
    converted(tmp_path, f"{SENSOR}[other]\n{keys}\nposition = 0 0 7\nmaterial_budget = 0.02\n")
    text = (tmp_path / "detector.toml").read_text()
    for key in ("material", "[beam]", "momentum"):
        text = text.replace(f"# {key}", key)
    [layer] = parse_detector(text, "filled in").passive
    assert (layer.z, layer.material) == (7, 0.02)
