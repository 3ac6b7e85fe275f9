"""Settles which column, or which two columns, tell a reading's plane."""

from collections.abc import Sequence
from dataclasses import replace

from trackfit.common.errors import InputError
from trackfit.detector.schema import MAX_PLANES

from ..interpretation import STATED
from ..job import Job
from .names import match_roles, plane_like
from .plane_pairs import Pair, PairedTable, in_plane_order, paired_columns, pairs_in, parse_pair
from .sources import Source


def _views_of(source: Source, job: Job) -> int:
    """How many of the detector's planes one plane of this source gives."""
    has_y = "y" in match_roles(source.table.names, job.options.columns)
    return 2 if source.format == "bta" or (source.format == "positions" and has_y) else 1


def _spelt(pairs: Sequence[Pair]) -> str:
    return f"{','.join('+'.join(pair) for pair in pairs):.300}"


def join_plane_columns(sources: list[Source], job: Job) -> list[Source]:
    """With `--columns plane=A+B`, the sources with a column that numbers the pairs of A and B."""
    joined = job.options.columns.get("plane", "")
    parts = [paired_columns(source.table, joined) for source in sources]
    paired = [(source, own) for source, own in zip(sources, parts, strict=True) if own]
    if not paired:
        return sources
    if job.options.planes:
        pairs = [parse_pair(label) for label in job.options.planes]
        job.options = replace(job.options, planes=())  # the new column holds plain numbers
    else:
        pairs = in_plane_order({pair for s, own in paired for pair in pairs_in(s.table, own)})
        _check_count(pairs, sources[0], job)
    job.interpretation.settle("planes", f"{joined} = {_spelt(pairs)}, from plane 0", STATED, "")
    return [
        replace(source, table=PairedTable(source.table, own, joined, pairs)) if own else source
        for source, own in zip(sources, parts, strict=True)
    ]


def _check_count(pairs: list[Pair], source: Source, job: Job) -> None:
    """A pair too many or too few would give the later planes' hits to the wrong planes."""
    room = len(job.strips) // _views_of(source, job) if job.detector else MAX_PLANES
    advice = f"list the pairs in the detector's order, as in --planes {_spelt(pairs[:room])}"
    if len(pairs) > room:
        limit = "the detector has" if job.detector else "the limit is"
        raise InputError(
            f"{source.label}: the plane columns hold {len(pairs)} pairs of values or more, but "
            f"{limit} {room} planes; {advice}"
        )
    if job.detector and 0 < len(pairs) < room:
        job.ledger.warn(
            f"{source.label}: the plane columns hold {len(pairs)} pairs of values, which become "
            f"the first of the detector's {room} planes; if an earlier plane has no hits, {advice}"
        )


def check_plane_column(source: Source, job: Job) -> None:
    """Refuse a guessed plane column whose planes another column, such as a station, splits."""
    table, stated = source.table, job.options.columns
    roles = match_roles(table.names, stated)
    if "plane" in stated or "plane" not in roles:
        return
    plane = roles["plane"]
    for other in plane_like(table.names):
        if other in roles.values() or table.rows(other) != table.rows(plane):
            continue
        if other.startswith("n") and table.is_nested(plane) and not table.is_nested(other):
            continue  # such as nDet, which counts the entries of a list
        if source.column and table.rows(plane) != table.rows(source.column):
            continue  # the two columns describe the apparatus, and not each frame
        try:
            pairs = pairs_in(table, (plane, other))
        except InputError:  # lists of other lengths do not describe the same hits
            continue
        planes = {value for value, _ in pairs}
        fills_the_detector = len(planes) * _views_of(source, job) == len(job.strips)
        if len(planes) < len(pairs) <= MAX_PLANES and not fills_the_detector:
            raise InputError(
                f"{source.label}: '{plane}' has {len(planes)} values, but together with '{other}' "
                f"it has {len(pairs)}. If each pair is a plane, pass --columns "
                f"plane={other}+{plane} or plane={plane}+{other}: the detector file must list "
                f"the planes in the order of the first, and then of the second. "
                f"If not, pass --columns plane={plane}"
            )
