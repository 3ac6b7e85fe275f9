"""Notes: warnings that are kept as data, so that they travel with a run from file to file.

Any code may call `warn`. The command that runs it gathers the notes with `collect_notes`, and
stores them in its output together with the notes of its inputs.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Literal

from .console import log

Stage = Literal["import", "calibrate", "fit", "compare"]


@dataclass(frozen=True)
class Note:
    """One warning about a run.

    Attributes:
        stage: The command that gave it.
        text: What was seen, its likely cause, and the remedy.
        planes: The planes that it concerns, as the detector numbers them. Empty for the whole run.
        doubts_model: Whether the detector file may not describe the data. Figures that rest on
            those planes are then withheld.
    """

    stage: Stage
    text: str
    planes: tuple[int, ...] = ()
    doubts_model: bool = False


_collector: ContextVar[tuple[Stage, list[Note]] | None] = ContextVar("notes", default=None)


@contextmanager
def collect_notes(stage: Stage) -> Iterator[list[Note]]:
    """Yield a list that receives every note given inside the `with` block."""
    notes: list[Note] = []
    token = _collector.set((stage, notes))
    try:
        yield notes
    finally:
        _collector.reset(token)


def warn(text: str, planes: Iterable[int] = (), *, doubts_model: bool = False) -> None:
    """Log a warning, and keep it as a note if notes are being collected. A repeat is ignored."""
    if (collector := _collector.get()) is not None:
        stage, notes = collector
        note = Note(stage, text, tuple(int(plane) for plane in planes), doubts_model)
        if note in notes:
            return
        notes.append(note)
    log.warning("warning: %s", text)


def notes_json(notes: Iterable[Note]) -> str:
    """The text of the attribute `notes` of an events or tracks file."""
    return json.dumps([asdict(note) for note in notes])
