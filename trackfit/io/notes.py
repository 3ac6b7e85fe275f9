"""Reading the notes that events and tracks files carry in their attribute `notes`."""

import os
from collections.abc import Iterable
from dataclasses import replace

import h5py

from trackfit.common.notes import Note, parse_notes, warn
from trackfit.tables.hdf5_files import open_hdf5, reading, text_attribute


def stored_notes(file: h5py.File) -> list[Note]:
    """The notes of an open file. Damaged ones give a warning, and do not stop the command."""
    with reading(file.filename, "the attribute 'notes'"):
        text = text_attribute(file, "notes") or ""
    # Other programs keep free text under this name.
    if not text.lstrip().startswith("[{"):
        return []
    try:
        return parse_notes(text)
    except ValueError as error:
        warn(
            f"{file.filename}: the attribute 'notes' cannot be read ({error}), so earlier "
            "warnings about this run are lost"
        )
        return []


def notes_of_events(paths: Iterable[str], name_sources: bool) -> list[Note]:
    """The notes of these events files. `name_sources` marks each with the name of its file."""
    notes = []
    for path in paths:
        source = os.path.basename(path) if name_sources else ""
        with open_hdf5(path) as file:
            notes += [replace(note, source=source) for note in stored_notes(file)]
    return notes
