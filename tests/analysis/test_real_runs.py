"""Runs without truth, from toy hits through `fit` to `compare`."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import trackfit
from trackfit.analysis.comparison.changes import Timeline
from trackfit.analysis.comparison.crossings import Crossings
from trackfit.analysis.comparison.dead_strips import dead_blocks
from trackfit.analysis.comparison.posterior_checks import Withheld, check_pulls
from trackfit.analysis.comparison.steps import find_steps
from trackfit.common.notes import Note, notes_json
from trackfit.detector import Detector, Geometry
from trackfit.trajectory import cross

TRACKS, SIGMA = 4000, 0.008
SIX = [{"z": 80.0 * n} for n in range(6)]
XY = [{"z": 80.0 * n + 2 * view, "angle": 90.0 * view} for n in range(4) for view in (0, 1)]
# Each sensor covers half of the beam.
SIDE_BY_SIDE = [{"z": 80.0 * n, "offset": side} for n in range(5) for side in (-15.1, 14.9)]


class Run:
    """Gaussian hits of straight tracks. `position` is (tracks, planes), with NaN for no hit."""

    def __init__(self, planes=SIX, seed=0, divergence=3e-3, **sensor):
        sensors = {"s": {"pitch": 0.05, "strips": 600, **sensor}}
        tables = {"sensor": sensors, "plane": [{"sensor": "s"} | plane for plane in planes]}
        self.detector = Detector.model_validate(tables)
        geometry, rng = Geometry(self.detector), np.random.default_rng(seed)
        self.event = np.arange(TRACKS)
        self.truth = np.array(
            [
                rng.uniform(-8, 8, TRACKS) if "0" in name else rng.normal(0, divergence, TRACKS)
                for name in geometry.names
            ]
        )
        u, v, *_ = cross(geometry, self.truth)
        hit = rng.normal(u - geometry.offset[:, None], SIGMA)
        self.position = np.where(geometry.covers(u, v), hit, np.nan).T

    def write(self, path, rows=slice(None)):
        track, plane = np.nonzero(np.isfinite(position := self.position[rows]))
        with h5py.File(path, "w") as file:
            file["hits/event"], file["hits/plane"] = self.event[rows][track], plane
            file["hits/position"] = position[track, plane]
            file["hits/error"] = np.full(len(track), SIGMA)
        return path

    def compare(self, folder, inputs=None, **options):
        inputs, tracks = inputs or self.write(folder / "events.h5"), folder / "tracks.h5"
        trackfit.fit(inputs, tracks, detector=self.detector, methods="ls,mean", jobs=1, **options)
        return trackfit.compare(tracks)


def changes(comparison):
    return [(c["plane"], c["kind"], c["event"]) for c in comparison.summary["changes"]]


def near(event, within=20):
    return pytest.approx(event, abs=within)


def under_test(comparison):
    return comparison.summary["methods"]["mean"]["under_test"][0]


@pytest.mark.parametrize("planes", [SIX, XY, SIDE_BY_SIDE], ids=["x", "xy", "side by side"])
def test_a_steady_run_has_the_errors_of_the_textbook_and_no_finding(planes, tmp_path):
    summary = Run(planes).compare(tmp_path).summary
    assert summary["changes"] == summary["geometry_faults"] == summary["notes"] == []
    z = np.unique([plane["z"] for plane in planes if not plane.get("angle")])
    slope = SIGMA / np.sqrt(len(z) * z.var())
    pointing = SIGMA * np.sqrt((1 + z[1:].mean() ** 2 / z[1:].var()) / len(z[1:]))
    for method in summary["methods"].values():
        assert method["estimated_errors"]["tx"] == pytest.approx(slope, rel=0.06)
        assert method["estimated_widths"]["tx"] == pytest.approx(slope, rel=0.06)
        assert method["planes"][0]["pointing_error"] == pytest.approx(pointing, rel=0.06)


def test_tracks_with_no_hit_to_spare_count_towards_the_errors(tmp_path):
    run = Run()
    run.position[::20, 2:] = np.nan
    found = run.compare(tmp_path).summary["methods"]["mean"]["estimated_errors"]["tx"]
    variance = 0.95 / 17.5 + 0.05 * 2  # in (σ / spacing)², with six hits and with two
    assert found == pytest.approx(SIGMA / 80 * variance**0.5, rel=0.06)


@pytest.mark.parametrize(
    ("planes", "plane", "dut"), [(SIX, 2, [2]), (SIX, 0, []), (XY, 3, []), (SIDE_BY_SIDE, 4, [])]
)
def test_a_plane_dies_comes_back_and_moves(planes, plane, dut, tmp_path):
    run = Run(planes)
    run.event = 7 * run.event + 10**10 * (run.event >= 500)
    run.position[1000:1500, plane] = np.nan
    run.position[3000:, plane] += 0.02
    comparison = run.compare(tmp_path, dut=dut)
    kinds = {"died": 1000, "came back": 1500, "moved": 3000}
    assert changes(comparison) == [(plane, k, near(run.event[n], 140)) for k, n in kinds.items()]
    assert comparison.summary["changes"][-1]["shift"] == pytest.approx(0.02, rel=0.15)
    assert f"plane {plane} died at event" in comparison.verdict


def test_a_drift_is_one_change_and_withholds_the_errors(tmp_path):
    run = Run()
    run.position[1000:, 3] += np.linspace(0, 0.03, TRACKS - 1000)
    comparison = run.compare(tmp_path)
    assert changes(comparison) == [(3, "drifted", near(1000, 400))]
    assert comparison.summary["methods"]["mean"]["estimated_errors"]["tx"] is None
    assert "withheld: plane 3 drifted" in comparison.verdict


def test_a_move_between_files_that_both_count_from_zero(tmp_path):
    run = Run()
    run.event %= 2500
    run.position[2500:, 4] -= 0.015
    inputs = [
        run.write(tmp_path / "a.h5", np.s_[:2500]),
        run.write(tmp_path / "b.h5", np.s_[2500:]),
    ]
    (change,) = run.compare(tmp_path, inputs).summary["changes"]
    assert (change["plane"], change["kind"], change["file"]) == (4, "moved", 1)
    assert change["event"] == near(0)


def test_the_efficiency_of_a_plane_that_is_short_partly_dead_and_often_late(tmp_path):
    run, rng = Run([*XY, {"z": 400.0}], length=12.0), np.random.default_rng(1)
    run.position[np.ix_(rng.random(TRACKS) < 0.4, [2, 8])] = np.nan
    strip = np.floor(run.position[:, 2] / 0.05 + 300)
    run.position[((strip >= 320) & (strip < 352)) | (rng.random(TRACKS) < 0.03), 2] = np.nan
    comparison = run.compare(tmp_path, dut=[2], reference=[8])
    plane = under_test(comparison)
    assert plane["efficiency"] == pytest.approx(0.97, abs=0.015)
    assert plane["dead_blocks"] == [[near(320, 1), near(351, 1)]]
    assert plane["resolution"] == pytest.approx(SIGMA, rel=0.1)
    assert "of plane 2 are dead" in comparison.verdict
    shares = comparison.plot_efficiency(2, "run", ax=Figure().subplots()).lines[0].get_ydata()
    assert np.mean(shares) == pytest.approx(97, abs=1.5)


@pytest.mark.parametrize("planes", [[2], [0, 1, 3]])
def test_a_few_outliers_are_no_misalignment(planes, tmp_path):
    run = Run(divergence=5e-4)
    run.position[::30, planes] += 4.0
    comparison = run.compare(tmp_path)
    assert comparison.summary["changes"] == comparison.summary["geometry_faults"] == []
    assert "align" not in comparison.verdict


def test_a_wrong_z_is_named_and_withholds_the_errors(tmp_path):
    run = Run()
    run.position[:, 2] += 3.0 * run.truth[1]
    verdict = run.compare(tmp_path).verdict
    assert "withheld: the geometry is wrong, as in the z of plane 2" in verdict


def test_the_hits_and_not_the_posterior_decide_which_method_is_nearer_the_truth(tmp_path):
    """`mean` is given an error that least squares lacks, and states it."""
    run, extra = Run(), 2e-5
    run.compare(tmp_path)
    error = np.random.default_rng(0).normal(0, extra, TRACKS)
    lever = Geometry(run.detector).z - 200
    with h5py.File(tmp_path / "tracks.h5", "r+") as file:
        mean = file["fits/mean"]
        mean["parameters"][:] += np.outer(error, [-200, 1])
        mean["covariance"][:] += extra**2 * np.outer([-200, 1], [-200, 1])
        mean["predictions"][:] += np.outer(error, lever)
        mean["residuals"][:] -= np.outer(error, lever)
        mean["residual_errors"][:] = np.hypot(mean["residual_errors"][:], extra * lever)
    summary = trackfit.compare(tmp_path / "tracks.h5").summary
    widths = [summary["methods"][name]["estimated_widths"]["tx"] for name in ("ls", "mean")]
    textbook = SIGMA / 80 / 17.5**0.5
    assert widths == pytest.approx([textbook, np.hypot(textbook, extra)], rel=0.06)
    assert (summary["verdict"]["method"], summary["verdict"]["basis"]) == ("ls", "estimates")


@pytest.mark.parametrize(("factor", "words"), [(0.7, "too small"), (1.4, "too large")])
def test_wrong_errors_withhold_the_estimates(factor, words, tmp_path):
    Run().compare(tmp_path)
    with h5py.File(tmp_path / "tracks.h5", "r+") as file:
        file["fits/mean/residual_errors"][:] *= factor
    summary = trackfit.compare(tmp_path / "tracks.h5").summary
    assert words in summary["estimates_withheld"]
    assert summary["methods"]["mean"]["estimated_widths"] == {"x0": None, "tx": None}


def test_errors_that_are_wrong_for_one_class_of_hit_are_refused():
    rng = np.random.default_rng(0)
    pulls, errors = rng.normal(size=(6, 3000)), rng.uniform(1, 4, (6, 3000))
    check_pulls(pulls, errors)
    with pytest.raises(Withheld, match="most precise third of the hits are too small"):
        check_pulls(pulls * np.where(errors < 2, 1.6, 0.85), errors)


def test_one_event_with_many_short_tracks_is_no_change():
    geometry = Geometry(Run().detector)
    event = np.r_[:2000, [2000] * 40, 2001:3961]
    has_hit = np.ones((6, TRACKS), bool)
    has_hit[0, 2000:2040] = False
    residual = np.random.default_rng(0).normal(0, SIGMA, (6, TRACKS))
    residual[1, 2000:2040] = 5 * SIGMA
    residual[~has_hit] = np.nan

    def found(event):
        timeline = Timeline(TRACKS, geometry, [])
        expected = np.ones_like(has_hit)
        timeline.add(Crossings(0 * event, event, None, None, expected, has_hit, residual))
        return [change["kind"] for change in timeline.changes() if change["plane"] == 0]

    assert found(event) == []
    assert found(np.arange(TRACKS)) == ["died", "came back"]


@pytest.fixture(scope="module")
def with_a_plane_under_test(tmp_path_factory):
    folder = tmp_path_factory.mktemp("under_test")
    Run().compare(folder, dut=[2])
    return folder / "tracks.h5"


@pytest.mark.parametrize(
    ("stage", "planes", "doubts", "withheld"),
    [
        ("import", (), False, set()),
        ("calibrate", (2,), True, {"resolution"}),
        ("import", (2,), True, {"resolution", "efficiency"}),
        ("fit", (4,), True, {"resolution", "width"}),
        ("calibrate", (), True, {"resolution", "width"}),
    ],
)
def test_a_note_withholds_what_it_spoils(with_a_plane_under_test, stage, planes, doubts, withheld):
    with h5py.File(with_a_plane_under_test, "r+") as file:
        file.attrs["notes"] = notes_json([Note(stage, "the strips fan out", planes, doubts)])
    comparison = trackfit.compare(with_a_plane_under_test)
    plane, summary = under_test(comparison), comparison.summary
    figures = {
        "resolution": plane["resolution"],
        "efficiency": plane["efficiency"],
        "width": summary["methods"]["mean"]["estimated_widths"]["tx"],
    }
    assert {name for name, value in figures.items() if value is None} == withheld
    assert summary["verdict"]["honest"] is not doubts
    assert ("are honest" in comparison.verdict) is not doubts
    assert ("fan out" in (plane["resolution_withheld"] or "")) is doubts
    assert f"From {stage}: the strips fan out" in str(comparison)


def test_strips_that_fan_out_have_no_resolution_even_without_a_calibration(tmp_path):
    run = Run(XY)
    run.position[:, 2] *= 1 + run.position[:, 3] / 1500
    comparison = run.compare(tmp_path, dut=[2])
    assert "fan out" in under_test(comparison)["resolution_withheld"]
    assert comparison.summary["methods"]["mean"]["estimated_widths"]["tx"]
    (note,) = comparison.summary["notes"]
    assert (note["stage"], note["planes"]) == ("compare", [2])
    assert "calibrat" not in comparison.verdict.lower()


def test_a_parallel_beam_withholds_the_errors(tmp_path):
    assert "so parallel" in Run(divergence=2e-5).compare(tmp_path).summary["estimates_withheld"]


def test_few_coarse_planes_in_a_divergent_beam_do_not(tmp_path):
    """Their fitted tracks favour the strips' centres, though the true ones do not."""
    plain = trackfit.load_detector("plain")
    events = trackfit.simulate(plain.replace(plane=plain.plane[:4]), 1500, tmp_path / "events.h5")
    tracks = trackfit.fit(events, tmp_path / "tracks.h5", methods="mean", jobs=1).output
    mean = trackfit.compare(tracks).summary["methods"]["mean"]
    true = mean["parameters"]["tx"]["width68"]
    assert mean["estimated_widths"]["tx"] == pytest.approx(true, rel=0.12)


def test_errors_found_on_strips_are_the_true_ones_and_fit_a_screen(tmp_path):
    events = trackfit.simulate("plain", 10_000, tmp_path / "events.h5")
    tracks = trackfit.fit(events, tmp_path / "tracks.h5", jobs=1).output
    known = trackfit.compare(tracks)
    with h5py.File(tracks, "r+") as file:
        del file["truth"]
    blind = trackfit.compare(tracks)
    for name in ("ls-cog2", "robust", "mean"):
        true = known.summary["methods"][name]["parameters"]["tx"]
        found = blind.summary["methods"][name]
        assert found["estimated_errors"]["tx"] == pytest.approx(true["rms"], rel=0.06)
        assert found["estimated_widths"]["tx"] == pytest.approx(true["width68"], rel=0.06)
    assert blind.summary["verdict"]["basis"] == "estimates"
    for comparison in (known, blind):
        assert str(comparison).startswith("Verdict: mean wins")
        assert len(str(comparison).splitlines()) <= 24 < len(comparison.details().splitlines())


@given(st.sets(st.integers(1, 19), max_size=5))
def test_steps_are_found_where_they_are(places):
    steps = sorted(10 * place for place in places)
    level = np.searchsorted(steps, np.arange(200), "right") % 2 * 10.0

    def chi2(before, after):
        return (after[1] / after[0] - before[1] / before[0]) ** 2 / (1 / before[0] + 1 / after[0])

    assert find_steps(np.array([np.ones(200), level]), chi2) == steps


@given(st.integers(0, 150), st.integers(4, 50), st.floats(0.5, 1), st.integers(0, 99))
def test_a_dead_block_is_found_at_any_efficiency(first, size, efficiency, seed):
    tracks = np.full(200, 40)
    hits = np.random.default_rng(seed).binomial(tracks, efficiency)
    assert dead_blocks(tracks, hits) == []
    hits[first : first + size] = 0
    assert dead_blocks(tracks, hits) == [[first, first + size - 1]]
