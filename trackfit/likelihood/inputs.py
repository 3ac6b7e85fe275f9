"""What the network of a learnt likelihood reads of a hit, and the units of its answer.

Each hit is mirrored so that it lies right of its strip's centre, which halves what there is to
learn. The mirror is an input too, so that a lopsided sensor can still be described.

The numbers in the formulas only scale and limit each input to a size of about 1, at which a network
learns best. Stored networks depend on them, so a change needs a new `Network.version`.
"""

from typing import NamedTuple

import numpy as np

from trackfit._kernels.jit import kernel
from trackfit._kernels.simd import LANES, aligned, lanes, load, log, maximum, minimum, sqrt, where
from trackfit.common.types import Array
from trackfit.detector.network import Network
from trackfit.hits.clusters import SATURATED, UNKNOWN, Clusters
from trackfit.hits.given import Positions

_PATH_MARGIN = 0.25  # pitches beyond the paths taught, within which the charge sharing is alike


class Inputs(NamedTuple):
    """An output y of the network stands for the impact `base + mirror * unit * y`, in pitches."""

    values: Array  # (inputs, lanes) float32
    mirror: Array  # (lanes,): ±1
    base: Array  # (lanes,): a simple estimate of the impact
    unit: Array  # (lanes,): its typical error


@kernel
def _rows_of_signals(
    signals: Array, noises: Array, states: Array, paths: Array, typical: Array, rows: Array
) -> None:
    """Fill the rows of `Inputs`. `typical` holds the network's `charge`, `noise` and `width`.

    Each strip gives four inputs: its share of the charge, its significance, its noise and its
    state. Then come the charge, the path and the mirror. The base is the COG of squared signals.
    """
    typical_charge, typical_noise, width = typical[0], typical[1], typical[2]
    seed, count = len(signals) // 2, (len(rows) - 6) // 4  # of the strips that are read
    reach = count // 2
    for start in range(0, len(paths), LANES):
        signal, noise, state = lanes(signals, start), lanes(noises, start), lanes(states, start)
        out, path = lanes(rows, start), load(paths, start)
        # A neighbour that was not read may have had the higher signal, so it counts as the seed's.
        unread = where(state[seed + 1] >= UNKNOWN, 1, 0) - where(state[seed - 1] >= UNKNOWN, 1, 0)
        right_is_higher = signal[seed + 1] - signal[seed - 1] + signal[seed] * unread >= 0
        mirror = where(right_is_higher, 1, -1)
        charge = squares = moment = 0.0
        for j in range(-reach, reach + 1):
            value = maximum(signal[seed + j], 0)
            charge += value
            squares += value * value
            moment += j * value * value

        for j in range(count):
            strip, mirrored = seed - reach + j, seed + reach - j
            value = where(right_is_higher, signal[strip], signal[mirrored])
            sigma = where(right_is_higher, noise[strip], noise[mirrored])
            kind = where(right_is_higher, state[strip], state[mirrored])
            significance = value / sigma
            out[j] = 4 * maximum(value / charge, -1) - (2 if j == reach else 0)
            out[count + j] = 2 * significance / (abs(significance) + 4) - (1.5 if j == reach else 0)
            out[2 * count + j] = minimum(maximum(log(sigma / typical_noise), -2), 2)
            out[3 * count + j] = where(kind >= UNKNOWN, 1, where(kind == SATURATED, -1, 0))
        out[4 * count] = 2 * minimum(maximum(log(charge / typical_charge), -3), 3)
        out[4 * count + 1] = mirror * path / sqrt(1 + 0.25 * abs(path))
        out[4 * count + 2] = 0.2 * mirror
        out[4 * count + 3] = mirror
        out[4 * count + 4] = moment / squares
        out[4 * count + 5] = width


def _rows_of_positions(hits: Positions, path: Array, network: Network) -> list[Array]:
    """The rows of `Inputs`. A stated error sets its hit's unit, so that any range of them works."""
    error, size, charge = (
        getattr(hits, name) if name in network.columns else np.full_like(hits.place, np.nan)
        for name in hits.optional
    )
    error, charge = error / network.noise, charge / network.charge
    mirror, phase = np.copysign(1, hits.place), 2 * np.pi * abs(hits.place)
    waves = [wave(k * phase) for k in (1, 2, 3) for wave in (np.cos, np.sin)]
    at_centre = np.exp(-np.minimum(20 * phase, 20))  # a lone strip gives its centre exactly
    place_inputs = [phase - np.pi / 2, *waves, at_centre]

    has_size = [size == strips for strips in (1, 2, 3)]
    log_error, log_size, log_charge = (
        np.nan_to_num(np.log(values)).clip(-3, 3) for values in (error, size, charge)
    )
    lacks = [np.isnan(getattr(hits, name)) & (name in network.columns) for name in hits.optional]
    column_inputs = [*has_size, log_error, log_size, 2 * log_charge, *lacks]

    track_inputs = [mirror * path / np.sqrt(1 + 0.25 * abs(path)), 0.2 * mirror]
    unit = network.width * np.where(np.isnan(error), 1, error)
    return [*place_inputs, *column_inputs, *track_inputs, mirror, hits.place, unit]


def network_inputs(hits: Clusters | Positions, path: Array, network: Network) -> Inputs:
    """What this network reads of these hits, whose tracks have these signed paths in pitches."""
    rows, path = aligned((network.sizes[0] + 3, len(path))), path.clip(*network.path_range)
    if isinstance(hits, Positions):
        rows[:] = _rows_of_positions(hits, path, network)
    else:
        typical = np.array([network.charge, network.noise, network.width], np.float32)
        _rows_of_signals(hits.signal, hits.noise, hits.state, path, typical, rows)
    return Inputs(rows[:-3], *rows[-3:])


def unfamiliar(hits: Clusters | Positions, path: Array, network: Network) -> Array:
    """Which hits are unlike any that the network was taught. It cannot be trusted with those."""
    low, high = network.path_range
    found = (path < low - _PATH_MARGIN) | (path > high + _PATH_MARGIN)
    if isinstance(hits, Positions) and "error" not in network.columns:
        found |= np.isfinite(hits.error)
    if not network.knows_gaps:
        found |= gaps(hits, network.columns)
    return found


def gaps(hits: Clusters | Positions, columns: tuple[str, ...]) -> Array:
    """Which hits lack something that a network reads: a strip, or one of these columns."""
    if isinstance(hits, Clusters):
        return hits.have_gaps()
    return np.isnan(sum((getattr(hits, name) for name in columns), hits.place))  # NaN spreads
