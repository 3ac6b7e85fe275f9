"""Warns when the hits are not what the detector file says. The fit would run, but be poor."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trackfit.common.notes import warn
from trackfit.common.types import Array
from trackfit.detector import Detector, Sensor
from trackfit.detector.pixels import stated_name
from trackfit.detector.strips import StripLayout

from .columns import Hits
from .given import screen_given

# Of one type of sensor. Fewer hits cannot show a share, and more do not show it better.
_FEWEST_HITS, _MOST_HITS = 50, 2000
# The shares of the hits that may show a sign although the detector file is right.
_FEW, _SOME, _QUARTER, _HALF, _MOST = 0.1, 0.2, 0.25, 0.5, 0.75
_PILED_SHARE, _PILED_HITS = 0.003, 5  # at the highest signal; the larger of the two is allowed

_CORNER_REACH = 2.2  # half-widths; positions from a corner reach 2, and a little more once aligned
_HUGE_ERROR_PITCHES, _HUGE_ERROR_SHARE = 5, 0.1  # the share is of the half-width
_FAR_ABOVE_SATURATION = 1.5  # times; gains and pedestals move the limit by less
_CHARGE_FACTOR = 2  # between a run's signals and the calibrated ones; voltage changes them less
_STATED_CEILING = 0.95  # of the stated saturation; a pile-up above it is that saturation
# Pedestals and gains blur an ADC's limit over the top 8% of the peaks. The next 8% are the control.
_TOP_BAND, _CONTROL_BAND, _BAND_EXCESS = 0.92, 0.84, 10
_LEAST_CHARGE_SPREAD = 1.2  # of the 90% over the 10% quantile; a laser's constant charge has less


class _Sign(NamedTuple):
    """One sign of a mismatch."""

    shown_by: Array  # for each hit
    allowed_share: float
    text: str  # it follows "N% of the first hits of sensor 'NAME'"


def warn_of_mismatch(detector: Detector, sample: Hits) -> None:
    """Warn of the first sign for each type of sensor. The later ones often follow from it."""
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


def _signs_in_positions(sensor: Sensor, hits: Hits) -> Iterator[_Sign]:
    """The signs of a wrong origin or unit."""
    half_width = StripLayout(sensor).width / 2
    position, _ = screen_given(hits, np.full(len(hits), np.inf))
    outside, text = abs(position) > half_width, f"lie beyond its edge at ±{half_width:g} mm"
    fit_a_corner = not np.any((position < -sensor.pitch) | (position > _CORNER_REACH * half_width))
    if fit_a_corner:
        advice = "count from the sensor's centre, not a corner"
        yield _Sign(outside, _FEW, f"{text}, and none below 0; {advice}")
    advice = "check 'strips' and 'pitch', and that the positions are in mm"
    yield _Sign(outside, _SOME, f"{text}; {advice}")
    errors = hits.error if hits.sigma is None else np.fmax.reduce(hits.sigma, axis=1)
    if errors is not None:
        limit = max(_HUGE_ERROR_SHARE * half_width, _HUGE_ERROR_PITCHES * sensor.pitch)
        yield _Sign(errors > limit, _HALF, "have a huge error; give it in mm")


def _signs_in_signals(sensor: Sensor, hits: Hits) -> Iterator[_Sign]:
    """The signs of wrong strip numbers, windows, pedestals, thresholds or saturation."""
    seed, signal = hits.seed, hits.signal
    assert seed is not None
    assert signal is not None
    middle = signal.shape[1] // 2
    peak, others = signal[:, middle], np.delete(signal, middle, axis=1)
    yield _Sign(
        (seed < 0) | (seed >= sensor.strips),
        _FEW,
        f"lie outside its strips 0 to {sensor.strips - 1}, and are dropped; check 'strips'",
    )
    yield _Sign(peak < 0, _QUARTER, "are negative; /hits/signal must be positive, so turn its sign")
    yield _Sign(
        np.any(signal[:, max(middle - 1, 0) : middle + 2] > peak[:, None], axis=1),
        _QUARTER,
        "have a higher strip beside their seed; the highest belongs in the middle of /hits/signal",
    )
    yield _Sign(
        peak < sensor.threshold, _QUARTER, f"peak below its 'threshold' of {sensor.threshold:g}"
    )
    if sensor.saturation:
        too_high = peak > _FAR_ABOVE_SATURATION * sensor.saturation
        yield _Sign(too_high, _FEW, "peak far above its 'saturation'")
    if middle > 1:
        yield _Sign(
            np.all(others > peak[:, None] / 2, axis=1),
            _HALF,
            "fill their whole window; subtract the pedestals, or store more strips",
        )
    if sensor.response and (charge := sensor.response.charge):
        total = np.fmax(signal, 0).sum(axis=1, dtype=float)
        yield _Sign(
            (peak > _CHARGE_FACTOR * charge) | (total < charge / _CHARGE_FACTOR),
            _MOST,
            f"have a charge far from the {charge:g} that it was calibrated for; calibrate it again",
        )
    if middle and not sensor.threshold and not np.any(others < 0):
        yield _Sign(
            ~np.all(others > 0, axis=1),
            _HALF,
            "have strips of 0 or NaN, and none negative; if the readout drops low signals, "
            "give the sensor a 'threshold'",
        )
    piled_up, ceiling = _at_ceiling(peak, np.nansum(signal, axis=1, dtype=float))
    if ceiling < _STATED_CEILING * (sensor.saturation or np.inf):
        yield _Sign(
            piled_up,
            max(_PILED_SHARE, _PILED_HITS / len(peak)),
            f"pile up at the highest signal; if the readout saturates there, give the sensor "
            f"'saturation = {ceiling:.4g}'",
        )


def _at_ceiling(peak: Array, charge: Array) -> tuple[Array, float]:
    """Which hits lie at the highest peak, as saturated ones do, and where that starts."""
    top = peak.max(initial=0, where=np.isfinite(peak))
    in_top_band = peak >= _TOP_BAND * top
    in_control_band = (peak >= _CONTROL_BAND * top) & ~in_top_band
    low, high = np.quantile(np.nan_to_num(charge), [0.1, 0.9])
    has_excess = in_top_band.sum() > in_control_band.sum() + _BAND_EXCESS
    is_sharp = np.sum(peak == top) >= in_top_band.sum() / 2
    if has_excess and high > _LEAST_CHARGE_SPREAD * low and not is_sharp:
        return in_top_band, float(np.quantile(peak[in_top_band], 0.1))
    return peak == top, float(top)
