"""The last check of an import: it warns of skipped rows and of planes without a hit."""

from collections.abc import Sequence

import numpy as np

from trackfit.common.errors import InputError

from .channels import UNMAPPED
from .clusters.repeats import REPEATED
from .job import Job
from .layout.numbering import PLANE_OUT_OF_RANGE
from .readers.hit_lists import HitTable
from .readers.times import OUT_OF_TIME
from .summary import Tally

_ASKED_FOR = (OUT_OF_TIME, REPEATED)  # causes that the user's own flags brought about
_MANY_SKIPPED = 1 / 20  # per cluster; more rows in unknown planes are no mere corruption


def _advice(cause: str, clusters: int, job: Job) -> str:
    """The flag that may bring back the rows that were skipped for this cause, or ""."""
    skipped = job.ledger.skipped[cause]
    if cause == PLANE_OUT_OF_RANGE and skipped > _MANY_SKIPPED * clusters:
        return "; if the planes are not numbered 0, 1, 2..., list their numbers with --planes"
    if cause == UNMAPPED and skipped > clusters and not job.options.chip:
        return "; if the map is that of one chip, give a chip's channels with --chip"
    if " is masked" in cause and job.options.mask:
        return "; --no-mask keeps all that the detector file does not list as dead"
    return ""


def _advice_for_empty_planes(tables: Sequence[HitTable], has_pedestals: bool, job: Job) -> str:
    if not tables:
        return (
            ""
            if has_pedestals
            else "; a signal that is in every frame, as a laser's is, needs --pedestal"
        )
    table = tables[0]
    if "plane" not in table.roles or job.options.planes:
        return ""
    advice = "; if the planes are not numbered 0, 1, 2..., list their numbers with --planes"
    if table.unused_columns and "plane" not in job.options.columns:
        advice += (
            f", and if a second column ({', '.join(table.unused_columns):.100}) tells planes "
            f"apart, pass --columns plane=NAME+{table.roles['plane']}"
        )
    return advice


def review(
    label: str, tally: Tally, tables: Sequence[HitTable], has_pedestals: bool, job: Job
) -> None:
    """Warn of what was skipped or is missing. Tables, unlike frames, must give at least one hit."""
    ledger, clusters = job.ledger, int(tally.clusters.sum())
    messages = {
        cause: ledger.describe(cause) + _advice(cause, clusters, job) for cause in ledger.skipped
    }
    if tables and not clusters:
        causes = "; ".join([*messages.values(), *ledger.warnings]) or "an empty run"
        raise InputError(f"{label}: no usable hit: {causes}")
    for cause, message in messages.items():
        if cause not in _ASKED_FOR or not clusters:
            ledger.warn(message)
    if empty := np.flatnonzero(tally.clusters == 0).tolist():
        advice = _advice_for_empty_planes(tables, has_pedestals, job)
        ledger.warn(f"no cluster in plane {', '.join(map(str, empty))}{advice}", empty)
