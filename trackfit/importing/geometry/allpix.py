"""Converts an Allpix Squared geometry file.

Each section places a sensor and names its `type`. The file TYPE.conf, its "model", describes that
type: the pixels, the thicknesses, and layers of [support]. A section may override a model's keys.
"""

from pathlib import Path

import numpy as np

from trackfit.common.errors import InputError

from ..ledger import Ledger
from .config_file import LENGTHS, PLAIN, Section, read_sections
from .detector_file import DetectorFile

# In mm, by Allpix Squared's names; rounded values from the Particle Data Group's tables.
_RADIATION_LENGTHS = {
    "silicon": 93.7,
    "germanium": 23.0,
    "diamond": 121.3,
    "aluminum": 89.0,
    "beryllium": 352.8,
    "copper": 14.4,
    "iron": 17.6,
    "lead": 5.6,
    "tungsten": 3.5,
    "kapton": 285.7,
    "plexiglass": 340.7,
    "polystyrene": 413.1,
    # The next three follow from the mixtures that Allpix Squared defines in MaterialManager.cpp.
    "g10": 162.0,
    "epoxy": 315.9,
    "carbonfiber": 280.2,
    "air": 303_900.0,
    "vacuum": np.inf,
}
_NOISE = 110.0  # electrons; the default `electronics_noise` of its module DefaultDigitizer
_ADVICE = "Signals are in electrons. Set each sensor's noise and threshold as in your digitizer."


def _model_of(section: Section, folder: Path) -> tuple[Section, list[Section]]:
    """The keys of a sensor's model with the section's own on top; the model's other sections."""
    name = section.get("type", "").strip("\"' ")
    if not name or Path(name).name != name:
        raise InputError(f"{section.label}: 'type' must name a model file, found '{name:.60}'")
    paths = [folder / f"{name}.conf", folder / "models" / f"{name}.conf"]
    path = next((path for path in paths if path.is_file()), None)
    if path is None:
        raise InputError(
            f"{section.label}: its model file {name}.conf is not beside the geometry file; copy it "
            "there from Allpix Squared's folder 'models'"
        )
    model, *layers = read_sections(path, is_model=True)
    model.update({key: value for key, value in section.items() if key != "type"})
    model.label = f"{section.label}, with {path.name}"
    return model, layers


def _material(thickness: float, name: str, label: str, ledger: Ledger) -> float:
    """A layer's thickness in radiation lengths. An unknown material gives 0 and a warning."""
    if name not in _RADIATION_LENGTHS:
        ledger.warn(f"{label}: 'material' leaves out {thickness:g} mm of {name}; add its share")
        return 0.0
    return thickness / _RADIATION_LENGTHS[name]


def _material_of_model(model: Section, layers: list[Section], ledger: Ledger) -> float:
    """Of the sensor, its readout chip, and the supports. One with a hole lets the beam through."""
    thickness, name = (
        model.number("sensor_thickness", LENGTHS),
        model.words("sensor_material", "silicon")[0],
    )
    material = _material(thickness, name, model.label, ledger)
    material += model.number("chip_thickness", LENGTHS, "0") / _RADIATION_LENGTHS["silicon"]
    for layer in layers:
        if (
            layer.name.lower() == "support"
            and not layer.numbers("hole_size", 2, LENGTHS, "0 0").all()
        ):
            thickness, name = layer.number("thickness", LENGTHS), layer.words("material", "g10")[0]
            material += _material(thickness, name, layer.label, ledger)
    return material


def _add_passive(section: Section, file: DetectorFile, ledger: Ledger) -> None:
    """A box becomes a thin layer. Of other shapes, the path through them is not known."""
    shape = section.words("type", "box")[0]
    if shape != "box":
        file.leave_out(section, f"a passive {shape}", 0.0)
        return
    size, beam = section.numbers("size", 3, LENGTHS), np.abs(section.rotation(ledger)[2])
    path = float(np.min(size[beam > 0] / beam[beam > 0]))  # through its middle, along z
    file.add_passive(
        section, _material(path, section.words("material", "air")[0], section.label, ledger)
    )


def convert_allpix(path: Path, ledger: Ledger) -> str:
    """The detector file's text. Warnings name what is not carried over."""
    sections, file = read_sections(path), DetectorFile(path, "Allpix Squared", _ADVICE, ledger)
    for section in sections:
        if "passive" in section.words("role", "active"):
            _add_passive(section, file, ledger)
            continue
        model, layers = _model_of(section, path.parent)
        material, shape = (
            _material_of_model(model, layers, ledger),
            model.words("geometry", "pixel")[0],
        )
        if shape != "pixel":
            file.leave_out(section, shape, material)
            continue
        pixels, pitch = (
            model.numbers("number_of_pixels", 2, PLAIN),
            model.numbers("pixel_size", 2, LENGTHS),
        )
        keys = {"thickness": model.number("sensor_thickness", LENGTHS), "noise": _NOISE}
        file.add_sensor(section, pixels, pitch, material, keys)
    text = file.text()
    ledger.warn(
        f"a geometry holds no noise, so each sensor gets {_NOISE:g} electrons; set 'noise' and "
        "'threshold' as in your digitizer"
    )
    if any(key.startswith("alignment_precision") for section in sections for key in section):
        ledger.warn("the simulation's random misalignment is not in the file; calibrate finds it")
    return text
