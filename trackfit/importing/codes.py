"""The codes of a coarse ADC become signals."""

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
    rounding = np.append(np.gradient(values)[:-1], 0) / np.sqrt(12)
    of_plane = np.array([sensor.noise or np.nan for sensor in job.sensors] or [np.nan])
    for rows in batches:
        known = np.isin(rows["signal"], np.arange(len(values)))
        cause = f"the code is not one of the {len(values)} of --adc-values, from 0"
        rows = job.ledger.keep(rows, {cause: ~known})
        code = rows["signal"].astype(int)
        rows["signal"] = values[code]
        if not pixels:
            usual = of_plane.take(rows["plane"], mode="clip")
            noise = np.where(np.isnan(rows["noise"]), usual, rows["noise"])
            rows["noise"] = np.hypot(noise, rounding[code])
        yield rows
