"""A sample of typical beam tracks, on which the fit and the finder test their linear models."""

import numpy as np

from trackfit.common.types import Array

from .propagator import Propagator

TYPICAL_TRACKS = 256  # a multiple of `LANES`; enough to know an RMS to 5%
_UNKNOWN_SLOPE = 0.03  # the RMS slope that is assumed until the beam has been measured


def beam_shape(propagator: Propagator) -> tuple[Array, Array] | None:
    """Each parameter's centre and RMS at the planes' mean z, if `[finding]` has them."""
    geometry = propagator.geometry
    known = {str(name): pair for name, pair in (geometry.detector.finding.beam or {}).items()}
    if not set(geometry.names) <= set(known):
        return None
    centres, spreads = np.array([known[name] for name in geometry.names]).T
    return centres, spreads


def typical_tracks(propagator: Propagator) -> Array:
    """(P, TYPICAL_TRACKS) parameters at the planes' mean z. They are the same on every call."""
    names = propagator.geometry.names
    shape = beam_shape(propagator)
    if shape is None:
        spreads = np.where(np.isin(names, ("tx", "ty")), _UNKNOWN_SLOPE, 0.0)
        if propagator.bends:
            column = np.flatnonzero(propagator.to_q_over_p)
            spreads[column] = propagator.beam_q_over_p / abs(propagator.to_q_over_p[column])
        shape = np.zeros(len(names)), spreads
    normal = np.random.default_rng(0).standard_normal((len(names), TYPICAL_TRACKS))
    return shape[0][:, None] + shape[1][:, None] * normal
