"""From raw files to a report: the tutorial's own commands, and two measured runs."""

import re
import runpy
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from raw_files import read_hits
from typer.testing import CliRunner

import trackfit
from trackfit.cli import app

ROOT = Path(__file__).parents[2]
PIXEL_SENSORS = "".join(
    f"[sensor.{name}]\npitch = {pitch}\nstrips = {strips}\n"
    "thickness = 0.2\nnoise = 0.7\nthreshold = 1.0\n"
    for name, pitch, strips in (("columns", 0.25, 80), ("rows", 0.05, 336))
)
PIXEL_PLANES = "".join(
    f'[[plane]]\nz = {z}\nsensor = "{name}"\nangle = {angle}\nscattering = 0.0005\n'
    for z in (0.0, 19.5, 108.8, 128.3)
    for name, angle in (("columns", 0), ("rows", 90))
)


def width(residuals):
    """The 68% half-width about the median, in µm."""
    return 1e3 * np.nanquantile(np.abs(residuals - np.nanmedian(residuals, 0)), 0.6827, axis=0)


def code_blocks(language):
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


@pytest.mark.usefixtures("short_training")
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = {}
    for program, *arguments in map(shlex.split, "".join(code_blocks("sh")).splitlines()):
        if program == "python":
            example = runpy.run_path(str(ROOT / arguments[0]))
            continue
        assert program == "trackfit"
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        printed[arguments[0]] = done.stdout
    assert list(printed)[:4] == ["import", "calibrate", "fit", "compare"]
    assert "plane 1: masked dead strips 70" in printed["import"]
    assert "plane 4: masked noisy strips 55" in printed["import"]
    assert "tutorial telescope" in Path("report.html").read_text(encoding="utf-8")
    for block in code_blocks("python"):
        exec(block, {})

    # Tracks cannot see a common shift or shear, so the error is taken about a straight line.
    planes = trackfit.load_detector("calibrated.toml").plane
    z, error = [p.z for p in planes], np.array([p.offset for p in planes]) - example["TRUE_OFFSETS"]
    assert np.abs(error - np.polyval(np.polyfit(z, error, 1), z)).max() < 0.002
    with h5py.File("tracks.h5") as file:
        gain = width(file["fits/ls-cog2/residuals"][:]) / width(file["fits/mean/residuals"][:])
    assert gain.mean() > 1.1


def calibrated_fit(events, folder):
    """The tracks' hits, and each method's residuals."""
    trackfit.calibrate(events, folder / "calibrated.toml")
    tracks, methods = folder / "tracks.h5", ["ls-cog5", "ls-squared", "mean"]
    trackfit.fit(events, tracks, detector=folder / "calibrated.toml", methods=methods, jobs=1)
    with h5py.File(tracks) as file:
        residuals = {method: file[f"fits/{method}/residuals"][:] for method in methods}
        return file["hits"][:], residuals


@pytest.mark.usefixtures("short_training")
def test_a_pixel_telescope_from_its_nominal_geometry(tmp_path, outside_data):
    raw = sorted(outside_data("real/fei4-telescope").glob("TestBeamData*.h5"))
    (tmp_path / "nominal.toml").write_text(PIXEL_SENSORS + PIXEL_PLANES)
    trackfit.import_raw(raw, tmp_path / "events.h5", detector=tmp_path / "nominal.toml")
    hits, residuals = calibrated_fit(tmp_path / "events.h5", tmp_path)
    complete = np.all(hits >= 0, axis=1)
    assert complete.sum() >= 4800
    cluster = np.where(hits >= 0, read_hits(tmp_path / "events.h5")["cluster"][hits], -1)
    np.testing.assert_array_equal(cluster[:, ::2], cluster[:, 1::2])
    aligned_elsewhere = np.array([25.3, 18.8, 22.7, 27.8])
    for method in ("ls-cog5", "mean"):
        assert np.all(width(residuals[method][complete, 1::2]) <= 1.1 * aligned_elsewhere)


@pytest.mark.usefixtures("short_training")
def test_a_gas_detector_from_its_hit_list(tmp_path, outside_data):
    folder = outside_data("real/gem-xyu")
    trackfit.import_raw(
        folder / "hits.csv", tmp_path / "events.h5", detector=folder / "detector.toml"
    )
    _, imported = calibrated_fit(tmp_path / "events.h5", tmp_path)
    _, clean = calibrated_fit(folder / "events.h5", tmp_path)
    for method in ("ls-squared", "mean"):
        assert width(imported[method][:, 2]) == pytest.approx(width(clean[method][:, 2]), rel=0.05)
