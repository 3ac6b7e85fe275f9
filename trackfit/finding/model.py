"""What the track search expects of a track before it has seen any hit.

A plane measures the coordinate u across its strips; v runs along them. In the search's linear model
a track's u in each plane is a weighted sum of its parameters, plus multiple scattering. With a
Gaussian beam, these u and the parameters together are one Gaussian. That is the prior from which
the Kalman filter starts. The parameters are those at the planes' mean z.
"""

from typing import NamedTuple

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.layers import pixel_sensors, side_by_side
from trackfit.estimators.support import nominal_design
from trackfit.trajectory import propagator_of
from trackfit.trajectory.beam import beam_shape

from .optics import Optics, beam_optics
from .workspace import record_type

DEFAULT_EFFICIENCY = 0.97  # a little below that of good silicon, so that holes are not too costly
BEAM_MARGIN = 1.3  # a factor on the measured RMS of the beam, which is seldom Gaussian
LOG_PRIOR_OUTSIDE_BEAM = -3.0  # a twentieth of the tracks are taken to lie outside the beam
# Until the beam is measured, the prior covers all that the sensors accept. A real beam is far
# narrower in its slopes, so that prior makes every score too low. This makes up for a factor of 7.
LOG_PRIOR_UNKNOWN_BEAM = 2.0
MIN_HIT_ERROR = 1e-4  # pitches; keeps the filter's variances above 0
# An outlier's extra error: a delta ray or a merged cluster moves a hit by most of a strip, and
# in any case by several times its usual error.
OUTLIER_PITCHES, OUTLIER_SIGMAS = 0.7, 4.0
MIN_BEAM_SIGMAS = 20.0  # hit errors: unrelated hits spread at least this far, even in a pencil beam
NEGLIGIBLE_TILT = 0.2  # hit errors: a tilt that moves hits less adds only 2% to their error

# The rows of `SearchModel.design`: u, du/dz, d²u/dz², v and dv/dz.
U, U_SLOPE, U_CURVATURE, V, V_SLOPE = range(5)


class PlaneModel:
    """The fields of one record of `SearchModel.planes`. Lengths are in mm.

    Compiled code passes one array of records far faster than one array for each field.
    """

    hit_variance: float
    outlier_variance: float  # what a delta ray or a merged cluster adds to it
    slope_variance: float  # what scattering adds to the variance of du/dz
    v_variance: float  # the part of v's variance that the track's parameters do not describe
    beam_variance: float  # of the beam's profile in u, which unrelated hits follow too
    dz_du: float  # the plane's tilt, or 0 where it is negligible
    dz_dv: float  # its slant, likewise
    middle_u: float  # of the sensor
    middle_v: float
    width: float  # across the strips
    length: float  # along them; infinite if their ends play no part
    efficiency: float  # 0 for a plane under test
    log_inefficiency: float  # log(1 − efficiency)
    sensor_views: int  # a bit for this plane, and for any other view of the same pixel sensor
    beside: int  # a bit for each other sensor of its layer


class SearchModel(NamedTuple):
    """All that the search knows of the detector, and of one population of tracks."""

    mean: Array  # of the prior: each plane's u, then the track's parameters if they are needed
    covariance: Array
    planes: Array  # PlaneModel records
    design: Array  # (planes, 5, parameters): the derivatives of U to V_SLOPE in the parameters
    basis: Array  # (planes, parameters): the nominal design matrix, with orthonormal columns
    scattering_variance: float  # the most that scattering adds to the variance of any u
    hard_scatter_factor: float  # a hard scatter adds this many times as much again
    is_slanted: bool  # whether any hit's z depends on v
    log_prior: float  # the log of the share of all tracks that belong to this population
    log_prior_off_sensor: float  # replaces it for a track that passes beside a sensor
    noise_hits: float  # hits on no track, in each plane and event
    min_hits: int  # on any track
    min_hits_with_holes: int  # on a track that lacks a hit in a sensor that it crosses
    log_min_odds: float  # a track is ambiguous if a solution without it scores within this


def bit_masks(table: Array) -> Array:
    """Each row of a (planes, planes) truth table as an integer, with bit k for column k."""
    return table @ (1 << np.arange(len(table)))


def same_sensor(geometry: Geometry, has_pixels: bool) -> Array:
    """(planes, planes): whether two planes are views of one sensor, and so see the same particles.

    `has_pixels` says whether the hits have cluster numbers, which pair the views.
    """
    sensor = pixel_sensors(geometry) if has_pixels else np.arange(len(geometry.z))
    return sensor[:, None] == sensor


def search_models(
    geometry: Geometry, sigma: Array, is_searched: Array, has_pixels: bool
) -> list[SearchModel]:
    """The models to search with, in turn: that of the beam if it is known, then that of any track.

    Args:
        geometry: The detector, with its `[finding]` settings.
        sigma: (planes,): the RMS error of a hit, in mm.
        is_searched: (planes,): false for the planes under test.
        has_pixels: As for `same_sensor`.
    """
    design = _design(geometry)
    optics = beam_optics(geometry, design[:, U])
    planes = _plane_models(geometry, sigma, optics, is_searched, has_pixels)

    mean, covariance = _acceptance_prior(geometry, design, planes)
    any_track = _model_of(geometry, design, optics, planes, mean, covariance)
    any_track.planes["beam_variance"] = planes["width"] ** 2 / 4
    any_track = any_track._replace(log_prior_off_sensor=LOG_PRIOR_OUTSIDE_BEAM)

    shape = beam_shape(propagator_of(geometry))
    if shape is None:
        return [any_track._replace(log_prior=LOG_PRIOR_UNKNOWN_BEAM)]
    centres, spreads = shape
    covariance = np.diag(spreads * BEAM_MARGIN) ** 2
    beam_track = _model_of(geometry, design, optics, planes, centres, covariance)
    return [beam_track, any_track._replace(log_prior=LOG_PRIOR_OUTSIDE_BEAM)]


def _design(geometry: Geometry) -> Array:
    """`SearchModel.design`. The derivatives in z are differences over a millimetre."""
    v_axis, normal = geometry.axes[:, 1], geometry.axes[:, 2]
    # How v moves with x and y, for a track along the z axis.
    v_direction = v_axis[:, :2] - v_axis[:, 2:] / normal[:, 2:] * normal[:, :2]
    z = geometry.z + np.array([[-1], [0], [1]])
    from_mean_z = np.linalg.inv(geometry.linear_transport(geometry.z.mean()))
    u_before, u, u_after = geometry.design_at(z, geometry.direction) @ from_mean_z
    v_before, v, v_after = geometry.design_at(z, v_direction) @ from_mean_z
    u_slope, v_slope = (u_after - u_before) / 2, (v_after - v_before) / 2
    u_curvature = u_after + u_before - 2 * u
    return np.stack([u, u_slope, u_curvature, v, v_slope], axis=1)


def _efficiencies(geometry: Geometry) -> Array:
    """(planes,): the efficiencies that `[finding]` states, or else the default."""
    efficiency = geometry.detector.finding.efficiency
    planes = len(geometry.z)
    if isinstance(efficiency, tuple) and len(efficiency) != planes:
        raise InputError(
            f"detector '{geometry.detector.name}': finding.efficiency lists {len(efficiency)} "
            f"values for {planes} planes; give one a plane, a single number, or leave it out"
        )
    return np.full(planes, DEFAULT_EFFICIENCY if efficiency is None else efficiency)


def _plane_models(
    geometry: Geometry, sigma: Array, optics: Optics, is_searched: Array, has_pixels: bool
) -> Array:
    """The `PlaneModel` records, without the fields that depend on the population of tracks."""
    planes = np.zeros(len(geometry.z), record_type(PlaneModel))

    error_scale = geometry.detector.finding.error_scale or 1.0
    hit_error = np.maximum(np.asarray(sigma, float), MIN_HIT_ERROR * geometry.pitch)
    hit_variance = (error_scale * hit_error) ** 2
    planes["hit_variance"] = hit_variance
    planes["outlier_variance"] = np.maximum(
        (OUTLIER_PITCHES * geometry.pitch) ** 2, OUTLIER_SIGMAS**2 * hit_variance
    )
    planes["slope_variance"] = optics.slope_variance * np.sum(geometry.direction**2, axis=1)
    # Where no plane measures v, it is as uncertain as the beam is high.
    height = 0.0 if geometry.measures_both else geometry.detector.beam.height
    planes["v_variance"] = height**2 + hit_variance + optics.scattering_covariance.diagonal()

    # A pixel view needs no ends, since its v is the u of the other view.
    views = same_sensor(geometry, has_pixels)
    has_ends = geometry.measures_both & (views.sum(axis=1) == 1) & np.isfinite(geometry.length)
    planes["width"] = geometry.width
    planes["length"] = np.where(has_ends, geometry.length, np.inf)
    planes["middle_u"] = geometry.offset - geometry.lorentz_shift
    planes["middle_v"] = np.where(has_ends, geometry.along, 0.0)

    planes["efficiency"] = np.where(is_searched, _efficiencies(geometry), 0.0)
    planes["log_inefficiency"] = np.log1p(-planes["efficiency"])
    planes["sensor_views"] = bit_masks(views & is_searched)
    planes["beside"] = bit_masks(side_by_side(geometry) & is_searched)
    return planes


def _acceptance_prior(geometry: Geometry, design: Array, planes: Array) -> tuple[Array, Array]:
    """The mean and the covariance of track parameters that are as spread as the sensors allow.

    Each sensor is treated as a measurement of u and v at its middle, with half its size as the
    error. The fit's covariance is then scaled up, so that more planes do not make it narrower.
    """
    rows = design[:, [U, V]]
    if not geometry.measures_both:
        rows[:, 1] = 0.0
    rows = rows.reshape(-1, design.shape[2])
    middle = np.column_stack([planes["middle_u"], planes["middle_v"]]).ravel()
    # Endless strips get a finite length, as nothing else bounds v with a small stereo angle.
    longest = 2 * (planes["width"].max() + np.abs(planes["middle_u"]).max())
    size = np.minimum(np.column_stack([planes["width"], planes["length"]]), longest).ravel()

    extent = size
    for _ in range(2):  # in the second pass, a sensor that lies off the mean track counts as wider
        weighted_rows = rows / extent[:, None]
        norms = np.linalg.norm(weighted_rows, axis=0)
        inverse = np.linalg.pinv(weighted_rows / norms) / norms[:, None]
        mean = inverse @ (middle / extent)
        extent = size + 2 * abs(middle - rows @ mean)
    return mean, inverse @ inverse.T * len(planes) / len(mean) / 4


def _significant_tilts(
    geometry: Geometry, design: Array, planes: Array, mean: Array, covariance: Array
) -> Array:
    """(planes, 2): dz/du and dz/dv, or 0 where they hardly move the hits of these tracks."""
    tilts = geometry.axes[:, :2, 2]
    mean_square = np.einsum("pki,ij,pkj->pk", design, covariance + np.outer(mean, mean), design)
    mean_square[:, V] += planes["v_variance"]
    squared_shift = tilts**2 * mean_square[:, [U, V]] * mean_square[:, [U_SLOPE]]
    is_significant = squared_shift > NEGLIGIBLE_TILT**2 * planes["hit_variance"][:, None]
    return np.where(is_significant, tilts, 0.0)


def _min_hits(geometry: Geometry, planes: Array) -> tuple[int, int]:
    """The fewest hits on any track, and on one with holes. Neither exceeds the number of layers."""
    sensors_in_layer = 1 + np.bitwise_count(planes["beside"].view(np.uint64)).astype(float)
    is_searched = planes["efficiency"] > 0
    layers = round(np.sum(1 / sensors_in_layer[is_searched]))
    default = len(geometry.names) + 1
    with_holes = min(geometry.detector.finding.min_hits or default, layers)
    return max(min(with_holes, default), 1), with_holes


def _model_of(
    geometry: Geometry, design: Array, optics: Optics, planes: Array, mean: Array, covariance: Array
) -> SearchModel:
    """The model of the tracks whose parameters have this mean and covariance."""
    settings, kinks, count = geometry.detector.finding, geometry.detector.kinks, len(planes)
    tilts = _significant_tilts(geometry, design, planes, mean, covariance)
    # Only tilts and the strips' ends need the parameters in the state. Leaving them out otherwise
    # saves a third of the search's time.
    needs_parameters = tilts.any() or np.isfinite(planes["length"]).any()
    parameters = len(mean) if needs_parameters else 0
    to_state = np.vstack([design[:, U], np.eye(len(mean))[:parameters]])
    state_mean = to_state @ mean + np.pad(optics.nonlinear_mean, (0, parameters))
    state_covariance = to_state @ covariance @ to_state.T

    planes = planes.copy()
    planes["dz_du"], planes["dz_dv"] = tilts.T
    planes["beam_variance"] = np.maximum(
        state_covariance.diagonal()[:count], MIN_BEAM_SIGMAS**2 * planes["hit_variance"]
    )
    state_covariance[:count, :count] += optics.scattering_covariance + optics.nonlinear_covariance

    min_hits, min_hits_with_holes = _min_hits(geometry, planes)
    return SearchModel(
        mean=state_mean,
        covariance=state_covariance,
        planes=planes,
        design=design[..., :parameters].copy(),
        basis=np.ascontiguousarray(np.linalg.qr(nominal_design(geometry))[0]),
        scattering_variance=float(optics.scattering_covariance.max()),
        hard_scatter_factor=float(kinks.tail_variance * np.exp(2 * kinks.spread)),
        is_slanted=bool(planes["dz_dv"].any()),
        log_prior=0.0,
        log_prior_off_sensor=0.0,
        noise_hits=float(settings.noise_hits or 0),
        min_hits=min_hits,
        min_hits_with_holes=min_hits_with_holes,
        log_min_odds=float(np.log(settings.min_odds)),
    )
