"""The `[[note]]` tables, in which a calibrated detector file keeps the warnings about its run."""

from trackfit.common.notes import Note, Stage, valid_unicode

from .section import Section


class StoredNote(Section):
    """The keys are the attributes of `trackfit.common.notes.Note`."""

    stage: Stage
    text: str
    planes: tuple[int, ...] = ()
    doubts_model: bool = False
    source: str = ""

    @classmethod
    def from_note(cls, note: Note) -> "StoredNote":
        """Keys without a value are left unset, which keeps them out of the file."""
        keys = vars(note) | {"text": valid_unicode(note.text), "source": valid_unicode(note.source)}
        return cls.model_validate(
            {key: value for key, value in keys.items() if value or key == "text"}
        )

    def as_note(self) -> Note:
        return Note(self.stage, self.text, self.planes, self.doubts_model, self.source)
