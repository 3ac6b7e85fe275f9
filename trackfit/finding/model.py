"""What the track search expects of a track before it has seen any hit.

A plane measures the coordinate u across its strips; v runs along them. A track's parameters are its
position and slopes at the planes' mean z, and any others that the detector measures, such as q/p.
In the search's linear model, u in each plane is a weighted sum of them, plus multiple scattering.
With a Gaussian beam, these u and the parameters together are one Gaussian. They are the *state* of
the Kalman filter, and that Gaussian is the *prior* from which it starts.

Other terms used here:

    score             the log odds that some hits are one track; see `scoring`
    unrelated hits    those of noise and of other particles
    hole              a sensor that a track crosses without leaving a hit
    population        the tracks that one prior describes: the beam's, or all that sensors accept
    view              one of the two planes, one for each coordinate, that describe a pixel sensor
    layer             sensors side by side at about the same z, of which a track needs only one
    plane under test  a plane that is being studied, and whose hits the search therefore ignores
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

DEFAULT_EFFICIENCY = 0.97  # a little below that of good silicon, so that a hole costs less score
BEAM_MARGIN = 1.3  # a factor on the measured RMS of the beam, which is seldom Gaussian
LOG_PRIOR_OUTSIDE_BEAM = -3.0  # a share of exp(-3) = 5% of the tracks is taken to lie outside it
# Until the beam is measured, the prior covers all that the sensors accept. A real beam is far
# narrower in its slopes, so that prior makes every score too low. This is added to make up for it,
# and multiplies the odds by exp(2) = 7.
LOG_PRIOR_UNKNOWN_BEAM = 2.0
MIN_HIT_ERROR = 1e-4  # in pitches (strip spacings); keeps the filter's variances above 0
# An outlier is a hit that was displaced by a delta ray (a knock-on electron), or by merging with
# another particle's hit. Its extra error is the larger of these, in pitches and in hit errors.
OUTLIER_PITCHES, OUTLIER_SIGMAS = 0.7, 4.0
# Unrelated hits are taken to have an RMS of at least this many hit errors, however thin the beam.
MIN_BEAM_SIGMAS = 20.0
# A tilt is ignored if it moves hits by less than this many hit errors. Added in quadrature, that
# would raise their error by only 2%.
NEGLIGIBLE_TILT = 0.2

# The rows of `SearchModel.design`: u, du/dz, d²u/dz², v and dv/dz.
U, U_SLOPE, U_CURVATURE, V, V_SLOPE = range(5)


class PlaneModel:
    """The fields of one record of `SearchModel.planes`. Lengths are in mm.

    Compiled code passes one array of records far faster than one array for each field.
    """

    hit_variance: float
    outlier_variance: float  # what an outlier has in addition
    slope_variance: float  # what all scattering before the plane adds to the variance of du/dz
    v_variance: float  # the part of v's variance that the track's parameters do not describe
    beam_variance: float  # of the beam's profile in u, which unrelated hits follow too
    dz_du: float  # from the plane's tilt (its rotation about v), or 0 where that is negligible
    dz_dv: float  # from its slant (its rotation about u), likewise
    middle_u: float  # of the sensor
    middle_v: float
    width: float  # across the strips
    length: float  # along them; infinite if their ends play no part
    efficiency: float  # the probability of a hit where a track crosses; 0 for a plane under test
    log_inefficiency: float  # log(1 − efficiency)
    # Two sets of planes, with bit k for plane k. Both leave out the planes under test.
    sensor_views: int  # this plane, and any other view of the same pixel sensor
    beside: int  # the other sensors of its layer


class SearchModel(NamedTuple):
    """All that the search knows of the detector, and of one population of tracks."""

    mean: Array  # of the prior: each plane's u, then the track's parameters if they are needed
    covariance: Array
    planes: Array  # PlaneModel records
    # (planes, 5, parameters): times the parameters, it gives each plane's u, du/dz, d²u/dz², v and
    # dv/dz. It has no columns if the state has no parameters.
    design: Array
    # (planes, parameters): the U rows for the planes before alignment, with the columns made
    # orthonormal. `rank` uses it to tell whether hits in some of the planes determine a track.
    basis: Array
    scattering_variance: float  # the most that scattering adds to the variance of any u
    # A hard scatter is a rare one by a large angle. Its extra variance is this factor times the
    # variance from ordinary scattering.
    hard_scatter_factor: float
    is_slanted: bool  # whether any hit's z depends on v
    log_prior: float  # added to each score: the log of this population's share of all tracks
    log_prior_off_sensor: float  # replaces it for a track that lacks a hit as it misses the sensor
    noise_hits: float  # hits on no track, in each plane and event
    min_hits: int  # on any track
    min_hits_with_holes: int  # on a track that has a hole
    # A track is ambiguous if another choice of the event's tracks does without it, and has a total
    # score that is lower by less than this.
    log_min_odds: float


def bit_masks(table: Array) -> Array:
    """Each row of a (planes, planes) truth table as an integer, with bit k for column k."""
    return table @ (1 << np.arange(len(table)))


def same_sensor(geometry: Geometry, has_pixels: bool) -> Array:
    """(planes, planes): whether two planes are views of one sensor, and so see the same particles.

    `has_pixels` says whether the hits have cluster numbers, which tell which hits in two views are
    the coordinates of one pixel cluster. Without them, each plane counts as a sensor of its own.
    """
    sensor = pixel_sensors(geometry) if has_pixels else np.arange(len(geometry.z))
    return sensor[:, None] == sensor


def search_models(
    geometry: Geometry, sigma: Array, is_searched: Array, has_pixels: bool
) -> list[SearchModel]:
    """The models to search with, in turn: that of the beam if it is known, then that of any track.

    The second search gets the hits that the first has left.

    Args:
        geometry: The detector, with the settings from the `[finding]` section of its file.
        sigma: (planes,): the RMS error of a hit, in mm.
        is_searched: (planes,): false for the planes under test.
        has_pixels: As for `same_sensor`.
    """
    design = _design(geometry)
    optics = beam_optics(geometry, design[:, U])
    planes = _plane_models(geometry, sigma, optics, is_searched, has_pixels)

    mean, covariance = _acceptance_prior(geometry, design, planes)
    any_track = _model_of(geometry, design, optics, planes, mean, covariance)
    any_track.planes["beam_variance"] = planes["width"] ** 2 / 4  # an RMS of half the width
    any_track = any_track._replace(log_prior_off_sensor=LOG_PRIOR_OUTSIDE_BEAM)

    shape = beam_shape(propagator_of(geometry))
    if shape is None:
        return [any_track._replace(log_prior=LOG_PRIOR_UNKNOWN_BEAM)]
    centres, spreads = shape
    covariance = np.diag(spreads * BEAM_MARGIN) ** 2
    beam_track = _model_of(geometry, design, optics, planes, centres, covariance)
    return [beam_track, any_track._replace(log_prior=LOG_PRIOR_OUTSIDE_BEAM)]


def _design(geometry: Geometry) -> Array:
    """`SearchModel.design`. The derivatives in z are finite differences, with steps of 1 mm."""
    v_axis, normal = geometry.axes[:, 1], geometry.axes[:, 2]
    # How v moves with x and y, for a track along the z axis.
    v_direction = v_axis[:, :2] - v_axis[:, 2:] / normal[:, 2:] * normal[:, :2]
    z = geometry.z + np.array([[-1], [0], [1]])
    # `design_at` expects the parameters at z = 0. This matrix takes them there from the mean z.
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
    """The `PlaneModel` records, without `beam_variance` and the tilts, which `_model_of` adds."""
    planes = np.zeros(len(geometry.z), record_type(PlaneModel))

    error_scale = geometry.detector.finding.error_scale or 1.0
    hit_error = np.maximum(np.asarray(sigma, float), MIN_HIT_ERROR * geometry.pitch)
    hit_variance = (error_scale * hit_error) ** 2
    planes["hit_variance"] = hit_variance
    planes["outlier_variance"] = np.maximum(
        (OUTLIER_PITCHES * geometry.pitch) ** 2, OUTLIER_SIGMAS**2 * hit_variance
    )
    planes["slope_variance"] = optics.slope_variance * np.sum(geometry.direction**2, axis=1)
    # Unless the planes measure both x and y, no parameter describes v. It is then uncertain by the
    # beam's RMS size in that direction, its `height`.
    height = 0.0 if geometry.measures_both else geometry.detector.beam.height
    planes["v_variance"] = height**2 + hit_variance + optics.scattering_covariance.diagonal()

    # The strips' ends can be checked only if v is known. A pixel view needs no such check, since
    # its v is the u of the other view.
    views = same_sensor(geometry, has_pixels)
    has_ends = geometry.measures_both & (views.sum(axis=1) == 1) & np.isfinite(geometry.length)
    planes["width"] = geometry.width
    planes["length"] = np.where(has_ends, geometry.length, np.inf)
    # `offset` and `along` are the u and v of the sensor's centre. A magnetic field moves each hit
    # by `lorentz_shift`, so the tracks that leave a hit are centred that far the other way.
    planes["middle_u"] = geometry.offset - geometry.lorentz_shift
    planes["middle_v"] = np.where(has_ends, geometry.along, 0.0)

    planes["efficiency"] = np.where(is_searched, _efficiencies(geometry), 0.0)
    planes["log_inefficiency"] = np.log1p(-planes["efficiency"])
    planes["sensor_views"] = bit_masks(views & is_searched)
    planes["beside"] = bit_masks(side_by_side(geometry) & is_searched)
    return planes


def _acceptance_prior(geometry: Geometry, design: Array, planes: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the parameters, over all tracks that the sensors accept.

    Each sensor is treated as a measurement of u and v at its middle, with half its size as the
    error, and one track is fitted to these by least squares. The fit's covariance is then
    multiplied by planes / parameters, so that more planes do not make it narrower.
    """
    rows = design[:, [U, V]]
    if not geometry.measures_both:
        rows[:, 1] = 0.0
    rows = rows.reshape(-1, design.shape[2])
    middle = np.column_stack([planes["middle_u"], planes["middle_v"]]).ravel()
    # Endless strips get a finite length. If all strips are nearly parallel, nothing else bounds v.
    longest = 2 * (planes["width"].max() + np.abs(planes["middle_u"]).max())
    size = np.minimum(np.column_stack([planes["width"], planes["length"]]), longest).ravel()

    extent = size
    for _ in range(2):  # in the second pass, a sensor that lies off the mean track counts as wider
        weighted_rows = rows / extent[:, None]
        # The columns have different units. Scaling each to length 1 keeps `pinv` accurate.
        norms = np.linalg.norm(weighted_rows, axis=0)
        inverse = np.linalg.pinv(weighted_rows / norms) / norms[:, None]
        mean = inverse @ (middle / extent)
        extent = size + 2 * abs(middle - rows @ mean)
    # The weights used whole sizes as errors; the 4 turns them into halves.
    return mean, inverse @ inverse.T * len(planes) / len(mean) / 4


def _significant_tilts(
    geometry: Geometry, design: Array, planes: Array, mean: Array, covariance: Array
) -> Array:
    """(planes, 2): dz/du and dz/dv, or 0 where they hardly move the hits of these tracks."""
    tilts = geometry.axes[:, :2, 2]
    mean_square = np.einsum("pki,ij,pkj->pk", design, covariance + np.outer(mean, mean), design)
    mean_square[:, V] += planes["v_variance"]
    # A tilt moves the crossing point by dz = tilt · (u or v), and so moves the hit by dz · du/dz.
    squared_shift = tilts**2 * mean_square[:, [U, V]] * mean_square[:, [U_SLOPE]]
    is_significant = squared_shift > NEGLIGIBLE_TILT**2 * planes["hit_variance"][:, None]
    return np.where(is_significant, tilts, 0.0)


def _min_hits(geometry: Geometry, planes: Array) -> tuple[int, int]:
    """The fewest hits on any track, and on one with holes. Neither exceeds the number of layers.

    Both default to one more than the number of parameters. The setting `min_hits` replaces the
    second. It can only lower the first, so that a track is not lost for missing some sensors.
    """
    sensors_in_layer = 1 + np.bitwise_count(planes["beside"].view(np.uint64)).astype(float)
    is_searched = planes["efficiency"] > 0
    layers = round(np.sum(1 / sensors_in_layer[is_searched]))
    default = len(geometry.names) + 1  # `names` lists the track's parameters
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
    # `optics` holds what the linear model leaves out: scattering, and the field's nonlinear part.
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
        # The wide tail of the scattering angles, for a track that is slow enough for all its angles
        # to be exp(spread) times the usual.
        hard_scatter_factor=float(kinks.tail_variance * np.exp(2 * kinks.spread)),
        is_slanted=bool(planes["dz_dv"].any()),
        log_prior=0.0,
        log_prior_off_sensor=0.0,
        noise_hits=float(settings.noise_hits or 0),
        min_hits=min_hits,
        min_hits_with_holes=min_hits_with_holes,
        log_min_odds=float(np.log(settings.min_odds)),
    )
