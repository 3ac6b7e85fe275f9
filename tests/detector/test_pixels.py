"""One `[[plane]]` of pixels against the two views that it stands for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trackfit import InputError
from trackfit.detector import Geometry, detector_text, parse_detector
from trackfit.trajectory import cross

SENSOR = "[beam]\nmomentum = 5\n[sensor.chip]\nPixels = [80, 336]\npitch = [0.25, 0.05]\n"
STRIPS = '[sensor.s]\npitch = 0.1\nstrips = 64\n[[plane]]\nz = 50\nsensor = "s"\n'


def parsed(plane="", sensor=SENSOR):
    return parse_detector(f'{sensor}[[plane]]\nz = 7\nSensor = "chip"\n{plane}\n{STRIPS}', "d.toml")


def test_a_pixel_plane_is_its_columns_and_then_its_rows():
    detector = parsed("material = 0.01\nscattering = 1e-4\ndead_rows = [300]")
    geometry = Geometry(detector)
    assert [plane.sensor for plane in detector.plane] == ["chip_columns", "chip_rows", "s"]
    assert [plane.dead for plane in detector.plane] == [(), (300,), ()]
    assert list(geometry.strips) == [80, 336, 64]
    assert list(geometry.pitch) == [0.25, 0.05, 0.1]
    assert list(geometry.length) == [16.8, 20, np.inf]
    assert list(geometry.scatterers.kink > 0) == [True, False, False]
    assert parse_detector(detector_text(detector), "again") == detector
    assert detector.replace(name="other").plane == detector.plane


@given(st.floats(-180, 180), st.floats(-55, 55), st.floats(-55, 55))
def test_both_views_lie_in_one_plane_and_cover_the_same_area(angle, tilt, slant):
    keys = f"angle = {angle}\ntilt = {tilt}\nslant = {slant}\noffset = 3\nalong = -2"
    geometry = Geometry(parsed(keys))
    u, v, normal = geometry.axes[0]
    np.testing.assert_allclose(geometry.axes[1], [v, -u, normal], atol=1e-9)
    tracks = np.random.default_rng(0).normal(size=(len(geometry.names), 200))
    crossing = cross(geometry, tracks * [[8 if "0" in name else 0.01] for name in geometry.names])
    covered = geometry.covers(crossing.u, crossing.v)
    assert 0 < covered[0].sum() < 200
    np.testing.assert_array_equal(covered[0], covered[1])


@pytest.mark.parametrize(
    ("plane", "sensor", "message"),
    [
        ("", SENSOR.replace("[80, 336]", "80"), r"sensor.chip.pixels: .* \[80, 336\]"),
        ("", SENSOR.replace("0.05", "-1"), "sensor.chip.pitch: give a positive number"),
        ("", SENSOR + "strips = 80\n", "'strips' follows from 'pixels'"),
        ("", SENSOR + "[sensor.chip_rows]\n", "the rows of 'chip' need this name"),
        ("dead = [3]", SENSOR, "takes 'dead_columns' and 'dead_rows'"),
        ('tilt = "a"', SENSOR, r"plane\[0\].tilt: must be a valid number"),
        ("tilt = 1\nTilt = 2", SENSOR, "'tilt' is given twice"),
    ],
)
def test_faults_are_named(plane, sensor, message):
    with pytest.raises(InputError, match=message):
        parsed(plane, sensor)


def test_widths_and_reversal_go_to_their_own_view():
    widths = "column_widths = { 0 = 0.5, 79 = 0.5 }\nrow_widths = { 3 = 0.1 }\n"
    detector = parsed("reverse_rows = true", SENSOR + widths)
    geometry = Geometry(detector)
    assert list(geometry.strip_sign) == [1, -1, 1]
    assert list(geometry.width) == pytest.approx([20.5, 16.85, 6.4])
    assert list(geometry.length[:2]) == pytest.approx([16.85, 20.5])
    assert geometry.strip_u(1, np.array(0)) == pytest.approx(16.85 / 2 - 0.025)
    # A calibrated file lists the views one by one, and takes the pixels' key too.
    text = detector_text(detector).replace("reverse_strips", "reverse_rows")
    assert parse_detector(text, "again") == detector


@pytest.mark.parametrize(
    ("plane", "sensor", "message"),
    [
        ('[[plane]]\nz = 9\nsensor = "other"', SENSOR, "plane 1: .*choose from chip, s$"),
        ("", SENSOR + "noise = -1\n", r"sensor\.chip\.noise: must be"),
        ("", SENSOR + "row_widths = { 336 = 1 }\n", "sensor.chip: row_widths: row 336 is outside"),
        ("", SENSOR + "column_widths = { 3 = 0 }\n", r"sensor\.chip\.column_widths\.3: must be"),
        ("", SENSOR + "strip_widths = { 3 = 1 }\n", "takes 'column_widths' and 'row_widths'"),
        ("reverse_strips = true", SENSOR, "takes 'reverse_columns' and 'reverse_rows'"),
        ("reverse_row = true", SENSOR, "did you mean 'reverse_rows'"),
        ("dead_rows = [336]", SENSOR, r"plane\[0\]\.dead_rows: 336 is outside 0 to 335"),
        ('[[plane]]\nz = "a"\nsensor = "s"', SENSOR, r"plane\[1\]\.z: must be"),
    ],
)
def test_faults_are_named_in_the_file_s_own_words(plane, sensor, message):
    with pytest.raises(InputError, match=message):
        parsed(plane, sensor)


def test_a_pixel_sensor_is_changed_by_its_own_name():
    changed = parsed().with_sensor("chip", threshold=5)
    assert [sensor.threshold for sensor in changed.sensor.values()] == [0, 5, 5]
    with pytest.raises(InputError, match=r"choose from s, chip$"):
        changed.with_sensor("other", threshold=5)
