"""Files that a release wrote, in a folder for each format version. Never rewrite them."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import trackfit
from trackfit.common.statistics import rms

every_version = pytest.mark.parametrize("folder", sorted(Path(__file__).parent.glob("[0-9]*")))


def saturated_events(folder):
    limit = trackfit.load_detector(folder / "detector.toml").sensor["main"].saturation
    with h5py.File(folder / "events.h5") as file:
        return file["hits/event"][:][(file["hits/signal"][:] >= limit).any(axis=1)]


@every_version
def test_stored_events_and_a_stored_calibration_give_the_stored_tracks(folder, tmp_path):
    detector, methods = folder / "detector.toml", ["ls-eta", "mean-learnt", "mean-strips"]
    trackfit.fit(
        folder / "events.h5", tmp_path / "now.h5", detector=detector, methods=methods, dut=2
    )
    for method in methods:
        then, now = (
            trackfit.load_tracks(path, method=method)
            for path in (folder / "tracks.h5", tmp_path / "now.h5")
        )
        assert len(now["tx"]) == 60
        np.testing.assert_array_equal(now["truth_tx"], then["truth_tx"])
        same = np.ones(60, bool)
        if method == "mean-strips":  # the stored likelihood of a saturated strip was wrong
            same = ~np.isin(now["event"], saturated_events(folder))
            assert same.sum() == 15
            assert rms(now["tx"] - now["truth_tx"]) < 1.02 * rms(then["tx"] - then["truth_tx"])
        change = abs(now["tx"] - then["tx"])[same]
        assert np.quantile(change, 0.9) < 2e-6  # a tenth of the resolution


@every_version
def test_stored_tracks_are_compared_and_reported(folder, tmp_path):
    found = trackfit.compare(folder / "tracks.h5", report=tmp_path / "report.html")
    assert set(found.summary["methods"]) == {"ls-eta", "wls", "ml", "mean-learnt", "mean-strips"}
    assert "mean-learnt" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("form", ["signals", "positions", "mixtures"])
def test_each_form_of_hits_on_real_planes_gives_the_stored_tracks(form, tmp_path):
    """These are format version 1 too, with the keys and columns that trackfit 1.1 can write."""
    folder = Path(__file__).with_name("program-1.1")
    detector = folder / ("positions.toml" if form == "positions" else "signals.toml")
    options = {"methods": "robust,mean", "dut": 2, "reference": 4, "effective_hits": True}
    trackfit.fit(folder / f"{form}.h5", tmp_path / "now.h5", detector=detector, **options)
    then, now = map(trackfit.load_tracks, (folder / f"{form}-tracks.h5", tmp_path / "now.h5"))
    assert "mean_effective_position_0" in then.keys() <= now.keys()
    for name in ("robust_tx", "mean_tx", "mean_ty"):
        assert np.nanquantile(abs(now[name] - then[name]) / then[f"{name}_error"], 0.9) < 0.1
    assert trackfit.compare(folder / f"{form}-tracks.h5").summary["reference"] == [4]


def test_magnets_a_target_and_notes_give_the_stored_tracks(tmp_path):
    """Format version 1 again, with what trackfit 1.2 can write, such as a field map and notes."""
    folder = Path(__file__).with_name("program-1.2")
    options = {"detector": folder / "detector.toml", "methods": "robust,mean"}
    trackfit.fit(folder / "events.h5", tmp_path / "now.h5", **options)
    then, now = map(trackfit.load_tracks, (folder / "tracks.h5", tmp_path / "now.h5"))
    assert "mean_target_x" in then.keys() <= now.keys()
    for name in ("robust_q_over_p", "mean_q_over_p", "mean_kink_x", "mean_ty"):
        assert np.quantile(abs(now[name] - then[name]) / then[f"{name}_error"], 0.9) < 0.1
    for tracks in (folder / "tracks.h5", tmp_path / "now.h5"):
        stages = [note["stage"] for note in trackfit.compare(tracks).summary["notes"]]
        assert stages[:2] == ["import", "calibrate"]
