"""Writes the text of a detector file, from sensors and passive layers that are placed in space."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from trackfit._version import __version__
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import parse_detector
from trackfit.detector.pixels import VIEWS

from ..ledger import Ledger
from .config_file import Section

# Up to these distances from a right angle, in degrees, the rest is a misalignment (`rotation`)
# and not the design (`angle`). Pixels measure both coordinates either way. Strips measure the
# second one only through a stereo angle, and the smallest that are built are about 1°.
_MISALIGNED_PIXELS, _MISALIGNED_STRIPS = 5.0, 0.25
_LEAST_COSINE = 1e-3  # between a sensor's normal and the beam
_DECIMALS = 9


def _placement(u: Array, normal: Array, centre: Array, misaligned: float) -> dict[str, float]:
    """The keys of a plane through `centre` that measures along `u`: `Geometry.axes`, inverted."""
    normal = normal * np.sign(normal[2])  # a sensor may face either way
    v, z = np.cross(normal, u), centre @ normal / normal[2]
    angle, tilt, slant = np.degrees(
        [np.arctan2(u[1], u[0]), np.arcsin(u[2]), np.arctan2(v[2], normal[2])]
    )
    right_angle = 90 * round(angle / 90)
    nominal = right_angle if abs(angle - right_angle) < misaligned else angle
    offset, along = np.array([u, v]) @ (centre - [0, 0, z])
    keys = {"z": z, "angle": nominal, "rotation": angle - nominal, "tilt": tilt, "slant": slant}
    return keys | {"offset": offset, "along": along}


def _table(header: str, keys: Mapping[str, float]) -> str:
    """A TOML table. Keys that are 0 are left out, except z."""
    rounded = {key: round(float(value), _DECIMALS) + 0.0 for key, value in keys.items()}
    lines = [f"{key} = {value}\n" for key, value in rounded.items() if value or key == "z"]
    return f"\n{header}\n{''.join(lines)}"


class DetectorFile:
    """Collects the tables. A material is written as a comment, as it needs the beam's momentum."""

    def __init__(self, path: Path, program: str, advice: str, ledger: Ledger) -> None:
        self._path, self._ledger = path, ledger
        self._heading = f"# Converted from {program} by trackfit {__version__}.\n# {advice}\n"
        self._tables: list[str] = []
        self._planes, self._has_material = 0, False

    def _material_line(self, material: float) -> str:
        if not material:
            return ""
        self._has_material = True
        return f"# material = {material:.6g}\n"

    def add_passive(self, section: Section, material: float) -> None:
        """A layer that only scatters. `material` is in radiation lengths."""
        table = _table(f"[[passive]]  # {section.name}", {"z": section.position()[2]})
        self._tables.append(table + self._material_line(material))

    def leave_out(self, section: Section, reason: str, material: float) -> None:
        """A sensor that cannot be described. It still scatters, so its material stays."""
        message = f"{section.label} is left out: it is {reason}"
        if material:
            self.add_passive(section, material)
            message += "; its material stays, as a passive layer"
        self._ledger.warn(message)

    def add_sensor(
        self,
        section: Section,
        pixels: Array,
        pitch: Array,
        material: float,
        keys: Mapping[str, float],
    ) -> list[int]:
        """Add a sensor's columns and then its rows, each with these `keys`. Return their planes."""
        if min(*pixels, *pitch) <= 0:
            raise InputError(f"{section.label}: its pixels' number and pitch must be positive")
        views = np.flatnonzero(pixels != 1)  # a single row of pixels is a plane of strips
        if not len(views):
            self.leave_out(section, "a single pad", material)
            return []
        axes, first_plane = section.rotation(self._ledger).T, self._planes
        if abs(axes[2, 2]) < _LEAST_COSINE:
            raise InputError(f"{section.label}: it lies along the beam")
        misaligned = _MISALIGNED_PIXELS if len(views) == 2 else _MISALIGNED_STRIPS
        for view in views:
            name = json.dumps(f"{section.name}_{VIEWS[view]}", ensure_ascii=False)
            sizes = {"pitch": pitch[view], "length": pitch[1 - view] * pixels[1 - view], **keys}
            placement = _placement(axes[view], axes[2], section.position(), misaligned)
            self._tables += [
                _table(f"[sensor.{name}]", sizes) + f"strips = {pixels[view]:.10g}\n",
                _table(f"[[plane]]  # {self._planes}", placement) + f"sensor = {name}\n",
            ]
            if view == views[0]:  # the sensor's material counts once
                self._tables.append(self._material_line(material))
            self._planes += 1
        if len(views) == 1:
            self._ledger.warn(f"{section.label} is one pixel wide, so it does not give two planes")
            if round(placement["rotation"], _DECIMALS):
                self._ledger.warn(
                    f"{section.label}: its {placement['rotation']:.3g}° count as a misalignment; "
                    "if they are a stereo angle, move them from 'rotation' to 'angle'"
                )
        return list(range(first_plane, self._planes))

    def text(self) -> str:
        """The whole file, which is checked as any detector file is."""
        if not self._planes:
            raise InputError(f"{self._path}: it describes no sensor that can be carried over")
        text = self._heading
        if self._has_material:
            text += "\n# [beam]\n# momentum = 120.0  # GeV/c\n"
            self._ledger.warn(
                "'material' is commented out, since it needs your beam's 'momentum'; fill that in"
            )
        text += "".join(self._tables)
        parse_detector(text, f"{self._path}, as a detector file")
        return text
