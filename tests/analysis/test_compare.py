import json
import os
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import (
    PITCH,
    PLANES,
    detector_text,
    gaussian_fit,
    random_truth,
    three_methods,
    write_tracks,
)

import trackfit
from trackfit.analysis.comparison import scan
from trackfit.common.notes import Note, notes_json
from trackfit.io import tracks_reader as tracks_file

TRACKS = 10_000


@pytest.fixture
def path(tmp_path):
    return tmp_path / "tracks.h5"


def compared(path, *arguments, **options):
    """Every comparison must print within 80 columns, and be strict JSON."""
    comparison = trackfit.compare(write_tracks(path, *arguments, **options))
    json.dumps(comparison.summary, allow_nan=False)
    body = str(comparison).split("\n\n", 1)[1]
    assert max(map(len, body.splitlines())) <= 80
    assert "nan" not in body
    return comparison


def half_width(values, percent=68.2689492):
    return np.percentile(np.abs(values - np.median(values)), percent)


def test_the_figures_are_those_of_plain_numpy(path):
    fits, truth = three_methods(TRACKS)
    figures = compared(path, fits, truth).summary["methods"]["mean"]["parameters"]["tx"]
    errors, baseline = (fits[m]["parameters"][:, 1] - truth["tx"] for m in ("mean", "ls-cog2"))
    assert figures["bias"] == pytest.approx(errors.mean())
    assert figures["rms"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert figures["width68"] == pytest.approx(half_width(errors))
    assert figures["width95"] == pytest.approx(half_width(errors, 95))
    assert figures["peak_height"] == pytest.approx(0.3989 / 5e-5, rel=0.1)
    assert figures["coverage"] == np.mean(np.abs(errors) <= 5e-5)
    assert figures["gain_width68"]["value"] == pytest.approx(
        half_width(baseline) / half_width(errors)
    )
    # The ratio of two independent Gaussian RMS values has a relative error of 1/√n.
    assert figures["gain_rms"] == {
        "value": pytest.approx(2, abs=0.06),
        "error": pytest.approx(2 / np.sqrt(TRACKS), rel=0.05),
        "baseline": "ls-cog2",
    }


def test_each_measure_has_its_own_best_least_squares(path):
    fits, truth = three_methods(TRACKS)
    fits["ls-cog2"]["parameters"][::100, 1] += 0.01
    figures = compared(path, fits, truth).summary["methods"]["mean"]["parameters"]
    assert figures["tx"]["gain_rms"]["baseline"] == "ls-eta"
    assert figures["tx"]["gain_width68"]["baseline"] == "ls-cog2"
    assert figures["x0"]["gain_rms"]["baseline"] == "ls-cog2"


def test_the_verdict_goes_by_robust_and_the_plain_gains_stay_over_least_squares(path):
    fits, truth = three_methods(TRACKS)
    comparison = compared(path, fits | {"robust": gaussian_fit(truth, 0.007, 5)}, truth)
    verdict = comparison.summary["verdict"]
    assert verdict["gain_rms"]["value"] == pytest.approx(2, rel=0.03)
    assert verdict["conventional_gain_rms"]["value"] == pytest.approx(1.4, rel=0.03)
    assert f"{verdict['conventional_gain_rms']['value']:.2f} ±" in comparison.verdict


@pytest.mark.parametrize("exact_tracks", [TRACKS, 1000])
def test_failing_on_the_hard_tracks_is_no_gain(path, monkeypatch, exact_tracks):
    monkeypatch.setattr(scan, "EXACT_TRACKS", exact_tracks)
    fits, truth = three_methods(TRACKS)
    hard = np.abs(fits["ls-cog2"]["parameters"][:, 1] - truth["tx"]) > 1e-4
    fits["mean"] = fits["ls-cog2"] | {"status": np.where(hard, 4, 0)}
    comparison = compared(path, fits, truth)
    mean = comparison.summary["methods"]["mean"]
    assert mean["failures"] == {"not converged": hard.sum()}
    assert mean["parameters"]["tx"]["gain_rms"]["value"] == pytest.approx(1)
    assert mean["parameters"]["tx"]["gain_width68"]["value"] == pytest.approx(1, rel=2e-3)
    assert comparison.summary["verdict"]["method"] == "ls-cog2"


def test_a_streamed_file_gives_the_figures_of_one_kept_whole(path, monkeypatch):
    fits, truth = three_methods(40_000)
    fits["mean"]["status"][:5000] = 1
    fits["ls-cog2"]["status"][::7] = 4
    whole = compared(path, fits, truth).summary
    monkeypatch.setattr(scan, "EXACT_TRACKS", 8000)
    monkeypatch.setattr(tracks_file, "BATCH_ROWS", 3000)
    streamed = trackfit.compare(path).summary
    assert (whole["exact"], streamed["exact"]) == (True, False)
    for method in fits:
        one, other = (summary["methods"][method] for summary in (whole, streamed))
        pairs = [(one["parameters"]["tx"], other["parameters"]["tx"])]
        for expected, found in [*pairs, *zip(one["planes"], other["planes"], strict=True)]:
            for key in ("tracks", "bias", "rms", "coverage", "beyond_3_sigma"):
                assert found[key] == pytest.approx(expected[key], rel=1e-9)
            for key in ("width68", "width95", "peak_height", "pull_width"):
                assert found[key] == pytest.approx(expected[key], rel=2e-3)
            for key in ("gain_rms", "gain_width68"):
                assert found[key]["value"] == pytest.approx(expected[key]["value"], rel=2e-3)
                assert found[key]["error"] == pytest.approx(expected[key]["error"], rel=0.15)


def test_memory_does_not_grow_with_the_file(path, monkeypatch):
    monkeypatch.setattr(scan, "EXACT_TRACKS", 2000)
    monkeypatch.setattr(tracks_file, "BATCH_ROWS", 8192)
    peaks = []
    for tracks in (3000, 20_000, 200_000):  # the first loads the compiled code
        write_tracks(path, *three_methods(tracks))
        tracemalloc.start()
        trackfit.compare(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize(
    ("sigma", "stated", "winner", "words"),
    [
        (0.005, 1.0, "mean", ["mean wins", "errors of mean are honest"]),
        (0.005, 0.5, "mean", ["are too small"]),
        (0.005, 2.0, "mean", ["are too large"]),
        (0.02, 1.0, "ls-cog2", ["Least squares (ls-cog2) wins"]),
    ],
)
@pytest.mark.parametrize("with_truth", [True, False])
def test_the_verdict(path, sigma, stated, winner, words, with_truth):
    fits, truth = three_methods(3000)
    fits["mean"] = gaussian_fit(truth, sigma, 7, stated=stated)
    comparison = compared(path, fits, truth if with_truth else None)
    verdict = comparison.summary["verdict"]
    assert (verdict["method"], verdict["honest"]) == (winner, stated == 1)
    assert verdict["parameter"] == ("tx" if with_truth else None)
    assert all(word in comparison.verdict for word in words)


def test_residuals_with_tails_may_cover_more_than_a_gaussian(path):
    fits, _ = three_methods(TRACKS)
    # The RMS stays what is stated.
    fits["mean"]["residuals"] *= np.where(np.arange(TRACKS) % 20, 0.5, 4)[:, None]
    verdict = compared(path, fits).summary["verdict"]
    assert verdict["coverage"] > 0.9
    assert verdict["honest"]


@pytest.mark.parametrize(("size", "honest"), [(1.0, True), (1.15, False)])
def test_flat_residuals_may_cover_less_than_a_gaussian(path, size, honest):
    fits, _ = three_methods(TRACKS)
    flat = np.random.default_rng(0).uniform(-1, 1, (TRACKS, PLANES)) * 3**0.5
    fits["mean"]["residuals"] = size * flat * fits["mean"]["residual_errors"]
    verdict = compared(path, fits).summary["verdict"]
    assert verdict["coverage"] < 0.6
    assert verdict["honest"] == honest


def test_mean_wins_a_tie_with_ml(path):
    fits, _ = three_methods(100)
    assert compared(path, fits | {"ml": fits["mean"]}).summary["verdict"]["method"] == "mean"


def test_a_gain_within_its_error_is_no_win(path):
    truth = random_truth(2000)
    fits = {"ls": gaussian_fit(truth, 0.01, 1), "mean": gaussian_fit(truth, 0.01, 1)}
    fits["mean"]["parameters"][:, 1] = truth["tx"] + 0.99 * np.roll(
        fits["ls"]["parameters"][:, 1] - truth["tx"], 1
    )
    assert "not clearly beaten" in compared(path, fits, truth).verdict


@pytest.mark.parametrize(("gain", "winner"), [(1.02, "ls"), (1.04, "mean")])
def test_a_gain_below_three_per_cent_is_none_however_significant(path, gain, winner):
    truth = random_truth(2000)
    fits = {"ls": gaussian_fit(truth, 0.01, 1), "mean": gaussian_fit(truth, 0.01 / gain, 1)}
    comparison = compared(path, fits, truth)
    assert comparison.summary["verdict"]["method"] == winner
    assert comparison.verdict.startswith("There is no gain") == (winner == "ls")


def test_two_wild_tracks_do_not_decide_the_verdict(path):
    fits, truth = three_methods(2000)
    fits["mean"]["parameters"][:2, 1] += 0.1
    verdict = compared(path, fits, truth).summary["verdict"]
    assert verdict["method"] == "mean"
    assert verdict["conventional_gain_rms"]["value"] < 0.1


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_calibration_is_advised_only_if_there_was_none(path, calibrated):
    fits, truth = three_methods(2000)
    fits["mean"] = gaussian_fit(truth, 0.005, 7, stated=0.5)
    with h5py.File(write_tracks(path, fits, truth), "r+") as file:
        file["fits/mean"].attrs["algorithm"] = "strips"
        if calibrated:
            file.attrs["notes"] = notes_json([Note("calibrate", "too few hits to learn from")])
    assert ("`trackfit calibrate`" in trackfit.compare(path).verdict) != calibrated


@pytest.mark.parametrize(("kink", "eaten"), [(9e-5, True), (2e-5, False)])
def test_the_verdict_says_when_scattering_eats_the_gain(path, kink, eaten):
    detector = detector_text(plane=f"scattering = {kink}")
    comparison = compared(path, *three_methods(1000), detector=detector)
    # Perfect hits measure the slope after the first kink exactly, and no more.
    assert comparison.summary["scattering_limit"]["tx"] == pytest.approx(kink, rel=1e-3)
    assert ("Scattering eats the gain" in comparison.verdict) == eaten


def test_goodness_of_fit_and_outliers(path):
    fits, _ = three_methods(TRACKS)
    fits["mean"]["ndof"][:1000] = 0
    fits["ls-eta"]["chi2"] *= 2
    fits["mean"]["outlier_probability"] = np.full((TRACKS, PLANES), 0.4)
    fits["mean"]["outlier_probability"][:400, 2] = 0.9
    methods = compared(path, fits).summary["methods"]
    assert methods["mean"]["goodness"] == {
        "tracks": 9000,
        "chi2_per_ndof": pytest.approx(1, abs=0.03),
        "median_p_value": pytest.approx(0.5, abs=0.02),
        "p_below_1_percent": pytest.approx(0.01, abs=0.003),
        "outlier_rate": 0.01,
    }
    assert [plane["outlier_rate"] for plane in methods["mean"]["planes"]] == [0, 0, 0.04, 0]
    # With 2 degrees of freedom, doubling χ² squares the p-value.
    assert methods["ls-eta"]["goodness"]["p_below_1_percent"] == pytest.approx(0.1, abs=0.01)


def test_momentum(path):
    rng = np.random.default_rng(3)
    true = rng.choice([-1, 1], TRACKS) * 0.299792458e-3 * 2.0 / 10.0  # 10 GeV/c in 2 T
    fitted = true * rng.normal(1, 0.02, TRACKS)
    fitted[:10] *= -1
    fit = {
        "parameters": fitted[:, None],
        "covariance": (0.02 * true[:, None, None]) ** 2,
        "status": np.zeros(TRACKS),
    }
    options = {"names": ["curvature"], "detector": detector_text(head="field = 2.0")}
    comparison = compared(path, {"ls": fit}, {"curvature": true}, **options)
    momentum = comparison.summary["methods"]["ls"]["momentum"]
    assert momentum["median"] == pytest.approx(10, rel=1e-3)
    assert momentum["width68"] == pytest.approx(0.02, rel=0.03)
    assert momentum["stated_resolution"] == pytest.approx(0.02, rel=1e-3)
    assert momentum["wrong_charge"] == 0.001
    columns = trackfit.load_tracks(path, method="ls")
    assert np.median(columns["momentum"]) == pytest.approx(10, rel=1e-3)
    assert np.array_equal(columns["charge"], -np.sign(fitted))


def plane_under_test(path, shift=0.0):
    """Plane 1 is 97% efficient with 8 µm resolution, where it is neither dead nor missed."""
    rng = np.random.default_rng(4)
    fit = gaussian_fit(random_truth(TRACKS), 0.01, 0)
    impact = rng.uniform(-6, 6, TRACKS)  # the sensor ends at ±5 mm
    error = rng.choice([0.003, 0.008], TRACKS)
    prediction = rng.normal(impact, error)
    strip = np.floor((impact + 5) / PITCH)
    seen = (np.abs(impact) < 5) & ((strip < 50) | (strip >= 70)) & (rng.random(TRACKS) < 0.97)
    residuals = rng.normal(impact + shift, 0.008) - prediction
    noise = rng.uniform(1, 4, TRACKS) * np.where(rng.random(TRACKS) < 0.5, 1, np.nan)
    fit["residuals"][:, 1] = np.where(seen, residuals, noise)
    fit |= {"dut_prediction": prediction[:, None], "dut_error": error[:, None]}
    detector = detector_text(plane=f"dead = {list(range(50, 70))}")
    return compared(path, {"ls": fit}, detector=detector, dut=[1])


def test_a_plane_under_test(path):
    (plane,) = plane_under_test(path).summary["methods"]["ls"]["under_test"]
    low, high = plane["efficiency_interval"]
    assert plane["tracks"] == pytest.approx(TRACKS * (9 - 4 * 0.0665) / 12, rel=0.02)
    assert abs(plane["efficiency"] - 0.97) < 3 * (high - low) / 2 < 0.007
    assert abs(plane["resolution"] - 0.008) < 3 * plane["resolution_error"] < 4e-4
    assert plane["core_resolution"] == pytest.approx(0.008, rel=0.2)


def test_a_misaligned_plane_under_test_is_pointed_out(path):
    assert "align it" in plane_under_test(path, shift=0.5).verdict


def test_partial_truth(path):
    fits, truth = three_methods(1000)
    truth = {"tx": np.where(np.arange(1000) < 600, truth["tx"], np.nan)}
    summary = compared(path, fits, truth).summary
    assert summary["tracks_with_truth"] == 600
    assert list(summary["methods"]["mean"]["parameters"]) == ["tx"]
    assert summary["methods"]["mean"]["parameters"]["tx"]["tracks"] == 600


def test_no_least_squares(path):
    fits, truth = three_methods(1000)
    comparison = compared(path, {"wls": fits["ls-eta"], "mean": fits["mean"]}, truth)
    assert comparison.summary["methods"]["mean"]["parameters"]["tx"]["gain_rms"] is None
    assert comparison.verdict.startswith("mean is best")


@pytest.mark.parametrize(
    ("tracks", "status", "words"),
    [(0, 0, "no tracks"), (1, 0, "Too few"), (2, 0, "Too few"), (50, 1, "too few planes")],
)
def test_next_to_nothing(path, tracks, status, words):
    fits, truth = three_methods(tracks)
    for fit in fits.values():
        fit["status"][:] = status
    comparison = compared(path, fits, truth, detector=detector_text())
    assert words in comparison.verdict
    assert comparison.summary["verdict"]["method"] is None


def test_a_good_status_with_no_result_counts_as_failed(path):
    fits, truth = three_methods(100)
    fits["mean"]["parameters"][:3, 0] = [np.nan, np.inf, -np.inf]
    mean = compared(path, fits, truth).summary["methods"]["mean"]
    assert mean["failures"] == {"not finite": 3}
    assert mean["parameters"]["tx"]["tracks"] == 97


@given(
    spoilt=st.lists(
        st.tuples(
            st.sampled_from(["parameters", "covariance", "residuals", "residual_errors", "chi2"]),
            st.sampled_from(["ls-cog2", "mean"]),
            st.sampled_from([1, 2, 40]),
            st.sampled_from([np.nan, np.inf, -np.inf, 0.0, -1.0, 1e-300, 1e30, 1e300, -1e300]),
        ),
        max_size=4,
    ),
    with_truth=st.booleans(),
)
def test_wild_values_spoil_only_their_own_method(tmp_path_factory, spoilt, with_truth):
    fits, truth = three_methods(40)
    for name, method, step, value in spoilt:
        fits[method][name] = fits[method][name].astype(float)
        fits[method][name][::step] = value
    path = tmp_path_factory.mktemp("wild") / "tracks.h5"
    comparison = compared(path, fits, truth if with_truth else None, detector=detector_text())
    expected = half_width(fits["ls-eta"]["residuals"][:, 0])
    assert comparison.summary["methods"]["ls-eta"]["planes"][0]["width68"] == pytest.approx(
        expected
    )


def test_perfect_fits_divide_by_nothing(path):
    truth = random_truth(100)
    fits = {"ls": gaussian_fit(truth, 0.0, 0), "mean": gaussian_fit(truth, 0.0, 0)}
    figures = compared(path, fits, truth).summary["methods"]["mean"]["parameters"]["tx"]
    assert (figures["rms"], figures["peak_height"], figures["gain_rms"]) == (0, None, None)


def test_a_file_from_another_program(path):
    """Only the documented core, in other types, with names as bytes."""
    fits, truth = three_methods(1000)
    expected = compared(path, fits, truth).summary["verdict"]["gain_rms"]["value"]
    types = {"parameters": ">f8", "covariance": "f4", "status": "i8", "residuals": "f8"}
    plain = {m: {k: fit[k].astype(t) for k, t in types.items()} for m, fit in fits.items()}
    comparison = compared(path, plain, truth, names=np.array([b"x0", b"tx"]))
    assert comparison.summary["verdict"]["gain_rms"]["value"] == expected
    assert "no stated errors" in compared(path, plain).verdict


@pytest.mark.parametrize(
    ("name", "replacement", "message"),
    [
        ("fits", None, "not a tracks file"),
        ("event", None, "/event is missing"),
        ("fits/mean/status", None, "/fits/mean/status is missing"),
        ("fits/mean/status", np.zeros(9), r"shape \(9,\), expected \(10,\)"),
        ("fits/mean/parameters", np.zeros((10, 2)), "'names' of /fits/mean/parameters"),
        ("fits/mean/residuals", np.zeros((10, 3)), "/fits/mean/residuals has the shape"),
        ("truth/tx", np.array([b"a"] * 10), "/truth/tx must hold numbers"),
    ],
)
def test_a_faulty_file_gets_a_message(path, name, replacement, message):
    with h5py.File(write_tracks(path, *three_methods(10)), "r+") as file:
        del file[name]
        if replacement is not None:
            file[name] = replacement
    with pytest.raises(trackfit.InputError, match=message):
        trackfit.compare(path)


def test_an_events_file_is_named_as_one(path, cli):
    with h5py.File(path, "w") as file:
        file["hits/event"] = [0]
    assert "run `trackfit fit`" in cli("compare", path, status=2).stderr


def test_the_command_prints_json_and_ascii(path, cli):
    write_tracks(path, *three_methods(100))
    assert json.loads(cli("compare", path, "--json").stdout) == trackfit.compare(path).summary
    text = cli("compare", path, env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
    assert "Error of tx (urad)" in text
    assert "?" not in text


@pytest.mark.parametrize(("shift", "named"), [(0.002, False), (-0.3, True)])
def test_the_verdict_names_a_plane_that_is_out_of_place(path, shift, named):
    fits, _ = three_methods(2000)
    for fit in fits.values():
        fit["residuals"][:, 2] += shift
    verdict = compared(path, fits).verdict
    assert ("not aligned" in verdict) == named
    assert ("plane 2 are off centre by -300" in verdict) == named
