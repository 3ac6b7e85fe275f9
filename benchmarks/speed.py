"""The speed of the estimators on one core, beside another release, GBL and ACTS.

    pip install -r benchmarks/requirements.txt
    python benchmarks/speed.py --beside CHECKOUT

It prints Markdown. It runs on Linux, and takes under three minutes once the kernels of both
checkouts are compiled. `--all` adds more detectors and rivals, and two more minutes.
"""

import json
import os
import subprocess
import sys
import time
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path

import measure  # first, since it limits the threads of numpy

# isort: split
import baselines
import numpy as np
import tomli_w

import trackfit

SMALL_TRACKS = 1_000  # the time of so small a run is the start-up
MINUIT_TRACKS, ACTS_TRACKS = 5_000, 4_000
SLOW_SHARE = 0.25  # of the tracks, for `ml`
# General Broken Lines is in no package registry. Its C++ fit step was once timed on `hadron-beam`
# beside release c1071ab, and was so many times as fast as these methods.
GBL_OVER_RELEASE = {"mean": 2.4, "ml": 8.0}
THIS, OTHER = "this", "other"  # the two checkouts

Rates = dict[tuple[str, ...], list[float]]  # tracks a second in each round, by row


@dataclass(frozen=True)
class SetUp:
    """A detector, and the methods to time on it."""

    name: str
    keys: dict  # of its detector file
    share: float  # of `--tracks`
    methods: tuple[str, ...]
    beside: bool = False  # whether the other checkout is timed too
    acts: str | None = None  # the layout of `acts_driver.py` that matches it


def preset(name: str) -> dict:
    return tomllib.loads((files("trackfit.detector") / "presets" / f"{name}.toml").read_text())


def slightly_turned(keys: dict) -> dict:
    """The detector with each plane turned by about 0.2° about each axis, as after an alignment."""
    angles = np.random.default_rng(0).normal(0, 0.2, (len(keys["plane"]), 3)).tolist()
    turns = (dict(zip(("rotation", "tilt", "slant"), row, strict=True)) for row in angles)
    return keys | {
        "plane": [plane | turn for plane, turn in zip(keys["plane"], turns, strict=True)]
    }


def write_field_map(path: Path) -> None:
    """A short dipole of 0.9 T about z = 240 mm, with its fringe field, on 9 × 9 × 61 points."""
    across = np.linspace(-120, 120, 9)
    x, y, z = np.meshgrid(across, across, np.linspace(-10, 470, 61), indexing="ij")
    length = 140.0
    on_axis = 0.9 * np.exp(-0.5 * ((z - 240) / length) ** 2)
    by = on_axis * (1 - (x / 300) ** 2)
    bx, bz = -2 * on_axis * x * y / 300**2, -y * (z - 240) / length**2 * by
    table = np.column_stack([column.ravel() for column in (x, y, z, bx, by, bz)])
    np.savetxt(path, table, "%.6g", ",", header="x,y,z,bx,by,bz", comments="")


def set_ups(everything: bool) -> list[SetUp]:
    hadron, plain = preset("hadron-beam"), preset("plain")
    spectrum = {"width": 14.0, "divergence": 0.04, "momentum": 20.0, "momentum_spread": 0.8}
    wide = hadron | {"beam": spectrum}
    usual = [
        SetUp("hadron-beam", hadron, 1, ("mean", "ml"), beside=True, acts="strips"),
        SetUp("hadron-beam, turned", slightly_turned(hadron), 0.4, ("mean", "ls"), beside=True),
        SetUp("plain", plain, 0.6, ("ls", "robust", "wls", "ml", "mean"), beside=True),
        SetUp("no field", wide, 0.2, ("mean",)),
        SetUp("uniform field", wide | {"field": 1.0}, 0.2, ("mean",), acts="field"),
        SetUp("field map", wide | {"magnet": [{"map": "field.csv"}]}, 0.2, ("mean",)),
    ]
    if not everything:
        return usual
    more = [
        SetUp("hadron-beam, others", hadron, 0.5, ("ls", "robust", "wls"), beside=True),
        SetUp("electron-beam", preset("electron-beam"), 0.3, ("mean", "ml"), beside=True),
    ]
    for count in (12, 48):
        planes = [plain["plane"][0] | {"z": 40.0 * k, "scattering": 5e-5} for k in range(count)]
        more.append(SetUp(f"{count} planes", plain | {"plane": planes}, 6 / count, ("mean",)))
    return usual + more


@contextmanager
def fitting_process(checkout: Path | None) -> Iterator[Callable[..., measure.Usage]]:
    """A function that runs `trackfit.fit` with its arguments, always in the same new process."""
    source = checkout.resolve() if checkout else Path(trackfit.__file__).parents[1]
    command = [sys.executable, Path(__file__).with_name("timed_fit.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        command, env=os.environ | {"PYTHONPATH": str(source)}, **pipes
    ) as process:

        def fit(**arguments: object) -> measure.Usage:
            print(json.dumps(arguments, default=str), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                sys.exit(f"the fit failed in {source}")
            return measure.Usage(*json.loads(answer))

        yield fit


class Sample:
    """The simulated files of one set-up: a large one, and a small one for the start-up."""

    def __init__(self, set_up: SetUp, tracks: int, folder: Path) -> None:
        measure.note(f"simulating {set_up.name}")
        self.tracks, self.detector = int(tracks * set_up.share), folder / f"{set_up.name}.toml"
        self.detector.write_text(tomli_w.dumps(set_up.keys))
        self.large, self.small, self.output = (
            folder / f"{set_up.name}.{kind}.h5" for kind in ("large", "small", "tracks")
        )
        trackfit.simulate(self.detector, self.tracks, self.large)
        trackfit.simulate(self.detector, SMALL_TRACKS, self.small)

    def run(self, fit: Callable[..., measure.Usage], method: str, tracks: int) -> measure.Usage:
        """Fit the small file, or so many tracks of the large one."""
        events = self.small if tracks == SMALL_TRACKS else self.large
        options = {"detector": self.detector, "methods": method, "event_range": f":{tracks}"}
        return fit(events=events, output=self.output, **options)

    def rate(self, fit: Callable[..., measure.Usage], method: str, cpu_time: bool) -> float:
        """Tracks a second after start-up: the small run's time is taken from the large one's."""
        tracks = int(self.tracks * SLOW_SHARE) if method == "ml" else self.tracks
        small, large = (self.run(fit, method, count) for count in (SMALL_TRACKS, tracks))
        seconds = (
            large.cpu_seconds - small.cpu_seconds if cpu_time else large.seconds - small.seconds
        )
        return (tracks - SMALL_TRACKS) / seconds


def measure_rates(samples: dict[str, Sample], chosen: list[SetUp], options) -> Rates:
    """Every round measures every row, so a slow spell of the machine does not fall on one alone."""
    rows: dict[tuple[str, ...], Callable[[], float]] = {}
    has_acts = bool(baselines.acts_version(options.acts_python))
    with ExitStack() as stack:
        fits = {THIS: stack.enter_context(fitting_process(None))}
        if options.beside:
            fits[OTHER] = stack.enter_context(fitting_process(options.beside))
        for set_up in chosen:
            sample = samples[set_up.name]
            for method in set_up.methods:
                for checkout in fits if set_up.beside else [THIS]:
                    sample.run(fits[checkout], method, SMALL_TRACKS)  # this may have to compile
                    timing = partial(sample.rate, fits[checkout], method, options.cpu_time)
                    rows[set_up.name, method, checkout] = timing
            if set_up.acts and has_acts:
                timing = partial(
                    baselines.acts_kalman, options.acts_python, ACTS_TRACKS, set_up.acts
                )
                rows[set_up.name, "ACTS"] = timing
        if options.all:
            rows |= plain_rivals(samples["plain"], options, has_acts)

        rates: Rates = defaultdict(list)
        for number in range(options.repeat):
            measure.note(f"round {number + 1} of {options.repeat}")
            for row, timing in rows.items():
                rates[row].append(timing())
    return dict(rates)


def plain_rivals(sample: Sample, options, has_acts: bool) -> dict:
    """Other ways to fit `plain`, each as a function that measures its rate."""
    clock = time.process_time if options.cpu_time else time.perf_counter
    events, detector = sample.large, trackfit.load_detector("plain")
    minuit = baselines.MinuitBaseline(events, "plain", MINUIT_TRACKS)
    by_numpy = partial(baselines.numpy_least_squares, events, detector, sample.output, clock)
    rivals = {
        ("plain", "one `Minuit` a track, minimisation only"): partial(minuit.rate, clock),
        ("plain", "numpy least squares, parameters only"): by_numpy,
        ("plain", "reading the file"): partial(
            baselines.reading_alone, events, sample.tracks, clock
        ),
    }
    if has_acts:
        acts = partial(baselines.acts_kalman, options.acts_python, ACTS_TRACKS, "massless")
        rivals["plain", "ACTS"] = acts
    return rivals


def peak_memory(sample: Sample, checkout: Path | None) -> list[str]:
    """The peak memory of `mean` on a third of the tracks and on all of them."""
    with fitting_process(checkout) as fit:
        runs = [sample.run(fit, "mean", count) for count in (sample.tracks // 3, sample.tracks)]
    return [f"{run.peak_bytes / 1e6:.0f} MB" for run in runs]


def ratio(rates: Rates, row: tuple[str, ...], other: tuple[str, ...], factor: float = 1) -> str:
    """The median and the range of one row's rate over another's, or nothing if one is missing."""
    if row not in rates or other not in rates:
        return ""
    ratios = factor * np.divide(rates[row], rates[other])
    return f"{np.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"


def print_rates(rates: Rates) -> None:
    table = []
    for row, values in rates.items():
        name, method = row[:2]
        if row[-1] == OTHER:
            continue
        release, is_ours = (name, method, OTHER), row[-1] == THIS
        has_gbl = name == "hadron-beam" and method in GBL_OVER_RELEASE
        three_digits = float(f"{np.median(values):.3g}")
        table.append(
            [
                f"{name}: `{method}`" if is_ours else f"{name}: {method}",
                f"{three_digits:,.0f}",
                ratio(rates, row, release),
                ratio(rates, row, release, 1 / GBL_OVER_RELEASE[method]) if has_gbl else "",
                ratio(rates, row, (name, "ACTS")) if is_ours else "",
            ]
        )
    header = ["", "tracks/s", "× other checkout", "× GBL, if that is c1071ab", "× ACTS"]
    measure.print_table(header, table)
    costs = [
        [name, ratio(rates, ("no field", "mean", THIS), (name, "mean", THIS))]
        for name in ("uniform field", "field map")
    ]
    measure.print_table(["`mean`", "time over that with no field"], costs)


def main() -> None:
    parser = measure.parser(__doc__, tracks=200_000)
    parser.add_argument("--acts-python", default=sys.executable, help="a Python that has pyacts")
    parser.add_argument("--repeat", type=int, default=4, help="rounds; default: %(default)s")
    parser.add_argument("--beside", type=Path, help="another checkout of trackfit, to time too")
    parser.add_argument("--all", action="store_true", help="more detectors, methods and rivals")
    options = parser.parse_args()
    chosen = set_ups(options.all)
    with measure.workspace(options.folder) as folder, measure.pinned(1):
        write_field_map(folder / "field.csv")
        samples = {set_up.name: Sample(set_up, options.tracks, folder) for set_up in chosen}
        os.sync()  # so that writing the files back does not disturb the timing
        rates = measure_rates(samples, chosen, options)
        memory = [
            [name, *peak_memory(samples[name], None)] for name in ("field map", "hadron-beam")
        ]
        if options.beside:
            memory.append(
                ["the same, other checkout", *peak_memory(samples["hadron-beam"], options.beside)]
            )

    kind = "CPU time" if options.cpu_time else "time on the clock"
    print(f"One core, after start-up, by {kind}: median (range) of {options.repeat} rounds.")
    version = baselines.acts_version(options.acts_python)
    print(f"{measure.machine()}. ACTS: {version or 'not measured; install pyacts'}.")
    print_rates(rates)
    measure.print_table(["peak memory of `mean`", "a third of the tracks", "all tracks"], memory)


if __name__ == "__main__":
    main()
