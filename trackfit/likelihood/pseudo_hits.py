"""Simulated hits that are like the data in all but the sensor's response."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Sensor
from trackfit.detector.response import Response

from .tables import charge_prior, cluster_extent

# There is a hit for each of so many impacts, paths and draws of the noise: about 3,000 in all.
_IMPACTS, _PATHS, _DRAWS = 48, 4, 16
_REACH = 5  # strips on each side of the impact
_MOST_CODES = 16  # signals with no more distinct values come from a coarse ADC
_CHARGE_GRID = np.geomspace(0.05, 30, 400)  # in units of the median charge


def cluster_charge(signal: Array, path: Array, diffusion: float) -> Array:
    """The sum of the (W, hits) signals that lie within each cluster's extent."""
    distance = abs(np.arange(len(signal)) - len(signal) // 2)[:, None]
    return (signal * (distance <= cluster_extent(path, diffusion))).sum(0)


class PseudoHits:
    """Hits at evenly spread impacts. Every response gets the same random numbers."""

    def __init__(self, signal: Array, noise: Array, path: Array, sensor: Sensor) -> None:
        """They take their charges from the (W, hits) `signal`, and draw from `noise` and `path`."""
        rng = np.random.default_rng(0)
        shape = (2 * _REACH + 1, _PATHS, _DRAWS, _IMPACTS)
        self._threshold, self._saturation = sensor.threshold, sensor.saturation or np.inf
        self._paths = np.quantile(abs(path), (np.arange(_PATHS) + 0.5) / _PATHS).round(1)
        impacts = (np.arange(_IMPACTS) + 0.5) / _IMPACTS - 0.5
        self._distance = impacts - np.arange(-_REACH, _REACH + 1)[:, None]
        chosen = rng.integers(signal.shape[1], size=shape[1:]).ravel()
        self._real_signal = signal[:, chosen]
        self._real_path = np.resize(path, signal.shape[1])[chosen]

        values = np.unique(self._real_signal[self._real_signal != 0])
        is_coarse = self._threshold > 0 and len(values) <= min(_MOST_CODES, signal.shape[1] / 10)
        self._codes = values if is_coarse else values[:0]
        if is_coarse:  # the stated noise includes the rounding, but for strips that were not read
            noise = np.quantile(noise, [0.1])
        rms = rng.choice(noise.ravel(), shape)
        if sensor.noise_shape:
            unit_noise = sensor.noise_shape.draw(rng, shape)
        else:
            unit_noise = rng.standard_normal(shape)
        self._noise = (rms * unit_noise).astype(np.float32)
        self._energy_loss = rng.standard_normal(shape, np.float32)
        self._charge_rank = rng.random(len(chosen))

    def signals(self, response: Response) -> Array:
        """The (5, hits) signals of this response, as read out, with the seed in the middle."""
        sharing, paths = response.sharing(), self._paths[:, None, None]
        tables = {path: sharing.share(self._distance, path) for path in set(self._paths)}
        share = np.stack([tables[path] for path in self._paths], 1)[:, :, None].astype(np.float32)
        # The relative error from energy loss, as in `reference.strip_errors`.
        spread = response.fluctuation * paths / np.sqrt(paths**2 + 6 * response.diffusion**2 + 1e-4)
        share = share * (1 + spread.astype(np.float32) * self._energy_loss)
        signal = (share * self._charges(response) + self._noise).reshape(len(share), -1)

        first_strip = signal[2:-2].argmax(0)  # two before the seed
        window = np.take_along_axis(signal, first_strip + np.arange(5)[:, None], 0)
        suppressed = window < (self._threshold or -np.inf)
        if len(codes := self._codes):
            window = codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, window)]
        window = np.where(suppressed, 0, np.minimum(window, self._saturation))
        return window[:, window[2] > 0]

    def _charges(self, response: Response) -> Array:
        """Each pseudo-hit's charge, which is that of a real cluster."""
        # Rounded up to whole strips, so that the strips summed hardly depend on the trial response.
        diffusion = round(response.diffusion * 2) / 2 + 0.5
        highest = self._real_signal.max(0)
        charge = np.maximum(cluster_charge(self._real_signal, self._real_path, diffusion), highest)
        if median := response.full_charge:
            # A saturated hit had more charge than it shows. That is drawn from the prior.
            cdf = (charge_prior(_CHARGE_GRID) * _CHARGE_GRID).cumsum()
            shown = np.interp(charge / median, _CHARGE_GRID, cdf)
            level = shown + self._charge_rank * (cdf[-1] - shown)
            drawn = median * np.interp(level, cdf, _CHARGE_GRID)
            charge = np.where(highest >= self._saturation, np.maximum(drawn, charge), charge)
        return charge.astype(np.float32).reshape(self._noise.shape[1:])
