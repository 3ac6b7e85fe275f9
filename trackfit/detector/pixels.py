"""Pixel planes. A detector file describes each once, and it stands for two planes of strips.

These two planes are its "views": one measures across the columns, and one across the rows.
"""

from collections.abc import Collection, Iterable
from math import asin, atan2, cos, degrees, isfinite, radians, sin
from typing import Any

from pydantic import ValidationError

from trackfit.common.errors import suggestion

from .plane import Plane
from .section import Section, describe_fault
from .sensor import Sensor
from .strips import StripLayout

Keys = dict[str, Any]  # a table of the file, not yet checked

VIEWS = ("columns", "rows")
# Only the view of the columns gets these keys, so that the sensor's material counts once.
_COLUMNS_ONLY = ("material", "scattering", "energy_loss", "lorentz_angle")
# A strip's key, and the keys that stand for it in the view of the columns and in that of the rows.
_SENSOR_KEYS = {"strip_widths": ("column_widths", "row_widths")}
_PLANE_KEYS = {
    "dead": ("dead_columns", "dead_rows"),
    "reverse_strips": ("reverse_columns", "reverse_rows"),
}
_PLACEMENT = ("angle", "rotation", "tilt", "slant", "offset", "along")


def view_names(name: str) -> list[str]:
    """The names of the two strip sensors that a pixel sensor becomes."""
    return [f"{name}_{view}" for view in VIEWS]


def stated_name(name: str, sensors: Collection[str]) -> str:
    """A sensor's name as the user wrote it: `main` for the view `main_rows` of a pixel sensor."""
    stem, _, view = name.rpartition("_")
    is_view = view in VIEWS and all(own in sensors for own in view_names(stem))
    return stem if is_view else name


def stated_names(sensors: Collection[str]) -> list[str]:
    """All the sensors' names as the user wrote them, each once."""
    return list(dict.fromkeys(stated_name(name, sensors) for name in sensors))


def expand_pixel_planes(tables: Keys) -> Keys:
    """The tables of a detector file, with each pixel plane as two views: columns, then rows.

    A sensor with `pixels = [columns, rows]` becomes the sensors NAME_columns and NAME_rows.
    Faults are raised here, while they can still be described in the file's own names and numbers.
    """
    keys = _lower(tables)
    sensors, planes = keys.get("sensor"), keys.get("plane")
    if not (isinstance(sensors, dict) and isinstance(planes, list | tuple)):
        return tables
    pixel_sensors = [name for name, table in sensors.items() if "pixels" in _lower(table)]
    if not pixel_sensors:
        return keys | {"plane": [_with_strip_keys(plane) for plane in planes]}

    strip_sensors = {name: table for name, table in sensors.items() if name not in pixel_sensors}
    for name in pixel_sensors:
        for view, sensor in zip(VIEWS, _sensor_views(name, _lower(sensors[name])), strict=True):
            if f"{name}_{view}" in strip_sensors:
                raise ValueError(f"sensor.{name}_{view}: the {view} of '{name}' need this name")
            strip_sensors[f"{name}_{view}"] = sensor

    strip_planes: list[Plane] = []
    for number, plane in enumerate(planes):
        own = _lower(plane.model_dump(exclude_unset=True) if isinstance(plane, Plane) else plane)
        name, place = own.get("sensor"), f"plane[{number}]"
        if isinstance(name, str) and name in pixel_sensors:
            strip_planes += _plane_views(place, own, strip_sensors)
        elif isinstance(name, str) and name not in strip_sensors:
            raise ValueError(
                f"plane {number}: there is no [sensor.{name}]; {suggestion(name, sensors)}"
            )
        else:
            strip_planes.append(_checked(Plane, _with_strip_keys(plane), place, {}))
    return keys | {"sensor": strip_sensors, "plane": strip_planes}


def _lower(table: object) -> Keys:
    """The table with its keys in lower case. A key that is there twice stays there twice."""
    keys: Keys = {}
    if isinstance(table, dict):
        for key, value in table.items():
            name = str(key).strip().lower()
            keys[f"{name} " if name in keys else name] = value
    return keys


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and isfinite(value)


def _with_strip_keys(plane: object) -> object:
    """A plane that is one view already, with a key such as `reverse_rows` under its strip's name.

    `calibrate` writes the views one by one, and a key for pixels should work in that file too.
    """
    keys = _lower(plane)
    view = str(keys.get("sensor")).rpartition("_")[2]
    if view not in VIEWS:
        return plane
    for strip_key, pixel_keys in _PLANE_KEYS.items():
        own_key = pixel_keys[VIEWS.index(view)]
        if own_key in keys and strip_key not in keys:
            keys[strip_key] = keys.pop(own_key)
    return keys


def _checked(model: type[Section], table: object, place: str, words: dict[str, str]) -> Any:
    """The validated table. A fault is named at `place`, with `words` replaced by the user's."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        fault = describe_fault(error)
        for strip_word, own_word in words.items():
            fault = fault.replace(strip_word, own_word)
        names_a_key = bool(error.errors()[0]["loc"])
        raise ValueError(f"{place}.{fault}" if names_a_key else f"{place}: {fault}") from None


def _split_into_views(table: Keys, pixel_keys: dict[str, tuple[str, str]]) -> tuple[Keys, Keys]:
    """The keys of the columns' view and of the rows' view, under their names for strips."""
    of_one_view = {key for pair in pixel_keys.values() for key in pair}
    columns = {key: value for key, value in table.items() if key not in of_one_view}
    rows = {key: value for key, value in columns.items() if key not in _COLUMNS_ONLY}
    for strip_key, pair in pixel_keys.items():
        for view, own_key in zip((columns, rows), pair, strict=True):
            if own_key in table:
                view[strip_key] = table[own_key]
    return columns, rows


def _refuse_unknown_keys(
    place: str, table: Keys, strip_keys: Iterable[str], pixel_keys: dict[str, tuple[str, str]]
) -> None:
    """Refuse a key that only strips have, and suggest the pixels' own keys for a misspelt one."""
    known = [key for key in strip_keys if key not in pixel_keys]
    known += [key for pair in pixel_keys.values() for key in pair]
    for key, value in table.items():
        if key in pixel_keys:
            if value:
                for_columns, for_rows = pixel_keys[key]
                raise ValueError(
                    f"{place}: a pixel sensor takes '{for_columns}' and '{for_rows}', not '{key}'"
                )
        elif key.strip() not in known:
            raise ValueError(f"{place}: unknown key '{key}'; {suggestion(key, known)}")


def _sensor_views(name: str, sensor: Keys) -> list[Sensor]:
    """A pixel sensor as two sensors of strips. Each is as long as the other is wide."""
    place = f"sensor.{name}"
    pixels, pitch = sensor.pop("pixels"), sensor.get("pitch", ())
    if _is_number(pitch):
        pitch = [pitch, pitch]
    for key, pair, example in (("pixels", pixels, "[80, 336]"), ("pitch", pitch, "[0.25, 0.05]")):
        is_pair = isinstance(pair, list | tuple) and len(pair) == 2
        if not (is_pair and all(_is_number(value) and value > 0 for value in pair)):
            raise ValueError(
                f"{place}.{key}: give a positive number for the columns and one for the "
                f"rows, as in {key} = {example}"
            )
    if implied := sorted(sensor.keys() & {"strips", "length"}):
        raise ValueError(f"{place}: '{implied[0]}' follows from 'pixels'; leave it out")
    _refuse_unknown_keys(place, sensor, Sensor.model_fields, _SENSOR_KEYS)

    views = []
    for k, keys in enumerate(_split_into_views(sensor, _SENSOR_KEYS)):
        words = {"strip_widths": _SENSOR_KEYS["strip_widths"][k], "strips:": "pixels:"}
        words["strip "] = f"{VIEWS[k][:-1]} "
        views.append(
            _checked(Sensor, keys | {"pitch": pitch[k], "strips": pixels[k]}, place, words)
        )
    lengths = [round(StripLayout(view).width, 9) for view in reversed(views)]
    return [view.replace(length=length) for view, length in zip(views, lengths, strict=True)]


def _plane_views(place: str, plane: Keys, sensors: dict[str, Any]) -> list[Plane]:
    """A pixel plane as two planes of strips."""
    if plane.get("gains"):
        raise ValueError(f"{place}: a plane of the pixel sensor '{plane['sensor']}' has no 'gains'")
    _refuse_unknown_keys(place, plane, Plane.model_fields, _PLANE_KEYS)
    columns, rows = _split_into_views(plane, _PLANE_KEYS)
    placement = [plane.get(key, 0.0) for key in _PLACEMENT]
    if all(map(_is_number, placement)):  # if not, the check of the columns names the fault
        of_rows = _placement_of_rows(*placement)
        rows |= {key: value for key, value in of_rows.items() if value or key in plane}

    views = []
    for k, (keys, name) in enumerate(
        zip((columns, rows), view_names(plane["sensor"]), strict=True)
    ):
        words = {strip_key: pair[k] for strip_key, pair in _PLANE_KEYS.items()}
        view, count = _checked(Plane, keys | {"sensor": name}, place, words), sensors[name].strips
        if outside := [number for number in view.dead if not 0 <= number < count]:
            raise ValueError(f"{place}.{words['dead']}: {outside[0]} is outside 0 to {count - 1}")
        views.append(view)
    return views


def _placement_of_rows(
    angle: float, rotation: float, tilt: float, slant: float, offset: float, along: float
) -> dict[str, float]:
    """The keys that place the rows' view in the same plane, with the axes u' = v and v' = −u:

    sin tilt' = sin slant · cos tilt,  tan slant' = −tan tilt / cos slant,

    and it is rotated by 90°, and by arctan(tan slant · sin tilt) more.
    """
    tilt, slant = radians(tilt), radians(slant)
    keys = {
        "angle": angle + 90,
        "rotation": rotation + degrees(atan2(sin(slant) * sin(tilt), cos(slant))),
        "tilt": degrees(asin(sin(slant) * cos(tilt))),
        "slant": degrees(atan2(-sin(tilt), cos(slant) * cos(tilt))),
        "offset": along,
        "along": -offset,
    }
    # Adding 0.0 turns -0.0 into 0.0.
    return {key: round(value, 12) + 0.0 for key, value in keys.items()}
