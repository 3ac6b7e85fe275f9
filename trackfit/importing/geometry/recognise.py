"""Tells whether a file is a geometry, and of which program."""

import re
from pathlib import Path

from trackfit.common.errors import InputError
from trackfit.common.text import text_stream

_HEAD = 2**14  # characters, within which the first sensor must be described


def _has_key(text: str, keys: str) -> bool:
    return bool(re.search(rf"(?im)^\s*({keys})\s*=", text))


def _is_configuration(text: str) -> bool:
    """Whether most lines are sections, keys or comments. A table's title may have some too."""
    lines = [line for line in text.split("\n") if line.strip()]
    matching = [line for line in lines if re.match(r"\s*(\[|#|\w+\s*=)", line)]
    return len(matching) > len(lines) / 2


def geometry_program(path: Path) -> str | None:
    """`corryvreckan` or `allpix`, or None for a file that is no geometry."""
    if not path.is_file():
        return None
    try:
        with path.open("rb") as stream, text_stream(stream) as text:
            head = text.read(_HEAD)
    except OSError:
        return None
    if "\0" in head:
        return None
    if _has_key(head, "pixel_pitch"):
        return "corryvreckan"
    if not _is_configuration(head):
        return "corryvreckan" if _has_key(head, "number_of_pixels") else None
    if _has_key(head, "type") and _has_key(head, "position"):
        return "allpix"
    if _has_key(head, "detectors_file|pixel_size"):
        raise InputError(
            f"{path}: this is a main configuration or a model; import the geometry file, which "
            "the main configuration names as its 'detectors_file'"
        )
    return "corryvreckan" if _has_key(head, "number_of_pixels") else None
