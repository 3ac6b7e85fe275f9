"""Where a track goes: fields, steps, Jacobians, and the material along its path.

The fit, the finder and the alignment all ask this package where a track is.
"""

from .propagator import Crossing, Propagator, Trajectories, cross, propagator_of

__all__ = ["Crossing", "Propagator", "Trajectories", "cross", "propagator_of"]
