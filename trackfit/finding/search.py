"""The combinatorial Kalman filter, which lists the track candidates of one event.

A Kalman filter fits a track by adding one hit at a time. A combinatorial one does so for many
combinations of hits. A hit is a coordinate u, measured across the strips of one *plane*. A strip
sensor is one plane. A pixel sensor is two, so each of its clusters gives two hits, its *views*.

The search starts with a track that has no hits. It picks a plane, predicts the track's position
there, and makes one *branch* for each hit near the prediction, and one without a hit. These are its
*options*. Each branch is extended in the same way, depth first, until no plane is left. A finished
branch becomes a candidate if its *score*, ln(P(real track) / P(unrelated hits)), is positive.

Trying every branch would take exponential time, so the constants below prune the unlikely ones. A
*gain* is what one hit adds to the score, and a *hole* is a crossed sensor without a hit. Each event
also has a budget of *steps*, about one for each hit tried, and is given up when they run out.

The functions are compiled with numba (`@inline`, `@subroutine`), and share these arguments:

    model   the detector, and what is expected of a track before any hit (see `model.py`)
    pool    the hits, sorted by event, plane and u; a `hit` is an index into it
    states  the filter's estimates of u in every plane; row k holds those after k hits
    work    the search's arrays. `work.branches` is a stack in which each branch extends the one
            before it; its top is the *newest* branch. `work.progress[0]` holds the counters.

A branch's sets of planes, such as `skipped_planes`, are integers with bit k set for plane k.
`workspace.py` describes each field, and `scoring.py` the score.
"""

import math

from trackfit._kernels.jit import inline, subroutine
from trackfit.common.types import Array

from .acceptance import probability_between_ends, probability_to_cross
from .kalman import States, predict, update
from .model import SearchModel
from .rank import determines_track
from .scoring import (
    BEYOND_END_PROBABILITY,
    HOLE_PROBABILITY,
    final_score,
    log_hit_prior,
    needs_no_hit,
    score_gain,
    search_window,
)
from .workspace import MAX_CANDIDATES, OUT_OF_STEPS, Branch, HitPool, Workspace

# A hit with this gain (odds of 20 to 1) is convincing: the branch without a hit is then not tried.
CONVINCING_GAIN = 3.0
# If the best hit is convincing, another is tried only if its gain is within this of the best gain.
# That is, it must be at least 1/55 as likely.
MAX_GAIN_DIFFERENCE = 4.0
# Taking that other hit is a detour. A branch may make this many; each multiplies the branches.
MAX_DETOURS = 2
# A branch is confirmed once its hits outnumber the track's parameters by this many. Its prediction
# is then sharp, so it follows only the best hit. Only hits in the current projection count.
CONFIRMING_HITS = 4
# A projection is the track as seen in one coordinate, such as x; hits in x say little about y. The
# count of hits starts again at a plane where the residual (hit minus prediction) still has more
# than this share of the variance that it had before any hit.
NEW_PROJECTION_VARIANCE = 0.1
# A branch is dropped when its `hole_penalty` reaches this. Each hole adds -ln(1 - efficiency), and
# the gains of later hits pay that off. At an efficiency of 0.97, five holes in a row are too many.
MAX_HOLE_PENALTY = 15.0
# A skipped plane is a hole if the track's probability to cross it exceeds HOLE_PROBABILITY. This
# higher threshold applies while another sensor of the same layer may still have the hit.
HOLE_PROBABILITY_SIDE_BY_SIDE = 0.9

NO_HIT = -1  # in place of a hit: the option to skip the plane
NO_OPTION = -2  # all options of a branch have been tried


@subroutine
def lower_bound(position: Array, start: int, end: int, value: float) -> int:
    """The first index in the sorted `position[start:end]` with at least `value`, or else `end`."""
    while start < end:
        middle = (start + end) >> 1
        if position[middle] < value:
            start = middle + 1
        else:
            end = middle
    return start


@inline
def _choose_plane(model: SearchModel, states: States, work: Workspace, branch: Branch) -> int:
    """Set `branch.plane` to the plane to try next. Returns how many are left, including that one.

    To make few branches, it takes the plane with the fewest unrelated hits expected near the
    prediction. That number goes as the residual's standard deviation times the hits per mm.
    """
    done = branch.cluster_planes | branch.skipped_planes
    covariance = states.covariance[branch.hit_count]
    fewest, best_plane, planes_left = math.inf, branch.plane, 0
    for plane in range(len(work.free_hits)):
        if work.free_hits[plane] and not done >> plane & 1:
            planes_left += 1
            variance = covariance[plane, plane] + model.planes[plane].hit_variance
            squared_expected_hits = variance * work.squared_density[plane]
            if squared_expected_hits < fewest or planes_left == 1:
                fewest, best_plane = squared_expected_hits, plane
    branch.plane = best_plane
    return planes_left


@inline
def _list_options(
    model: SearchModel, pool: HitPool, states: States, work: Workspace, depth: int
) -> None:
    """Prepare the options of the branch at `depth`, for `_next_option` to hand out.

    The hits in the search window around the prediction run from `branch.next_hit` up to
    `branch.end_hit`. Their gains go into `work.gains[depth]`, counted from the event's first hit.
    `branch.best_hit` is the best of them if it is convincing, or else NO_HIT. Any other hit needs
    a gain above `branch.min_gain` to be tried.
    """
    branch = work.branches[depth]
    plane, row = branch.plane, branch.hit_count
    sensor = model.planes[plane]
    prediction, variance = predict(model, states, row, plane)
    window = search_window(model, plane, variance)

    prior_variance = model.covariance[plane, plane] + sensor.hit_variance
    if variance > NEW_PROJECTION_VARIANCE * prior_variance:
        branch.projection_hits = 0
    parameters = model.basis.shape[1]
    is_confirmed = branch.projection_hits >= parameters + CONFIRMING_HITS

    # The probability that the track passes between the strips' ends, kept above 0.
    on_strips = probability_between_ends(model, states, row, plane, prediction)
    on_strips += BEYOND_END_PROBABILITY
    log_prior = log_hit_prior(model, work, plane, on_strips)
    # Start from the gain that a hit must beat to be convincing. For a confirmed branch, that is
    # the (negative) gain of a hole.
    best_gain = sensor.log_inefficiency * on_strips if is_confirmed else CONVINCING_GAIN
    branch.best_hit = NO_HIT

    plane_end = work.plane_start[plane + 1]
    hit = lower_bound(pool.position, work.plane_start[plane], plane_end, prediction - window)
    branch.next_hit = hit
    while hit < plane_end and pool.position[hit] <= prediction + window:
        gain = score_gain(model, pool, states, branch, hit, log_prior)
        work.gains[depth, hit - work.plane_start[0]] = gain
        if gain > best_gain:
            best_gain, branch.best_hit = gain, hit
        hit += 1
    branch.end_hit = hit

    if is_confirmed:
        branch.min_gain = best_gain
    elif branch.best_hit == NO_HIT:
        branch.min_gain = -math.inf
    elif branch.detours < MAX_DETOURS:
        branch.min_gain = best_gain - MAX_GAIN_DIFFERENCE
    else:
        branch.min_gain = best_gain
    work.progress[0].steps_left -= 1 + (branch.end_hit - branch.next_hit) // 2


@inline
def _next_option(work: Workspace, depth: int) -> int:
    """A branch's next hit to try; then NO_HIT, unless a hit was convincing; then NO_OPTION."""
    branch = work.branches[depth]
    while branch.next_hit < branch.end_hit:
        hit = branch.next_hit
        branch.next_hit += 1
        gain = work.gains[depth, hit - work.plane_start[0]]
        if hit == branch.best_hit or gain > branch.min_gain:
            return hit
    if branch.next_hit == branch.end_hit and branch.best_hit == NO_HIT:
        branch.next_hit += 1  # now past `end_hit`, so that NO_HIT is offered only once
        return NO_HIT
    return NO_OPTION


@inline
def _backtrack(work: Workspace, depth: int) -> tuple[int, int]:
    """The depth of the deepest branch that has an option left, and that option."""
    for level in range(depth, -1, -1):
        option = _next_option(work, level)
        if option != NO_OPTION:
            return level, option
    return -1, NO_OPTION


@subroutine
def _refit(model: SearchModel, pool: HitPool, states: States, work: Workspace, count: int) -> float:
    """Fit the newest branch's `count` hits again from the start, into row `count` of `states`.

    A plane is slanted if its z changes along the strips. A hit's z then depends on where along the
    strip the track passes. Each new hit tells more about that, and so changes the earlier hits' z.
    There are four passes. Each writes its fit to the row `into`, and takes the positions along the
    strips from the previous fit, in the row `reference`. So two rows take turns.

    Returns:
        The log of the probability density of the hits' positions, if they come from one track.
    """
    reference, spare_row = count, len(states.mean) - 1
    for into in (spare_row, count, spare_row, count):
        row, log_density = 0, 0.0
        for hit in work.branch_hits[:count]:
            plane, u = pool.plane[hit], pool.position[hit]
            log_density += update(model, states, row, into, reference, plane, u)
            row = into
        reference = into
    work.progress[0].steps_left -= count
    return log_density


@inline
def _add_hit(
    model: SearchModel, pool: HitPool, states: States, work: Workspace, branch: Branch, hit: int
) -> None:
    """Extend a branch by a hit, and by any other view of the hit's cluster."""
    # The hit's gain is the sum of two changes: to the branch's `log_density`, which says how well
    # the hits fit, and to its `score_offset`, which is the rest of the score.
    offset_change = work.log_hit_prior[branch.plane]
    density_change, view = 0.0, hit
    while True:
        row, plane = branch.hit_count, pool.plane[view]
        density_change += update(model, states, row, row + 1, row, plane, pool.position[view])
        offset_change -= pool.log_background[view]
        work.branch_hits[row] = view
        branch.hit_count += 1
        branch.projection_hits += 1
        branch.hit_planes |= 1 << plane
        view = pool.next_view[view]
        if view == hit:  # the views form a ring; a strip hit leads to itself
            break
    if model.is_slanted:
        density_change = _refit(model, pool, states, work, branch.hit_count) - branch.log_density

    branch.cluster_planes |= pool.cluster_planes[hit]
    branch.score_offset += offset_change
    branch.log_density += density_change
    gain = max(offset_change + density_change, 0.0)
    branch.hole_penalty = max(branch.hole_penalty - gain, 0.0)
    if branch.best_hit not in (NO_HIT, hit):
        branch.detours += 1
    work.progress[0].steps_left -= 1 + len(work.free_hits) // 16  # more planes, a larger state


@inline
def _skip_plane(model: SearchModel, states: States, branch: Branch) -> None:
    """Go on without a hit in `branch.plane`. That is a hole if the track crosses the sensor.

    It does not count if the sensor's other view was skipped already, or if the branch has a hit in
    another sensor of the layer. Holes only prune here; `final_score` takes them off the score.
    """
    plane = branch.plane
    if not needs_no_hit(model, branch, branch.skipped_planes, plane):
        may_be_beside = model.planes[plane].beside & ~branch.skipped_planes
        threshold = HOLE_PROBABILITY_SIDE_BY_SIDE if may_be_beside else HOLE_PROBABILITY
        if probability_to_cross(model, states, branch.hit_count, plane) > threshold:
            branch.hole_penalty -= model.planes[plane].log_inefficiency
            branch.holes += 1
    branch.skipped_planes |= 1 << plane


@inline
def _store_candidate(work: Workspace, branch: Branch, score: float) -> None:
    """Add the newest branch to the candidates, or give the event up if there is no room."""
    progress = work.progress[0]
    number = progress.candidate_count
    if number == MAX_CANDIDATES:
        progress.steps_left = OUT_OF_STEPS
        return
    candidate = work.candidates[number]
    candidate.score, candidate.holes = score, branch.holes
    candidate.is_chosen = candidate.is_ambiguous = False
    for place in range(branch.hit_count):
        work.candidate_hits[number, place] = work.branch_hits[place]
    work.candidate_hits[number, branch.hit_count] = -1  # marks the end of the hits
    progress.candidate_count += 1


@inline
def _tabulate_planes(model: SearchModel, work: Workspace) -> None:
    """Compute once what every branch needs to know of each plane's free hits (on no track)."""
    for plane in range(len(work.free_hits)):
        if work.free_hits[plane]:
            work.squared_density[plane] = (work.free_hits[plane] / model.planes[plane].width) ** 2
            work.log_hit_prior[plane] = log_hit_prior(model, work, plane, 1.0)


@inline
def _start_branch(model: SearchModel, work: Workspace) -> None:
    """Make the first branch, which has no hits and scores ln(number of tracks expected)."""
    root = work.branches[0]
    root.hit_count = root.projection_hits = root.detours = root.holes = 0
    root.hit_planes = root.cluster_planes = root.skipped_planes = 0
    root.log_density = root.hole_penalty = 0.0

    planes, fewest_hits, total_hits = len(work.free_hits), math.inf, 0
    for plane in range(planes):
        total_hits += work.free_hits[plane]
        if work.free_hits[plane]:
            fewest_hits = min(fewest_hits, work.free_hits[plane])
        else:
            # Every branch must skip an empty plane, so it does not count towards `max_holes`.
            root.skipped_planes |= 1 << plane
    # A track leaves about one hit a plane. So there are about as many as the emptiest plane with
    # hits has hits, or as the average plane has beyond its noise, whichever is less.
    expected_tracks = min(fewest_hits, total_hits / planes - model.noise_hits)
    root.score_offset = model.log_prior + math.log(max(expected_tracks, 1.0))


@subroutine
def find_candidates(model: SearchModel, pool: HitPool, states: States, work: Workspace) -> None:
    """Fill `work.candidates` from the hits that are on no track yet.

    Branches with more than `progress.max_holes` holes are dropped. `progress.hit_hole_limit` says
    whether that limit was reached, so that the caller can search again with a higher one.

    If the event's steps run out, `progress.steps_left` is negative. A search that is cut short by
    that leaves the list empty, since it could lack the best candidate.
    """
    progress = work.progress[0]
    progress.candidate_count, progress.hit_hole_limit = 0, False
    _tabulate_planes(model, work)
    _start_branch(model, work)
    depth = -1  # of the deepest branch whose options are listed; the newest branch is the next
    while progress.steps_left >= 0:
        # Drop the newest branch, list its options, or finish it.
        branch = work.branches[depth + 1]
        planes_left = _choose_plane(model, states, work, branch)
        can_get_enough_hits = branch.hit_count + planes_left >= model.min_hits
        if can_get_enough_hits and branch.hole_penalty < MAX_HOLE_PENALTY:
            if branch.holes > progress.max_holes:
                progress.hit_hole_limit = True
            elif planes_left:
                depth += 1
                _list_options(model, pool, states, work, depth)
            elif branch.score_offset + branch.log_density > 0:
                score = final_score(model, pool, states, work, branch)
                # A candidate's planes must also be enough to fix all of the track's parameters.
                if score > 0 and determines_track(model.basis, states.axes, branch.hit_planes):
                    _store_candidate(work, branch, score)

        # Make the next branch, from the deepest option that has not been tried.
        depth, option = _backtrack(work, depth)
        if option == NO_OPTION:
            return
        work.branches[depth + 1] = work.branches[depth]  # copies the record
        branch = work.branches[depth + 1]
        if option == NO_HIT:
            _skip_plane(model, states, branch)
        else:
            _add_hit(model, pool, states, work, branch, option)
    progress.candidate_count = 0
