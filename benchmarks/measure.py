"""What the benchmarks share: running the command on chosen cores, and printing tables."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
CORES = sorted(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Usage:
    """What one run took."""

    seconds: float  # on the clock
    cpu_seconds: float
    peak_bytes: int


def parser(description, tracks=1_000_000):
    """The options that all benchmarks of speed have."""
    options = argparse.ArgumentParser(description=description.splitlines()[0])
    options.add_argument("--tracks", type=int, default=tracks, help="default: %(default)s")
    options.add_argument("--folder", type=Path, help="for temporary files; default: the system's")
    options.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    return options


@contextmanager
def workspace(parent):
    """A temporary folder inside `parent`."""
    with tempfile.TemporaryDirectory(dir=parent, prefix="trackfit-benchmark-") as folder:
        yield Path(folder)


@contextmanager
def pinned(cores):
    """Confine this process, and those that it starts, to so many cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES[-cores:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def start(*arguments, cores=1, stderr=subprocess.DEVNULL):
    """Start `trackfit` with these arguments on so many cores, and return its process."""
    command = [sys.executable, "-m", "trackfit", *map(str, arguments)]
    with pinned(cores):
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr)


def run(*arguments, cores=1):
    """Run `trackfit` to its end, start-up included."""
    with tempfile.TemporaryFile("w+") as messages:
        began = time.perf_counter()
        process = start(*arguments, cores=cores, stderr=messages)
        _, status, used = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            messages.seek(0)
            sys.exit(f"trackfit {' '.join(map(str, arguments))} failed:\n{messages.read()}")
    return Usage(seconds, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024)


def fit(events, output, *options, jobs=1):
    """Fit with N jobs on N cores, and with no earlier output left to flush or to replace."""
    output.unlink(missing_ok=True)
    os.sync()
    return run("fit", events, "-o", output, "--jobs", jobs, *options, cores=jobs)


def note(text):
    print(text, file=sys.stderr, flush=True)


def machine():
    """The processor, the number of cores and the version of Python, in words."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return f"{processor}, {len(CORES)} cores, Python {platform.python_version()}"


def print_table(header, rows):
    """Print a Markdown table."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
