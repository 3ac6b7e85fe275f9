"""A summary as plain text, the same in a terminal and in a pipe."""

import textwrap
from pathlib import Path

from trackfit.common.tables import COLUMNS, printable, table_lines

from .method_tables import failures
from .ranking import Figures
from .table import Table, sentences
from .tables import brief_tables, earlier_notes, footnotes, overview, tables

_NOTES_ON_ONE_SCREEN = 4


def as_text(summary: Figures, everything: bool) -> str:
    """The verdict and the notes, and then every table, or only as much as fits a screen."""
    name = Path(summary["file"]).name
    if summary["detector"]:
        name += f" ({summary['detector']})"
    contents = f"{name}: {overview(summary)}."
    notes = earlier_notes(summary)
    if everything:
        shown, closing = tables(summary), [contents, *footnotes(summary)]
    else:
        # Without a winner, the one table already lists the failures.
        failed = failures(summary["methods"]) if summary["verdict"]["method"] else ""
        shown, closing = brief_tables(summary), [sentences(contents, failed, "`--all` shows more.")]
        if hidden := notes[_NOTES_ON_ONE_SCREEN:]:
            notes = [*notes[:_NOTES_ON_ONE_SCREEN], f"Further warnings: {len(hidden)}."]
    blocks = [
        paragraph(f"Verdict: {summary['verdict']['text']}"),
        "\n".join(map(paragraph, notes)),
        *map(_table_text, shown),
        "\n".join(map(paragraph, closing)),
    ]
    return "\n\n".join(filter(None, blocks))


def paragraph(text: str) -> str:
    """The text in lines that fit a terminal. A figure stays on one line with its error."""
    joined = printable(text).replace(" ± ", "\0±\0")
    lines = textwrap.fill(joined, COLUMNS, break_long_words=False, break_on_hyphens=False)
    return lines.replace("\0", " ")


def _table_text(table: Table) -> str:
    rows = [(name, *cells) for name, cells in table.rows.items()]
    lines = [printable(table.title), *table_lines([(table.key, *table.header), *rows], rule=True)]
    if table.note:
        lines.append(paragraph(table.note))
    return "\n".join(lines)
