"""A table of numbers is read whole from any container, or refused with the place of its fault."""

import gzip

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from trackfit import InputError
from trackfit.tables.numeric import read_numeric_table

TEXT = "Bx [mT],x_cm,other\n1.5,2,a\n-3,4,b\n"


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file["map/Bx [mT]"], file["map/x_cm"], file["about/version"] = [1.5, -3], [2, 4], [1]


WRITERS = {
    "csv": lambda path: path.write_text(TEXT),
    "gzip": lambda path: path.write_bytes(gzip.compress(TEXT.encode())),
    "a title and a row of units": lambda path: path.write_text(
        "Dipole map\nBX;X;other\nmT;cm;-\n1,5;2;7\n-3;4;8\n", "utf-16"
    ),
    "units at the end": lambda path: path.write_text(TEXT.replace(" [mT]", "_mT")),
    "hdf5": _hdf5,
    "parquet": lambda path: pq.write_table(pa.table({"x(cm)": [2, 4], "bx_mT": [1.5, -3]}), path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_container_gives_the_same_columns(tmp_path, kind):
    WRITERS[kind](tmp_path / "map")
    table = read_numeric_table(tmp_path / "map", ["x", "bx"], 2)
    np.testing.assert_array_equal([table.columns["x"], table.columns["bx"]], [[2, 4], [1.5, -3]])
    assert table.units == {"x": "cm", "bx": "mT"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("x_cm", "y"), "needs one column 'x'"),
        (TEXT.replace("other", "X"), "needs one column 'x'"),
        (TEXT.replace("-3", "nan"), "line 3: .* is 'nan'"),
        (TEXT + "1,2\n", "not whole: .* line 4"),
        (TEXT + "1,2,c\n", "more than 2 rows"),
        ("bx,x,other\n", "no rows"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_numeric_table(tmp_path / "map.csv", ["x", "bx"], 2)
