"""Adds what the readings showed to the detector that is stored, and to the summary."""

from dataclasses import replace

import numpy as np

from trackfit.common.console import log
from trackfit.common.types import Array
from trackfit.detector import Detector, Sensor
from trackfit.detector.pixels import stated_name

from ..job import Job
from ..readings import split_code
from ..summary import PlaneSummary
from .survey import Survey


def _strips_of(codes: Array, plane: int) -> tuple[int, ...]:
    planes, strips, _ = split_code(codes)
    return tuple(strips[planes == plane].tolist())


def _as_read_out(name: str, sensor: Sensor, planes: list[int], survey: Survey, job: Job) -> Sensor:
    """A sensor with the threshold and the saturation that the readings of its planes imply."""
    read_planes, code_values = np.array(planes) // job.views, job.options.adc_values
    lowest = float(f"{survey.lowest[read_planes].min():.6g}")
    if code_values:
        lowest = code_values[0]
        # The top code means "at least". A sum over pixels may be higher, so it has no limit.
        saturation = None if survey.selection.pixels else (code_values[-2] + code_values[-1]) / 2
        sensor = sensor.replace(threshold=min(sensor.threshold, lowest), saturation=saturation)
    needs_threshold = survey.suppressed[read_planes].all() and not survey.binary
    if needs_threshold and not sensor.threshold and lowest < (sensor.saturation or np.inf):
        job.ledger.warn(
            f"the hits are zero-suppressed, but [sensor.{name}] has no threshold; "
            f"the stored detector gets threshold = {lowest:g}, the lowest signal",
            planes,
        )
        return sensor.replace(threshold=lowest)
    return sensor


def detector_to_store(detector: Detector, survey: Survey, job: Job) -> Detector:
    """The user's detector, with what a fit needs in order to read each signal and NaN rightly."""
    planes, sensors = [], dict(detector.sensor)
    for number, plane in enumerate(detector.plane):
        masked = _strips_of(survey.selection.masked_strips, number)
        dead = tuple(strip for strip in masked if strip < job.strips[number])
        planes.append(plane if set(dead) == set(plane.dead) else plane.replace(dead=dead))
    stated = {name: stated_name(name, detector.sensor) for name in detector.sensor}
    for name in dict.fromkeys(plane.sensor for plane in planes):
        own = [k for k, plane in enumerate(planes) if stated[plane.sensor] == stated[name]]
        sensors[name] = _as_read_out(stated[name], sensors[name], own, survey, job)
    if len(survey.dead) + len(survey.noisy):
        log.info(
            "the masked strips are in the 'dead' lists of the detector stored with the events; "
            "a later --detector replaces it"
        )
    return detector.replace(plane=planes, sensor=sensors)


def with_findings(summary: PlaneSummary, plane: int, survey: Survey, job: Job) -> PlaneSummary:
    """A plane's summary with its noise, its polarity and its newly masked strips."""
    noises = [survey.frame_noise.get(plane, 0), survey.selection.noise[plane]]
    if job.sensors:
        noises.append(job.sensors[plane].noise)
    return replace(
        summary,
        noise=next((float(noise) for noise in noises if noise > 0), None),
        polarity=int(survey.selection.polarity[plane]),
        dead=_strips_of(np.setdiff1d(survey.dead, survey.listed), plane),
        noisy=_strips_of(np.setdiff1d(survey.noisy, survey.listed), plane),
    )
