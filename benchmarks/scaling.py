"""How a fit scales with jobs and tracks, how it survives kills, and how fast it starts.

    python benchmarks/scaling.py

It prints Markdown. It runs on Linux with two cores or more, needs the `cluster` extra, and takes
8 kB of disk for each of `--tracks`, since its large file has ten times as many.
"""

import hashlib
import logging
import os
import random
import signal
import subprocess
import time

import measure  # first, since it limits the threads of numpy

# isort: split
import h5py

import trackfit
from trackfit.io.writer import EventsWriter

PRESET, METHOD = "plain", ("--method", "mean")
LARGER, KILLS = 10, 20
COPY_ROWS = 1 << 17


def repeat_events(source, target, tracks):
    """A larger file from copies with new event numbers, which is quicker than simulating it."""
    detector = trackfit.load_detector(PRESET)
    with h5py.File(source) as file, EventsWriter(target, detector=detector) as writer:
        for copy in range(LARGER):
            for group, append in (("hits", writer.append_hits), ("truth", writer.append_truth)):
                for start in range(0, len(file[group]["event"]), COPY_ROWS):
                    columns = {k: v[start : start + COPY_ROWS] for k, v in file[group].items()}
                    for name in columns.keys() & {"event", "particle"}:
                        columns[name][columns[name] >= 0] += copy * tracks
                    append(**columns)


def digest(path):
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").digest()


def same(identical):
    return "the same bytes" if identical else "DIFFERENT"


def start_up(folder, seconds):
    """Rows of the table: the time of `--help`, and of a very small fit."""
    small, output = folder / "small.h5", folder / "tracks.h5"
    measure.run("simulate", PRESET, "-n", 1_000, "-o", small)
    fit = min(seconds(measure.fit(small, output)) for _ in range(3))
    answer = min(seconds(measure.run("--help")) for _ in range(3))
    yield "`--help`", f"{answer:.2f} s"
    yield "1,000 tracks, the default methods", f"{fit:.2f} s"


def scaling(folder, tracks, base, seconds):
    """Rows of the table: a larger file with one job and with two, beside the run `base`."""
    large, output = folder / "large.h5", folder / "tracks.h5"
    repeat_events(folder / "events.h5", large, tracks)
    one = measure.fit(large, output, *METHOD)
    expected = digest(output)
    two = measure.fit(large, output, *METHOD, jobs=2)
    large.unlink()
    for count, jobs, usage in ((tracks, 1, base), (LARGER * tracks, 1, one)):
        yield f"{count:,} tracks, {jobs} job", f"{seconds(usage):.1f} s, {megabytes(usage)}"
    yield f"{LARGER * tracks:,} tracks, 2 jobs", f"{two.seconds:.1f} s, {megabytes(two)}"
    yield f"{LARGER} times the tracks: time", f"× {seconds(one) / seconds(base):.2f}"
    yield f"{LARGER} times the tracks: peak memory", f"× {one.peak_bytes / base.peak_bytes:.2f}"
    yield "2 jobs: speed", f"× {one.seconds / two.seconds:.2f}"
    yield "2 jobs: output", same(digest(output) == expected)


def megabytes(usage):
    return f"{usage.peak_bytes / 1e6:.0f} MB"


def saved_batches(output):
    """How many batches the journal of this output lists, below its header."""
    journal = output.with_name(f"{output.name}.partial") / "journal"
    try:
        return max(journal.read_text().count("\n") - 1, 0)
    except FileNotFoundError:
        return 0


def kills(events, output, duration, expected):
    """Kill and resume at random moments, and begin a new run whenever one gets to its end."""
    rng, killed, with_work, outputs = random.Random(1), 0, 0, []
    output.unlink()
    while killed < KILLS:
        process = measure.start("fit", events, "-o", output, *METHOD, "--resume")
        try:
            if process.wait(rng.uniform(0, duration)):
                raise SystemExit("a resumed run failed")
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
            killed += 1
            if saved_batches(output):
                with_work += 1
        if output.exists() and killed < KILLS:
            outputs.append(digest(output))
            output.unlink()
    measure.run("fit", events, "-o", output, *METHOD, "--resume")
    outputs.append(digest(output))
    label = f"{KILLS} SIGKILLs over {len(outputs)} runs, {with_work} of them with batches saved"
    yield label, same(set(outputs) == {expected})


def lost_worker(events, output, expected):
    """A row of the table: whether a cluster that loses a worker gives the `expected` digest."""
    from distributed import Client, LocalCluster

    output.unlink()
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with LocalCluster(2, 1, **settings) as cluster, Client(cluster) as client:
        victim = min(client.run(os.getpid).values())
        arguments = ("fit", events, "-o", output, *METHOD, "--scheduler", cluster.scheduler_address)
        process = measure.start(*arguments, cores=2)
        while process.poll() is None and saved_batches(output) < 3:
            time.sleep(0.01)
        if process.poll() is not None:
            raise SystemExit("the cluster run ended before a worker could be killed")
        os.kill(victim, signal.SIGKILL)
        succeeded = process.wait() == 0
    yield "a cluster that loses 1 of its 2 workers", same(succeeded and digest(output) == expected)


def main():
    options = measure.parser(__doc__).parse_args()

    def seconds(usage):
        return usage.cpu_seconds if options.cpu_time else usage.seconds

    with measure.workspace(options.folder) as folder:
        events, output = folder / "events.h5", folder / "tracks.h5"
        measure.note("simulating")
        measure.run("simulate", PRESET, "-n", options.tracks, "-o", events, cores=2)
        rows = list(start_up(folder, seconds))
        base = min((measure.fit(events, output, *METHOD) for _ in range(2)), key=seconds)
        expected = digest(output)
        for label, part in {
            "scaling": scaling(folder, options.tracks, base, seconds),
            "kills": kills(events, output, base.seconds, expected),
            "cluster": lost_worker(events, output, expected),
        }.items():
            measure.note(label)
            rows += part
    print(f"`mean` on `{PRESET}`, N jobs on N cores, with a warm cache. {measure.machine()}.")
    measure.print_table(["case", "result"], rows)


if __name__ == "__main__":
    main()
