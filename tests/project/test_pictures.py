"""The script that makes the manual's pictures. The slow pictures are left out."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(DOCS)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return importlib.import_module("make_pictures")


def test_the_script_makes_every_picture_of_the_manual(script):
    assert {path.stem for path in DOCS.glob("pictures/*")} == set(script.PICTURES)


@pytest.mark.parametrize("name", ["gaps", "hits", "track", "coordinates", "layouts"])
def test_a_picture_is_drawn(script, name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make_pictures.py", name, "-o", str(tmp_path)])
    script.main()
    (path,) = tmp_path.iterdir()
    picture = imread(path)
    assert picture.shape[:2] == imread(DOCS / "pictures" / path.name).shape[:2]
    assert np.mean(picture[..., :3].min(axis=2) < 0.9) > 0.04  # more ink than empty axes have
    assert path.stat().st_size < 100_000


def test_the_track_that_is_shown_favours_neither_fit(script):
    errors = np.array([[9.0, 0.1], [4.1, 2.0], [4.0, 5.0], [1.0, 2.1], [3.0, 1.0]])
    assert script.likelihoods.most_typical_first(errors).tolist() == [1, 4, 2, 3, 0]
