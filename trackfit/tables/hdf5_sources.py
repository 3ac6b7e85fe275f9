"""Datasets whose values lie in other files. HDF5 reads what is missing there as zeros."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import h5py

from trackfit.common.errors import InputError

from .hdf5_files import member, open_hdf5, reading

_SPARE_FILES = 32  # that the rest of a run may have open


def source_files(file: h5py.File, names: Iterable[str]) -> list[str]:
    """The other files that hold these datasets, or an `InputError` that names a missing one.

    It follows links, virtual datasets and external storage, to any depth.
    """
    found: dict[str, None] = {}
    for name in names:
        with reading(file.filename, name):
            dataset = member(file, name)
            try:
                found |= dict.fromkeys(map(os.path.realpath, _files_of(dataset, ())))
            except InputError as error:
                raise InputError(
                    f"{file.filename}: /{name.lstrip('/')} needs its source {error}"
                ) from None
    found.pop(os.path.realpath(file.filename), None)
    if found:
        _check_room(file.filename, len(found))
    return list(found)


def _files_of(dataset: h5py.Dataset, within: tuple[h5py.Dataset, ...]) -> Iterator[str]:
    yield dataset.file.filename
    if dataset in within:
        raise InputError(f"{dataset.file.filename}: {dataset.name} is made of itself")
    yield from _raw_files(dataset)
    creation = dataset.id.get_create_plist()
    for piece in range(creation.get_virtual_count() if dataset.is_virtual else 0):
        path, name = creation.get_virtual_filename(piece), creation.get_virtual_dsetname(piece)
        # With %b, a piece is a numbered series, which ends at the first that is absent.
        series = "%b" in path.replace("%%", "") + name.replace("%%", "")
        for block in count() if series else [0]:
            place = _locate(dataset, _numbered(path, block))
            if block and not place.exists():
                break
            with open_hdf5(place) as file:
                source = member(file, _numbered(name, block))
                if block and source is None:
                    break
                if not isinstance(source, h5py.Dataset):
                    raise InputError(f"{place}: there is no dataset {_numbered(name, block)}")
                if not _holds(source, creation.get_virtual_srcspace(piece)):
                    raise InputError(f"{place}: {source.name} is too small, at {source.shape}")
                yield from _files_of(source, (*within, dataset))


def _numbered(name: str, block: int) -> str:
    return "%".join(part.replace("%b", str(block)) for part in name.split("%%"))


def _locate(dataset: h5py.Dataset, name: str) -> Path:
    """Search for the source of a virtual dataset in the order that HDF5 does."""
    own, path = Path(dataset.file.filename), Path(name)
    if name == ".":
        return own
    folders = os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)
    folders.append(os.fsdecode(dataset.id.get_access_plist().get_virtual_prefix()))
    folders = [*filter(None, folders), str(own.parent), ".", str(own.resolve().parent)]
    places = [Path(folder, path.name if path.is_absolute() else path) for folder in folders]
    places = [path] * path.is_absolute() + places
    return next(filter(os.path.exists, places), own.parent / path)


def _holds(source: h5py.Dataset, selection: h5py.h5s.SpaceID) -> bool:
    """HDF5 would read past the end of a source that has shrunk."""
    if selection.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return True
    if selection.is_regular_hyperslab():
        _, _, counts, blocks = selection.get_regular_hyperslab()
        if h5py.h5s.UNLIMITED in counts + blocks:
            return True
    last = selection.get_select_bounds()[1]
    return len(last) == source.ndim and all(map(int.__lt__, last, source.shape))


def _raw_files(dataset: h5py.Dataset) -> Iterator[str]:
    """The files of a dataset with external storage."""
    needed = dataset.size and dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external or ():
        path = os.path.join(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()), name)
        if not (size := min(size, needed)):
            continue
        if not os.path.isfile(path):
            raise InputError(f"{os.path.abspath(path)}: no such file")
        if os.path.getsize(path) < offset + size:
            raise InputError(f"{path}: the file is truncated; copy it again")
        needed -= size
        yield path


def _check_room(path: str, files: int) -> None:
    """HDF5 keeps every source open, and takes one that it cannot open for missing."""
    try:
        with ExitStack() as stack:
            for _ in range(files + _SPARE_FILES):
                stack.enter_context(open(os.devnull, "rb", buffering=0))
    except OSError:
        raise InputError(
            f"{path}: its {files:,} source files are more than may be open at once; "
            "raise the limit with 'ulimit -n'"
        ) from None
