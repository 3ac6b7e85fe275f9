"""The keys of magnets and targets, and field maps as people save them."""

import gzip

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from trackers import detector_of

import trackfit
from trackfit import InputError
from trackfit.detector import Geometry, detector_text, parse_detector
from trackfit.detector.field_map import FieldMap

AXES = np.array([-40.0, 0, 40]), np.array([-40.0, 40]), np.array([50.0, 100, 130, 250])
POINTS = np.stack(np.meshgrid(*AXES, indexing="ij"), axis=-1).reshape(-1, 3)
FIELD = np.round(POINTS[:, [1, 2, 0]] / 1000 + [0, 0.5, 0], 3)
ROWS = np.hstack([POINTS, FIELD])
PLANES = [{"z": 60.0 * (n // 2), "angle": 90.0 * (n % 2)} for n in range(12)]
TEXT = detector_text(detector_of(PLANES, beam={"momentum": 20.0}))


def table(rows=ROWS, header="x,y,z,bx,by,bz"):
    return "\n".join([header, *(",".join(f"{value:g}" for value in row) for row in rows)]) + "\n"


def loaded(folder, content, name="field.csv"):
    if content is not None:
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "detector.toml").write_text(f'{TEXT}\n[[magnet]]\nmap = "{name}"\n')
    return trackfit.load_detector(folder / "detector.toml")


SPELLINGS = {
    "clean": table(),
    "shuffled, with a repeated row": table(np.random.default_rng(0).permutation([*ROWS, ROWS[3]])),
    "another order of columns": table(ROWS[:, ::-1], "Bz,By,Bx,Z,Y,X"),
    "a title and empty rows": "Map of the dipole\n\n" + table().replace("\n", "\r\n\r\n"),
    "decimal commas": table().replace(",", ";").replace(".", ","),
    "spaces": table().replace(",", "  "),
    "UTF-16": table().encode("utf-16"),
    "units": table(
        ROWS * [0.1, 0.1, 1e-3, 1e4, 1e3, 10], "x [cm],y (cm),z [m],Bx [G],By [mT],Bz [kG]"
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_map_is_read_however_it_was_saved(spelling, tmp_path):
    field_map = loaded(tmp_path, SPELLINGS[spelling]).magnet[0].map
    np.testing.assert_allclose(
        field_map.at(*(POINTS * (1 - 1e-12) + [0, 0, 1e-10]).T).T, FIELD, atol=1e-6
    )


def test_a_map_may_be_compressed_or_parquet(tmp_path):
    clean = loaded(tmp_path, table())
    assert loaded(tmp_path, gzip.compress(table().encode()), "field.csv.gz") == clean
    pq.write_table(
        pa.table(list(ROWS.T), ["x", "y", "z", "bx", "by", "bz"]), tmp_path / "f.parquet"
    )
    assert loaded(tmp_path, None, "f.parquet") == clean


def changed(row, column, value):
    rows = ROWS.copy()
    rows[row, column] = value
    return rows


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "field.csv"),
        (table(np.delete(ROWS, 5, axis=0)), "holes: 1 of .* x = -40, y = 40, z = 100"),
        (table(changed(3, 4, np.nan)), "line 5"),
        (table(changed(3, 4, 12_000)), "line 5: by is 12000 T"),
        (table(changed(0, 2, 1e12)), "line 2: z is"),
        (table([*ROWS, changed(2, 3, 0.7)[2]]), "line 4: this point occurs again"),
        (table(ROWS[ROWS[:, 1] > 0]), "two different values of y"),
        (table(ROWS + np.arange(len(ROWS))[:, None] / 100), "rectangular grid"),
        (table(ROWS[:, :5], "x,y,z,bx,by"), "bz"),
        (table(header="x [inch],y,z,bx,by,bz"), "unknown unit 'inch'"),
    ],
)
def test_a_bad_map_is_refused_with_the_place_and_the_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause) as caught:
        loaded(tmp_path, content)
    assert "detector.toml: magnet[0].map" in str(caught.value)
    assert "field.csv" in str(caught.value)


def test_a_map_that_is_too_large_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("trackfit.detector.field_table.MAX_POINTS", 20)
    with pytest.raises(InputError, match="20"):
        loaded(tmp_path, table())


def test_what_trackfit_writes_needs_no_map_file(tmp_path):
    detector = loaded(tmp_path, table())
    trackfit.simulate(tmp_path / "detector.toml", 100, tmp_path / "events.h5")
    (tmp_path / "field.csv").unlink()
    assert parse_detector(detector_text(detector), "again") == detector
    trackfit.fit(tmp_path / "events.h5", tmp_path / "tracks.h5", methods="ls", jobs=1)
    tracks = trackfit.load_tracks(tmp_path / "tracks.h5", method="ls")
    assert np.median(tracks["q_over_p"] / tracks["truth_q_over_p"]) == pytest.approx(1, abs=0.05)


def test_the_path_in_an_events_file_counts_from_that_file(tmp_path):
    detector = loaded(tmp_path, table())
    events = trackfit.simulate(detector, 40, tmp_path / "events.h5")
    with h5py.File(events, "r+") as file:
        file.attrs["detector"] = (tmp_path / "detector.toml").read_text()
    assert "q_over_p" in trackfit.load_track(events, 0).names


def test_a_damaged_stored_map_is_refused(tmp_path):
    text = detector_text(loaded(tmp_path, table()))
    with pytest.raises(InputError, match="'packed' is damaged"):
        parse_detector(text[:-30] + text[-10:], "cut")


@given(st.integers(0, 10**6))
def test_a_map_is_interpolated_linearly_and_ends_at_its_edges(seed):
    rng = np.random.default_rng(seed)
    axes = [np.sort(rng.uniform(-50, 50, rng.integers(2, 6))) for _ in range(3)]
    values = rng.normal(size=(*map(len, axes), 3)).astype(np.float32)
    points = rng.uniform(-50, 50, (200, 3))
    expected = RegularGridInterpolator(axes, values.astype(float), bounds_error=False, fill_value=0)
    np.testing.assert_allclose(
        FieldMap.from_grid(*axes, values).at(*points.T).T, expected(points), atol=1e-9
    )


DIPOLE = {"z": [100, 200], "field": [0, 1, 0]}


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"field": 1.0, "magnet": [DIPOLE]}, "either 'field'"),
        ({"magnet": [{"z": [100, 200]}]}, "both 'z' and 'field'"),
        ({"magnet": [DIPOLE | {"field": 1.2}]}, r"3 numbers, as in field = \[0.0, 1.2, 0.0\]"),
        ({"magnet": [DIPOLE | {"z": [200, 100]}]}, "start first"),
        ({"magnet": [DIPOLE | {"scale": 500}]}, "reaches 500 T"),
        ({"magnet": DIPOLE}, r"\[\[magnet\]\]"),
        ({"passive": [{"z": 1, "target": True}] * 2}, "only one target"),
        ({"beam": {}, "passive": [{"z": 1, "energy_loss": 1}]}, "'energy_loss' needs a 'momentum'"),
    ],
)
def test_a_wrong_key_is_named(tables, cause):
    with pytest.raises(InputError, match=cause):
        parse_detector(TEXT, "text").replace(**tables)


@pytest.mark.parametrize(
    ("tables", "more"),
    [
        ({"magnet": [DIPOLE]}, ["q_over_p"]),
        ({"magnet": [DIPOLE | {"field": [0, 0, 1]}]}, ["q_over_p"]),
        ({"magnet": [DIPOLE | {"scale": 0}]}, []),
        ({"magnet": [DIPOLE | {"z": [-200, -100]}]}, []),
        ({"magnet": [DIPOLE, DIPOLE | {"scale": -1}]}, []),
        ({"field": 1, "passive": [{"z": 150, "target": True}]}, ["curvature", "kink_x", "kink_y"]),
    ],
)
def test_a_field_or_a_target_adds_what_the_planes_measure(tables, more):
    names = Geometry(parse_detector(TEXT, "text").replace(**tables)).names
    assert names == ("x0", "tx", "y0", "ty", *more)
