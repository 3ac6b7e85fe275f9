"""What the correlation between planes' hits tells without any track: offsets, and wrong angles.

Two parallel planes see the same particle at about the same position. So the differences between
their hits in one event pile up at their relative offset. The differences between hits of two
different events ("mixed" pairs) show what chance alone would give.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.layers import side_by_side

PARALLEL = np.cos(np.radians(15))  # the least cosine between planes that are compared
SIGNIFICANT = 6.0  # standard deviations; high, since thousands of windows are tried
_MOST_PAIRS, _MOST_BINS = 400_000, 2**14  # bound the time and the memory
_FEWEST_PAIRS = 10  # fewer can never be significant
_NEIGHBOURS = 6  # to try in turn, since sensors side by side share no tracks
# The weights of two weak conditions, relative to that of a correlation: that a plane is centred on
# the beam, and that it needs no correction. Each decides only what the stronger ones leave open.
_CENTRED_WEIGHT, _UNMOVED_WEIGHT = 1e-2, 1e-4


def _differences(event: Array, u: Array, other_event: Array, other_u: Array) -> Array:
    """`u - other_u` for all pairs of hits that share an event, up to about `_MOST_PAIRS`."""
    first_partner = np.searchsorted(other_event, event)
    partners = np.searchsorted(other_event, event, "right") - first_partner
    partners[np.cumsum(partners) - partners > _MOST_PAIRS] = 0
    pairs_before = np.cumsum(partners) - partners
    nth_partner = np.arange(partners.sum()) - np.repeat(pairs_before, partners)
    return np.repeat(u, partners) - other_u[np.repeat(first_partner, partners) + nth_partner]


def _peak(same: Array, mixed: Array, bin_width: float) -> float | None:
    """The centre of the window in which same-event differences most exceed the mixed ones.

    Windows of 2, 4, 8, … bins are tried at every place. None means that no excess is significant.
    """
    if min(len(same), len(mixed)) < _FEWEST_PAIRS:
        return None
    low, high = same.min() - bin_width, same.max() + bin_width
    bins = int(min((high - low) / bin_width, _MOST_BINS))
    signal, edges = np.histogram(same, bins, (low, high))
    background = np.histogram(mixed, edges)[0] * len(same) / len(mixed)
    cumulative = np.cumsum(np.pad([signal, background], ((0, 0), (1, 0))), axis=1)
    best, window = SIGNIFICANT, None
    for width in 2 ** np.arange(1, int(np.log2(bins)) + 1):
        found, by_chance = cumulative[:, width:] - cumulative[:, :-width]
        significance = (found - by_chance) / np.sqrt(found + by_chance + 1)
        start = significance.argmax()
        if significance[start] > best:
            best, window = significance[start], slice(start, start + width)
    if window is None:
        return None
    centres = (edges[1:] + edges[:-1]) / 2
    return float(np.average(centres[window], weights=(signal - background)[window]))


def correlated_offsets(geometry: Geometry, event: Array, plane: Array, u: Array) -> Array:
    """The smallest corrections that put the correlated hits of all planes on one typical track.

    `event` must count the events from 0. Each plane is compared with the nearest parallel ones
    before it. A plane with no other beside it is also tied, loosely, to the beam's centre. Each
    such condition is one linear equation in the corrections and the typical track's parameters.
    """
    planes = len(geometry.z)
    stretch = np.linalg.norm(geometry.direction, axis=1)  # a tilted plane sees a wider beam
    hits = [(event[plane == k], u[plane == k] / stretch[k]) for k in range(planes)]
    # Row k holds the coefficients of the unknowns in plane k's distance from the typical track.
    track = geometry.design / np.linalg.norm(geometry.design, axis=0)
    distance = np.hstack([np.eye(planes), -track]) / stretch[:, None]

    # An equation is its coefficients, followed by its right side.
    equations = [np.append(_UNMOVED_WEIGHT * row, 0) for row in np.eye(planes, distance.shape[1])]
    order = [k for k in np.argsort(geometry.z, kind="stable") if len(hits[k][0])]
    beside = side_by_side(geometry)
    for rank, this in enumerate(order):
        events, position = hits[this]
        if not beside[this].any():
            equations.append(_CENTRED_WEIGHT * np.append(distance[this], -np.median(position)))
        cosine = np.cos(geometry.angle - geometry.angle[this])
        parallel_before = [k for k in reversed(order[:rank]) if abs(cosine[k]) > PARALLEL]
        for other in parallel_before[:_NEIGHBOURS]:
            sign = np.sign(cosine[other])
            other_events, other_position = hits[other]
            same = _differences(events, position, other_events, sign * other_position)
            mixed = _differences(events + 1, position, other_events, sign * other_position)
            peak = _peak(same, mixed, geometry.pitch[[this, other]].max())
            if peak is not None:
                equations.append(np.append(distance[this] - sign * distance[other], -peak))
                break
    system = np.array(equations)
    return np.linalg.lstsq(system[:, :-1], system[:, -1])[0][:planes]


def sign_correlations(planes: int, event: Array, plane: Array, u: Array) -> Array:
    """(planes, planes): the correlation of two planes' hits, in standard deviations from none.

    A hit counts as +1 or −1, by its side of its plane's median. So no offset, scale or outlier
    matters, and an event may hold several particles.
    """
    number = np.unique(event, return_inverse=True)[1]
    sums = np.zeros((number.max(initial=0) + 1, planes))
    for k in np.unique(plane):
        own = u[plane == k]
        np.add.at(sums[:, k], number[plane == k], np.sign(own - np.median(own)))
    return sums.T @ sums / np.sqrt((sums**2).T @ sums**2 + 1)


def wrong_angles(geometry: Geometry, event: Array, plane: Array, u: Array) -> dict[int, float]:
    """The planes whose hits follow the others' better if rotated by 90°, 180° or 270°.

    Returns that better angle for each, in degrees. In a round beam, the correlation of two planes
    is proportional to the cosine of the angle between them. The plane that gains most is rotated
    first, and then the others are tested again.
    """
    planes = len(geometry.z)
    correlation = sign_correlations(planes, event, plane, u)
    angles, found = np.degrees(geometry.nominal_angle), {}
    for _ in range(planes):
        trials = angles + np.arange(0, 360, 90)[:, None]
        cosine = np.cos(np.radians(trials[..., None] - angles)) * (1 - np.eye(planes))
        agreement = np.vecdot(cosine, correlation) / np.linalg.norm(cosine, axis=-1).clip(1)
        # A trial must be significant in itself, and twice as good as the stated angle.
        lead = agreement - np.maximum(2 * agreement[0], 0)
        quarter, worst = np.unravel_index(lead.argmax(), lead.shape)
        if lead[quarter, worst] < SIGNIFICANT:
            break
        angles[worst] = found[int(worst)] = float(trials[quarter, worst] % 360)
    return found
