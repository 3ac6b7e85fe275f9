"""Converts a Corryvreckan geometry file, in which each section describes one sensor in full."""

from pathlib import Path

from ..ledger import Ledger
from .config_file import LENGTHS, PLAIN, read_sections
from .detector_file import DetectorFile

_CARRIED = {"position", "orientation", "orientation_mode", "number_of_pixels", "pixel_pitch"}
_CARRIED |= {"type", "role", "coordinates", "material_budget"}
_ADVICE = "For hits with signals, give each sensor its thickness and noise."


def convert_corryvreckan(path: Path, ledger: Ledger) -> str:
    """The detector file's text. Warnings name what is not carried over."""
    sections, file = read_sections(path), DetectorFile(path, "Corryvreckan", _ADVICE, ledger)
    under_test: list[int] = []
    for section in sections:
        roles, shape = section.words("role", "none"), section.words("coordinates", "cartesian")[0]
        material = section.number("material_budget", PLAIN, "0")
        if "passive" in roles:
            file.add_passive(section, material)
        elif shape != "cartesian":
            file.leave_out(section, shape, material)
        elif {"aux", "auxiliary"} & set(roles):
            file.leave_out(section, "auxiliary", material)
        else:
            pixels = section.numbers("number_of_pixels", 2, PLAIN)
            pitch = section.numbers("pixel_pitch", 2, LENGTHS)
            planes = file.add_sensor(section, pixels, pitch, material, {})
            if "dut" in roles:
                under_test += planes
    text = file.text()
    if lost := sorted({key for section in sections for key in section} - _CARRIED):
        ledger.warn(f"not carried over: {', '.join(lost)}")
    if under_test:
        planes_text = ",".join(map(str, under_test))
        ledger.warn(f"a detector file has no roles; for those under test, pass --dut {planes_text}")
    return text
