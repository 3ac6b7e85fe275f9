"""What an output may replace. A slip such as `-o run*.h5` must not cost the first run."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import IO

from trackfit.common.errors import InputError
from trackfit.common.types import PathLike
from trackfit.detector.parameters import PARAMETERS
from trackfit.tables.hdf5_files import open_hdf5, reading, text_attribute

from .events import is_events_file
from .locks import try_lock

PLOT_MARK = "Drawn by trackfit"  # for a plot's metadata
# For each kind of data that trackfit writes, the kinds that it may replace. Any output may
# replace an empty file, a report, a plot, or a detector file that trackfit wrote.
MAY_REPLACE = {
    "events": ("events", "tracks"),
    "tracks": ("tracks",),
    "exported tracks": ("exported tracks",),
}
_FOREIGN = "other data"
_END_BYTES = 1 << 16  # of a file's start and of its end, where any format keeps its metadata
_IMAGE_START = rb"\A(\x89PNG|%PDF|%!PS|<\?xml|\xff\xd8|II\*|MM\0|RIFF)"
_REPLACEABLE_KINDS = {
    "empty": rb"\A\Z",
    "detector file": rb"\A# [A-Z][^\n]* by trackfit \d",
    "report": rb"\A\s*<!DOCTYPE html>.*: trackfit report</title>",
    "plot": _IMAGE_START + rb".*" + PLOT_MARK.encode(),
    # These have no mark, but a PNG names matplotlib, and their resolution of 130 dpi.
    "plot of version 1.0": rb"\A\x89PNG.*Software\0Matplotlib.*pHYs\0\0\x13\xfe",
}
_REPLACEABLE = re.compile(b"|".join(_REPLACEABLE_KINDS.values()), re.DOTALL)
# The first column names of an exported table.
_EXPORTED = re.compile(rf"event,(file,)?(hit_\d+,)*(\w*)status,\3({'|'.join(PARAMETERS)})\b")


def keep_data(output: PathLike, may_replace: Collection[str] = ()) -> None:
    """Refuse an output that cannot be read, or holds data of any kind but these."""
    try:
        kind = kind_of_data(Path(output))
    except InputError as error:
        cause = str(error).removeprefix(f"{Path(output)}: ")
        kind = f"unknown contents ({cause})"
    if kind and kind not in may_replace:
        raise InputError(
            f"{output}: the output would replace a file of {kind}; "
            "choose another name, or delete that file first"
        )


def kind_of_data(path: Path) -> str | None:
    """A key of `MAY_REPLACE`, "other data", or None where there is nothing to lose."""
    if not os.path.isfile(path):
        if os.path.islink(path) and not os.path.exists(path):
            raise InputError("it is a link that leads nowhere")
        return None
    try:
        with path.open("rb") as stream:
            if try_lock(stream, shared=True) is False:
                raise InputError("another program has it open for writing")
            ends = stream.read(_END_BYTES)
            if ends.startswith((b"PAR1", b"root\0")):
                return _kind_of_table(_column_names(stream, ends))
            stream.seek(max(stream.seek(0, os.SEEK_END) - _END_BYTES, len(ends)))
            ends += stream.read()
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    if ends.startswith(b"\x89HDF"):
        return _kind_of_hdf5(path)
    return None if _REPLACEABLE.match(ends) else _kind_of_table(ends.decode("latin-1"))


def _kind_of_table(names: str) -> str:
    """The kind of a table with these column names, which are joined by commas."""
    return "exported tracks" if _EXPORTED.match(names) else _FOREIGN


def _column_names(stream: IO[bytes], head: bytes) -> str:
    """Those of a Parquet file, or of a ROOT file with nothing but the tree "tracks"."""
    try:
        if head.startswith(b"PAR1"):
            from pyarrow import parquet

            return ",".join(parquet.read_schema(stream).names)
        import uproot

        with uproot.open(stream) as file:
            return ",".join(file["tracks"].keys()) if file.keys(cycle=False) == ["tracks"] else ""
    except Exception:  # the libraries raise many kinds for a damaged file
        raise InputError("it is truncated or damaged") from None


def _kind_of_hdf5(path: Path) -> str | None:
    """As `kind_of_data`, for an HDF5 file."""
    with open_hdf5(path) as file, reading(path, "its contents"):
        if text_attribute(file, "format") == "trackfit-tracks":
            return "tracks"
        if is_events_file(file):
            return "events"
        return _FOREIGN if len(file) or len(file.attrs) else None
