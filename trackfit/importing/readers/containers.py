"""A file's type, by its content, and its tables."""

import os
from collections.abc import Mapping
from pathlib import Path

import h5py

from trackfit.common.errors import InputError

from ..job import Job
from ..options import CONTAINERS
from .csv_table import CsvTable
from .hdf5_tables import hdf5_tables
from .table import Table

_SUFFIXES = {".h5": "HDF5", ".hdf5": "HDF5", ".hdf": "HDF5", ".root": "ROOT", ".parquet": "Parquet"}


def _container(path: Path) -> str:
    if not os.path.isfile(path):
        raise InputError(
            f"{path}: {'not a regular file' if os.path.exists(path) else 'no such file'}"
        )
    try:
        with path.open("rb") as stream:
            head = stream.read(8)
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    if not head:
        raise InputError(f"{path}: the file is empty")
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return "hdf5"
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"root\0"):
        return "root"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or an archive; save the table as CSV")
    return "csv"


def open_tables(
    path: Path, columns: Mapping[str, str], format: str | None, job: Job
) -> list[Table]:
    """The tables of a file, which the job closes."""
    container = _container(path)
    if format in CONTAINERS and format != container:
        raise InputError(f"{path}: --format is {format}, but the file is not")
    if container == "hdf5":
        return hdf5_tables(path, job, job.ledger)
    if container == "root":
        from .root_tables import root_tables

        return root_tables(path, ";" in "".join(job.options.sources), job)
    if container == "parquet":
        from .parquet_table import ParquetTable

        return [ParquetTable(path, job)]
    try:
        return [CsvTable(path, columns)]
    except InputError:
        if expected := _SUFFIXES.get(path.suffix.lower()):
            raise InputError(f"{path}: not {expected}, in spite of its name") from None
        raise
