"""The detector file: its keys, how it is read and written, and the geometry that it implies."""

from .files import DetectorLike, detector_text, load_detector, parse_detector, preset_names
from .geometry import Geometry
from .plane import Plane
from .schema import Detector
from .sensor import Sensor

__all__ = [
    "Detector",
    "DetectorLike",
    "Geometry",
    "Plane",
    "Sensor",
    "detector_text",
    "load_detector",
    "parse_detector",
    "preset_names",
]
