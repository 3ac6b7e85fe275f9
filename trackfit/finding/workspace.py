"""The data of the track search: the hits, the partial tracks and the candidates.

The search is compiled and may not allocate memory, so all its arrays are made here, once for each
batch of events. A set of planes is stored as a *mask*: an integer in which bit k stands for
plane k. A *view* is one of the two coordinates of a pixel cluster. Each view is a hit of its own.
"""

from typing import NamedTuple, get_type_hints

import numpy as np

from trackfit.common.types import Array

# An event with more candidates in one round is given up as too crowded. Ambiguity resolution
# takes a time that grows with the square of their number.
MAX_CANDIDATES = 8192
FREE = -1  # in place of a track or a candidate, for a hit that belongs to none
OUT_OF_STEPS = -1  # the value of `steps_left` that ends an event's search; so does any below it


class HitPool(NamedTuple):
    """The hits to search, sorted by event, plane and position. Each array has one entry a hit."""

    plane: Array
    position: Array  # u, in mm
    next_view: Array  # of the same cluster; the last leads to the first, and a strip hit to itself
    cluster_planes: Array  # mask: the planes of its cluster's views, even of unusable ones
    track: Array  # its accepted track, named by the index of one of that track's hits; or FREE
    log_background: Array  # the log probability density, per mm, of an unrelated hit here
    candidate: Array  # the currently chosen candidate that uses it, or FREE


class Branch:
    """A partial track. This class and the next three only describe the fields of numpy records."""

    # Its score so far is the sum of these two.
    log_density: float  # of its hits' positions, if they come from one track
    score_offset: float  # the priors of the track and its hits, minus the hits' `log_background`

    hit_count: int
    holes: int  # planes that it should have crossed, but in which it has no hit
    hole_penalty: float  # the score lost to holes, minus what the hits after them have gained
    detours: int  # how often it took another hit although a convincing one was on offer
    projection_hits: int  # hits since it entered a new projection, such as y after x
    hit_planes: int  # mask: planes in which it has a hit
    cluster_planes: int  # mask: the same, and the planes of its clusters' unusable views
    skipped_planes: int  # mask: planes in which it will have no hit

    # The ways to extend it.
    plane: int  # the plane to try next
    next_hit: int  # the next hit to try there
    end_hit: int  # the first hit past the search window
    best_hit: int  # the best hit in the window if it is convincing, or else -1
    min_gain: float  # another hit is tried only if it adds more than this to the score


class Candidate:
    """A finished branch with a positive score. Its hits are in `Workspace.candidate_hits`."""

    score: float
    holes: int
    is_chosen: bool  # it is part of the best set of candidates that share no hit
    is_ambiguous: bool  # an almost equally good set lacks it
    is_decidable: bool  # it need not wait for a later round, which allows more holes


class Progress:
    """How far the search of the current event has come."""

    steps_left: int  # the work that it may still do; a step is about one hit tried
    max_holes: int  # on a candidate, in this round
    candidate_count: int
    hit_hole_limit: bool  # whether `max_holes` ended any branch in this round


class Event:
    """One event's hits in the pool, and what has become of its search."""

    start: int
    end: int
    steps_left: int  # negative if the event is too crowded
    needs_search: bool


def record_type(fields: type) -> np.dtype:
    """The numpy record with the fields that a class declares."""
    return np.dtype(list(get_type_hints(fields).items()), align=True)


class Workspace(NamedTuple):
    """The arrays that the search of one event works in. They are used again for the next."""

    progress: Array  # (1,) Progress
    plane_start: Array  # (planes + 1,): where each plane's hits start in the pool
    free_hits: Array  # (planes,): how many of them are on no track yet
    squared_density: Array  # (planes,): the square of their number per mm
    log_hit_prior: Array  # (planes,): `scoring.log_hit_prior` for a track that meets the strips
    branches: Array  # (planes + 1,) Branch: the stack; each entry extends the one before it
    gains: Array  # (planes + 1, hits of an event): what each hit would add to each branch's score
    branch_hits: Array  # (planes,): the hits of the newest branch
    candidates: Array  # (MAX_CANDIDATES,) Candidate
    candidate_hits: Array  # (MAX_CANDIDATES, planes + 1): each one's hits, ended by -1
    by_score: Array  # (MAX_CANDIDATES,): the candidates' numbers, best first
    swapped_out: Array  # (MAX_CANDIDATES,): the candidates that the last trial swap removed
    swapped_in: Array  # and those that it added


def new_workspace(planes: int, max_event_hits: int) -> Workspace:
    return Workspace(
        progress=np.zeros(1, record_type(Progress)),
        plane_start=np.zeros(planes + 1, np.int64),
        free_hits=np.zeros(planes, np.int64),
        squared_density=np.zeros(planes),
        log_hit_prior=np.zeros(planes),
        branches=np.zeros(planes + 1, record_type(Branch)),
        gains=np.empty((planes + 1, max_event_hits)),
        branch_hits=np.zeros(planes, np.int64),
        candidates=np.empty(MAX_CANDIDATES, record_type(Candidate)),
        candidate_hits=np.empty((MAX_CANDIDATES, planes + 1), np.int64),
        by_score=np.empty(MAX_CANDIDATES, np.int64),
        swapped_out=np.empty(MAX_CANDIDATES, np.int64),
        swapped_in=np.empty(MAX_CANDIDATES, np.int64),
    )
