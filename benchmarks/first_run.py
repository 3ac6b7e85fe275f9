"""How long a new user waits: the first `demo`, the first `calibrate`, and both again.

    python benchmarks/first_run.py EVENTS --beside CHECKOUT

EVENTS is what `calibrate` gets: an events file that holds its detector, or a folder with such an
`events.h5`. Each round starts with nothing compiled, and runs the four commands in the table's
order, in this checkout and then in the other. All cores are used.
"""

import argparse
import os
from pathlib import Path

import measure
import numpy as np

HERE = Path(__file__).resolve().parents[1]
STEPS = ("first demo", "first calibrate", "later demo", "later calibrate")


def run(checkout, *arguments):
    """Run a checkout's `trackfit` on all cores, and return its usage."""
    # A safe path keeps Python from preferring a trackfit in the current folder.
    os.environ |= {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
    usage = measure.run(*arguments, cores=len(measure.CORES))
    times = f"{usage.seconds:.1f} s, {usage.cpu_seconds:.1f} s of CPU time"
    measure.note(f"  {checkout.name}, {arguments[0]}: {times}")
    return usage


def one_round(checkout, events, folder):
    """The usage of each of `STEPS`, from an empty cache of kernels."""
    with measure.workspace(folder) as own:
        os.environ["NUMBA_CACHE_DIR"] = str(own / "cache")
        demo = "demo", "-o", own / "demo"
        calibrate = "calibrate", events, "-o"
        return [
            run(checkout, *demo),
            run(checkout, *calibrate, own / "first.toml"),
            run(checkout, *demo),
            run(checkout, *calibrate, own / "later.toml"),
        ]


def spread(values):
    return f"{np.median(values):.3g} ({min(values):.3g}–{max(values):.3g})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("events", type=Path)
    parser.add_argument("--beside", type=Path, help="another checkout of trackfit, to time too")
    parser.add_argument("--repeat", type=int, default=3, help="rounds; default: %(default)s")
    parser.add_argument("--folder", type=Path, help="for temporary files; default: the system's")
    options = parser.parse_args()
    checkouts = [HERE] if options.beside is None else [HERE, options.beside.resolve()]

    with measure.workspace(options.folder) as folder:
        events = options.events.resolve()
        if events.is_dir():
            events = events / "events.h5"
        rounds = []
        for number in range(options.repeat):
            measure.note(f"round {number + 1} of {options.repeat}")
            rounds.append([one_round(checkout, events, folder) for checkout in checkouts])

    header, rows = ["", "seconds", "CPU seconds"], []
    if options.beside:
        header += ["seconds, other checkout", "CPU seconds, other checkout", "times as fast"]
    for step, label in enumerate(STEPS):
        # Both are (rounds, checkouts).
        seconds = np.array([[usages[step].seconds for usages in both] for both in rounds])
        cpu_seconds = np.array([[usages[step].cpu_seconds for usages in both] for both in rounds])
        row = [label]
        for number in range(len(checkouts)):
            row += [spread(seconds[:, number]), spread(cpu_seconds[:, number])]
        if options.beside:
            row.append(spread(seconds[:, 1] / seconds[:, 0]))
        rows.append(row)
    print(f"By the clock: median (range) of {options.repeat} rounds. {measure.machine()}.")
    measure.print_table(header, rows)


if __name__ == "__main__":
    main()
