"""Hits that are given as positions or as mixtures of Gaussians, and not as strip signals.

This module finds the unusable ones, and arranges one plane's hits as the fit's kernels read them.
"""

from dataclasses import dataclass

import numpy as np

from trackfit._kernels.simd import padded
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.strips import StripLayout

from .columns import FORMS, Hits, PlaneHits

BINARY_VARIANCE = 1 / 12  # pitch², of a hit that only names its strip
# Limits on a hit's error, in pitches. Beyond them, the fit's float32 numbers would overflow or
# lose the hit in their rounding.
_NARROWEST, _WIDEST = 1e-6, 1e6


@dataclass(frozen=True)
class Positions(PlaneHits):
    """Each `centre` is that of the nearest strip. Arrays are (lanes,) float32, NaN if unknown."""

    form, optional = "positions", FORMS["positions"][1]
    place: Array  # in pitches from the centre, from -0.5 to 0.5
    error: Array  # in pitches
    size: Array
    charge: Array

    @property
    def mixture(self) -> Array:
        """One Gaussian, as wide as the stated error or else pitch/√12."""
        variance = np.where(np.isnan(self.error), np.float32(BINARY_VARIANCE), self.error**2)
        return np.array([[np.ones_like(variance), self.place, variance]])


@dataclass(frozen=True)
class Mixtures(PlaneHits):
    """Each `centre` is the mixture's mean."""

    form = "mixtures"
    mixture: Array  # (K, 3, lanes) float32: weight, mean and variance

    @property
    def place(self) -> Array:
        return np.zeros(len(self.centre), np.float32)


def _gaussians(hits: Hits, rows: Array | slice) -> tuple[Array, Array, Array]:
    """The (hits, K) weights, adding up to 1, means and sigmas. Padding gets zeros."""
    weight, mean, sigma = (getattr(hits, name)[rows] for name in ("weight", "mean", "sigma"))
    padding = (weight == 0) | (np.isnan(weight) & np.isnan(mean) & np.isnan(sigma))
    weight, mean, sigma = (np.where(padding, 0, values) for values in (weight, mean, sigma))
    with np.errstate(all="ignore"):
        return weight / abs(weight).sum(1, keepdims=True), mean, sigma


def screen_given(hits: Hits, width: Array) -> tuple[Array, dict[str, Array]]:
    """Each hit's position, and for each cause of a fault the hits that have it.

    `width` is that of each hit's sensor, in mm. A position may lie a whole width from the centre,
    since tables that were aligned or rescaled before do reach past the strips.
    """
    if hits.position is not None:
        position = hits.position
        faults = {"non-finite position": ~np.isfinite(position)}
        if hits.error is not None:
            faults["error is not positive and finite"] = (hits.error <= 0) | np.isinf(hits.error)
    else:
        weight, mean, sigma = _gaussians(hits, slice(None))
        with np.errstate(all="ignore"):
            position = (weight * mean).sum(1)
        bad_sigma = (weight > 0) & ~((sigma > 0) & np.isfinite(sigma))
        faults = {
            "weights are negative, non-finite or all zero": ~np.all(weight >= 0, axis=1),
            "non-finite mean": ~np.isfinite(position),
            "sigma is not positive and finite": np.any(bad_sigma, axis=1),
        }
    return position, faults | {"position far outside the sensor": abs(position) > width}


def gather_given(hits: Hits, index: Array, geometry: Geometry, plane: int) -> Positions | Mixtures:
    """One plane's usable hits, in the order of `index`. An index of -1 gives a placeholder."""
    gather = _gather_mixtures if hits.position is None else _gather_positions
    return gather(hits, index, geometry, plane)


def _in_lanes(values: Array, index: Array, placeholder: float, dtype: type = np.float32) -> Array:
    """The values in the lanes whose index is not -1, and the placeholder in all other lanes."""
    out: Array = np.full((*values.shape[:-1], padded(len(index))), placeholder, dtype)
    out[..., np.flatnonzero(index >= 0)] = values
    return out


def _positive_or_nan(column: Array | None, rows: Array) -> Array:
    values = np.full(len(rows), np.nan) if column is None else column[rows].astype(float)
    return np.where((values > 0) & (values < np.inf), values, np.nan)


def _gather_positions(hits: Hits, index: Array, geometry: Geometry, plane: int) -> Positions:
    assert hits.position is not None
    rows, layout = index[index >= 0], geometry.layouts[plane]
    pitch, sign = layout.pitch, geometry.strip_sign[plane]
    error = (_positive_or_nan(hits.error, rows) / pitch).clip(_NARROWEST, _WIDEST)
    size, charge = _positive_or_nan(hits.size, rows), _positive_or_nan(hits.charge, rows)
    if layout.is_regular:
        in_pitches, middle = hits.position[rows] / pitch, (geometry.strips[plane] - 1) / 2
        centre = np.rint(in_pitches + middle) - middle
        place, extra_variance = in_pitches - centre, None
    else:
        # A border keeps the place ±0.5 in a strip of any width. The centre makes up for that.
        strip = layout.strip_at(hits.position[rows])
        place = strip - np.rint(strip)
        centre = hits.position[rows] / pitch - place
        extra = np.where(np.isnan(error), _variance_of_odd_strips(layout, strip, size), 0)
        extra_variance = _in_lanes(extra, index, 0)
    u = geometry.offset[plane] + sign * geometry.scale[plane] * pitch * centre
    return Positions(
        _in_lanes(u, index, 0, float),
        _in_lanes(sign * place, index, 0),
        *(_in_lanes(values, index, np.nan) for values in (error, size, charge)),
        extra_variance=extra_variance,
    )


def _variance_of_odd_strips(layout: StripLayout, strip: Array, size: Array) -> Array:
    """`StripLayout.extra_variance` of clusters around `strip`. An unknown size counts as 1."""
    size = np.maximum(np.rint(np.nan_to_num(size, nan=1)), 1)
    first = np.rint(strip - (size - 1) / 2)
    return layout.extra_variance(first, first + size - 1)


def _gather_mixtures(hits: Hits, index: Array, geometry: Geometry, plane: int) -> Mixtures:
    pitch, sign = geometry.sensors[plane].pitch, geometry.strip_sign[plane]
    weight, mean, sigma = (values.T for values in _gaussians(hits, index[index >= 0]))
    mean = sign * mean
    centre = (weight * mean).sum(0)
    mean = np.where(weight > 0, (mean - centre) / pitch, 0).clip(-_WIDEST, _WIDEST)
    sigma = np.where(weight > 0, sigma.astype(float) / pitch, 1).clip(_NARROWEST, _WIDEST)
    parts = (
        _in_lanes(weight, index, 1 / len(weight)),
        _in_lanes(mean, index, 0),
        _in_lanes(sigma**2, index, 1),
    )
    u = geometry.offset[plane] + geometry.scale[plane] * centre
    return Mixtures(_in_lanes(u, index, 0, float), np.stack(parts, axis=1))


def place_table(place: Array, knots: int) -> tuple[float, ...]:
    """The η correction of positions: x(p) = p + ∫ (f(p) - 1) dp at knots from -0.5 to 0.5.

    f is the density of the places p of evenly spread impacts. It is periodic, so that hits on the
    border of two strips stay together, and the constant keeps the mean position where it was.
    """
    steps = knots - 1
    # Each hit is shared between the two knots around it. One more count a knot avoids empty ones.
    knot_below, fraction = np.divmod((place.astype(float) + 0.5) * steps, 1)
    both_knots = np.concatenate([knot_below, knot_below + 1]).astype(int) % steps
    counts = np.bincount(both_knots, np.concatenate([1 - fraction, fraction]), steps) + 1
    excess = counts / counts.sum() - 1 / steps
    shift = excess.cumsum() - excess / 2
    shift -= np.average(shift, weights=counts)
    return tuple((np.linspace(-0.5, 0.5, knots) + np.append(shift, shift[0])).round(5).tolist())


def corrected_place(place: Array, table: tuple[float, ...]) -> Array:
    """The places after the η correction that `place_table` gave."""
    return np.interp(place, np.linspace(-0.5, 0.5, len(table)), table).astype(np.float32)
