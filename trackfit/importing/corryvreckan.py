"""A Corryvreckan geometry file as a detector file.

Its manual ("Configuration Files") gives the units, mm and rad unless one is written, and the
rotations, which turn the sensor about the global axes in the order that `orientation_mode` spells.
"""

import json
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from trackfit._version import __version__
from trackfit.common.errors import InputError
from trackfit.common.tables import printable
from trackfit.common.text import decode_text, text_stream
from trackfit.common.types import Array
from trackfit.detector import parse_detector
from trackfit.detector.files import MAX_BYTES
from trackfit.detector.pixels import VIEWS

from .ledger import Ledger

_LENGTHS = {"": 1.0, "nm": 1e-6, "um": 1e-3, "mm": 1.0, "cm": 10.0, "dm": 1e2, "m": 1e3, "km": 1e6}
_ANGLES = {"": 1.0, "rad": 1.0, "mrad": 1e-3, "deg": np.pi / 180}
_VALUE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)([a-z]*)")
_CARRIED = {"position", "orientation", "orientation_mode", "number_of_pixels", "pixel_pitch"}
_CARRIED |= {"type", "role", "coordinates", "material_budget"}
_HEADING = f"""\
# Converted from Corryvreckan by trackfit {__version__}.
# For hits with signals, give each sensor its thickness and noise.
"""
_NOMINAL = 5.0  # degrees from a right angle, within which the rest counts as alignment


def is_geometry(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as stream, text_stream(stream) as text:
            head = text.read(2**14)
    except OSError:
        return False
    return "\0" not in head and bool(
        re.search(r"(?im)^\s*(number_of_pixels|pixel_pitch)\s*=", head)
    )


class _Section(dict[str, str]):
    def __init__(self, path: Path, name: str) -> None:
        super().__init__()
        self.name, self.label = name, f"{path}: [{name}]"

    def numbers(self, key: str, count: int, units: dict[str, float], default: str = "") -> Array:
        text = self.get(key, default)
        found = [_VALUE.fullmatch(word) for word in re.findall(r'[^\s,"]+', text.lower())]
        values = [float(f[1]) * units[f[2]] for f in found if f and f[2] in units]
        if not (len(values) == len(found) == count and np.isfinite(values).all()):
            endings = f", each ending in one of {', '.join(filter(None, units))}" * (len(units) > 1)
            raise InputError(
                f"{self.label}: '{key}' must be {count} numbers{endings}; found '{text:.60}'"
            )
        return np.array(values)

    def words(self, key: str, default: str) -> list[str]:
        return re.findall(r"\w+", self.get(key, "").lower()) or [default]


def _sections(path: Path) -> list[_Section]:
    try:
        with path.open("rb") as stream:
            text = decode_text(stream.read(MAX_BYTES), str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    sections: list[_Section] = []
    for number, line in enumerate(text.split("\n"), 1):
        line = re.sub(r'("[^"]*")|#.*', r"\1", line).strip()
        if header := re.fullmatch(r"\[\s*([^\]]+?)\s*\]", line):
            if any(section.name == printable(header[1]) for section in sections):
                raise InputError(f"{path}, line {number}: {printable(line)} is given twice")
            sections.append(_Section(path, printable(header[1])))
        elif sections and (pair := re.fullmatch(r"(\w+)\s*=\s*(.*)", line)):
            if pair[1].lower() in sections[-1]:
                raise InputError(f"{path}, line {number}: '{pair[1]}' is given twice")
            sections[-1][pair[1].lower()] = pair[2]
        elif line:
            raise InputError(
                f"{path}, line {number}: expected a [detector] or key = value, found {line!r:.60}"
            )
    return sections


def _rotation(section: _Section, ledger: Ledger) -> Array:
    """The matrix whose columns are the sensor's own axes."""
    mode, matrix = section.words("orientation_mode", "xyz")[0], np.eye(3)
    angles = section.numbers("orientation", 3, _ANGLES, "0 0 0")
    if mode not in ("xyz", "zyx", "zxz"):
        raise InputError(f"{section.label}: 'orientation_mode' is '{mode}', not xyz, zyx or zxz")
    if mode == "zxz" and angles.any():
        angles = -angles  # it hands them to ROOT's EulerAngles, which turns the axes instead
        ledger.warn(
            f"{section.label}: in the mode zxz, Corryvreckan's code turns by the opposite angles "
            "to its manual's; the detector file follows the code"
        )
    for axis, angle in zip(mode, angles, strict=True):
        cross = np.cross(np.eye(3), np.eye(3)["xyz".index(axis)])
        matrix = (np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross) @ matrix
    return matrix


def _plane_keys(u: Array, normal: Array, centre: Array) -> dict[str, float]:
    """The keys of a plane through `centre` that measures along `u`: `Geometry.axes`, inverted."""
    normal = normal * np.sign(normal[2])  # a sensor may face either way
    v, z = np.cross(normal, u), centre @ normal / normal[2]
    angle, tilt, slant = np.degrees(
        [np.arctan2(u[1], u[0]), np.arcsin(u[2]), np.arctan2(v[2], normal[2])]
    )
    nominal = 90 * round(angle / 90) if abs(angle - 90 * round(angle / 90)) < _NOMINAL else angle
    offset, along = np.array([u, v]) @ (centre - [0, 0, z])
    keys = {"z": z, "angle": nominal, "rotation": angle - nominal, "tilt": tilt, "slant": slant}
    return keys | {"offset": offset, "along": along}


def _table(header: str, keys: dict[str, float]) -> str:
    rounded = {key: round(float(value), 9) + 0.0 for key, value in keys.items()}
    return f"\n{header}\n" + "".join(f"{k} = {v}\n" for k, v in rounded.items() if v or k == "z")


def convert_geometry(paths: Sequence[Path], ledger: Ledger) -> str:
    """The detector file's text. Each sensor in turn gives its columns, then its rows."""
    if len(paths) != 1:
        raise InputError("give one Corryvreckan geometry file")
    sections = _sections(paths[0])
    text, planes, tested = "", 0, []
    for section in sections:
        roles, shape = section.words("role", "none"), section.words("coordinates", "cartesian")[0]
        if {"aux", "auxiliary"} & set(roles) or (shape != "cartesian" and "passive" not in roles):
            kind = "auxiliary" if shape == "cartesian" else shape
            ledger.warn(f"{section.label} is left out: it is {kind}")
            continue
        centre = section.numbers("position", 3, _LENGTHS, "0 0 0")
        budget = section.numbers("material_budget", 1, {"": 1.0}, "0")[0]
        material = f"# material = {budget}\n" * bool(budget)
        if "passive" in roles:
            text += _table(f"[[passive]]  # {section.name}", {"z": centre[2]}) + material
            continue
        pixels = section.numbers("number_of_pixels", 2, {"": 1.0})
        pitch, axes = section.numbers("pixel_pitch", 2, _LENGTHS), _rotation(section, ledger).T
        if min(*pixels, *pitch) <= 0:
            raise InputError(f"{section.label}: its pixels' number and pitch must be positive")
        if axes[2, 2] ** 2 < 1e-6:
            raise InputError(f"{section.label}: it lies along the beam")
        for k in np.flatnonzero(pixels != 1):  # a single row of pixels is a plane of strips
            name = json.dumps(f"{section.name}_{VIEWS[k]}", ensure_ascii=False)
            sizes = {"pitch": pitch[k], "length": pitch[1 - k] * pixels[1 - k]}
            text += _table(f"[sensor.{name}]", sizes) + f"strips = {pixels[k]:.10g}\n"
            keys = _plane_keys(axes[k], axes[2], centre)
            text += _table(f"[[plane]]  # {planes}", keys) + f"sensor = {name}\n{material}"
            tested += [str(planes)] * ("dut" in roles)
            planes, material = planes + 1, ""
        if 1 in pixels:
            ledger.warn(f"{section.label} is one pixel wide, so it does not give two planes")
    if not planes:
        raise InputError(f"{paths[0]}: it describes no sensor that can be carried over")
    if "# material" in text:
        text = "\n# [beam]\n# momentum = 120.0  # GeV/c\n" + text
        ledger.warn(
            "'material' is commented out, since it needs your beam's 'momentum'; fill that in"
        )
    if lost := sorted({key for section in sections for key in section} - _CARRIED):
        ledger.warn(f"not carried over: {', '.join(lost)}")
    if tested:
        ledger.warn(
            f"a detector file has no roles; for those under test, pass --dut {','.join(tested)}"
        )
    text = f"{_HEADING}{text}"
    parse_detector(text, f"{paths[0]}, as a detector file")
    return text
