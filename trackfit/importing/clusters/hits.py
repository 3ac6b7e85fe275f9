"""Clusters as the hits of an events file, with the detector that goes into it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trackfit.common.console import log
from trackfit.common.types import Array
from trackfit.detector import Detector, Sensor

from ..channels import missing_map
from ..job import Job
from ..ledger import Ledger
from ..readings import READING, Tape
from ..summary import PlaneSummary
from ..writing import Found
from .selection import MAX_REACH
from .strips import Clusters
from .survey import Survey, strips_of

MIN_REACH = 3
# Up to this reach a window holds every cluster. Beyond it, rare giants do not widen all the others.
_FREE_REACH = 7
_GIANTS = 0.001
_FEWEST_USUAL = 50  # clusters
_BURST_STRIPS = 24  # a burst of noise fires more in one plane, and five times as many as usual
_RARE = 0.1
_WIDEST_GAP = 4096


def _bursts(clusters: Clusters) -> Array:
    """Which clusters are in a burst of noise."""
    image = clusters.seeds.images()
    fired = np.bincount(image, clusters.sizes())
    burst = fired > max(_BURST_STRIPS, 5 * np.median(fired) if len(fired) else 0)
    return burst[image] & (burst.sum() <= max(_RARE * len(burst), 1))


def choose_reach(tape: Tape[Array], survey: Survey, job: Job) -> int:
    """How many strips to store on each side of a seed. The same pass sees if a map is missing."""
    counts, in_bursts = np.zeros((2, MAX_REACH + 2), int)
    gaps = np.zeros(_WIDEST_GAP + 2, int)
    for rows in tape:
        clusters = survey.clusters(rows, Ledger())
        reach, burst = np.minimum(clusters.reach(), MAX_REACH + 1), _bursts(clusters)
        counts += np.bincount(reach[~burst], minlength=len(counts))
        in_bursts += np.bincount(reach[burst], minlength=len(counts))
        fired = clusters.readings.take(clusters.label >= 0)
        apart = np.diff(fired.strip)[np.diff(fired.images()) == 0]
        gaps += np.bincount(apart.clip(0, len(gaps) - 1), minlength=len(gaps))
    if not survey.selection.pixels and (warning := missing_map(gaps)):
        job.ledger.warn(warning)
    if counts.sum() < _FEWEST_USUAL:  # too few to tell what is unusual
        counts, in_bursts = counts + in_bursts, 0 * in_bursts
    wider = counts.sum() - np.cumsum(counts)
    allowed = np.where(np.arange(len(counts)) < _FREE_REACH, 0, _GIANTS * counts.sum())
    chosen = int(np.clip(np.argmax(wider <= allowed), MIN_REACH, MAX_REACH))
    cut = wider[chosen] + in_bursts[chosen + 1 :].sum()
    message = f"{cut:,} clusters are wider than the window, and lose their outer strips"
    if wider[chosen] > allowed[chosen]:
        job.ledger.warn(f"{message}; does the ADC column still hold the pedestals?")
    elif cut and not (survey.binary and job.detector):
        log.info(message)
    if survey.binary and not job.detector:
        log.info("each fired channel gets the signal 1; with --detector, the hits are positions")
    return 0 if survey.binary and job.detector else chosen


def cluster_hits(tape: Tape[Array], survey: Survey, reach: int, job: Job) -> Iterator[Found]:
    """Windows of signals or, if `reach` is 0, the clusters' centres."""
    pitch, usual_noise = np.array([(s.pitch, s.noise) for s in job.sensors]).reshape(-1, 2).T
    for rows in tape if len(tape) else [np.empty(0, READING)]:
        clusters = survey.clusters(rows, job.ledger)
        seeds, size = clusters.seeds, clusters.sizes()
        columns, total = {"event": seeds.event, "plane": seeds.plane}, np.full(len(size), np.nan)
        if reach:
            signal, noise = clusters.windows(reach)
            if job.options.adc_values and job.sensors:  # a strip that did not fire is not rounded
                noise = np.where(np.isnan(signal), usual_noise[seeds.plane, None], noise)
            columns |= {"seed": seeds.strip, "signal": signal}
            columns |= {"noise": noise} if survey.has_noise else {}
            total = np.nansum(signal[:, reach - 1 : reach + 2], axis=1)
        else:
            from_centre = clusters.centres() - (job.strips[seeds.plane] - 1) / 2
            columns |= {"position": from_centre * pitch[seeds.plane], "size": size}
        if clusters.number is not None:
            columns["cluster"] = clusters.number
        order = np.lexsort((seeds.strip, seeds.plane, seeds.event))
        columns = {name: column[order] for name, column in columns.items()}
        yield Found(columns, size[order], total[order], seeds.strip[order])


def _as_read_out(name: str, sensor: Sensor, own: Array, survey: Survey, job: Job) -> Sensor:
    """A sensor with the threshold and the saturation that its planes' readings imply."""
    pixels, values = survey.selection.pixels, job.options.adc_values
    own = own // 2 if pixels else own
    lowest = values[0] if values else float(f"{survey.lowest[own].min(initial=np.inf):.6g}")
    if values:
        top = None if pixels else (values[-2] + values[-1]) / 2  # a sum of pixels may be higher
        sensor = sensor.replace(threshold=min(sensor.threshold, lowest), saturation=top)
    missing = not (sensor.threshold or survey.binary) and survey.suppressed[own].all()
    if missing and lowest < (sensor.saturation or np.inf):
        job.ledger.warn(
            f"the hits are zero-suppressed, but [sensor.{name}] has no threshold; "
            f"the stored detector gets threshold = {lowest:g}, the lowest signal"
        )
        return sensor.replace(threshold=lowest)
    return sensor


def detector_to_store(detector: Detector, survey: Survey, job: Job) -> Detector:
    """The user's detector, with what a fit needs in order to read each signal and NaN rightly."""
    planes, sensors = [], {}
    for number, plane in enumerate(detector.plane):
        masked = strips_of(survey.selection.masked_strips, number)
        dead = tuple(strip for strip in masked if strip < job.strips[number])
        planes.append(plane if set(dead) == set(plane.dead) else plane.replace(dead=dead))
    for name, sensor in detector.sensor.items():
        own = np.flatnonzero([plane.sensor == name for plane in planes])
        sensors[name] = _as_read_out(name, sensor, own, survey, job) if len(own) else sensor
    if len(survey.dead) + len(survey.noisy):
        log.info(
            "the masked strips are in the 'dead' lists of the detector stored with the events; "
            "a later --detector replaces it"
        )
    return detector.replace(plane=planes, sensor=sensors)


def with_findings(summary: PlaneSummary, plane: int, survey: Survey, job: Job) -> PlaneSummary:
    noises = [survey.frame_noise.get(plane, 0), survey.selection.noise[plane]]
    noises += [sensor.noise for sensor in job.sensors[plane : plane + 1]]
    return replace(
        summary,
        noise=next((float(noise) for noise in noises if noise > 0), None),
        polarity=int(survey.selection.polarity[plane]),
        dead=strips_of(np.setdiff1d(survey.dead, survey.listed), plane),
        noisy=strips_of(np.setdiff1d(survey.noisy, survey.listed), plane),
    )
