"""Run each example, and check what it prints against a value that is found by another route."""

import itertools
import json
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pyarrow.parquet
import pytest
from matplotlib import pyplot

EXAMPLES = Path(__file__).parents[2] / "examples"
MICRO = 1e6
PLAIN_PITCH, PLAIN_Z = 0.063, 89.0 * np.arange(6)  # mm, of the preset "plain"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run an example in an empty folder. Return its variables, and its printed lines."""

    def run_example(name):
        script = str(EXAMPLES / f"{name}.py")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script])
        variables = runpy.run_path(script, run_name="__main__")
        return SimpleNamespace(**variables), capsys.readouterr().out.splitlines()

    return run_example


def decimals_in(line):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", line)]


def microradians_in(lines):
    return [decimals_in(line)[-1] for line in lines if line.endswith("µrad")]


def slope_errors(path, method):
    """Each good track's true slope error and stated error, in µrad, read with plain h5py."""
    with h5py.File(path) as file:
        fit = file["fits"][method]
        good = fit["status"][:] == 0
        error = fit["parameters"][:, 1] - file["truth/tx"][:]
        return MICRO * error[good], MICRO * np.sqrt(fit["covariance"][:, 1, 1][good])


def width68(values):
    low, high = np.quantile(values, [0.15865, 0.84135])
    return (high - low) / 2


def straight_line_rms(events, offset_from_seed):
    """The slope's RMS error in µrad from np.polyfit, on "plain" events with six hits."""
    with h5py.File(events) as file:
        event, seed, signal = (file["hits"][name][:] for name in ("event", "seed", "signal"))
        true_slope = file["truth/tx"][:]
    middle = signal.shape[1] // 2
    position = PLAIN_PITCH * (seed + offset_from_seed(*signal[:, middle - 1 : middle + 2].T))
    complete = np.bincount(event) == 6
    slope = np.polyfit(PLAIN_Z, position[complete[event]].reshape(-1, 6).T, 1)[0]
    return MICRO * np.std(slope - true_slope[complete])


def cog2(left, seed, right):
    return np.where(right > left, right / (seed + right), -left / (seed + left))


def best_possible_rms(example, tracks=1000):
    """The slope's RMS error in µrad of the exact likelihood's mean, by a sum over a grid of lines.

    It uses the very model with which the example made its signals, which trackfit has to estimate.
    """
    planes = len(example.Z)
    seed = example.seed.reshape(-1, planes)[:tracks]
    signal = example.signal.reshape(-1, planes, 5)[:tracks]
    impacts = np.linspace(-1, 1, 201)
    borders = np.arange(-2.5, 3)
    share = np.diff(np.tanh((borders - impacts[:, None]) / example.CLOUD_WIDTH)) / 2
    # Each hit's log-likelihood, at the charge that fits best.
    log_likelihood = (signal @ share.T) ** 2 / (share**2).sum(axis=1) / (2 * example.NOISE**2)
    first, last = np.meshgrid(*2 * [np.linspace(-0.6, 0.6, 41)])
    slopes = []
    for seeds, tables in zip(seed, log_likelihood, strict=True):
        start = seeds[0] + first
        slope = (seeds[-1] + last - start) / example.Z[-1]
        total = sum(
            np.interp(start + slope * z - strip, impacts, table)
            for z, strip, table in zip(example.Z, seeds, tables, strict=True)
        )
        slopes.append(np.average(slope, weights=np.exp(total - total.max())))
    return MICRO * np.std(example.PITCH * np.array(slopes) - example.tx[:tracks])


def test_every_example_has_a_test():
    assert not [path.name for path in EXAMPLES.glob("*.*") if f"test_{path.stem}" not in globals()]


def test_alibava_overlay(run):
    _, (line,) = run("alibava_overlay")
    measured, predicted, _ = decimals_in(line)
    _, left, seed, right, far = (
        np.random.default_rng(2).normal([1, 5, 58, 55, 4], 2.1, (10**5, 5)).T
    )
    about_seed = (right - left) / (left + seed + right)
    about_right = (right + 2 * far) / (seed + right + far)
    cog3 = np.where(seed > right, about_seed, about_right)
    drawn = np.quantile(abs(cog3 - np.median(cog3)), 0.6827)
    assert [measured, predicted] == pytest.approx([drawn, drawn], rel=0.1)
    assert Path("laser_overlay.png").exists()


def test_another_fitter(run):
    example, lines = run("another_fitter")
    own, other = microradians_in(lines)
    assert other == pytest.approx(own, abs=0.1)
    distance = (example.slope - example.tracks["tx"]) / example.tracks["tx_error"]
    assert np.nanmax(abs(distance)) < 0.01
    assert other < 0.8 * straight_line_rms("events.h5", cog2)


def test_fit_own_algorithm(run):
    def decoupled(left, seed, right):
        leak = 0.04 * seed
        return np.where(
            right > left, (right - leak) / (seed + right), (leak - left) / (seed + left)
        )

    example, lines = run("fit_own_algorithm")
    with_cog2, with_own, likelihood = microradians_in(lines)
    assert with_cog2 == pytest.approx(straight_line_rms("events.h5", cog2), rel=0.01)
    assert with_own == pytest.approx(straight_line_rms("events.h5", decoupled), rel=0.01)
    assert likelihood < 0.8 * with_own
    coverage = np.mean(abs(example.error) < example.tracks["tx_error"])
    assert coverage == pytest.approx(0.68, abs=0.05)


def test_from_hit_to_track(tmp_path, monkeypatch):
    """The notebook. Its cells are plain Python, so running them needs no Jupyter."""
    notebook = json.loads((EXAMPLES / "from_hit_to_track.ipynb").read_text(encoding="utf-8"))
    assert notebook["nbformat"] == 4
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", pyplot.close)
    variables = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), variables)
    example = SimpleNamespace(**variables)

    drawn_cdf = np.searchsorted(np.sort(example.positions), example.x) / len(example.positions)
    assert example.cog3.cdf(example.x) == pytest.approx(drawn_cdf, abs=0.006)
    assert example.cog3.pdf(0.5) < 0.5 * example.cog3.pdf([0.33, 0.65]).min()

    def log_likelihood(x0, tx):
        track = example.track
        hits = zip(track.planes, track.z, strict=True)
        return sum(np.log(track.hit_likelihood(plane, x0 + tx * z)) for plane, z in hits)

    # No line on a grid is better than the maximum. For two parameters, the log-likelihood on the
    # edge of a region of confidence p is lower than there by −log(1 − p).
    x0, tx = example.minuit.values
    maximum = log_likelihood(x0, tx)
    grid = np.meshgrid(x0 + np.linspace(-0.03, 0.03, 200), tx + np.linspace(-1e-4, 1e-4, 200))
    assert log_likelihood(*grid).max() < maximum + 0.01
    for level, contour in example.contours.items():
        assert len(contour) > 50
        assert log_likelihood(*contour.T) - maximum == pytest.approx(np.log(1 - level), abs=0.1)
    assert example.interval.is_valid

    results = example.results
    assert results["mean"]["rms"] == min(result["rms"] for result in results.values())
    assert results["robust"]["width"] > 1.3 * results["mean"]["width"]
    assert results["mean"]["coverage"] == pytest.approx(0.68, abs=0.03)


def test_hits_in_memory(run):
    example, lines = run("hits_in_memory")
    robust, mean = microradians_in(lines)
    assert mean == pytest.approx(best_possible_rms(example), rel=0.1)
    assert mean < robust


def test_make_raw_files(run):
    example, _ = run("make_raw_files")
    with h5py.File("pedestals.h5") as quiet, h5py.File("run.h5") as beam:
        pedestals, frames = quiet["adc"][:].astype(float), beam["adc"][:].astype(float)
    noise = (pedestals - pedestals.mean(axis=2, keepdims=True)).std(axis=0)
    assert np.median(noise) == pytest.approx(8, rel=0.02)
    assert np.argwhere(pedestals.std(axis=0) == 0).tolist() == [[1, 70]]
    assert np.argwhere(noise > 30).tolist() == [[4, 55]]
    # A plane that is shifted one way sees the beam shifted the other way.
    highest = (pedestals.mean(axis=0) - frames).argmax(axis=2)
    shifts = -0.063 * (highest - highest[:, :1]).mean(axis=0)
    assert shifts == pytest.approx(example.TRUE_OFFSETS, abs=0.04)
    assert "offset" not in Path("telescope.toml").read_text()


def test_own_algorithm(run):
    def sparing(left, seed, right):
        small = np.maximum(left, right) < 0.1 * seed
        return np.where(small, (right - left) / 2 / (left + seed + right), cog2(left, seed, right))

    _, lines = run("own_algorithm")
    rng, shape = np.random.default_rng(2), (200_000, 3)
    noises = rng.normal(0, 8, shape), rng.laplace(0, 8 / np.sqrt(2), shape)
    cases = itertools.product([sparing, cog2], noises)
    for line, (algorithm, noise) in zip(lines[2:], cases, strict=True):
        positions = algorithm(*np.add(noise, [5, 110, 14]).T)
        below = [np.mean(positions < quantile) for quantile in decimals_in(line)]
        assert below == pytest.approx([0.16, 0.5, 0.84], abs=0.008), line


def test_own_decoder(run):
    example, _ = run("own_decoder")
    with h5py.File("decoded.h5") as file:
        hits = {name: column[:] for name, column in file["hits"].items()}
    strips, signals = example.strip.reshape(-1, 2), example.adc.reshape(-1, 2)
    assert np.array_equal(hits["event"], example.trigger[::2])
    assert np.array_equal(hits["plane"], example.plane[::2])
    assert np.array_equal(np.nansum(hits["signal"], axis=1), signals.sum(axis=1))
    assert np.isin(hits["seed"] - strips[:, 0], [0, 1]).all()


def test_own_events_file(run):
    example, lines = run("own_events_file")
    least_squares, mean = microradians_in(lines)
    assert mean == pytest.approx(best_possible_rms(example), rel=0.1)
    assert mean < least_squares


def test_own_likelihood(run):
    example, lines = run("own_likelihood")
    least_squares, mean = microradians_in(lines)
    position = example.position.reshape(-1, 6).T
    line_slope = np.polyfit(example.Z, position, 1)[0]
    assert least_squares == pytest.approx(MICRO * np.std(line_slope - example.tx), rel=0.01)

    # The exact mean: a weighted line for each of the 64 ways to put six hits into core and tail.
    design = np.column_stack([np.ones(6), example.Z])
    slopes, probabilities = [], []
    for choice in itertools.product([0, 1], repeat=6):
        sigma = np.take(example.SIGMA, choice)[:, None]
        (_, slope), chi2, _, singular_values = np.linalg.lstsq(design / sigma, position / sigma)
        prior = np.take(example.WEIGHT, choice).prod()
        slopes.append(slope)
        probabilities.append(prior * np.exp(-chi2 / 2) / sigma.prod() / singular_values.prod())
    exact = np.average(slopes, axis=0, weights=probabilities)
    fitted, stated_error = example.tracks["tx"], example.tracks["tx_error"]
    assert np.median(abs(fitted - exact) / stated_error) < 0.05
    assert width68(fitted - example.tx) == pytest.approx(width68(exact - example.tx), rel=0.05)
    # Where a track's likelihood has several peaks, `mean` is only approximate, which costs RMS.
    assert MICRO * np.std(exact - example.tx) < mean < 0.8 * least_squares


def test_report_and_plots(run):
    example, lines = run("report_and_plots")
    error, _ = slope_errors("tracks.h5", "mean")
    slope = example.comparison.summary["methods"]["mean"]["parameters"]["tx"]
    assert MICRO * slope["rms"] == pytest.approx(np.sqrt(np.mean(error**2)), rel=0.01)
    assert "mean" in lines[0]
    assert "mean" in Path("report.html").read_text(encoding="utf-8")
    assert all(ax.has_data() for ax in (example.left, example.middle, example.right))
    assert Path("plots.png").exists()


def test_results_as_arrays(run):
    _, lines = run("results_as_arrays")
    error, stated = slope_errors("tracks.h5", "mean")
    better_half = error[stated < np.median(stated)]
    assert microradians_in(lines) == pytest.approx([error.std(), better_half.std()], abs=0.1)
    assert better_half.std() < 0.8 * error.std()
    assert pyarrow.parquet.read_metadata("tracks.parquet").num_rows == 5000


def test_what_if(run):
    _, lines = run("what_if")
    pitch, least_squares, mean = np.transpose([decimals_in(line) for line in lines[2:]])
    # A readout that only names the strip has the hit error pitch/√12.
    binary = MICRO * pitch / np.sqrt(12) / (np.sqrt(6) * np.std(80.0 * np.arange(6)))
    assert (mean < least_squares).all()
    assert (least_squares < binary).all()
    assert (np.diff(mean) > 0).all()
    assert mean[-1] == pytest.approx(width68(slope_errors("tracks.h5", "mean")[0]), rel=0.02)
