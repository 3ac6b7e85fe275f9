"""What is wrong with a run, whichever method wins: its notes, and the figures that they spoil."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from trackfit.common.notes import Note

from .faults import Fault, geometry_faults
from .ranking import MIN_TRACKS
from .scan import Scan
from .units import MICROMETRE, number, percent

Change = dict[str, Any]

_MOST_NAMED = 3  # of a list of changes or dead blocks, so that a note stays short
_SIGNIFICANT_OFFSET = 5.0  # statistical errors


class Flaw(NamedTuple):
    """A reason to withhold figures. Any flaw in the fitted planes spoils errors without truth."""

    reason: str
    planes: tuple[int, ...]  # none means the whole run
    is_serious: bool = True  # then it also spoils resolutions and momenta
    in_the_hits: bool = False  # if they are not those of the event, it also spoils efficiencies


class Findings:
    """The notes of the earlier commands, and what `compare` itself finds.

    Attributes:
        changes: Planes that died or moved; None if the file has no detector.
        faults: Those of the geometry.
        notes: All of them, with those of `compare` last.
    """

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._fitted = set(range(len(scan.residuals))) - set(scan.dut)
        self.changes = scan.timeline.changes() if scan.timeline else None
        self.faults = geometry_faults(scan)
        self._moves = [change for change in self.changes or [] if change["shift"]]
        self._inherited = [note for note in scan.notes if note.doubts_model]
        self._flaws = list(self._find_flaws())
        self.notes = [*scan.notes, *self._own_notes()]

    def spoils_estimates(self) -> str | None:
        """Why errors without truth must be withheld, if they must."""
        return next((flaw.reason for flaw in self._flaws_in(self._fitted)), None)

    def spoils_tracks(self) -> str | None:
        """Why figures that rest on the fitted values and their stated errors must be withheld."""
        return next((f.reason for f in self._flaws_in(self._fitted) if f.is_serious), None)

    def spoils_resolution(self, plane: int) -> str | None:
        """The same for the resolution of a plane under test."""
        flaws = self._flaws_in(self._fitted | {plane})
        return next((flaw.reason for flaw in flaws if flaw.is_serious), None)

    def spoils_efficiency(self, plane: int) -> str | None:
        """The same for its efficiency."""
        flaws = self._flaws_in(self._fitted | {plane})
        return next((flaw.reason for flaw in flaws if flaw.in_the_hits), None)

    def _flaws_in(self, planes: set[int]) -> list[Flaw]:
        return [flaw for flaw in self._flaws if not flaw.planes or planes.intersection(flaw.planes)]

    def _find_flaws(self) -> Iterator[Flaw]:
        """The earliest come first, since the later ones are often their consequences."""
        for note in self._inherited:
            reason = f"`{note.stage}` warned: {note.text.rstrip('.')}"
            yield Flaw(reason, note.planes, in_the_hits=note.stage == "import")
        for move in self._moves:
            yield Flaw(f"plane {move['plane']} {move['kind']} during the run", (move["plane"],))
        for fault in self.faults:
            yield Flaw(_fault_in_brief(fault), (fault.plane,), self._is_serious(fault))

    def _is_serious(self, fault: Fault) -> bool:
        return fault.is_serious(under_test=fault.plane in self._scan.dut)

    def _is_explained(self, plane: int) -> bool:
        """Whether an earlier note or a move accounts for this plane's bad residuals."""
        involved = self._fitted | {plane}
        if any(move["plane"] in involved for move in self._moves):
            return True
        return any(not n.planes or involved.intersection(n.planes) for n in self._inherited)

    def _own_notes(self) -> Iterator[Note]:
        if self.changes:
            yield self._note_on_changes(self.changes)
        for tested in self._scan.under_test:
            plane = tested.plane
            if blocks := [f"{first} to {last}" for first, last in tested.dead_blocks]:
                text = f"Strips {_first_few(blocks)} of plane {plane} are dead, and left out."
                yield Note("compare", text, (plane,))
            if tested.mostly_far_from_tracks and not self._is_explained(plane):
                text = (
                    f"Most hits of plane {plane} lie far from their tracks, so its efficiency "
                    "means little: align it with `trackfit calibrate`."
                )
                yield Note("compare", text, (plane,))
        if note := self._note_on_geometry():
            yield note

    def _note_on_changes(self, changes: list[Change]) -> Note:
        several_files = any(change["file"] for change in changes)
        phrases = [_change_in_words(change, several_files) for change in changes]
        text = f"The run is not steady: {_first_few(phrases)}. `--events` selects a stretch."
        planes = tuple(sorted({change["plane"] for change in changes}))
        return Note("compare", text, planes, doubts_model=bool(self._moves))

    def _note_on_geometry(self) -> Note | None:
        """One note on the worst plane, since its fault shows in the other planes' residuals too."""
        serious = [fault for fault in self.faults if self._is_serious(fault)]
        serious = [fault for fault in serious if not self._is_explained(fault.plane)]
        # No alignment mends a cause that has no key, so that must be said first.
        if unmodelled := [fault for fault in serious if not fault.cause.survey_key]:
            return _note_on_fault(unmodelled[0])
        if off_centre := self._planes_off_centre():
            plane = max(off_centre, key=lambda plane: abs(off_centre[plane]))
            text = (
                f"The planes are not aligned: the residuals of plane {plane} are off centre by "
                f"{number(off_centre[plane], MICROMETRE.scale)} µm. "
                "Align them with `trackfit calibrate`."
            )
            return Note("compare", text, (plane,), plane in self._fitted or bool(serious))
        return _note_on_fault(serious[0]) if serious else None

    def _planes_off_centre(self) -> dict[int, float]:
        """The median residual of each plane where it exceeds the width, which would hide it."""
        medians = {}
        for plane, residuals in enumerate(self._scan.residuals):
            values = residuals.values.of(self._scan.best)
            if values.count >= MIN_TRACKS and not self._is_explained(plane):
                limit = max(values.width68, _SIGNIFICANT_OFFSET * values.error_of_mean)
                if abs(values.median) > limit:
                    medians[plane] = values.median
        return medians


def _fault_in_brief(fault: Fault) -> str:
    if fault.cause.survey_key:
        return f"the geometry is wrong, as in the {fault.cause.name} of plane {fault.plane}"
    return f"the residuals of plane {fault.plane} point to {fault.cause.reason}"


def _note_on_fault(fault: Fault) -> Note:
    text = (
        f"The geometry is wrong: the residuals of plane {fault.plane} {fault.cause.symptom}, which "
        f"makes {percent(fault.share, 0)} of their mean square. The likely cause is "
        f"{fault.cause.reason}."
    )
    if fault.cause.survey_key:
        text += " Calibrating on this run corrects that, unless [survey] holds the key fixed."
    return Note("compare", text, (fault.plane,), doubts_model=True)


def _first_few(phrases: list[str]) -> str:
    named, others = phrases[:_MOST_NAMED], phrases[_MOST_NAMED:]
    if others:
        named.append(f"and {len(others)} more")
    return "; ".join(named)


def _change_in_words(change: Change, several_files: bool) -> str:
    """Such as "plane 3 moved by 20 µm at event 2600"."""
    planes = " or ".join(map(str, [change["plane"], *change["or_planes"]]))
    words = [f"plane {planes} {change['kind']}"]
    if change["shift"]:
        words.append(f"by {number(change['shift'], MICROMETRE.scale)} µm")
    words.append("or more, from about" if change["kind"] == "drifted" else "at")
    words.append(f"event {change['event']}")
    if several_files:
        words.append(f"of input {change['file']}")
    return " ".join(words)
