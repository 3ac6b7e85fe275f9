"""Ambiguity resolution: choosing among track candidates that share hits.

A hit belongs to at most one track. A *solution* is a set of candidates that share no hit, and we
want the one with the highest total score. Scores are log odds, so the difference between two totals
is the log of how much likelier one solution is than the other.

An exact answer would take exponential time. So the best candidates are taken first, and the
solution is then improved by *swaps*: one candidate is put in, those that it conflicts with are
taken out, and any that now fit are added. The same swaps show whether a chosen track is ambiguous.
"""

from trackfit._kernels.jit import inline, subroutine

from .kalman import States
from .model import SearchModel
from .rank import determines_track
from .workspace import FREE, HitPool, Workspace

MIN_IMPROVEMENT = 1e-9  # of the total score; above its rounding error, so that the swaps end
CANDIDATES_PER_STEP = 32  # testing this many for a conflict counts as one step of the search


@inline
def _set_chosen(pool: HitPool, work: Workspace, candidate: int, is_chosen: bool) -> float:
    """Put a candidate into the solution, or take it out. Returns the change of the total score."""
    work.candidates[candidate].is_chosen = is_chosen
    for hit in work.candidate_hits[candidate]:
        if hit < 0:
            break
        pool.candidate[hit] = candidate if is_chosen else FREE
    score = work.candidates[candidate].score
    return score if is_chosen else -score


@inline
def _has_no_conflict(pool: HitPool, work: Workspace, candidate: int) -> bool:
    """Whether the solution uses none of a candidate's hits."""
    for hit in work.candidate_hits[candidate]:
        if hit < 0:
            break
        if pool.candidate[hit] != FREE:
            return False
    return True


@subroutine
def _swap_in(pool: HitPool, work: Workspace, newcomer: int) -> tuple[float, int, int]:
    """Put a candidate in, in place of those that it conflicts with, and add any that then fit.

    Returns:
        The change of the total score, and how many candidates were removed and added. They are
        listed in `work.swapped_out` and `work.swapped_in`.
    """
    change, removed = 0.0, 0
    for hit in work.candidate_hits[newcomer]:
        if hit < 0:
            break
        rival = pool.candidate[hit]
        if rival != FREE:
            change += _set_chosen(pool, work, rival, False)
            work.swapped_out[removed] = rival
            removed += 1

    change += _set_chosen(pool, work, newcomer, True)
    work.swapped_in[0] = newcomer
    added, progress = 1, work.progress[0]
    for candidate in work.by_score[: progress.candidate_count]:
        if _has_no_conflict(pool, work, candidate):
            change += _set_chosen(pool, work, candidate, True)
            work.swapped_in[added] = candidate
            added += 1
    progress.steps_left -= 1 + progress.candidate_count // CANDIDATES_PER_STEP
    return change, removed, added


@subroutine
def _undo_swap(pool: HitPool, work: Workspace, removed: int, added: int) -> None:
    for candidate in work.swapped_in[:added]:
        _set_chosen(pool, work, candidate, False)
    for candidate in work.swapped_out[:removed]:
        _set_chosen(pool, work, candidate, True)


@subroutine
def choose_candidates(pool: HitPool, work: Workspace) -> None:
    """Set `is_chosen` for a solution that no single swap improves."""
    progress = work.progress[0]
    by_score = work.by_score[: progress.candidate_count]
    for candidate in by_score:
        if _has_no_conflict(pool, work, candidate):
            _set_chosen(pool, work, candidate, True)

    improved = True
    while improved:
        improved = False
        for candidate in by_score:
            if progress.steps_left < 0 or work.candidates[candidate].is_chosen:
                continue
            change, removed, added = _swap_in(pool, work, candidate)
            if change > MIN_IMPROVEMENT:
                improved = True
            else:
                _undo_swap(pool, work, removed, added)


@inline
def _keeps_particle(
    model: SearchModel, pool: HitPool, states: States, work: Workspace, removed: int
) -> bool:
    """Whether the solution still describes the particle of a candidate that a swap removed.

    It does if enough of that candidate's hits to determine a track stay together: on one other
    candidate, or on none, so that the next round can make a track of them.
    """
    for first in work.candidate_hits[removed]:
        if first < 0:
            break
        new_owner = pool.candidate[first]
        planes, count = 0, 0
        for hit in work.candidate_hits[removed]:
            if hit < 0:
                break
            if pool.candidate[hit] == new_owner:
                planes |= 1 << pool.plane[hit]
                count += 1
        has_enough_hits = new_owner != FREE or count >= model.min_hits
        if has_enough_hits and determines_track(model.basis, states.axes, planes):
            return True
    return False


@subroutine
def mark_ambiguous(model: SearchModel, pool: HitPool, states: States, work: Workspace) -> None:
    """Set `is_ambiguous` for each chosen candidate whose particle a nearly equal solution lacks.

    With two particles in x and y strips, for example, either x may go with either y.
    """
    if model.log_min_odds == 0:
        return
    progress = work.progress[0]
    for candidate in work.by_score[: progress.candidate_count]:
        if progress.steps_left < 0 or work.candidates[candidate].is_chosen:
            continue
        change, removed, added = _swap_in(pool, work, candidate)
        if change > -model.log_min_odds:
            for chosen in work.swapped_out[:removed]:
                if not _keeps_particle(model, pool, states, work, chosen):
                    work.candidates[chosen].is_ambiguous = True
        _undo_swap(pool, work, removed, added)
