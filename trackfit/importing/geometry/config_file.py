"""The configuration files of Corryvreckan and Allpix Squared, which share one syntax.

A file has sections `[name]` of lines `key = value`. Their manuals give the units, which are mm and
rad unless one is written, and the rotations, which are about the global axes in the order that
`orientation_mode` spells.
"""

import re
from pathlib import Path

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.tables import printable
from trackfit.common.text import decode_text
from trackfit.common.types import Array
from trackfit.detector.files import MAX_BYTES

from ..ledger import Ledger

# Each unit in mm, or in rad.
LENGTHS = {"": 1.0, "nm": 1e-6, "um": 1e-3, "mm": 1.0, "cm": 10.0, "dm": 1e2, "m": 1e3, "km": 1e6}
ANGLES = {"": 1.0, "rad": 1.0, "mrad": 1e-3, "deg": np.pi / 180}
PLAIN = {"": 1.0}
_NUMBER_WITH_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)([a-z]*)")


class Section(dict[str, str]):
    """One section's values as text, by their keys in lower case."""

    def __init__(self, path: Path, name: str) -> None:
        super().__init__()
        self.name, self.label = name, f"{path}: [{name}]" if name else str(path)

    def numbers(self, key: str, count: int, units: dict[str, float], default: str = "") -> Array:
        """An array of `count` numbers. Spaces or commas separate them, in brackets or not."""
        text = self.get(key, default)
        words = re.findall(r'[^\s,"\[\]]+', text.lower())
        matches = [_NUMBER_WITH_UNIT.fullmatch(word) for word in words]
        values = [float(m[1]) * units[m[2]] for m in matches if m and m[2] in units]
        if len(values) == len(words) == count and np.isfinite(values).all():
            return np.array(values)
        rule = "a number" if count == 1 else f"{count} numbers"
        if names := ", ".join(filter(None, units)):
            rule += f" ending in one of {names}"
        raise InputError(f"{self.label}: '{key}' must be {rule}; found '{text:.60}'")

    def number(self, key: str, units: dict[str, float], default: str = "") -> float:
        return float(self.numbers(key, 1, units, default)[0])

    def words(self, key: str, default: str) -> list[str]:
        return re.findall(r"\w+", self.get(key, "").lower()) or [default]

    def position(self) -> Array:
        return self.numbers("position", 3, LENGTHS, "0 0 0")

    def rotation(self, ledger: Ledger) -> Array:
        """The matrix whose columns are the sensor's own axes."""
        mode, matrix = self.words("orientation_mode", "xyz")[0], np.eye(3)
        angles = self.numbers("orientation", 3, ANGLES, "0 0 0")
        if mode not in ("xyz", "zyx", "zxz"):
            raise InputError(f"{self.label}: 'orientation_mode' is '{mode}', not xyz, zyx or zxz")
        if mode == "zxz" and angles.any():
            # Both programs give them to ROOT's EulerAngles, which rotates the axes instead.
            angles = -angles
            ledger.warn(
                f"{self.label}: in the mode zxz, the program's code rotates by the opposite angles "
                "to its manual's; the detector file follows the code"
            )
        for axis, angle in zip(mode, angles, strict=True):
            # Rodrigues' formula. `cross` is the matrix of the cross product with the axis.
            cross = np.cross(np.eye(3), np.eye(3)["xyz".index(axis)])
            step = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
            matrix = step @ matrix
        return matrix


def read_sections(path: Path, is_model: bool = False) -> list[Section]:
    """A file's sections. A model file starts with one that has no name, and may repeat a name."""
    try:
        with path.open("rb") as stream:
            text = decode_text(stream.read(MAX_BYTES), str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    sections = [Section(path, "")] if is_model else []
    for number, with_comment in enumerate(text.split("\n"), 1):
        line = re.sub(r'("[^"]*")|#.*', r"\1", with_comment).strip()
        if header := re.fullmatch(r"\[\s*([^\]]+?)\s*\]", line):
            name = printable(header[1])
            if not is_model and any(section.name == name for section in sections):
                raise InputError(f"{path}, line {number}: {printable(line)} is given twice")
            sections.append(Section(path, name))
        elif sections and (pair := re.fullmatch(r"(\w+)\s*=\s*(.*)", line)):
            if pair[1].lower() in sections[-1]:
                raise InputError(f"{path}, line {number}: '{pair[1]}' is given twice")
            sections[-1][pair[1].lower()] = pair[2]
        elif line:
            raise InputError(
                f"{path}, line {number}: expected a [detector] or key = value, found {line!r:.60}"
            )
    return sections
