"""Turns the codes of a coarse ADC into signals."""

from collections.abc import Iterable, Iterator

import numpy as np

from trackfit.common.types import Array

from .job import Job


def calibrate_codes(batches: Iterable[Array], pixels: bool, job: Job) -> Iterator[Array]:
    """Each code's value from `--adc-values`. A code of width w adds w²/12 to a strip's variance.

    The top code has no width: it means "at least", which the stored `saturation` says.
    """
    if job.options.adc_values is None:
        yield from batches
        return
    values = np.array(job.options.adc_values)
    rounding_error = np.append(np.gradient(values)[:-1], 0) / np.sqrt(12)
    sensor_noise = np.array([sensor.noise or np.nan for sensor in job.sensors] or [np.nan])
    for rows in batches:
        known = np.isin(rows["signal"], np.arange(len(values)))
        cause = f"the code is not one of the {len(values)} of --adc-values, from 0"
        rows = job.ledger.keep(rows, {cause: ~known})
        code = rows["signal"].astype(int)
        rows["signal"] = values[code]
        if not pixels:
            of_sensor = sensor_noise.take(rows["plane"], mode="clip")
            noise = np.where(np.isnan(rows["noise"]), of_sensor, rows["noise"])
            rows["noise"] = np.hypot(noise, rounding_error[code])
        yield rows
