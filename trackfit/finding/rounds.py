"""The track search of whole events, in rounds.

Each round lists the track candidates among the hits that are still free (`search`), chooses among
them (`ambiguity`), and accepts the clear ones as tracks. The first round allows a candidate one
*hole*, a crossed sensor without a hit. Later rounds allow more. Holes multiply the number of
combinations, but by then most hits have been taken.
"""

import math

from trackfit._kernels.jit import inline, kernel
from trackfit.common.types import Array

from .ambiguity import choose_candidates, mark_ambiguous
from .kalman import States
from .model import SearchModel
from .search import find_candidates
from .workspace import FREE, HitPool, Workspace

# A candidate with a lower score (log odds; this is 55 to 1) could still lose its hits to one with
# more holes. So it is not accepted until a round has listed all candidates.
CLEAR_SCORE = 4.0
# The range that a plane's hits span tells their density only if there are this many.
MIN_HITS_FOR_RANGE = 4
# That range is widened by this many RMS of an outlier's error. Otherwise the pieces of one broken
# cluster would look like a dense background.
RANGE_MARGIN = 20


@inline
def _prepare_event(
    model: SearchModel, pool: HitPool, work: Workspace, start: int, end: int
) -> None:
    """Fill `work.plane_start`, and `pool.log_background` for the hits from `start` to `end`.

    Half of the unrelated hits are taken to follow the beam's profile, and half to be spread evenly
    over the sensor. If the plane's hits lie closer together than that, their own density is used.
    """
    planes = len(work.free_hits)
    for plane in range(planes):
        sensor = model.planes[plane]
        work.plane_start[plane] = stop = start
        while stop < end and pool.plane[stop] == plane:
            stop += 1

        count, observed_density = stop - start, 0.0
        if count >= MIN_HITS_FOR_RANGE:
            span = pool.position[stop - 1] - pool.position[start]
            span += RANGE_MARGIN * math.sqrt(sensor.outlier_variance)
            # On average, n evenly spread hits span (n − 1)/(n + 1) of their interval.
            observed_density = (count - 1) / (count + 1) / span

        for hit in range(start, stop):
            chi2 = (pool.position[hit] - model.mean[plane]) ** 2 / sensor.beam_variance
            beam_density = math.exp(-0.5 * chi2) / math.sqrt(math.tau * sensor.beam_variance)
            expected_density = (beam_density + 1 / sensor.width) / 2
            pool.log_background[hit] = math.log(max(expected_density, observed_density))
        start = stop
    work.plane_start[planes] = end


@inline
def _start_round(pool: HitPool, work: Workspace) -> int:
    """Forget the last round's choice and count the free hits. Returns how many planes have one."""
    planes_with_hits = 0
    for plane in range(len(work.free_hits)):
        work.free_hits[plane] = 0
        for hit in range(work.plane_start[plane], work.plane_start[plane + 1]):
            pool.candidate[hit] = FREE
            work.free_hits[plane] += pool.track[hit] == FREE
        planes_with_hits += work.free_hits[plane] > 0
    return planes_with_hits


@inline
def _sort_candidates(work: Workspace) -> None:
    """Fill `work.by_score` by insertion sort, and set each candidate's `is_decidable`.

    If the limit on holes cut the search short, some rivals are still unknown. A candidate is then
    decidable only if it has a clear score, and its rivals with one more hole are known.
    """
    progress = work.progress[0]
    for number in range(progress.candidate_count):
        candidate = work.candidates[number]
        is_clear = candidate.holes < progress.max_holes and candidate.score > CLEAR_SCORE
        candidate.is_decidable = is_clear or not progress.hit_hole_limit
        place = number
        while place and work.candidates[work.by_score[place - 1]].score < candidate.score:
            work.by_score[place] = work.by_score[place - 1]
            place -= 1
        work.by_score[place] = number


@inline
def _accept_tracks(pool: HitPool, work: Workspace) -> tuple[bool, bool]:
    """Make tracks of the chosen, decidable candidates, unless they are ambiguous.

    Returns:
        Whether any was accepted, and whether any was ambiguous.
    """
    any_accepted = any_ambiguous = False
    for number in range(work.progress[0].candidate_count):
        candidate = work.candidates[number]
        if not (candidate.is_chosen and candidate.is_decidable):
            continue
        if candidate.is_ambiguous:
            any_ambiguous = True
            continue
        any_accepted = True
        for hit in work.candidate_hits[number]:
            if hit < 0:
                break
            pool.track[hit] = work.candidate_hits[number, 0]
    return any_accepted, any_ambiguous


@kernel
def search_events(
    model: SearchModel, pool: HitPool, states: States, work: Workspace, events: Array
) -> None:
    """Search the events that need it, and enter the tracks that are found in `pool.track`.

    `events` holds `workspace.Event` records. One that runs out of steps or meets an ambiguity is
    marked as needing no further search.
    """
    progress = work.progress[0]
    for event in events:
        if not event.needs_search:
            continue
        progress.steps_left, progress.max_holes = event.steps_left, 1
        _prepare_event(model, pool, work, event.start, event.end)
        while event.needs_search and _start_round(pool, work) >= model.min_hits:
            find_candidates(model, pool, states, work)
            _sort_candidates(work)
            choose_candidates(pool, work)
            mark_ambiguous(model, pool, states, work)
            if progress.steps_left < 0:
                event.needs_search = False
                break
            any_accepted, any_ambiguous = _accept_tracks(pool, work)
            # The hits of an ambiguous track stay free, and more rounds would make fakes of them.
            event.needs_search = not any_ambiguous
            if progress.hit_hole_limit:
                progress.max_holes += 1 + progress.max_holes // 3  # 1, 2, 3, 5, 7, 10, …
            elif not any_accepted:
                break
        event.steps_left = progress.steps_left
