"""`calibrate`: from events files to a self-contained detector file."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from trackfit._version import __version__
from trackfit.calibration.findings import Findings
from trackfit.calibration.geometry.common_shifts import check_momentum
from trackfit.calibration.procedure import STEPS, NoTracksError, calibrate_hits
from trackfit.common.console import progress_bar
from trackfit.common.errors import InputError
from trackfit.common.notes import collect_notes, without_repeats
from trackfit.common.types import PathLike
from trackfit.detector import DetectorLike, detector_text
from trackfit.io.events import choose_detector
from trackfit.io.notes import notes_of_events
from trackfit.io.output import atomic_output, check_output
from trackfit.io.plan import EventRangeLike
from trackfit.io.replacing import keep_data
from trackfit.io.sample import sample_hits

from .inputs import expand_inputs, warn_of_repeats

MAX_HITS = 400_000  # larger inputs are sampled; more hits improve no model noticeably


@dataclass(frozen=True)
class Calibration(Findings):
    """What `calibrate` found, and in `output` the file that it wrote. Print it for a summary."""

    output: Path

    def __str__(self) -> str:
        return self.summary()

    def summary(self, with_notes: bool = True) -> str:
        """The tables, and the notes or else a reminder of them."""
        notes = [f"Note: {note}" for note in self.notes]
        if notes and not with_notes:
            notes = ["Mind the warnings above."]
        return "\n".join([*self.lines(), "", *notes, f"Wrote {self.output}"])


def calibrate(
    events: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    detector: DetectorLike | None = None,
    scattering: bool = False,
    momentum: float | None = None,
    seed: int = 0,
    progress: bool = False,
    event_range: EventRangeLike = None,
) -> Calibration:
    """Learn the alignment and the hit likelihoods from tracks, and write a detector file.

    No truth is read. The same inputs and seed give the same file.

    Args:
        events: An events file or a glob pattern, or several. Large inputs are sampled.
        output: The calibrated detector file, which is complete in itself.
        detector: A detector, a detector file or a preset. By default, the one in the events.
        scattering: Also fit the scattering in planes and passive layers, and the kinks' shape.
        momentum: The particles' mean q/p is 1/momentum, in GeV/c with the sign of their charge.
            It fixes the shift of every q/p that misaligned planes can cause without a trace.
        seed: For the sample, the tracks held back, and the learning.
        progress: Show a progress bar on a terminal.
        event_range: Only these event numbers, as "FIRST:END", a pair or a range, without END.

    Raises:
        InputError: An input cannot be read or holds no track, or `momentum` is given for a
            detector that does not measure q/p.

    Examples:
        >>> import trackfit
        >>> _ = trackfit.simulate("plain", 100, "events.h5")
        >>> found = trackfit.calibrate("events.h5", "calibrated.toml")
        >>> found.corrections["z_shift"]
        (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0 up, not {seed!r}")
    with collect_notes("calibrate") as notes:
        paths = expand_inputs(events)
        warn_of_repeats(paths)
        target = check_output(output, [*paths, detector])
        keep_data(target)
        # The notes of an earlier calibration are out of date: this one tests everything again.
        given = choose_detector(paths, detector).with_notes([])
        if momentum is not None:
            check_momentum(given, momentum)
        hits = sample_hits(paths, given, MAX_HITS, seed=seed, event_range=event_range)
        inherited = notes_of_events(paths, name_sources=True)
        rng = np.random.default_rng(seed)
        try:
            with progress_bar("Calibrating", STEPS, progress) as advance:
                found = calibrate_hits(
                    hits, given, rng, scattering=scattering, momentum=momentum, advance=advance
                )
        except NoTracksError as error:
            raise InputError(f"{', '.join(paths)}: {error}") from None
    found = replace(
        found,
        detector=found.detector.with_notes(without_repeats([*inherited, *notes])),
        notes=tuple(note.text for note in notes),
    )
    with atomic_output(target, [*paths, detector]) as partial:
        heading = f"# Calibrated by trackfit {__version__} on {found.tracks} tracks.\n"
        partial.write_text(heading + detector_text(found.detector), encoding="utf-8")
    return Calibration(**vars(found), output=target)
