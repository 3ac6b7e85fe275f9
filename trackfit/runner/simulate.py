"""`simulate`: from a detector to an events file."""

from pathlib import Path

import numpy as np

from trackfit.common.console import log, progress_bar
from trackfit.common.types import PathLike
from trackfit.detector import DetectorLike, Geometry, load_detector
from trackfit.detector.layers import side_by_side
from trackfit.io.output import atomic_output, check_output
from trackfit.io.replacing import keep_data
from trackfit.io.writer import EventsWriter
from trackfit.simulation.events import simulated_batches


def simulate(
    detector: DetectorLike, tracks: int, output: PathLike, *, seed: int = 0, progress: bool = False
) -> Path:
    """Simulate particles in a detector, and write their hits and truth to an events file.

    Args:
        detector: a detector file, the name of a preset, or a `Detector`.
        tracks: the number of particles.
        output: the events file to write. It holds the detector too.
        seed: the same seed gives the same file.
        progress: show a bar on a terminal.

    Returns:
        The path of the events file.

    Examples:
        >>> simulate("plain", 100, "events.h5", seed=1).name
        'events.h5'
    """
    loaded = load_detector(detector)
    batches = simulated_batches(loaded, tracks, seed)
    keep_data(check_output(output, [detector]), may_replace=("events", "tracks"))
    seen = np.zeros(len(loaded.plane), np.int64)
    with (
        atomic_output(output, [detector]) as partial,
        # The notes of a calibration are about measured events, and not about these.
        EventsWriter(partial, detector=loaded.with_notes([])) as writer,
        progress_bar("Simulating", tracks, progress) as advance,
    ):
        for batch in batches:
            writer.append_hits(**batch.hits)
            writer.append_truth(**batch.truth)
            planes = batch.hits["plane"][batch.hits["particle"] >= 0]
            seen += np.bincount(planes, minlength=len(seen))
            advance(len(batch.truth["event"]))
    seen_in_layer = seen + side_by_side(Geometry(loaded)) @ seen
    for plane in np.flatnonzero(seen_in_layer < tracks / 2):
        log.warning(
            f"warning: plane {plane} saw only {seen[plane]:,} of {tracks:,} particles; "
            "check that the beam meets it, and its signal against its noise and threshold"
        )
    return Path(output)
