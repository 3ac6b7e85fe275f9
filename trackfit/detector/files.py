"""Reading and writing detector files and presets."""

import os
import re
import tomllib
from importlib.resources import files
from pathlib import Path

from pydantic import ValidationError

from trackfit.common.errors import InputError
from trackfit.common.text import decode_text
from trackfit.common.types import PathLike

from .schema import Detector
from .section import describe_fault

MAX_BYTES = 128 * 2**20  # room for the largest field map

DetectorLike = Detector | PathLike

# Common mistakes in TOML: a pattern for the faulty line, and advice. The first match is used.
_SYNTAX_ADVICE = {
    r"=\s*[“”„‘’]": "; use straight quotes",
    r"=\s*[-+]?\d+,\d": "; write a decimal point, not a comma",
    r"=\s*[-+]?(\.\d|\d+\.(\s|$))": "; write a digit on each side of the point",
    r"=\s*[-+]?[\d.]+\s*(mm|[uµμ]m|cm|deg|°|m?rad)": "; leave out the unit, and give lengths in mm",
    r"=\s*[^\W\d]": "; put text in quotes",
    r"(?i)^\[plane\]": "; write [[plane]], with double brackets, above each plane",
}


def preset_names() -> list[str]:
    """The names of the detectors that come with trackfit."""
    names = [entry.name for entry in (files(__package__) / "presets").iterdir()]
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml"))


def load_detector(detector: DetectorLike) -> Detector:
    """Read a detector file, or the preset of that name if there is no such file.

    Raises:
        InputError: The file cannot be read, or a key is wrong. The message names the key.

    Examples:
        >>> detector = load_detector("plain")
        >>> len(detector.plane), detector.sensor["main"].pitch
        (6, 0.063)
        >>> detector.with_sensor("main", noise=4.0).sensor["main"].noise
        4.0
    """
    if isinstance(detector, Detector):
        return detector
    if not isinstance(detector, str | os.PathLike) or detector == "":
        raise InputError(f"a detector is a file, a preset or a Detector, not {detector!r:.60}")
    path = Path(detector)
    preset = str(detector).lower()
    if not os.path.isfile(path) and preset in preset_names():
        text = (files(__package__) / "presets" / f"{preset}.toml").read_text(encoding="utf-8")
        return parse_detector(text, f"preset {preset}")
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(
            f"{path}: no such detector file or preset (presets: {', '.join(preset_names())})"
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the detector file: {error.strerror}") from None
    if content.startswith(b"\x89HDF"):
        raise InputError(f"{path}: this is an HDF5 file, but a detector file is TOML text")
    if len(content) > MAX_BYTES:
        raise InputError(f"{path}: a detector file may hold at most {MAX_BYTES >> 20} MiB")
    if not content.strip():
        raise InputError(f"{path}: the detector file is empty")
    return parse_detector(decode_text(content, str(path)), str(path), path.parent)


def parse_detector(text: str, source: str, folder: Path | None = None) -> Detector:
    """The detector that a TOML text describes.

    `source` names the text in messages. A field map's path is relative to `folder`.
    """
    try:
        return Detector.model_validate(tomllib.loads(text), context=folder)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source}: not valid TOML: {_syntax_fault(text, error)}") from None
    except RecursionError:
        raise InputError(f"{source}: not valid TOML: its brackets nest too deeply") from None
    except ValidationError as error:
        raise InputError(f"{source}: {describe_fault(error)}") from None


def _syntax_fault(text: str, error: tomllib.TOMLDecodeError) -> str:
    """The parser's message, with the line itself and the likely cure."""
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1 if found else -1].strip()
    if not line:
        return str(error)
    message = f"{error}: {line!r:.80}"
    for pattern, advice in _SYNTAX_ADVICE.items():
        if re.search(pattern, line):
            return message + advice
    return message


def detector_text(detector: Detector) -> str:
    """TOML that reads back as an equal detector."""
    import tomli_w

    tables = detector.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    planes, magnets = tables.pop("plane"), tables.pop("magnet", ())
    parts = [tomli_w.dumps(tables, multiline_strings=True)]
    parts += [_array_entry("plane", plane) for plane in planes]
    for magnet in magnets:
        # A map's values go last and in single quotes, which TOML's parser skips quickly.
        packed = magnet.get("map", {}).pop("packed", None)
        parts.append(_array_entry("magnet", magnet))
        if packed:
            parts.append(f"packed = '{packed}'\n")
    return "".join(parts)


def _array_entry(name: str, table: dict[str, object]) -> str:
    """One [[name]] table. tomli_w would put a short one inline, which is harder to edit."""
    import tomli_w

    # A table [inner] within it has to become [name.inner].
    keys = re.sub(r"(?m)^\[", f"[{name}.", tomli_w.dumps(table))
    return f"\n[[{name}]]\n{keys}"
