"""Delimited text as a table, however a program or a spreadsheet saved it."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from trackfit.common.types import Array

from .csv_header import COMMENT, MAX_TITLE_LINES, find_header, single_spaces
from .ledger import Ledger
from .names import Vocabulary
from .table import Batch, Column, Table
from .text_blocks import DAMAGE, first_block, text_blocks

_BLANK = re.compile(r'[\s,;|"]*(#.*)?')  # a line of separators alone, or with a comment
_LONGEST_QUOTED_CELL = 2000  # characters; a longer one is more likely a quote that was not closed


class CsvTable(Table):
    """Every column is text. Rows are counted as an editor counts lines."""

    row_word = "line"

    def __init__(self, path: Path, vocabulary: Vocabulary) -> None:
        lines = first_block(path).split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]
        self._header = find_header(path, lines, vocabulary)
        self.separator = self._header.separator
        super().__init__(path, "", self._header.names)

    def batches(self, names: Sequence[str], size: int, ledger: Ledger) -> Iterator[Batch]:
        line, entries = 1, 0
        try:
            for text, done in text_blocks(self.path):
                if line == 1:
                    line += self._header.lines
                    text = "".join(text.split("\n", self._header.lines)[self._header.lines :])
                if text.strip():
                    cells, position, skipped = self._parse(text, names, line, ledger)
                    entry = entries + np.arange(len(position)) + np.searchsorted(skipped, position)
                    entries += len(position) + len(skipped)
                    yield Batch(cells, position, done, entry)
                line += text.count("\n")
        except DAMAGE as error:
            self.warn_of_damage(line, error, ledger)

    def _parse(
        self, text: str, names: Sequence[str], first: int, ledger: Ledger
    ) -> tuple[dict[str, Column], Array, list[int]]:
        """The cells, the number of each row's line, and the lines of the faulty rows."""
        if self.separator == " ":
            text = single_spaces(text)
        if ' "' in text and self.separator != " ":
            text = re.sub(f'(?<={re.escape(self.separator)}) +"', '"', text)
        if "#" in text:
            text = COMMENT.sub("", text)
        ends_within_line = not text.endswith("\n")
        count = text.count("\n") + int(ends_within_line)
        # Each line must give a row or a misfit. If fewer come out, quotes have joined lines.
        columns, misfits = self._cells(text, names)
        if len(columns[0]) + len(misfits) != count:
            text = self._without_breaks_in_cells(text)
            columns, misfits = self._cells(text, names)
        if len(columns[0]) + len(misfits) != count:  # an open quote swallowed lines
            columns, misfits = self._cells(text.replace('"', ""), names)
        skipped = []
        for number, content in misfits.items():
            if not _BLANK.fullmatch(content):
                cause = f"the row does not have the header's {len(self.names)} fields"
                if ends_within_line and number == count - 1:
                    cause = "the file is truncated within its last row"
                ledger.skip(cause, 1, self.place(first + number))
                skipped.append(first + number)
        position = first + np.delete(np.arange(count), list(misfits))
        filled = np.any([pc.binary_length(column).to_numpy() for column in columns], axis=0)
        cells = {name: column.filter(filled) for name, column in zip(names, columns, strict=True)}
        return cells, position[filled], sorted(skipped)

    def _without_breaks_in_cells(self, text: str) -> str:
        """Move a quoted cell's line breaks to the end of its row, so lines keep their numbers."""
        separator = re.escape(self.separator)
        cell = f'(?:"(?:[^"]|""){{0,{_LONGEST_QUOTED_CELL}}}"|[^"\n{separator}]*)'

        def joined(row: re.Match[str]) -> str:
            lines = row[0].split("\n")
            holds_rows = any(
                line.count(self.separator) >= len(self.names) - 1 for line in lines[1:]
            )
            return row[0] if holds_rows else " ".join(lines) + "\n" * (len(lines) - 1)

        return re.sub(f"(?m)^{cell}(?:{separator}{cell})*$", joined, text)

    def _cells(self, text: str, names: Sequence[str]) -> tuple[list[Column], dict[int, str]]:
        """The named columns, and the lines that have another number of fields."""
        misfits: dict[int, str] = {}

        def skip_misfit(row: arrow_csv.InvalidRow) -> str:
            misfits[row.number - 1] = row.text
            return "skip"

        content = (text if text.endswith("\n") else text + "\n").encode()
        places = {name: str(k) for k, name in enumerate(self.names)}
        keys = [places[name] for name in names]
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(
                column_names=[str(k) for k in range(len(self.names))],
                use_threads=False,
                block_size=len(content) + 1,
            ),
            arrow_csv.ParseOptions(
                delimiter=self.separator, ignore_empty_lines=False, invalid_row_handler=skip_misfit
            ),
            arrow_csv.ConvertOptions(
                include_columns=keys, column_types=dict.fromkeys(keys, pa.string())
            ),
        )
        return [pc.utf8_trim_whitespace(table[key].combine_chunks()) for key in keys], misfits
