"""Pixel planes, which a detector file may describe in place of their two strip views."""

from math import asin, atan2, cos, degrees, isfinite, radians, sin
from typing import Any

Keys = dict[str, Any]  # a table of the file, not yet checked

VIEWS = ("columns", "rows")
# These keys go to the view of the columns alone.
_ONCE = ("material", "scattering", "energy_loss", "lorentz_angle")


def expand_pixel_planes(tables: Keys) -> Keys:
    """The tables of a detector file, with each pixel plane as two views: columns, then rows.

    A sensor with `pixels = [columns, rows]` becomes the sensors NAME_columns and NAME_rows.
    Whatever else is wrong with the tables is left for their validation to name.
    """
    keys = _lower(tables)
    sensors, planes = keys.get("sensor"), keys.get("plane")
    if not (isinstance(sensors, dict) and isinstance(planes, list | tuple)):
        return tables
    pixels = {name: _lower(table) for name, table in sensors.items() if "pixels" in _lower(table)}
    if not pixels:
        return tables
    strips = {name: table for name, table in sensors.items() if name not in pixels}
    for name, sensor in pixels.items():
        for view, table in zip(VIEWS, _sensor_views(name, sensor), strict=True):
            if strips.setdefault(f"{name}_{view}", table) is not table:
                raise ValueError(f"sensor.{name}_{view}: the {view} of '{name}' need this name")
    views: list[object] = []
    for plane in planes:
        own = _lower(plane if isinstance(plane, dict) else getattr(plane, "model_dump", dict)())
        is_pixels = isinstance(own.get("sensor"), str) and own["sensor"] in pixels
        views += _plane_views(own) if is_pixels else [plane]
    return keys | {"sensor": strips, "plane": views}


def _lower(table: object) -> Keys:
    """The table with its keys in lower case. A key that is there twice keeps one spelling."""
    keys: Keys = {}
    for key, value in table.items() if isinstance(table, dict) else ():
        name = str(key).strip().lower()
        keys[f"{name} " if name in keys else name] = value
    return keys


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and isfinite(value)


def _views(table: Keys, first: Keys, second: Keys) -> list[Keys]:
    return [table | first, {k: v for k, v in table.items() if k not in _ONCE} | second]


def _sensor_views(name: str, sensor: Keys) -> list[Keys]:
    pixels, pitch = sensor.pop("pixels"), sensor.get("pitch", ())
    pitch = [pitch, pitch] if _is_number(pitch) else pitch
    for key, pair, example in (("pixels", pixels, "[80, 336]"), ("pitch", pitch, "[0.25, 0.05]")):
        is_pair = isinstance(pair, list | tuple) and len(pair) == 2
        if not (is_pair and all(_is_number(value) and value > 0 for value in pair)):
            raise ValueError(
                f"sensor.{name}.{key}: give a positive number for the columns and one for the "
                f"rows, as in {key} = {example}"
            )
    if extra := sorted(sensor.keys() & {"strips", "length"}):
        raise ValueError(f"sensor.{name}: '{extra[0]}' follows from 'pixels'; leave it out")
    columns, rows = (
        {"pitch": pitch[k], "strips": pixels[k], "length": round(pitch[1 - k] * pixels[1 - k], 9)}
        for k in range(2)
    )
    return _views(sensor, columns, rows)


def _plane_views(plane: Keys) -> list[Keys]:
    """The rows' view lies in the same plane, with the axes u' = v and v' = −u. So

    sin tilt' = sin slant · cos tilt,  tan slant' = −tan tilt / cos slant,

    and it is turned by 90° and by arctan(tan slant · sin tilt) more.
    """
    if plane.get("dead") or plane.get("gains"):
        raise ValueError(
            f"a plane of the pixel sensor '{plane['sensor']}' takes 'dead_columns' and "
            "'dead_rows', but not 'dead' or 'gains'"
        )
    columns, rows = (
        {"sensor": f"{plane['sensor']}_{view}"}
        | ({"dead": plane.pop(f"dead_{view}")} if f"dead_{view}" in plane else {})
        for view in VIEWS
    )
    given = [plane.get(k, 0.0) for k in ("angle", "rotation", "tilt", "slant", "offset", "along")]
    if all(map(_is_number, given)):
        angle, rotation, tilt, slant, offset, along = given
        tilt, slant = radians(tilt), radians(slant)
        turned = {
            "angle": angle + 90,
            "rotation": rotation + degrees(atan2(sin(slant) * sin(tilt), cos(slant))),
            "tilt": degrees(asin(sin(slant) * cos(tilt))),
            "slant": degrees(atan2(-sin(tilt), cos(slant) * cos(tilt))),
            "offset": along,
            "along": -offset,
        }
        rows |= {k: round(value, 12) + 0.0 for k, value in turned.items() if value or k in plane}
    return _views(plane, columns, rows)
