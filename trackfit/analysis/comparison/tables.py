"""Which tables and remarks show a summary: all of them, or those that fit one screen."""

from collections.abc import Iterator

from . import experiment_tables, method_tables
from .ranking import Figures, Ranking
from .scan import EXACT_TRACKS
from .table import Table, not_empty

_COLUMNS_ON_ONE_SCREEN = 5


def overview(summary: Figures) -> str:
    """What the file holds, such as "1,000 tracks, no truth"."""
    tracks, with_truth = summary["tracks"], summary["tracks_with_truth"]
    if not with_truth:
        truth = "no truth"
    elif with_truth == tracks:
        truth = "with truth"
    else:
        truth = f"{with_truth:,} with truth"
    noun = "track" if tracks == 1 else "tracks"
    return f"{tracks:,} {noun}, {truth}"


def earlier_notes(summary: Figures) -> list[str]:
    """The warnings of the commands before `compare`, with those that doubt the model first."""
    notes = [note for note in summary["notes"] if note["stage"] != "compare"]
    lines = []
    for note in sorted(notes, key=lambda note: not note["doubts_model"]):
        origin = f"{note['stage']} ({note['source']})" if note["source"] else note["stage"]
        lines.append(f"From {origin}: {note['text']}")
    return lines


def footnotes(summary: Figures) -> Iterator[str]:
    """What the fit counted, and which figures are missing or approximate."""
    for name, count in summary["counts"].items():
        if count:
            yield f"{name}: {count:,}"
    if reason := summary["estimates_withheld"]:
        yield f"Errors without truth are withheld: {reason}."
    if not summary["exact"]:
        yield (
            "Widths come from histograms of all tracks, with bins of 0.8%; statistical errors, "
            f"errors without truth and plots from a sample of {EXACT_TRACKS:,}."
        )


def tables(summary: Figures) -> list[Table]:
    """All that have something to show."""
    methods = summary["methods"]
    first, ranking = next(iter(methods.values())), Ranking(methods)
    found = [method_tables.true_errors(methods, name) for name in first["parameters"]]
    found += [
        method_tables.estimated_widths(methods, ranking.subject),
        method_tables.estimated_rms(methods, ranking.subject),
        method_tables.stated_errors(methods),
        *method_tables.by_plane(methods),
        experiment_tables.momentum(methods),
        experiment_tables.resolution_by_momentum({m: methods[m] for m in ranking.champions()}),
    ]
    for name in first["target"]:
        rows = {method: entry["target"][name] for method, entry in methods.items()}
        found.append(experiment_tables.kinks(f"Fitted {name} at the target", rows))
    for column, tested in enumerate(first["under_test"]):
        rows = {method: entry["under_test"][column] for method, entry in methods.items()}
        title = f"Plane {tested['plane']} under test"
        found.append(experiment_tables.under_test(title, rows, summary["reference"]))
    found += [method_tables.fits(methods), experiment_tables.changes(summary["changes"] or [])]
    return not_empty(found)


def brief_tables(summary: Figures) -> list[Table]:
    """The best of each estimator on what the verdict goes by, and the winner's further results."""
    ranking = Ranking(summary["methods"])
    methods = {name: summary["methods"][name] for name in ranking.champions()}
    if not (winner := ranking.winner):
        return not_empty([method_tables.fits(methods)])
    if ranking.subject is None:
        first = method_tables.mean_residuals(methods)
    elif ranking.basis == "truth":
        first = method_tables.true_errors(methods, ranking.subject)
    else:
        first = method_tables.estimated_widths(methods, ranking.subject)
        # The parameters that matter most come last, just before the gain.
        first = first.with_columns(range(len(first.header))[-_COLUMNS_ON_ONE_SCREEN:])
    best = methods[winner]
    planes = {str(tested["plane"]): tested for tested in best["under_test"]}
    return not_empty(
        [
            first,
            experiment_tables.momentum({winner: best}),
            experiment_tables.kinks(f"At the target, by {winner}", best["target"], key="kink"),
            experiment_tables.under_test(
                f"Under test, by {winner}", planes, summary["reference"], key="plane"
            ),
        ]
    )
