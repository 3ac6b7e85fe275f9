"""What the finder's linear model leaves out, measured on typical tracks of the beam."""

from typing import NamedTuple

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.trajectory import propagator_of
from trackfit.trajectory.beam import typical_tracks

# The terms of second order have long tails, so their RMS is widened by this factor.
_NONLINEAR_MARGIN = 2.0


class Optics(NamedTuple):
    """Covariances are (planes, planes), of u in mm."""

    scattering: Array  # the covariance from the kinks, and from the hidden height
    slope_variance: Array  # (planes,): what the kinks add to a slope
    nonlinear_mean: Array  # (planes,): how far the field takes a track from the linear model
    nonlinear_covariance: Array


def beam_optics(geometry: Geometry, design: Array) -> Optics:
    """`design` is the linear model: (planes, P), in the parameters at the planes' mean z."""
    propagator, planes, middle = propagator_of(geometry), len(geometry.z), geometry.z.mean()
    central = typical_tracks(propagator)
    tracks = propagator.transport(central, middle, 0.0)

    # Soft and steep tracks scatter more than one along the axis with the beam's momentum.
    q_over_p = abs(propagator.to_q_over_p @ central) if propagator.bends else None
    basis = propagator.basis(np.eye(len(central)))
    paths = propagator.follow(tracks, basis, rows=False, kicks=False, q_over_p=q_over_p)
    arrives = (paths.status == 0) & np.isfinite(tracks).all(axis=0)
    kink = geometry.scatterers.kink
    if arrives.any() and len(propagator.kinks):
        by_group = paths.kink_variance[:, arrives].reshape(len(propagator.kinks.z), -1).mean(axis=1)
        kink = kink * np.sqrt(np.append(by_group, 1)[propagator.kinks.group_of])
    slope_variance = (geometry.z[:, None] > geometry.scatterers.z) @ kink**2

    mean, covariance = np.zeros(planes), np.zeros((planes, planes))
    if propagator.bends and arrives.sum() > 1:
        # The finder allows for tilts itself, so only what the field changes is compared.
        bending = central * (propagator.to_q_over_p != 0)[:, None]
        straight = propagator.cross(propagator.transport(central - bending, middle, 0.0)).u
        exact = paths.u[:planes] * geometry.pitch[:, None]
        rest = (exact - straight - design @ bending)[:, arrives]
        mean, covariance = rest.mean(axis=1), _NONLINEAR_MARGIN**2 * np.cov(rest)
    return Optics(geometry.scattering_covariance(kink), slope_variance, mean, covariance)
