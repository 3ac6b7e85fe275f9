"""The layout of an events file: what it must hold, and its rows as checked columns."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array, PathLike
from trackfit.detector import Detector, DetectorLike, load_detector, parse_detector
from trackfit.hits.columns import FORMS, HIT_TYPES
from trackfit.hits.mapping import check_shapes, checked_column, find_form
from trackfit.tables.hdf5_files import member, open_hdf5, reading, text_attribute
from trackfit.tables.hdf5_sources import source_files

from .hdf5 import Column

FORMAT = "trackfit-events"
VERSION = 1

REQUIRED = ("event", "plane", "seed", "signal")

Rows = dict[str, Array]  # columns of hits by name, and "row", their place in the file


class EventsFile:
    """An open events file whose layout has been checked."""

    def __init__(self, file: h5py.File, planes: int, truth: bool) -> None:
        self.file, self.path, self.planes = file, file.filename, planes
        with reading(self.path, "/hits"):
            _check_format(file)
            group = member(file, "hits")
            found = HIT_TYPES.keys() & set(group if isinstance(group, h5py.Group) else ())
            truth = truth and "particle" in found and member(file, "truth") is not None
        with self._named():
            if not found:
                raise InputError(
                    "not an events file: it lacks /hits/event, /hits/plane, /hits/seed, "
                    "/hits/signal; 'trackfit import' converts raw data"
                )
            self.form, names = find_form(found, "/hits/")
        if truth:
            names = [*names, "particle"]
        self.columns = {name: Column(file, f"/hits/{name}") for name in names}
        source_files(file, [c.name for c in self.columns.values() if c.is_elsewhere])
        with self._named():
            if not any(map(len, self.columns.values())):
                raise InputError("the file holds no hits")
            self.width = check_shapes({n: c.shape for n, c in self.columns.items()}, "/hits/")

    def __len__(self) -> int:
        return len(self.columns["event"])

    @contextmanager
    def _named(self) -> Iterator[None]:
        """Put the file's name before the message of an `InputError`."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def read(self, name: str, start: int, stop: int) -> Array:
        """Rows of one column, checked and in its own type."""
        values = self.columns[name].read(start, stop)
        with self._named():
            return checked_column(name, values, self.planes, "/hits/", start)

    def rows(self, start: int, stop: int) -> Rows:
        """Every column's rows, in the order of the file."""
        row = np.arange(start, min(stop, len(self)), dtype=np.int64)
        return {"row": row} | {name: self.read(name, start, stop) for name in self.columns}


@contextmanager
def open_events(path: PathLike, planes: int, *, truth: bool = False) -> Iterator[EventsFile]:
    """Open the events of a detector with so many planes. `truth` adds `/hits/particle`."""
    with open_hdf5(path) as file:
        yield EventsFile(file, planes, truth)


def is_events_file(file: h5py.File) -> bool:
    """Whether it has the columns of any form of hits, whatever they hold."""
    needs = (("event", "plane", *required) for required, _ in FORMS.values())
    return any(all(f"hits/{name}" in file for name in names) for names in needs)


def _check_format(file: h5py.File) -> None:
    """Refuse a tracks file, or an events file of a later version."""
    kind, version = text_attribute(file, "format"), text_attribute(file, "version")
    if kind == "trackfit-tracks":
        raise InputError(f"{file.filename}: this is a tracks file; give the events file instead")
    if kind != FORMAT or version is None:
        return  # another program's own attributes: the columns decide
    try:
        known = float(version) <= VERSION
    except ValueError:
        known = False
    if not known:
        raise InputError(
            f"{file.filename}: the file has format version {version}, but this trackfit reads "
            f"version {VERSION}; upgrade trackfit"
        )


def stored_detector(path: PathLike) -> Detector | None:
    """The detector in an events file's attribute, if it has one."""
    with open_hdf5(path) as file:
        EventsFile(file, planes=0, truth=False)  # a wrong kind of file is the more useful message
        with reading(path, "the attribute 'detector'"):
            text = text_attribute(file, "detector")
    if not text:
        return None
    return parse_detector(text, f"{path}: attribute 'detector'", Path(path).parent)


def common_detector(stored: dict[str, Detector | None]) -> Detector:
    """The one detector that these files carry. Those that carry none share it."""
    found = [(path, detector) for path, detector in stored.items() if detector is not None]
    if not found:
        raise InputError(
            f"{next(iter(stored))}: the file does not describe its detector; give --detector"
        )
    first_path, first = found[0]
    for path, detector in found[1:]:
        if detector.model_dump(exclude={"name"}) != first.model_dump(exclude={"name"}):
            raise InputError(
                f"{first_path} and {path} describe different detectors; "
                "give --detector, or take them one at a time"
            )
    return first


def choose_detector(paths: Iterable[PathLike], detector: DetectorLike | None) -> Detector:
    """The detector that was given, or else the one in the files."""
    if detector is not None:
        return load_detector(detector)
    return common_detector({str(path): stored_detector(path) for path in paths})
