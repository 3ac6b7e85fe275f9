"""Trends that no key of a plane describes, and true set-ups that must show none."""

import numpy as np
import pytest
from misplaced import XY, X, changed, read, spoiled

from trackfit.calibration.geometry import notes, trends
from trackfit.calibration.geometry.precise import align
from trackfit.detector import Geometry


def notes_after_alignment(nominal, tracks):
    found = notes.residual_trends(Geometry(align(nominal, tracks, nominal)), tracks)
    return [notes.of_trend(trend, nominal) for trend in found]


def test_a_magnet_that_is_shorter_than_stated_is_named_as_the_field():
    rng, nominal = np.random.default_rng(0), X.replace(field=1.0)
    tracks, z = read(X, 2000, rng), Geometry(X).z
    # The field reaches only from z = 200 to 300.
    deflection = ((z - 200).clip(0) ** 2 - (z - 300).clip(0) ** 2) / 2
    tracks.position[:] += rng.normal(3e-5, 1e-5, (2000, 1)) * deflection
    first, *_ = notes_after_alignment(nominal, spoiled(tracks, rng))
    assert "field" in first.text
    assert (first.planes, first.doubts_model) == ((), True)


def test_strips_that_fan_out_are_named_with_their_plane():
    tracks = read(XY, 2000, np.random.default_rng(1))
    tracks.position[:, 4] *= 1 + tracks.position[:, 5] / 2000
    (note,) = notes_after_alignment(XY, tracks)
    assert "fan out" in note.text
    assert (note.planes, note.doubts_model) == ((4,), True)


@pytest.mark.parametrize("seed", range(20))
def test_a_true_spectrometer_has_no_trend(seed):
    rng = np.random.default_rng(seed)
    model = [X, XY][seed % 2].replace(field=[0.01, 0.1, 1.0][seed % 3])
    true = changed(model, scattering=rng.uniform(0, 1e-4))
    tracks = read(true, [300, 3000][seed % 4 // 2], rng, divergence=[0, 1e-4, 4e-3][seed // 7])
    assert not notes.residual_trends(Geometry(true), spoiled(tracks, rng))


@pytest.mark.parametrize("block", [500, 8192])
def test_size_and_share_are_those_of_a_plain_regression_in_any_blocks(block, monkeypatch):
    monkeypatch.setattr(trends, "_BLOCK_TRACKS", block)
    rng, geometry = np.random.default_rng(2), Geometry(X)
    parameters = rng.uniform(-1, 1, (2, 3000)) * [[10], [4e-3]]
    residuals = rng.uniform(-0.01, 0.01, (6, 3000))
    residuals[2] += parameters[1]
    fitted = trends.FittedTracks(
        parameters, np.zeros((3000, 2, 2)), residuals, 0.006 + residuals * 0
    )
    (trend,) = trends.find_trends(geometry, fitted)
    line = np.polyval(np.polyfit(parameters[1], residuals[2], 1), parameters[1])
    assert (trend.plane, trend.cause.name) == (2, "z")
    assert trend.size == pytest.approx(line.std())
    assert trend.variance_share == pytest.approx(line.var() / residuals[2].var())
