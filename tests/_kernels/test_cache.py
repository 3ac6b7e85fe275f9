"""Where compiled code is kept, and when it may be used again."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import trackfit
from trackfit._kernels import cache

KERNEL = """
from trackfit._kernels.jit import kernel

@kernel
def twice(x):
    return 2 * x

print(twice(21), sum(twice.stats.cache_hits.values()))
"""

CALLER = """
import cached_parts
from cached_parts import SCALE, TABLE, shifted
from trackfit._kernels.jit import kernel

@kernel
def total(x):
    return SCALE * shifted(x) + TABLE[1] + cached_parts.OFFSET
"""
PARTS = """
import numpy as np
from trackfit._kernels.jit import subroutine

SCALE, OFFSET, SHIFT, TABLE = 2, 100, 1, np.array([0, 1000])

@subroutine
def shifted(x):
    return x + SHIFT
"""
# It waits until its twin is ready too, and prints the fingerprint of each of the package's kernels.
RACER = """
import importlib, pathlib, sys, trackfit
from trackfit._kernels.fingerprint import fingerprint

root = pathlib.Path(trackfit.__file__).parent
for path in sorted(root.rglob("*.py")):
    if "\\n@kernel" in path.read_text(encoding="utf-8"):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        for value in vars(importlib.import_module(name)).values():
            if hasattr(value, "py_func"):
                print(fingerprint(value.py_func, (), None), end=" ")
print(flush=True)
sys.stdin.read()
from cached_caller import total
print(total(5))
"""


@pytest.fixture
def run_afresh(tmp_path, monkeypatch):
    """Import a kernel and its parts anew, and return its result and its cache hits."""
    (tmp_path / "cached_caller.py").write_text(CALLER)
    (tmp_path / "cached_parts.py").write_text(PARTS)
    (tmp_path / "kernels").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path / "kernels")

    def run():
        for name in ("cached_caller", "cached_parts"):
            sys.modules.pop(name, None)
        total = importlib.import_module("cached_caller").total
        return total(5), sum(total.stats.cache_hits.values())

    assert run() == (1112, 0)
    return run


def test_an_edit_in_another_file_is_compiled(run_afresh, tmp_path):
    edits = {
        ("= 2,", "= 3,"): 1118,  # an imported constant
        (" 100,", " 200,"): 1212,  # a module's attribute
        ("1000]", "2000]"): 2112,  # an array
        (" 1, np", " 4, np"): 1118,  # a subroutine's constant
        ("x + SHIFT", "x - SHIFT"): 1108,  # a subroutine's code
    }
    for edit, result in edits.items():
        (tmp_path / "cached_parts.py").write_text(PARTS.replace(*edit))
        assert run_afresh() == (result, 0)
    (tmp_path / "cached_parts.py").write_text(f"# Only a comment is added.{PARTS}")
    assert run_afresh() == (1112, 1)


def test_a_damaged_cache_is_rebuilt(run_afresh, tmp_path):
    (path,) = (tmp_path / "kernels").iterdir()
    whole = path.read_bytes()
    half = len(whole) // 2
    for content in (b"", whole[:half], whole[:half] + b"\xff" * 64 + whole[half + 64 :]):
        path.write_bytes(content)
        assert run_afresh() == (1112, 0)
        assert run_afresh() == (1112, 1)


def test_two_processors_share_a_cache_at_once_and_agree_on_fingerprints(run_afresh, tmp_path):
    (native,) = (tmp_path / "kernels").iterdir()
    native.unlink()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": tmp_path}
    machines = {"PYTHONHASHSEED": "1"}, {"PYTHONHASHSEED": "2", "NUMBA_CPU_NAME": "generic"}
    command = [sys.executable, "-c", RACER]
    with (
        subprocess.Popen(command, env=environment | machines[0], **pipes) as first,
        subprocess.Popen(command, env=environment | machines[1], **pipes) as second,
    ):
        fingerprints = [racer.stdout.readline().split() for racer in (first, second)]
        first.stdin.close()
        second.stdin.close()
        assert first.stdout.read() == second.stdout.read() == "1112\n"
    assert fingerprints[0] == fingerprints[1]
    assert len(set(fingerprints[0])) > 10
    assert len(list((tmp_path / "kernels").iterdir())) == 2
    assert native.exists()
    assert run_afresh() == (1112, 1)


def test_a_kernel_that_two_processes_need_at_once_is_compiled_once(tmp_path):
    script = tmp_path / "kernels.py"
    script.write_text(KERNEL.replace("print(twice", "print(flush=True)\ninput()\nprint(twice"))
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    options["env"] = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with (
        subprocess.Popen([sys.executable, script], **options) as first,
        subprocess.Popen([sys.executable, script], **options) as second,
    ):
        for process in (first, second):
            process.stdout.readline()
        for process in (first, second):
            print(file=process.stdin, flush=True)
        outputs = sorted(process.stdout.read() for process in (first, second))
    assert outputs == ["42 0\n", "42 1\n"]


@pytest.fixture
def run_read_only(tmp_path):
    """Run a kernel from a read-only install with no home, and return its result and cache hits."""
    package = tmp_path / "install" / "trackfit"
    shutil.copytree(
        Path(trackfit.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "__pycache__").touch()  # a file in a folder's place stands for a read-only folder
    (package.parent / "kernels.py").write_text(KERNEL)
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"HOME": str(tmp_path / "no" / "home"), "TMPDIR": str(tmp_path)}
    command = [sys.executable, package.parent / "kernels.py"]
    return lambda: subprocess.check_output(command, env=environment, text=True).split()


def test_without_a_home_the_cache_goes_to_the_temporary_folder(run_read_only, tmp_path):
    assert run_read_only() == ["42", "0"]
    assert run_read_only() == ["42", "1"]
    assert not (tmp_path / "no").exists()


def test_with_nowhere_to_write_it_still_runs(run_read_only, tmp_path):
    (tmp_path / f"trackfit-{os.getuid()}").touch()
    assert run_read_only() == ["42", "0"]
