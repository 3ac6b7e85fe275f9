"""Signs that the hits are not what the detector file says. The fit would run, and be poor."""

from collections.abc import Iterator

import numpy as np

from trackfit.common.notes import warn
from trackfit.common.types import Array
from trackfit.detector import Detector, Sensor
from trackfit.detector.pixels import stated_name
from trackfit.detector.strips import StripLayout

from .columns import Hits
from .given import screen_given

_FEWEST_HITS = 50
_MOST_HITS = 2000
# Which hits show a sign, the share of them that sound data may have, and what it means.
_Signs = Iterator[tuple[Array, float, str]]


def warn_of_mismatch(detector: Detector, sample: Hits) -> None:
    """Log the first sign for each sensor type; the later ones often follow from it."""
    for name, sensor in detector.sensor.items():
        own = np.array([plane.sensor == name for plane in detector.plane])
        rows = np.flatnonzero(own[sample.plane])[:_MOST_HITS]
        if len(rows) < _FEWEST_HITS:
            continue
        signs = _signs_in_signals if sample.form == "signals" else _signs_in_positions
        for affected, allowed, sign in signs(sensor, sample.take(rows)):
            if (share := affected.mean()) > allowed:
                percent = f"{share:.0%}" if share > 0.02 else f"{share:.1%}"
                own_name = stated_name(name, detector.sensor)
                text = f"{percent} of the first hits of sensor '{own_name}' {sign}"
                warn(text, np.flatnonzero(own), doubts_model=True)
                break


def _signs_in_positions(sensor: Sensor, hits: Hits) -> _Signs:
    half = StripLayout(sensor).width / 2
    position, _ = screen_given(hits, np.full(len(hits), np.inf))
    beyond, edge = abs(position) > half, f"lie beyond its edge at ±{half:g} mm"
    if not np.any((position < -sensor.pitch) | (position > 2.2 * half)):
        yield beyond, 0.1, f"{edge}, and none below 0; count from the sensor's centre, not a corner"
    yield beyond, 0.2, f"{edge}; check 'strips' and 'pitch', and that the positions are in mm"
    errors = hits.error if hits.sigma is None else np.fmax.reduce(hits.sigma, axis=1)
    if errors is not None:
        yield errors > max(half / 10, 5 * sensor.pitch), 0.5, "have a huge error; give it in mm"


def _signs_in_signals(sensor: Sensor, hits: Hits) -> _Signs:
    seed, signal = hits.seed, hits.signal
    assert seed is not None
    assert signal is not None
    middle = signal.shape[1] // 2
    peak, others = signal[:, middle], np.delete(signal, middle, axis=1)
    yield (
        (seed < 0) | (seed >= sensor.strips),
        0.1,
        f"lie outside its strips 0 to {sensor.strips - 1}, and are dropped; check 'strips'",
    )
    yield peak < 0, 0.25, "are negative; /hits/signal must be positive, so turn its sign"
    yield (
        np.any(signal[:, max(middle - 1, 0) : middle + 2] > peak[:, None], axis=1),
        0.25,
        "have a higher strip beside their seed; the highest belongs in the middle of /hits/signal",
    )
    yield peak < sensor.threshold, 0.25, f"peak below its 'threshold' of {sensor.threshold:g}"
    if sensor.saturation:
        yield peak > 1.5 * sensor.saturation, 0.1, "peak far above its 'saturation'"
    if middle > 1:
        yield (
            np.all(others > 0.5 * peak[:, None], axis=1),
            0.5,
            "fill their whole window; subtract the pedestals, or store more strips",
        )
    if sensor.response and (charge := sensor.response.charge):
        yield (
            (peak > 2 * charge) | (np.fmax(signal, 0).sum(axis=1, dtype=float) < charge / 2),
            0.75,
            f"have a charge far from the {charge:g} that it was calibrated for; calibrate it again",
        )
    if middle and not sensor.threshold and not np.any(others < 0):
        yield (
            ~np.all(others > 0, axis=1),
            0.5,
            "have strips of 0 or NaN, and none negative; if the readout drops low signals, "
            "give the sensor a 'threshold'",
        )
    clipped, ceiling = _at_ceiling(peak, np.nansum(signal, axis=1, dtype=float))
    if ceiling < 0.95 * (sensor.saturation or np.inf):
        yield (
            clipped,
            max(0.003, 5 / len(peak)),
            f"pile up at the highest signal; if the readout saturates there, give the sensor "
            f"'saturation = {ceiling:.4g}'",
        )


def _at_ceiling(peak: Array, charge: Array) -> tuple[Array, float]:
    """The hits that pile up at the highest peak, and the lowest of them.

    Pedestals and gains blur an ADC's limit. A constant charge, as a laser's, piles up too.
    """
    top = peak.max(initial=0, where=np.isfinite(peak))
    near, next_lower = peak >= 0.92 * top, (peak >= 0.84 * top) & (peak < 0.92 * top)
    low, high = np.quantile(np.nan_to_num(charge), [0.1, 0.9])
    blurred = near.sum() > next_lower.sum() + 10 and high > 1.2 * low
    if blurred and np.sum(peak == top) < near.sum() / 2:
        return near, float(np.quantile(peak[near], 0.1))
    return peak == top, float(top)
