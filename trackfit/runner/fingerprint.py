"""What must be unchanged for a run to be resumed."""

import hashlib
import os
from pathlib import Path
from typing import Any

from trackfit._version import __version__
from trackfit.common.errors import InputError
from trackfit.detector import detector_text

from .inputs import Inputs
from .options import Options

Fingerprint = dict[str, Any]  # plain JSON

# A file is sampled at so many evenly spaced places, one page of memory each.
_PROBES, _PROBE_BYTES = 16, 4096


def take_fingerprint(inputs: Inputs, options: Options) -> Fingerprint:
    """The version, the options, and digests of the detector and of each input."""
    return {
        "version": __version__,
        "options": options.as_json(),
        "detector": hashlib.sha256(detector_text(inputs.detector).encode()).hexdigest()[:16],
        "inputs": [_input_digests(inputs, file) for file in range(len(inputs.paths))],
    }


def _input_digests(inputs: Inputs, file: int) -> str | None:
    """The digests of one input and of the files that it links to, or None if it is skipped."""
    if file not in inputs.plans:
        return None
    return " ".join(map(_file_digest, [inputs.paths[file], *inputs.sources[file]]))


def _file_digest(path: str) -> str:
    """A hash of a file's size, modification time and a few pages.

    Hashing all of it would take longer than the fit.
    """
    status = os.stat(path)
    digest = hashlib.sha256(f"{status.st_size} {status.st_mtime_ns}".encode())
    with open(path, "rb") as stream:
        for probe in range(_PROBES):
            stream.seek(status.st_size * probe // _PROBES)
            digest.update(stream.read(_PROBE_BYTES))
    return digest.hexdigest()[:16]


def check_unchanged(before: Fingerprint, now: Fingerprint, paths: list[str], output: Path) -> None:
    """Refuse to resume a run whose fingerprint has changed."""
    if before != now:
        raise InputError(
            f"{output}: cannot resume, because {_first_change(before, now, paths)}; "
            "leave out --resume to start again"
        )


def _first_change(before: Fingerprint, now: Fingerprint, paths: list[str]) -> str:
    """The first difference between two fingerprints, in words."""
    if before.get("version") != now["version"]:
        return f"the run was made by trackfit {before.get('version')}"
    for name in before["options"] | now["options"]:
        old, new = (run["options"].get(name, "unset") for run in (before, now))
        if old != new:
            return f"the option '{name}' changed from {old} to {new}"
    if len(before["inputs"]) != len(paths):
        return f"the number of inputs changed from {len(before['inputs'])} to {len(paths)}"
    for path, old, new in zip(paths, before["inputs"], now["inputs"], strict=True):
        if old == new:
            continue
        if old and new and old.split()[0] == new.split()[0]:
            return f"a file that {path} links to changed"
        return f"the input {path} changed"
    return "the detector changed"
