"""How far real tracks depart from the track search's linear model.

The search takes a track's position u in each plane to be linear in the track's parameters. Real
tracks also scatter, and in a magnetic field their path is not exactly linear in q/p and the slopes.
Both effects are measured here, by following typical tracks of the beam exactly. The search adds
them to its covariance, which widens its windows by as much as is needed.
"""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import Propagator, Trajectories, propagator_of
from trackfit.trajectory.beam import typical_tracks

# The terms of second order have long tails, so their RMS is widened by this factor.
_NONLINEAR_MARGIN = 2.0


class Optics(NamedTuple):
    """Means are (planes,) and covariances (planes, planes), of u in mm.

    The first two include the setting `error_scale`.
    """

    scattering_covariance: Array  # from the kinks, and from a beam height that no plane measures
    slope_variance: Array  # (planes,): what the kinks before each plane add to a slope's variance
    nonlinear_mean: Array  # of the exact u minus that of the linear model
    nonlinear_covariance: Array


def beam_optics(geometry: Geometry, design: Array) -> Optics:
    """The departures from the linear model u = design @ (the parameters at the planes' mean z)."""
    propagator, planes = propagator_of(geometry), len(geometry.z)
    at_mean_z = typical_tracks(propagator)
    at_origin = propagator.transport(at_mean_z, geometry.z.mean(), 0.0)
    q_over_p = abs(propagator.to_q_over_p @ at_mean_z) if propagator.bends else None
    basis = propagator.basis(np.eye(len(at_mean_z)))
    paths = propagator.follow(at_origin, basis, rows=False, kicks=False, q_over_p=q_over_p)
    arrives = (paths.status == 0) & np.isfinite(at_origin).all(axis=0)

    kink_rms = _typical_kinks(propagator, paths, arrives)
    is_upstream = geometry.z[:, None] > geometry.scatterers.z
    variance_scale = (geometry.detector.finding.error_scale or 1.0) ** 2
    slope_variance = variance_scale * (is_upstream @ kink_rms**2)
    scattering_covariance = variance_scale * geometry.scattering_covariance(kink_rms)

    mean, covariance = np.zeros(planes), np.zeros((planes, planes))
    if propagator.bends and arrives.sum() > 1:
        departures = _nonlinear_part(propagator, design, at_mean_z, paths)[:, arrives]
        mean, covariance = departures.mean(axis=1), _NONLINEAR_MARGIN**2 * np.cov(departures)
    return Optics(scattering_covariance, slope_variance, mean, covariance)


def _typical_kinks(propagator: Propagator, paths: Trajectories, arrives: Array) -> Array:
    """Each scatterer's RMS kink, over the tracks that reach all planes.

    Slow and steep tracks scatter more than one along the axis with the beam's momentum.
    """
    nominal_rms, groups = propagator.geometry.scatterers.kink, len(propagator.kinks.z)
    if not (arrives.any() and len(propagator.kinks)):
        return nominal_rms
    relative_variance = paths.kink_variance[:, arrives].reshape(groups, -1).mean(axis=1)
    # The propagator merges nearby scatterers into groups. One in no group has the index -1.
    return nominal_rms * np.sqrt(np.append(relative_variance, 1)[propagator.kinks.group_of])


def _nonlinear_part(
    propagator: Propagator, design: Array, at_mean_z: Array, paths: Trajectories
) -> Array:
    """(planes, tracks): how far the field moves each u, minus what the linear model says of that.

    The search corrects for tilted planes itself, so only the field's effect is compared.
    """
    geometry = propagator.geometry
    is_momentum = propagator.to_q_over_p != 0
    momentum_only = np.where(is_momentum[:, None], at_mean_z, 0.0)
    straight = propagator.transport(at_mean_z - momentum_only, geometry.z.mean(), 0.0)
    exact_u = paths.u[: len(geometry.z)] * geometry.pitch[:, None]
    return exact_u - propagator.cross(straight).u - design @ momentum_only
