"""The momentum's resolution against momentum, and the kink at a target."""

import h5py
import numpy as np
import pytest
from made_up import detector_text, write_tracks
from matplotlib.figure import Figure

import trackfit
from trackfit.analysis.report.sections import sections_of
from trackfit.common.notes import Note, notes_json

TRACKS = 16_000
ERROR = 1e-3  # of q/p, in 1/(GeV/c)


def spectrometer(path, name, momenta, with_truth):
    """A fit whose error on q/p is the same for all tracks, so that σ(p)/p = ERROR·p."""
    rng = np.random.default_rng(0)
    factor = -0.299792458e-3 * 2.0 if name == "curvature" else 1.0
    true = factor * rng.choice([-1, 1], TRACKS) / momenta
    fit = {
        "parameters": rng.normal(true, abs(factor) * ERROR)[:, None],
        "covariance": np.full((TRACKS, 1, 1), (factor * ERROR) ** 2),
        "status": np.zeros(TRACKS),
    }
    detector = detector_text(head="field = 2.0") if name == "curvature" else None
    truth = {name: true} if with_truth else None
    return write_tracks(path, {"ls": fit}, truth, names=[name], detector=detector)


@pytest.mark.parametrize("with_truth", [True, False])
@pytest.mark.parametrize("name", ["curvature", "q_over_p"])
def test_the_resolution_grows_with_the_momentum(name, with_truth, tmp_path):
    momenta = np.geomspace(1, 100, TRACKS)
    comparison = trackfit.compare(spectrometer(tmp_path / "t.h5", name, momenta, with_truth))
    bins = comparison.summary["methods"]["ls"]["momentum"]["by_momentum"]
    centres = 100 ** ((np.arange(8) + 0.5) / 8)
    key = "width68" if with_truth else "stated_resolution"
    assert [entry["momentum"] for entry in bins] == pytest.approx(centres, rel=0.02)
    assert [entry[key] for entry in bins] == pytest.approx(ERROR * centres, rel=0.07)
    assert "Momentum resolution against momentum" in comparison.details()
    line = comparison.plot_momentum_resolution(ax=Figure().subplots()).lines[0]
    assert line.get_ydata() == pytest.approx(100 * ERROR * centres, rel=0.07)


@pytest.mark.parametrize("with_truth", [True, False])
def test_a_beam_of_one_momentum_has_one_bin(with_truth, tmp_path):
    path = spectrometer(tmp_path / "t.h5", "q_over_p", np.full(TRACKS, 50.0), with_truth)
    (only,) = trackfit.compare(path).summary["methods"]["ls"]["momentum"]["by_momentum"]
    assert only["momentum"] == pytest.approx(50, rel=0.01)


def test_a_doubted_field_withholds_the_momentum(tmp_path):
    path = spectrometer(tmp_path / "t.h5", "curvature", np.full(TRACKS, 50.0), with_truth=False)
    with h5py.File(path, "r+") as file:
        file.attrs["notes"] = notes_json([Note("calibrate", "the field is wrong", (), True)])
    momentum = trackfit.compare(path).summary["methods"]["ls"]["momentum"]
    assert (momentum["median"], momentum["stated_resolution"]) == (None, None)
    assert momentum["by_momentum"] == []
    assert "the field is wrong" in momentum["withheld"]


@pytest.mark.parametrize("names", [["x0", "kink_x"], ["x0", "y0", "kink_x"]])
def test_the_map_of_the_kink_shows_where_the_material_is(names, tmp_path):
    rng = np.random.default_rng(1)
    place = rng.uniform(-5, 5, (TRACKS, 2))
    kink = rng.normal(0, np.where(place[:, 0] > 0, 3e-4, 1e-4))
    fit = {
        "parameters": np.column_stack([place[:, : len(names) - 1], kink]),
        "covariance": np.tile(np.eye(len(names)) * 1e-8, (TRACKS, 1, 1)),
        "status": np.zeros(TRACKS),
        "target_position": place,
    }
    comparison = trackfit.compare(write_tracks(tmp_path / "t.h5", {"ls": fit}, names=names))
    figures = comparison.summary["methods"]["ls"]["target"]["kink_x"]
    assert figures["rms"] == pytest.approx(5**0.5 * 1e-4, rel=0.02)
    assert figures["rms_without_error"] == pytest.approx(2e-4, rel=0.02)
    ax = comparison.plot_kink_map(ax=Figure().subplots())
    widths = (
        ax.collections[0].get_array().mean(axis=0) if ax.collections else ax.lines[0].get_ydata()
    )
    third = len(widths) // 3
    assert [np.mean(widths[:third]), np.mean(widths[-third:])] == pytest.approx(
        [100, 300], rel=0.06
    )
    with pytest.raises(trackfit.InputError, match="no momentum"):
        comparison.plot_momentum_resolution()


@pytest.mark.parametrize(
    ("preset", "subject"), [("target", "kink_x"), ("spectrometer", "q_over_p")]
)
def test_the_verdict_and_the_errors_without_truth_on_a_real_chain(preset, subject, tmp_path):
    events = trackfit.simulate(preset, 3000, tmp_path / "events.h5")
    tracks = trackfit.fit(events, tmp_path / "t.h5", methods="ls,mean", dut=[2], jobs=1).output
    comparison = trackfit.compare(tracks)
    summary = comparison.summary
    assert (summary["verdict"]["method"], summary["verdict"]["subject"]) == ("mean", subject)
    assert summary["notes"] == []
    for method in summary["methods"].values():
        true = method["parameters"][subject]["width68"]
        assert method["estimated_widths"][subject] == pytest.approx(true, rel=0.1)
    mean = summary["methods"]["mean"]
    (plane,) = mean["under_test"]
    assert plane["efficiency"] > 0.98
    assert mean["planes"][2]["pointing_error"] == pytest.approx(plane["prediction_error"], rel=0.15)
    title = "Kink at the target" if preset == "target" else "Momentum"
    (section,) = (section for section in sections_of(comparison) if section.title == title)
    assert section.tables
    assert all(plot.draw(ax=Figure().subplots()).has_data() for plot in section.plots)
