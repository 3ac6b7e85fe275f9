"""What a release promises. Add to these lists freely; never change or remove an entry."""

import inspect
import re
import subprocess
import sys

import pytest
import typer

import pdfs
import trackfit
from trackfit.cli import app

SIGNATURES = {
    "calibrate": (
        "(events, output, *, detector=None, scattering=False, momentum=None, seed=0,"
        " progress=False)"
    ),
    "compare": "(tracks, *, report=None, progress=False)",
    "demo": "(folder='trackfit-demo', *, progress=False)",
    "export": "(tracks, output, *, method=None, progress=False)",
    "fit": (
        "(events, output, *, detector=None, methods=None, minimizer='newton', dut=(),"
        " jobs=None, scheduler=None, resume=False, progress=False)"
    ),
    "fit_hits": "(hits, detector, method='mean', algorithm=None)",
    "hit_likelihoods": "(hits, detector, algorithm=None)",
    "import_raw": (
        "(raw, output, *, format=None, detector=None, pedestal=None, source=None, "
        "columns=None, planes=None, runs=False, chip=None, polarity=None, "
        "seed_cut=None, neighbour_cut=None, mask=True, progress=False)"
    ),
    "load_detector": "(detector)",
    "load_track": "(events, event, *, detector=None, algorithm=None, track=0)",
    "load_tracks": "(tracks, *, method=None)",
    "pdf": (
        "(algorithm, signals, noise, *, at=None, noise_shape=None, correlation=None, "
        "monte_carlo=0, seed=0, plot=None)"
    ),
    "simulate": "(detector, tracks, output, *, seed=0, progress=False)",
    "study": "(name, *, detector=None, tracks=None, seed=0, plot=None, progress=False)",
}
FLAGS = {
    "demo": "--output -o",
    "simulate": "--output -o --tracks -n --seed",
    "import": (
        "--output -o --format --detector --pedestal --source --columns --planes "
        "--runs --chip --polarity --seed-cut --neighbour-cut --no-mask"
    ),
    "calibrate": "--output -o --detector --scattering --momentum --seed",
    "fit": ("--output -o --detector --method --minimizer --dut --jobs -j --scheduler --resume"),
    "compare": "--json --report",
    "export": "--output -o --method",
    "pdf": (
        "--signals --noise --at --noise-shape --correlation --monte-carlo --seed --json --plot"
    ),
    "study": "--plot --detector --tracks -n --seed",
}
PDFS = {
    "ALGORITHMS",
    "Algorithm",
    "Branch",
    "Distribution",
    "HistogramFit",
    "Sharing",
    "fit_histograms",
    "predict_histogram",
}


def test_the_public_names():
    others = {"Detector", "InputError", "Status", "__version__"}
    assert set(trackfit.__all__) >= {*SIGNATURES, *others}
    assert set(pdfs.__all__) >= PDFS
    for package in (trackfit, pdfs):
        assert not any(inspect.ismodule(getattr(package, name)) for name in package.__all__)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_function_keeps_its_arguments(name):
    """It may gain keywords that have a default, and nothing else."""
    function, promised = getattr(trackfit, name), set(re.findall(r"\w+", SIGNATURES[name]))
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name in promised
        or parameter.kind != parameter.KEYWORD_ONLY
        or parameter.default is parameter.empty
    ]
    assert str(inspect.Signature(parameters)) == SIGNATURES[name]
    assert function.__doc__


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_keeps_its_flags(name):
    """It may gain flags that are not required, and nothing else."""
    promised = FLAGS[name].split()
    options = typer.main.get_command(app).commands[name].params
    kept = [option for option in options if option.required or option.opts[0] in promised]
    assert [flag for option in kept for flag in option.opts if flag[0] == "-"] == promised


def test_the_status_codes():
    assert [status.name for status in map(trackfit.Status, range(5))] == [
        "GOOD",
        "TOO_FEW_PLANES",
        "NO_TRACK",
        "CROWDED",
        "NOT_CONVERGED",
    ]


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import trackfit.cli", {"numpy", "numba", "h5py", "scipy", "pydantic"}),
        ("import pdfs; [getattr(pdfs, name) for name in pdfs.__all__]", {"trackfit", "h5py"}),
    ],
)
def test_imports_stay_light(code, unwanted):
    command = [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not unwanted & set(loaded)


@pytest.mark.parametrize("command", ["simulate", "import", "calibrate", "fit", "export"])
def test_a_missing_output_is_a_usage_error(cli, command):
    """With typer before 0.18 it is a traceback."""
    count = ["-n", 5] * (command == "simulate")
    assert "--output" in cli(command, "input", *count, status=2).stderr
