"""A tracks file as one flat table: in memory, or as CSV, Parquet or ROOT."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from trackfit.common.console import progress_bar
from trackfit.common.errors import InputError, choose
from trackfit.common.types import Array, PathLike
from trackfit.io.output import atomic_output, check_output
from trackfit.io.replacing import keep_data
from trackfit.io.tracks_reader import TracksFile, open_tracks
from trackfit.reconstruction.flat_table import FIT_DATASETS, Named, fit_columns, track_columns

from .writers import WRITERS, Columns


def _labelled(source: TracksFile, method: str | None, rows: slice) -> Named:
    """The name and the values of each column, for some rows."""

    def read(folder: str, names: Iterable[str]) -> Columns:
        return {n: source.read(folder + n, rows) for n in names if folder + n in source.datasets}

    prefixes = {name: f"{name}_" for name in source.methods}
    if method is not None:
        prefixes = {choose(method, source.methods, f"{source.path}: there is no method"): ""}
    field = source.detector.field if source.detector else 0.0
    yield from track_columns(read("", ("event", "file", "hits")))
    for name, prefix in prefixes.items():
        columns = fit_columns(read(f"fits/{name}/", FIT_DATASETS), source.names, field, source.dut)
        yield from ((prefix + label, values) for label, values in columns)
    yield from ((f"truth_{name}", values) for name, values in read("truth/", source.truth).items())


def _table(source: TracksFile, method: str | None, rows: slice) -> Columns:
    """Some rows, with names that ROOT, pandas and a spreadsheet all take as they are."""
    columns: Columns = {}
    for label, values in _labelled(source, method, rows):
        if (name := re.sub(r"[^A-Za-z0-9_]", "_", label)) in columns:
            raise InputError(f"{source.path}: two columns would be named {name}; choose one method")
        columns[name] = np.ascontiguousarray(values)
    return columns


def load_tracks(tracks: PathLike, *, method: str | None = None) -> dict[str, Array]:
    """Read a tracks file into plain one-dimensional arrays, with one entry a track.

    Args:
        tracks: a file that `fit` wrote.
        method: read only this method, under names such as "tx", "tx_error" and "status".
            Otherwise every method is read, under names such as "ls_cog2_tx".

    Returns:
        The columns by name, in mm and rad. Failed fits are included, with a status above 0.

    Raises:
        InputError: the file is not a readable tracks file, or lacks the method.

    Examples:
        >>> import trackfit
        >>> events = trackfit.simulate("plain", 200, "events.h5")
        >>> _ = trackfit.fit(events, "tracks.h5", methods="ls")
        >>> load_tracks("tracks.h5", method="ls")["tx"].shape
        (200,)
    """
    with open_tracks(tracks) as source:
        empty = _table(source, method, slice(0, 0))
        columns = {name: np.empty(source.tracks, values.dtype) for name, values in empty.items()}
        for rows in source.batches():
            for name, values in _table(source, method, rows).items():
                columns[name][rows] = values
    return columns


def export(
    tracks: PathLike, output: PathLike, *, method: str | None = None, progress: bool = False
) -> int:
    """Write the columns of `load_tracks` to a file, batch by batch, and return the row count.

    Args:
        tracks: a file that `fit` wrote. It may be larger than memory.
        output: its suffix gives the format: ".csv", ".parquet", or ".root" for a TTree "tracks".
        method: write only this method, with no prefix on its columns.
        progress: show a bar, if stderr is a terminal.

    Raises:
        InputError: as for `load_tracks`, or the output has another suffix, cannot be written, or
            would replace anything but an earlier export.

    Examples:
        >>> import trackfit
        >>> events = trackfit.simulate("plain", 200, "events.h5")
        >>> _ = trackfit.fit(events, "tracks.h5", methods="ls")
        >>> export("tracks.h5", "tracks.csv")
        200
    """
    if (write := WRITERS.get(Path(output).suffix.lower())) is None:
        raise InputError(f"{output}: the name must end in one of {', '.join(WRITERS)}")
    keep_data(check_output(output, [tracks]), may_replace=("exported tracks",))
    with open_tracks(tracks) as source, atomic_output(output, [tracks]) as partial:

        def batches() -> Iterator[Columns]:
            for rows in source.batches():
                yield _table(source, method, rows)
                advance(rows.stop - rows.start)

        with progress_bar("exporting", source.tracks, progress) as advance:
            write(partial, _table(source, method, slice(0, 0)), batches())
        return source.tracks
