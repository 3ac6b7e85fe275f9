"""Opening HDF5 files that other programs wrote, with every fault turned into a message."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc, LZ4, Zstandard and others)
import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import PathLike

# h5py raises any of these for a damaged file, depending on where the damage lies.
_DAMAGE = (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError)
_NO_LOCKS = "the file system refuses locks; set HDF5_USE_FILE_LOCKING=FALSE"


def open_hdf5(path: PathLike) -> h5py.File:
    """Open a file for reading, or raise `InputError` with the reason."""
    path = Path(path)
    if not os.path.isfile(path):
        cause = "this is not a regular file" if os.path.exists(path) else "no such file"
        raise InputError(f"{path}: {'this is a folder' if os.path.isdir(path) else cause}")
    try:
        return _open_with_or_without_lock(path)
    except _DAMAGE as error:
        raise InputError(f"{path}: {_why_unopened(path, error)}") from None


def _open_with_or_without_lock(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not _locks_refused(error):
            raise
    return h5py.File(path, "r", locking=False)


def _locks_refused(error: Exception) -> bool:
    """The file system has no locks, or this process has the file open without one."""
    number = re.search(r"unable to lock file, errno = (\d+)", str(error))
    # Windows gives 0 for a lock that another program holds.
    refused = number and int(number[1]) not in (0, errno.EAGAIN, errno.EACCES)
    return bool(refused) or "locking flag values don't match" in str(error)


def _why_unopened(path: Path, error: Exception) -> str:
    if isinstance(error, PermissionError):
        return "no permission to read it"
    if _locks_refused(error):
        return _NO_LOCKS
    if "unable to lock" in str(error):
        return "another program has it open for writing"
    if path.stat().st_size == 0:
        return "the file is empty"
    if "truncated" in str(error):
        return "the HDF5 file is truncated; copy it again"
    if "signature not found" in str(error):
        return "not an HDF5 file"
    return f"cannot open the HDF5 file: {error}"


@contextmanager
def reading(path: PathLike, place: str) -> Iterator[None]:
    """Report the library's errors as damage at this place in the file."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = _NO_LOCKS if _locks_refused(error) else f"the file is damaged ({error})"
        raise InputError(f"{path}: cannot read {place}; {cause}") from None


def text_attribute(node: h5py.HLObject, name: str) -> str | None:
    """An attribute as text, whether it was stored as str, bytes, a number or a list of one."""
    value = node.attrs.get(name)
    if value is None or isinstance(value, h5py.Empty):
        return None
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    return text.removeprefix("\ufeff")


def member(group: h5py.Group, name: str) -> h5py.HLObject | None:
    """The object at a path, or None. h5py would take a link that leads nowhere for no object."""
    node = group
    for part in filter(None, name.split("/")):
        if not isinstance(node, h5py.Group) or part not in node:
            return None
        try:
            node = node[part]
        except (KeyError, RuntimeError) as error:
            link = node.get(part, getlink=True)
            if isinstance(link, h5py.HardLink) or _locks_refused(error):
                raise
            where = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
            raise InputError(
                f"{group.file.filename}: {node.name.rstrip('/')}/{part} is a link to "
                f"{link.path}{where}, which is missing or unreadable"
            ) from None
    return node
