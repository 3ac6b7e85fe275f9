"""Tables and arrays of positions, and pixel tables of every kind."""

import numpy as np
import pytest
import uproot
from raw_files import detector, imported, middle, save, write_columns

from trackfit import InputError
from trackfit.detector import parse_detector

PIXELS = parse_detector(
    "[sensor.p]\npixels = [128, 64]\npitch = 0.1\nthickness = 0.1\nnoise = 0.5\nthreshold = 0.5\n"
    + "".join(f'[[plane]]\nz = {z}\nsensor = "p"\n' for z in (0, 50)),
    "pixels",
)
HALF = np.array([6.4, 3.2])
XY = (np.random.default_rng(0).uniform(-0.9, 0.9, (30, 2, 2)) * HALF).round(4)
EVENT, PLANE = np.indices((30, 2)).reshape(2, -1)
U = XY[..., 0].ravel()


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("position", U, {}),
        ("Position [µm]", 1000 * U, {}),
        ("position (microns)", 1000 * U, {}),
        ("pos_cm", (U + 6.4) / 10, {}),
        ("x", U + 6.4, {}),
        ("cog", U / 0.1 + 63.5, {"unit": "pitch"}),
        ("where", U / 1000, {"unit": "m", "columns": "position=where"}),
    ],
)
def test_units_and_origins(tmp_path, name, values, options):
    path = write_columns(tmp_path / "a.csv", {"event": EVENT, "plane": PLANE, name: values})
    summary, hits = imported(tmp_path, path, detector=detector(2), **options)
    assert hits.keys() == {"event", "plane", "position"}
    np.testing.assert_allclose(hits["position"], U, atol=1e-9)
    assert summary.warnings == ()


def test_u_and_v_beside_a_seed_strip(tmp_path):
    u, v = XY.reshape(-1, 2).T
    columns = {"event": EVENT, "plane": PLANE, "u": u, "v": v, "strip": 3, "size": 2, "charge": 9}
    assert "--format positions" in imported(tmp_path, columns)[0].warnings[0]
    hits = imported(tmp_path, columns, detector=PIXELS, format="positions")[1]
    np.testing.assert_allclose(hits["position"], XY.flat)


def test_size_charge_and_error_come_along(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Run 7\nEvent;Ebene;x;y;Size;Charge;Error\nn;n;um;um;n;ke;um\n"
        "4;1;-1.000,5;250;2;7,5;12\n4;1;-2.000,0;;1;3;\n"
    )
    summary, hits = imported(tmp_path, tmp_path / "a.csv", detector=PIXELS)
    assert summary.skipped == {"x or y is not a number, and the other is kept": 1}
    expected = {
        "plane": [2, 2, 3],
        "position": [-2, -1.0005, 0.25],
        "cluster": [0, 1, 1],
        "size": [1, 2, 2],
        "charge": [3, 7.5, 7.5],
        "error": [np.nan, 0.012, 0.012],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(hits[name], values, rtol=1e-6, err_msg=name)


def _tree(path, points):
    with uproot.recreate(path) as file:
        file.mktree("tree", {"points": points})
    return path


@pytest.mark.parametrize("write", [_tree, lambda path, points: save(path, points=points)])
def test_an_array_of_each_station_s_x_y_and_z(tmp_path, write):
    points = np.dstack([XY, np.tile([0, 50], (30, 1))]) / 10
    points[3, 1] = np.nan
    path = write(tmp_path / "run", points)
    summary, hits = imported(tmp_path, path, detector=PIXELS, unit="cm")
    np.testing.assert_allclose(hits["position"], np.delete(XY, [14, 15]), atol=1e-9)
    assert list(hits["plane"]) == list(np.delete([0, 1, 2, 3] * 30, [14, 15]))
    assert (summary.format, summary.warnings) == ("positions", ())
    assert "give their --unit" in imported(tmp_path, path, detector=PIXELS)[0].warnings[0]


def test_a_doubt_about_the_origin_or_the_unit_is_named(tmp_path):
    table = {"event": EVENT, "plane": PLANE, "position": np.abs(U)}
    assert "--origin" in imported(tmp_path, table)[0].warnings[0]
    assert "--origin" in imported(tmp_path, table, detector=detector(2))[0].warnings[0]
    summary, hits = imported(tmp_path, table, detector=detector(2), origin="corner")
    np.testing.assert_allclose(hits["position"], np.abs(U) - 6.4)
    assert summary.warnings == ()
    with pytest.raises(InputError, match="give --detector"):
        imported(tmp_path, table, origin="corner")
    with pytest.raises(InputError, match="lie outside their sensors; give their --unit"):
        imported(tmp_path, table | {"position": 1000 * U}, detector=detector(2))


@pytest.mark.parametrize("first_plane", [0, 1])
@pytest.mark.parametrize("first_pixel", [0, 1])
def test_binary_pixel_planes_in_one_table(tmp_path, first_plane, first_pixel):
    pixel = np.floor((XY + HALF) / 0.1).astype(int).reshape(-1, 2)
    pixel[:2] = [[0, 0], [127, 63]]
    column, row = pixel.T + first_pixel
    table = {"event_number": EVENT, "plane": PLANE + first_plane, "column": column, "row": row}
    hits = imported(tmp_path, table, detector=PIXELS)[1]
    np.testing.assert_allclose(hits["position"], ((pixel + 0.5) * 0.1 - HALF).ravel(), atol=1e-9)
    assert list(hits["plane"]) == [0, 1, 2, 3] * 30


def test_the_first_pixel_and_the_charge_s_offset_can_be_stated(tmp_path):
    table = {"event": [0], "column": [5], "row": [9], "charge": [3]}
    for options, seeds, signal in [
        ({}, [4, 8], 4),
        ({"first_pixel": 0, "charge_offset": 0}, [5, 9], 3),
    ]:
        hits = imported(tmp_path, table, **options)[1]
        assert (list(hits["seed"]), list(middle(hits, 0)[:, 0])) == (seeds, [signal] * 2)


TRACKS = "0.5,-1.25,0,1.5,2,10\n-2.5,1,0,0.25,-3,10\n1,2.5,0,-1,0.75,10\n"


@pytest.mark.parametrize(
    "text",
    [
        "Beam test,,,,,\n,,,,,\n" + TRACKS,
        "# Exported: 2025-09-21\n# Source: telescope\n" + TRACKS,
        "sep=,\n" + TRACKS,
        "Tracks from Monday\n" + TRACKS.replace(",", " "),
        TRACKS.replace("\n", ",\n"),
    ],
)
def test_tracks_without_a_header_as_people_save_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    summary, hits = imported(tmp_path, tmp_path / "a.csv", format="positions")
    assert list(hits["position"]) == [0.5, -1.25, 1.5, 2, -2.5, 1, 0.25, -3, 1, 2.5, -1, 0.75]
    assert summary.warnings == ()


@pytest.mark.parametrize(
    ("cell", "is_fault"),
    [("(2.5)", True), ("#DIV/0!", True), ("inf", True), ("", False), ("NaN", False), ("NA", False)],
)
def test_a_track_s_cell_that_is_neither_a_number_nor_empty_is_named(tmp_path, cell, is_fault):
    (tmp_path / "a.csv").write_text(TRACKS.replace("-2.5,1,", f"{cell},{cell},"))
    summary, hits = imported(tmp_path, tmp_path / "a.csv", format="positions")
    assert len(hits["position"]) == 10
    assert any("not a number" in text and "line 2" in text for text in summary.warnings) == is_fault
