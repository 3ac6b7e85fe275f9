"""Delimited text as a table, however a program or a spreadsheet saved it."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from trackfit.common.errors import InputError
from trackfit.common.text import text_stream, tidy
from trackfit.common.types import Array

from ..ledger import Ledger
from .csv_header import COMMENT, MAX_TITLE_LINES, find_header, single_spaces
from .table import Batch, Column, Table

MAX_LINE = 2**20
_BLOCK = 2**21
_BLANK = re.compile(r'[\s,;|"]*(#.*)?')
_PACKINGS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)


class CsvTable(Table):
    """Every column is text. Rows are counted as an editor counts lines."""

    row_word = "line"

    def __init__(self, path: Path, mapping: Mapping[str, str]) -> None:
        self.path = path
        try:
            with closing(self._blocks()) as blocks:
                head = next(blocks, ("", 1.0))[0]
        except _DAMAGE:
            raise InputError(f"{path}: the file is truncated or damaged") from None
        if not head.strip():
            raise InputError(f"{path}: the file is empty")
        if "\0" in head[:1000].rstrip("\0"):
            raise InputError(f"{path}: unknown format: not HDF5, ROOT, Parquet or text")
        lines = head.split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]
        self._header = find_header(path, lines, mapping)
        self.separator = self._header.separator
        super().__init__(path, "", self._header.names)

    def _blocks(self) -> Generator[tuple[str, float], None, None]:
        """Whole lines of text, and the fraction of the file that they reach."""
        size = self.path.stat().st_size
        with self.path.open("rb") as raw:
            packed = [module for magic, module in _PACKINGS.items() if raw.peek().startswith(magic)]
            with text_stream(packed[0].open(raw) if packed else raw) as text:
                while True:
                    pieces: list[str] = []
                    try:
                        while len(pieces) < _BLOCK >> 13 and (piece := text.read(1 << 13)):
                            pieces.append(piece)
                        pieces.append(text.readline(MAX_LINE))
                    except _DAMAGE:
                        if sound := "".join(pieces).rpartition("\n")[0]:
                            yield tidy(sound + "\n"), 1.0
                        raise
                    if len(pieces[-1]) == MAX_LINE and "\0" not in pieces[-1]:
                        raise InputError(f"{self.path}: a line is longer than {MAX_LINE:,} letters")
                    if not pieces[0]:
                        return
                    yield tidy("".join(pieces)), raw.tell() / size

    def batches(self, names: Sequence[str], size: int, ledger: Ledger) -> Iterator[Batch]:
        line, entries = 1, 0
        try:
            for text, done in self._blocks():
                if line == 1:
                    line += self._header.lines
                    text = "".join(text.split("\n", self._header.lines)[self._header.lines :])
                if text.strip():
                    cells, position, skipped = self._parse(text, names, line, ledger)
                    entry = entries + np.arange(len(position)) + np.searchsorted(skipped, position)
                    entries += len(position) + len(skipped)
                    yield Batch(cells, position, done, entry)
                line += text.count("\n")
        except _DAMAGE as error:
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
        count = text.count("\n") + (not text.endswith("\n"))
        columns, misfits = self._cells(text, names)
        if len(columns[0]) + len(misfits) != count:
            text = self._without_breaks_in_cells(text)
            columns, misfits = self._cells(text, names)
        if len(columns[0]) + len(misfits) != count:  # an open quote swallowed lines
            columns, misfits = self._cells(text.replace('"', ""), names)
        skipped = []
        for number, content in misfits.items():
            if not _BLANK.fullmatch(content):
                cut = number == count - 1 and not text.endswith("\n")
                cause = (
                    "the file is truncated within its last row"
                    if cut
                    else f"the row does not have the header's {len(self.names)} fields"
                )
                ledger.skip(cause, 1, self.place(first + number))
                skipped.append(first + number)
        position = first + np.delete(np.arange(count), list(misfits))
        filled = np.any([pc.binary_length(column).to_numpy() for column in columns], axis=0)
        cells = {name: column.filter(filled) for name, column in zip(names, columns, strict=True)}
        return cells, position[filled], sorted(skipped)

    def _without_breaks_in_cells(self, text: str) -> str:
        """Move a quoted cell's line breaks to the end of its row, so lines keep their numbers."""
        separator = re.escape(self.separator)
        cell = f'(?:"(?:[^"]|""){{0,2000}}"|[^"\n{separator}]*)'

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

        def note(row: arrow_csv.InvalidRow) -> str:
            misfits[row.number - 1] = row.text
            return "skip"

        content = text.encode() + b"\n" * (not text.endswith("\n"))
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
                delimiter=self.separator, ignore_empty_lines=False, invalid_row_handler=note
            ),
            arrow_csv.ConvertOptions(
                include_columns=keys, column_types=dict.fromkeys(keys, pa.string())
            ),
        )
        return [pc.utf8_trim_whitespace(table[key].combine_chunks()) for key in keys], misfits
