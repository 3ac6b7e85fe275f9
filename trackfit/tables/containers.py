"""Recognises a file's container by its content, and opens its tables."""

import os
from contextlib import ExitStack
from pathlib import Path

import h5py

from trackfit.common.errors import InputError

from .csv_table import CsvTable
from .hdf5_tables import hdf5_tables
from .ledger import Ledger
from .names import Vocabulary
from .table import Table

CONTAINERS = ("csv", "parquet", "hdf5", "root")
_SUFFIXES = {".h5": "HDF5", ".hdf5": "HDF5", ".hdf": "HDF5", ".root": "ROOT", ".parquet": "Parquet"}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # the first bytes of .xlsx, .ods and .xls files


def container_of(path: Path) -> str:
    """One of `CONTAINERS`. Any file that is not of the other three counts as text."""
    if not os.path.isfile(path):
        cause = "not a regular file" if os.path.exists(path) else "no such file"
        raise InputError(f"{path}: {cause}")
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
    if head.startswith(_WORKBOOKS):
        raise InputError(f"{path}: this is a workbook or an archive; save the table as CSV")
    return "csv"


def open_tables(
    path: Path, stack: ExitStack, ledger: Ledger, vocabulary: Vocabulary, all_cycles: bool = False
) -> list[Table]:
    """The tables of a file, which stays open until `stack` closes.

    `all_cycles` also lists the older versions ("cycles") of each tree in a ROOT file.
    """
    container = container_of(path)
    if container == "hdf5":
        return hdf5_tables(path, stack, ledger, vocabulary)
    if container == "root":
        from .root_tables import root_tables

        return root_tables(path, stack, all_cycles)
    if container == "parquet":
        from .parquet_table import ParquetTable

        return [ParquetTable(path, stack)]
    try:
        return [CsvTable(path, vocabulary)]
    except InputError:
        if expected := _SUFFIXES.get(path.suffix.lower()):
            raise InputError(f"{path}: not {expected}, in spite of its name") from None
        raise
