"""Notes: warnings that are kept as data, so that they travel with a run from file to file.

Any code may call `warn`. The command that runs it gathers the notes with `collect_notes`, and
stores them in its output together with the notes of its inputs.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any, Literal, get_args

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
        source: The name of the events file that it came with, where that is not obvious.
    """

    stage: Stage
    text: str
    planes: tuple[int, ...] = ()
    doubts_model: bool = False
    source: str = ""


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


def parse_notes(text: str) -> list[Note]:
    """The notes in a text that `notes_json` wrote. Unknown keys are ignored.

    Raises:
        ValueError: The text is not a JSON list of notes.
    """
    try:
        entries = json.loads(text)
    except RecursionError:
        raise ValueError("its brackets nest too deeply") from None
    if not isinstance(entries, list):
        raise ValueError("it is not a list")
    return [_parse_note(entry) for entry in entries]


def _parse_note(entry: Any) -> Note:
    if not isinstance(entry, dict) or not isinstance(entry.get("text"), str):
        raise ValueError("a note has no text")
    if entry.get("stage") not in get_args(Stage):
        raise ValueError("a note has no known stage")
    planes = entry.get("planes") or []
    if not isinstance(planes, list) or any(type(plane) is not int for plane in planes):
        raise ValueError("a note's planes are not whole numbers")
    return Note(
        entry["stage"],
        valid_unicode(entry["text"]),
        tuple(planes),
        bool(entry.get("doubts_model")),
        valid_unicode(str(entry.get("source") or "")),
    )


def valid_unicode(text: str) -> str:
    """The text with "?" for what UTF-8 cannot hold, such as the stray bytes of a file name."""
    return text.encode("utf-8", "replace").decode("utf-8")


def without_repeats(notes: Iterable[Note]) -> list[Note]:
    """The first of each set of notes that say the same, whichever command or file gave them."""
    first: dict[tuple[str, tuple[int, ...], bool], Note] = {}
    for note in notes:
        first.setdefault((note.text, note.planes, note.doubts_model), note)
    return list(first.values())
