"""Finds where a table starts in a text file, what separates its fields, and its column names.

Every line above the first row of numbers could be the header, and could be split at any separator.
All these candidates are scored, and the best one is taken.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse, islice
from pathlib import Path

from trackfit.common.errors import InputError

from .names import Vocabulary

MAX_TITLE_LINES = 1000
WIDE_TABLE = 16  # columns; a table of so many numbers a row may hold one column a channel
COMMENT = re.compile(r"(?m)^ *#(?![A-Z/]+[!?0]*[,;\t|]).*")  # but not a cell with #DIV/0!
_SEPARATORS = ",;\t| "
_FEWEST_COLUMNS = 3  # of a row of data; a title seldom has so many numbers
_ROWS_TO_COMPARE = 20  # below a candidate header
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_LEAF_LIST = re.compile(r"\w+(/[A-Za-z])?(:\w+(/[A-Za-z])?){2,}")  # ROOT's event/I:plane/I:...


@dataclass(frozen=True)
class Header:
    lines: int  # how many lines come before the data
    separator: str
    names: list[str]  # "1", "2", ... for a table without a header


def single_spaces(text: str) -> str:
    """The text with one space between its words, and none at the ends of its lines."""
    return re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = single_spaces(line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a very long line, which does not hold this separator
        cells = [line]
    return [cell.strip() for cell in cells]


def _count_filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _numbers_its_channels(cells: Sequence[str]) -> bool:
    """Whether a line is the header 0, 1, 2... of a wide table, perhaps beside some names."""
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    if len(numbers) < max(WIDE_TABLE, len(cells) / 2):
        return False
    return numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _is_title(line: str, below: Sequence[str], separator: str) -> bool:
    """Whether a line with numbers has words too, and is not as wide as the rows below it."""
    widths = {len(_split(other, separator)) for other in below[:3] if other.strip()}
    has_words = bool(re.search(r"[^\W\d_]{2}", line))
    return has_words and bool(widths) and len(_split(line, separator)) not in widths


def _separator_of_data(line: str, first_found: str) -> str:
    """Semicolons and tabs win, since the commas in such a row are decimal marks."""
    if max(len(_split(line, separator)) for separator in ";\t") >= _FEWEST_COLUMNS:
        return ";" if ";" in line else "\t"
    return first_found


def _candidates(lines: Sequence[str]) -> Iterator[Header]:
    """Each line above the data, split in each way; then the data's own columns, by number."""
    for number, line in enumerate(lines):
        is_comment = line.startswith("%") or COMMENT.match(line)
        for separator in _SEPARATORS:
            cells = _split(line.lstrip("#% "), separator)
            if _numbers_its_channels(cells):
                names = [f"ch{cell}" if cell.isdecimal() else cell for cell in cells]
                yield Header(number + 1, separator, names)
                return
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            if numbers >= _FEWEST_COLUMNS and not is_comment:
                separator = _separator_of_data(line, separator)
                if _is_title(line, lines[number + 1 :], separator):
                    break
                count = len(_split(line, separator))
                yield Header(number, separator, [str(k + 1) for k in range(count)])
                return
            if len(cells) >= 2 and not numbers:
                yield Header(number + 1, separator, cells)
        yield from _unusual_candidates(line.strip("#% "), number + 1)


def _unusual_candidates(line: str, lines: int) -> Iterator[Header]:
    """Headers whose names are separated otherwise than the data."""
    if _LEAF_LIST.fullmatch(line):
        names = [leaf.partition("/")[0] for leaf in line.split(":")]
        yield from (Header(lines, separator, names) for separator in _SEPARATORS)
    elif len(names := re.split(r"\s{2,}|\t", line)) > 2:  # aligned names of several words
        yield Header(lines, " ", names)


def _has_row_names(rows: Sequence[str], header: Header) -> bool:
    """R starts each row with its number in quotes, and gives that column no place in the header."""
    for row in rows:
        cells = _split(row, header.separator)
        has_one_more = len(cells) == len(header.names) + 1 and bool(cells[-1])
        if not (has_one_more and re.match(r'"\d+"[^"]{2}', row)):
            return False
    return bool(rows)


def _as_wide_as_the_rows(header: Header, lines: Sequence[str]) -> Header:
    """Some programs end each row with a separator, but not the header; others do the reverse."""
    rows = [_split(line, header.separator) for line in lines[header.lines :] if line.strip()]
    named = max((k for k, name in enumerate(header.names, 1) if name), default=0)
    widths = Counter(len(row) for row in rows if len(row) >= named and not any(row[named:]))
    width = widths.most_common(1)[0][0] if widths else len(header.names)
    return replace(header, names=(header.names + [""] * width)[:width])


def _with_row_of_units(header: Header, lines: Sequence[str], known: frozenset[str]) -> Header:
    """A line without digits just below the header gives units. The known ones join the names."""
    if len(lines) <= header.lines + 1 or re.search(r"\d", lines[header.lines]):
        return header
    names = list(header.names)
    for k, cell in enumerate(_split(lines[header.lines], header.separator)[: len(names)]):
        if (unit := cell.strip("#[]() ")).casefold() in known:
            names[k] += f" [{unit}]"
    return Header(header.lines + 1, header.separator, names)


def find_header(path: Path, lines: Sequence[str], vocabulary: Vocabulary) -> Header:
    """The header of the table that starts within these first lines of a file."""
    data_width = max(_count_filled(_split(line, s)) for line in lines[-5:] for s in _SEPARATORS)

    def merit(header: Header) -> tuple[int, ...]:
        """The criteria, with the most important first."""
        score = vocabulary.score(header.names)
        rows = islice(filterfalse(COMMENT.match, lines[header.lines :]), _ROWS_TO_COMPARE)
        cells = [_split(row, header.separator) for row in rows]
        widths = [len(row) for row in cells]
        columns_in_data = min(max(widths, default=0), _FEWEST_COLUMNS)
        # Above a wide table, a line with few words is a title.
        named = _count_filled(header.names)
        is_title = data_width >= WIDE_TABLE and 2 * named <= data_width
        # So is a line of unknown words that leaves more columns unnamed than an index would.
        unnamed = max(map(_count_filled, cells), default=0) - named
        is_title = is_title or (unnamed > 1 and not score.known_names)
        has_names = header.names[0] != "1"
        return (
            columns_in_data,
            score.is_complete,
            not is_title,
            score.is_usable,
            score.known_names,
            has_names,
            header.lines,
            len(header.names) in widths,
        )

    best = max(_candidates(lines), key=merit, default=None)
    if best is None:
        raise InputError(
            f"{path}: not HDF5, ROOT or Parquet, and no table starts in its first "
            f"{MAX_TITLE_LINES} lines"
        )
    if _has_row_names(lines[best.lines :][:3], best):
        best = replace(best, names=["", *best.names])
    return _with_row_of_units(_as_wide_as_the_rows(best, lines), lines, vocabulary.units)
