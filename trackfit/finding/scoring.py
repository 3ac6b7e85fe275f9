"""A track candidate's score: the log odds that its hits are one track, and not unrelated hits.

    score = log(the number of tracks that are expected)
          + for each hit:  log(efficiency · density of its residual / density of unrelated hits)
          + for each plane without a hit:  log(1 − efficiency · probability to cross the sensor)

The density of unrelated hits is the plane's number of free hits (those on no track yet) times the
probability density of one. A positive score means that a track is the likelier explanation.
"""

import math

from trackfit._kernels.jit import inline, subroutine

from .acceptance import probability_between_ends, probability_to_cross
from .kalman import NO_REFERENCE, States, densities, hard_scatter_variance, residual_of
from .model import SearchModel
from .workspace import FREE, Branch, HitPool, Workspace

# The half width of the search window, in RMS of an outlier's residual. It loses under 10⁻⁴ of them.
WINDOW_SIGMAS = 4.0
# A hit within this many RMS of the prediction is tried however many unrelated hits there are. That
# covers 99.95% of the good hits.
CORE_SIGMAS = 3.5
# A plane without a hit counts as a hole if the track crosses its sensor with this probability. A
# track on the very edge, which has 0.5, is thus still expected to leave a hit.
HOLE_PROBABILITY = 0.3
# The probability of a hit although the track passes beyond the strip's end. It is not 0, so that a
# slightly wrong `length` costs a track some score and does not forbid it.
BEYOND_END_PROBABILITY = 1e-4


@inline
def search_window(model: SearchModel, plane: int, variance: float) -> float:
    """How far from the prediction a hit may lie, in mm, if a good one has this variance."""
    outlier_variance = model.planes[plane].outlier_variance
    tail_variance = max(outlier_variance, hard_scatter_variance(model, plane, variance))
    return WINDOW_SIGMAS * math.sqrt(variance + tail_variance)


@inline
def log_hit_prior(model: SearchModel, work: Workspace, plane: int, on_strips: float) -> float:
    """The log probability that one given free hit of a plane is the track's, wherever it lies.

    `on_strips` is the probability that the track meets the plane's strips.
    """
    return math.log(on_strips * model.planes[plane].efficiency / work.free_hits[plane])


@inline
def score_gain(
    model: SearchModel, pool: HitPool, states: States, branch: Branch, hit: int, log_prior: float
) -> float:
    """What a hit, with any other view of its cluster, would add to a branch's score.

    It is -inf for a hit that is not worth trying: one that is taken, is outside the window, or is
    both outside the core and worse than a hole.
    """
    if pool.track[hit] != FREE or pool.cluster_planes[hit] & branch.cluster_planes:
        return -math.inf
    gain, in_core, view = log_prior, True, hit
    while True:
        plane, u = pool.plane[view], pool.position[view]
        residual, variance, _ = residual_of(model, states, branch.hit_count, NO_REFERENCE, plane, u)
        is_skipped = branch.skipped_planes >> plane & 1
        if is_skipped or abs(residual) > search_window(model, plane, variance):
            return -math.inf
        in_core &= residual**2 < CORE_SIGMAS**2 * variance
        good, outlier = densities(model, plane, residual, variance)
        gain += math.log(good + outlier) - pool.log_background[view]
        view = pool.next_view[view]
        if view == hit:
            break
    if in_core or gain > model.planes[branch.plane].log_inefficiency:
        return gain
    return -math.inf


@inline
def needs_no_hit(model: SearchModel, branch: Branch, skipped_planes: int, plane: int) -> bool:
    """Whether the lack of a hit in this plane costs the branch nothing.

    That is so if the other view of the same pixel sensor was skipped and has paid already, or if
    the branch has a hit in a sensor beside this one.
    """
    sensor = model.planes[plane]
    return bool(skipped_planes & sensor.sensor_views or branch.cluster_planes & sensor.beside)


@subroutine
def final_score(
    model: SearchModel, pool: HitPool, states: States, work: Workspace, branch: Branch
) -> float:
    """The score of a finished branch. Only its sign is right if it is negative.

    The terms for the sensors' edges and for the holes are added here, since only the whole track
    tells which sensors it crosses.
    """
    score, row = branch.score_offset + branch.log_density, branch.hit_count
    for hit in work.branch_hits[: branch.hit_count]:
        on_strip = probability_between_ends(model, states, row, pool.plane[hit], pool.position[hit])
        if on_strip < 1:
            score += math.log(on_strip + BEYOND_END_PROBABILITY)

    skipped_planes = 0
    prior_change = model.log_prior_off_sensor - model.log_prior
    for plane in range(len(model.planes)):
        efficiency = model.planes[plane].efficiency
        if not (score > 0 and efficiency) or branch.cluster_planes >> plane & 1:
            continue
        if not needs_no_hit(model, branch, skipped_planes, plane):
            crosses = probability_to_cross(model, states, row, plane)
            score += math.log1p(-crosses * efficiency)
            if crosses < HOLE_PROBABILITY:
                score += prior_change
                prior_change = 0.0  # it applies once, however many sensors the track misses
            elif branch.hit_count < model.min_hits_with_holes:
                return -math.inf
        skipped_planes |= 1 << plane
    return score
