"""Turns clusters into the hits of an events file: windows of signals, or positions."""

from collections.abc import Iterator

import numpy as np

from trackfit.common.console import log
from trackfit.common.types import Array

from ..job import Job
from ..ledger import Ledger
from ..readings import READING, Tape
from ..writing import Found
from .missing_map import GapCounts
from .repeats import RepeatFinder
from .selection import MAX_REACH
from .strips import Clusters
from .survey import Survey

# A window's "reach" is the number of strips that it holds on each side of the seed.
MIN_REACH = 3  # the five-strip algorithms need 2, and one more shows where a cluster ends
_FREE_REACH = 7  # up to this reach, the window grows to hold every cluster
_CUT_SHARE = 0.001  # beyond it, this share of the clusters may lose their outer strips
# A burst of noise fires more than so many strips of a plane, and so many times the usual number.
_BURST_STRIPS, _BURST_FACTOR = 24, 5
_MOST_BURSTS = 0.1  # of the planes' events; anything commoner is how the sensor responds


def _bursts(clusters: Clusters) -> tuple[Array, int, int]:
    """Which clusters are in a burst; in how many of how many planes' events there is a burst."""
    image = clusters.seeds.images()
    fired = np.bincount(image, clusters.sizes())
    usual = np.median(fired) if len(fired) else 0
    is_burst = fired > max(_BURST_STRIPS, _BURST_FACTOR * usual)
    return is_burst[image], int(is_burst.sum()), len(is_burst)


def choose_reach(tape: Tape[Array], survey: Survey, job: Job) -> int:
    """The reach of the stored windows, or 0 for positions. The same pass sees a missing map."""
    ordinary, in_bursts = np.zeros((2, MAX_REACH + 2), int)  # clusters, by the reach they need
    gaps, bursts, images = GapCounts(), 0, 0
    for rows in tape:
        clusters = survey.clusters(rows, Ledger())
        needed = np.minimum(clusters.reach(), MAX_REACH + 1)
        is_in_burst, own_bursts, own_images = _bursts(clusters)
        bursts, images = bursts + own_bursts, images + own_images
        ordinary += np.bincount(needed[~is_in_burst], minlength=len(ordinary))
        in_bursts += np.bincount(needed[is_in_burst], minlength=len(ordinary))
        gaps.add(clusters.readings.take(clusters.label >= 0))
    if not survey.selection.pixels and (warning := gaps.warning()):
        job.ledger.warn(warning)

    every = ordinary + in_bursts
    counted = ordinary if bursts <= _MOST_BURSTS * images else every
    too_wide = counted.sum() - np.cumsum(counted)  # for each reach
    allowed = np.where(np.arange(len(counted)) < _FREE_REACH, 0, _CUT_SHARE * counted.sum())
    reach = int(np.clip(np.argmax(too_wide <= allowed), MIN_REACH, MAX_REACH))
    cut, stores_positions = every[reach + 1 :].sum(), survey.binary and job.detector is not None
    message = f"{cut:,} clusters are wider than the window, and lose their outer strips"
    if too_wide[reach] > allowed[reach]:
        job.ledger.warn(f"{message}; does the ADC column still hold the pedestals?")
    elif cut and not stores_positions:
        log.info(message)
    if survey.binary and not job.detector:
        log.info("each fired channel gets the signal 1; with --detector, the hits are positions")
    return 0 if stores_positions else reach


def _positions(clusters: Clusters, job: Job) -> Array:
    """Each cluster's centre of gravity, in mm from its sensor's centre."""
    plane, pitch = clusters.seeds.plane, np.array([layout.pitch for layout in job.layouts])
    position = (clusters.centres() - (job.strips[plane] - 1) / 2) * pitch[plane]
    for number, layout in enumerate(job.layouts):
        if not layout.is_regular:
            first, last = clusters.ends()
            own = plane == number
            position[own] += layout.cluster_displacement(first[own], last[own])
    return position


def cluster_hits(tape: Tape[Array], survey: Survey, reach: int, job: Job) -> Iterator[Found]:
    """Each batch's clusters, as windows of signals or, if `reach` is 0, as positions."""
    sensor_noise, repeats = np.array([sensor.noise for sensor in job.sensors]), RepeatFinder(job)
    for rows in tape if len(tape) else [np.empty(0, READING)]:
        clusters = survey.clusters(rows, job.ledger)
        seeds, size = clusters.seeds, clusters.sizes()
        columns, total = {"event": seeds.event, "plane": seeds.plane}, np.full(len(size), np.nan)
        if reach:
            signal, noise = clusters.windows(reach)
            if job.options.adc_values and job.sensors:  # a strip that did not fire is not rounded
                noise = np.where(np.isnan(signal), sensor_noise[seeds.plane, None], noise)
            columns |= {"seed": seeds.strip, "signal": signal}
            if survey.has_noise:
                columns["noise"] = noise
            total = np.nansum(signal[:, reach - 1 : reach + 2], axis=1)
        else:
            columns |= {"position": _positions(clusters, job), "size": size}
        if clusters.number is not None:
            columns["cluster"] = clusters.number
        order = np.lexsort((seeds.strip, seeds.plane, seeds.event))
        if repeats.is_active:
            channels, label = clusters.channels()
            kept = repeats.kept(channels.event, channels.plane, channels.codes(), label)
            order = order[np.repeat(kept, job.views)[order]]
        columns = {name: column[order] for name, column in columns.items()}
        yield Found(columns, size[order], total[order], seeds.strip[order])
    repeats.finish()
