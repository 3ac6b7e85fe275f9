"""What the finder expects of a track: a joint Gaussian over its positions and its parameters."""

from typing import NamedTuple, get_type_hints

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.layers import pixel_sensors, side_by_side
from trackfit.estimators.support import nominal_design
from trackfit.trajectory import propagator_of
from trackfit.trajectory.beam import beam_shape

from .optics import beam_optics

DEFAULT_EFFICIENCY = 0.97
BEAM_MARGIN = 1.3  # widens the measured beam, which is seldom Gaussian
LOG_STRAY = -3.0  # a twentieth of the tracks are taken to lie outside the beam
UNKNOWN_BEAM = 2.0  # added to scores: a real beam is far less divergent than the planes allow
U, SLOPE, BEND, V, CLIMB = range(5)  # u and its first two derivatives in z; v and its first


class PlaneModel:
    """One record of `Model.planes`, which is far quicker to pass than an array a key."""

    variance: float  # of a hit's error
    tail: float  # the variance that a delta ray or a merged cluster adds
    slope_variance: float  # that the kinks add
    v_variance: float  # that the parameters leave out
    lit_variance: float  # of the beam's profile, as it shapes the density of other hits
    rise_u: float  # dz/du, or 0 where it does not matter
    rise_v: float
    middle_u: float  # of the sensor
    middle_v: float
    width: float
    length: float  # infinite where v does not count
    efficiency: float  # 0 for a plane under test
    log_missed: float
    twins: int  # a bit for each view of the same pixel sensor, or for the plane itself
    beside: int  # a bit for each other sensor of its layer


class Model(NamedTuple):
    """The Gaussian holds each plane's linear u, then the parameters at the planes' mean z."""

    mean: Array
    covariance: Array  # of the beam and the scattering
    planes: Array  # of PlaneModel
    design: Array  # (planes, 5, P): the derivatives of U to CLIMB in the parameters
    basis: Array  # (planes, P): orthonormal, spans the tracks of the nominal geometry
    scattering: float  # the most variance that the kinks add to a u
    kink_tail: float  # by how many times a hard scatter adds that again
    is_slanted: bool  # then a hit's z is vague until the track's v is known
    log_share: float  # of all tracks, that this model describes
    log_share_aside: float  # the same for a track that passes beside a sensor
    noise_hits: float
    min_hits: int  # of any track
    wanted_hits: int  # of one that has holes
    margin: float  # a reading of the event that scores within this of the best is a rival


def masks(pairs: Array) -> Array:
    """Each row of a (planes, planes) truth table as a bit mask."""
    return pairs @ (1 << np.arange(len(pairs)))


def twin_views(geometry: Geometry, paired: bool) -> Array:
    """(planes, planes): which planes see a particle, or miss it, together."""
    sensor = pixel_sensors(geometry) if paired else np.arange(len(geometry.z))
    return sensor[:, None] == sensor


def _efficiency(geometry: Geometry) -> Array:
    efficiency = geometry.detector.finding.efficiency
    planes = len(geometry.z)
    if isinstance(efficiency, tuple) and len(efficiency) != planes:
        raise InputError(
            f"detector '{geometry.detector.name}': finding.efficiency lists {len(efficiency)} "
            f"values for {planes} planes; give one a plane, a single number, or leave it out"
        )
    return np.full(planes, DEFAULT_EFFICIENCY if efficiency is None else efficiency)


def _design(geometry: Geometry) -> Array:
    """`Model.design`, from differences over a millimetre."""
    v_axis, normal = geometry.axes[:, 1], geometry.axes[:, 2]
    along = v_axis[:, :2] - v_axis[:, 2:] / normal[:, 2:] * normal[:, :2]
    z = geometry.z + np.array([[-1], [0], [1]])
    from_centre = np.linalg.inv(geometry.linear_transport(geometry.z.mean()))
    u, v = (geometry.design_at(z, d) @ from_centre for d in (geometry.direction, along))
    return np.stack([u[1], (u[2] - u[0]) / 2, u[2] + u[0] - 2 * u[1], v[1], (v[2] - v[0]) / 2], 1)


def _acceptance(design: Array, middle: Array, size: Array) -> tuple[Array, Array]:
    """The mean and the covariance of parameters that are as spread as the sensors allow."""
    # Only the strips' length bounds the coordinate along small-angle stereo strips.
    longest = 2 * (size[:, 0].max() + np.abs(middle[:, 0]).max())
    rows, middle = design.reshape(-1, design.shape[2]), middle.ravel()
    size = extent = np.minimum(size, longest).ravel()
    for _ in range(2):  # a sensor that lies off the centre widens the range
        norms = np.linalg.norm(rows / extent[:, None], axis=0)
        root = np.linalg.pinv(rows / extent[:, None] / norms) / norms[:, None]
        mean = root @ (middle / extent)
        extent = size + 2 * abs(middle - rows @ mean)
    return mean, root @ root.T * len(design) / len(mean) / 4


def track_models(geometry: Geometry, sigma: Array, searched: Array, paired: bool) -> list[Model]:
    """The model of beam tracks, if the beam is known, then that of any track through the planes."""
    keys, kinks, planes = geometry.detector.finding, geometry.detector.kinks, len(geometry.z)
    scale = keys.error_scale or 1.0
    variance = (scale * np.maximum(np.asarray(sigma, float), 1e-4 * geometry.pitch)) ** 2
    design, rise = _design(geometry), geometry.axes[:, :2, 2]
    optics = beam_optics(geometry, design[:, U])
    scattering, kinked = scale**2 * optics.scattering, scale**2 * optics.slope_variance
    height = 0.0 if geometry.measures_both else geometry.detector.beam.height
    v_variance = height**2 + variance + scattering.diagonal()

    twins, beside = twin_views(geometry, paired), side_by_side(geometry) & searched
    # A pixel's v is the u of its other view.
    has_ends = geometry.measures_both & (twins.sum(axis=1) == 1)
    size = np.c_[geometry.width, np.where(has_ends, geometry.length, np.inf)]
    along = np.where(np.isfinite(size[:, 1]), geometry.along, 0.0)
    middle = np.c_[geometry.offset - geometry.lorentz_shift, along]
    efficiency = _efficiency(geometry) * searched
    basis = np.ascontiguousarray(np.linalg.qr(nominal_design(geometry))[0])
    layers = round(np.sum(searched / (1 + beside.sum(axis=1))))
    wanted_hits = keys.min_hits or len(geometry.names) + 1

    table = np.zeros(planes, list(get_type_hints(PlaneModel).items()))
    table["variance"], table["v_variance"] = variance, v_variance
    table["tail"] = np.maximum((0.7 * geometry.pitch) ** 2, 16 * variance)
    table["slope_variance"] = kinked * np.sum(geometry.direction**2, axis=1)
    (table["middle_u"], table["middle_v"]), (table["width"], table["length"]) = middle.T, size.T
    table["efficiency"], table["log_missed"] = efficiency, np.log1p(-efficiency)
    table["twins"], table["beside"] = masks(twins & searched), masks(beside)

    def model(mean: Array, beam: Array, lit_variance: Array | None) -> Model:
        squares = np.einsum("pki,ij,pkj->pk", design, beam + np.outer(mean, mean), design)
        squares[:, V] += v_variance
        matters = rise**2 * squares[:, [U, V]] * squares[:, [SLOPE]] > variance[:, None] / 25
        # Flat planes with endless strips need no parameters, which saves the search a third.
        kept = len(mean) * (matters.any() or np.isfinite(size[:, 1]).any())
        rows = np.vstack([design[:, U], np.eye(len(mean))[:kept]])
        covariance = rows @ beam @ rows.T
        if lit_variance is None:
            lit_variance = np.maximum(covariance.diagonal()[:planes], 400 * variance)
        covariance[:planes, :planes] += scattering + optics.nonlinear_covariance
        own = table.copy()
        own["lit_variance"], (own["rise_u"], own["rise_v"]) = lit_variance, (rise * matters).T
        return Model(
            mean=rows @ mean + np.pad(optics.nonlinear_mean, (0, kept)),
            covariance=covariance,
            planes=own,
            design=design[..., :kept].copy(),
            basis=basis,
            scattering=float(scattering.max()),
            kink_tail=float(kinks.tail_variance * np.exp(2 * kinks.spread)),
            is_slanted=bool(matters[:, 1].any()),
            log_share=0.0,
            log_share_aside=0.0,
            noise_hits=float(keys.noise_hits or 0),
            min_hits=max(min(wanted_hits, len(geometry.names) + 1, layers), 1),
            wanted_hits=min(wanted_hits, layers),
            margin=float(np.log(keys.min_odds)),
        )

    bounds = design[:, [U, V]] * [[1], [geometry.measures_both]]
    anywhere = model(*_acceptance(bounds, middle, size), size[:, 0] ** 2 / 4)
    anywhere = anywhere._replace(log_share=LOG_STRAY, log_share_aside=LOG_STRAY)
    shape = beam_shape(propagator_of(geometry))
    if shape is None:
        return [anywhere._replace(log_share=UNKNOWN_BEAM)]
    centres, spreads = shape
    return [model(centres, np.diag(spreads * BEAM_MARGIN) ** 2, None), anywhere]
