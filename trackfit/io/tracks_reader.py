"""A tracks file, checked once and then read in batches of rows."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array, PathLike
from trackfit.detector import Detector, parse_detector
from trackfit.hits.columns import Hits
from trackfit.hits.mapping import hits_from_mapping
from trackfit.tables.hdf5_files import member, open_hdf5, reading, text_attribute
from trackfit.tables.hdf5_sources import source_files

from .notes import stored_notes

BATCH_ROWS = 2**16  # at most; more would be no faster
BATCH_VALUES = 2**22  # rows × methods × planes, at most, which bounds the memory
_FEWEST_BATCH_ROWS = 1024
ESTIMATORS = ("ls", "robust", "wls", "ml", "mean")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def estimator_of(method: str) -> str:
    """The estimator in a method's name, such as "ls" in "ls-cog2"."""
    return method.strip().lower().partition("-")[0]


@contextmanager
def open_tracks(path: PathLike) -> Iterator["TracksFile"]:
    with open_hdf5(path) as file:
        with reading(path, "its layout"):
            source = TracksFile(file, str(path))
        yield source


class TracksFile:
    """An open tracks file. Only `/event` and each method's `parameters` and `status` are required.

    Attributes:
        datasets: Those that are there, by their path, with their shapes checked.
        truth: The names of the columns of `/truth`.
    """

    def __init__(self, file: h5py.File, path: str) -> None:
        self.file, self.path = file, path
        self._check_kind()
        self.datasets: dict[str, h5py.Dataset] = {}
        self.tracks = self._register("event", (None,), required=True)[0]
        self.methods = self._methods()
        self.algorithms = [text_attribute(file["fits"][m], "algorithm") for m in self.methods]
        self.names = self._names(self.methods[0])
        self.notes = stored_notes(file)
        self.detector = self._detector()
        self.planes = self._planes()
        self.dut, self.reference = self._listed_planes("dut"), self._listed_planes("reference")
        self._register("file", (self.tracks,))
        self._register("hits", (self.tracks, self.planes))
        for method in self.methods:
            self._register_fit(method)
        truth = member(file, "truth")
        columns = list(truth) if isinstance(truth, h5py.Group) else []
        self.truth = [n for n in columns if getattr(member(file, f"truth/{n}"), "ndim", 0) == 1]
        for name in self.truth:
            self._register(f"truth/{name}", (self.tracks,))
        source_files(file, self.datasets)

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    def _check_kind(self) -> None:
        if isinstance(self.file.get("hits"), h5py.Group) and "fits" not in self.file:
            raise self._fault("this is an events file; run `trackfit fit` on it to get tracks")
        if not (isinstance(self.file.get("fits"), h5py.Group) and len(self.file["fits"])):
            raise self._fault("not a tracks file: there is no method under /fits")
        version = text_attribute(self.file, "version") or "1"
        if version not in ("1", "1.0"):
            raise self._fault(f"the file has version {version}, and this trackfit reads version 1")

    def _register(
        self, name: str, shape: tuple[int | None, ...], required: bool = False
    ) -> tuple[int, ...]:
        """Check a dataset against a shape, in which None is any length, and return its own."""
        dataset = member(self.file, name)
        if dataset is None and not required:
            return ()
        if not isinstance(dataset, h5py.Dataset):
            raise self._fault(f"the dataset /{name} is missing")
        if dataset.dtype.kind not in "biuf":
            raise self._fault(f"/{name} must hold numbers, found {dataset.dtype}")
        found = dataset.shape or ()
        if len(found) != len(shape) or any(
            wanted not in (None, length) for wanted, length in zip(shape, found, strict=True)
        ):
            expected = str(shape).replace("None", "any")
            raise self._fault(f"/{name} has the shape {found}, expected {expected}")
        self.datasets[name] = dataset
        return found

    def _methods(self) -> list[str]:
        """The names of the methods, from the simplest estimator to the best, then any others."""

        def rank(method: str) -> tuple[int, str, str]:
            estimator = estimator_of(method)
            return (*ESTIMATORS, estimator).index(estimator), estimator, method

        return sorted(self.file["fits"], key=rank)

    def _names(self, method: str) -> tuple[str, ...]:
        """The names of one method's parameters."""
        name = f"fits/{method}/parameters"
        _, count = self._register(name, (self.tracks, None), required=True)
        names = tuple(map(_text, np.ravel(self.file[name].attrs.get("names", []))))
        if not len(names) == len(set(names)) == count > 0:
            raise self._fault(f"the attribute 'names' of /{name} must name its {count} columns")
        return names

    def _detector(self) -> Detector | None:
        if (text := text_attribute(self.file, "detector")) is None:
            return None
        try:
            return parse_detector(text, f"{self.path}: its detector")
        except InputError as error:
            log.warning("warning: %s; going on without it", error)
            return None

    def _planes(self) -> int:
        """The number of planes: that of the detector, or else that of any dataset by plane."""
        if self.detector:
            return len(self.detector.plane)
        names = ["hits", *(f"fits/{method}/residuals" for method in self.methods)]
        shapes = (self._register(name, (self.tracks, None)) for name in names)
        return next((shape[1] for shape in shapes if shape), 0)

    def _listed_planes(self, name: str) -> list[int]:
        """The planes in `/dut` or `/reference`."""
        planes = self.read(name).astype(int).tolist() if self._register(name, (None,)) else []
        if outside := [plane for plane in planes if not 0 <= plane < self.planes]:
            raise self._fault(f"/{name} names plane {outside[0]}, which the detector lacks")
        return planes

    def _register_fit(self, method: str) -> None:
        """Check the shapes of one method's datasets."""
        if (names := self._names(method)) != self.names:
            raise self._fault(f"/fits/{method} has the parameters {names}, not {self.names}")
        shapes = {
            "covariance": (len(names), len(names)),
            **dict.fromkeys(("status", "chi2", "ndof", "log_likelihood"), ()),
            **dict.fromkeys(("residuals", "residual_errors", "predictions"), (self.planes,)),
            **dict.fromkeys(("effective_positions", "effective_errors"), (self.planes,)),
            "outlier_probability": (self.planes,),
            "target_position": (2,),
            **dict.fromkeys(("dut_prediction", "dut_error"), (len(self.dut),)),
        }
        for name, shape in shapes.items():
            self._register(f"fits/{method}/{name}", (self.tracks, *shape), name == "status")

    def counts(self) -> dict[str, int]:
        """What the fit counted on its way, such as dropped hits."""
        try:
            counts = json.loads(text_attribute(self.file, "counts") or "{}")
            return {name: int(count) for name, count in counts.items()}
        except (ValueError, TypeError, AttributeError, OverflowError):
            return {}

    def sample(self) -> Hits | None:
        """The hits of the input's first events, which `fit` keeps for the plots."""
        group = member(self.file, "sample/hits")
        if not isinstance(group, h5py.Group):
            return None
        source_files(self.file, [f"sample/hits/{name}" for name in group])
        with reading(self.path, "/sample/hits"):
            columns = {name: np.asarray(member(group, name)) for name in group}
        try:
            empty = not any(column.size for column in columns.values())
            return None if empty else hits_from_mapping(columns, self.planes)
        except InputError as error:
            raise self._fault(f"/sample/{error}") from None

    def batches(self) -> Iterator[slice]:
        """At least one range of rows, so that an empty file still has its columns."""
        step = BATCH_ROWS
        while step > _FEWEST_BATCH_ROWS and step * len(self.methods) * self.planes > BATCH_VALUES:
            step //= 2
        for start in range(0, max(self.tracks, 1), step):
            yield slice(start, min(start + step, self.tracks))

    def read(self, name: str, rows: slice = slice(None)) -> Array:
        """Rows of a dataset, in the machine's byte order."""
        with reading(self.path, f"/{name}"):
            values = self.datasets[name][rows]
        if values.dtype.kind == "f" and values.dtype.itemsize not in (4, 8):
            return values.astype(float)  # ROOT and Arrow lack the other widths
        return values.astype(values.dtype.newbyteorder("="), copy=False)
