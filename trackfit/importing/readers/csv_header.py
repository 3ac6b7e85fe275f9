"""Where a table starts in a text file, what parts its fields, and what its columns are called."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from trackfit.common.errors import InputError

from .names import UNITS, format_of, has_signals, match_roles

MAX_TITLE_LINES = 1000
FEWEST_CHANNELS = 16  # so many columns of numbers can be a frame
COMMENT = re.compile(r"(?m)^ *#(?![A-Z/]+[!?0]*[,;\t|]).*")  # but not a cell with #DIV/0!
_SEPARATORS = ",;\t| "
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_LEAF_LIST = re.compile(r"\w+(/[A-Za-z])?(:\w+(/[A-Za-z])?){2,}")


def single_spaces(text: str) -> str:
    return re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text))


def _split(line: str, separator: str) -> list[str]:
    line = single_spaces(line) if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a very long line, which this separator does not part
        cells = [line]
    return [cell.strip() for cell in cells]


@dataclass(frozen=True)
class Header:
    lines: int  # how many lines come before the data
    separator: str
    names: list[str]


def _counts_channels(cells: Sequence[str]) -> bool:
    """Whether a line is the header 0, 1, 2... of frames, perhaps with some names beside it."""
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    counts = all(number - k == numbers[0] <= 1 for k, number in enumerate(numbers))
    return counts and len(numbers) >= max(FEWEST_CHANNELS, len(cells) / 2)


def _filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _is_title(line: str, below: Sequence[str], separator: str) -> bool:
    """Whether a line with numbers has words too, and is not as wide as the rows below it."""
    widths = {len(_split(other, separator)) for other in below[:3] if other.strip()}
    has_words = bool(re.search(r"[^\W\d_]{2}", line))
    return has_words and bool(widths) and len(_split(line, separator)) not in widths


def _header_choices(lines: Sequence[str]) -> Iterator[Header]:
    """Each line above the data, split in each way; then the data's own columns, by number."""
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            cells = _split(line.lstrip("#% "), separator)
            if _counts_channels(cells):
                names = [f"ch{cell}" if cell.isdecimal() else cell for cell in cells]
                yield Header(number + 1, separator, names)
                return
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            if numbers >= 3 and not (line.startswith("%") or COMMENT.match(line)):
                cells = max((_split(line, other) for other in ";\t"), key=len)
                if len(cells) >= 3:  # its commas are decimal
                    separator = ";" if ";" in line else "\t"
                if _is_title(line, lines[number + 1 :], separator):
                    break
                count = len(_split(line, separator))
                yield Header(number, separator, [str(k + 1) for k in range(count)])
                return
            if len(cells) >= 2 and not numbers:
                yield Header(number + 1, separator, cells)
        yield from _unusual_headers(line.strip("#% "), number + 1)


def _unusual_headers(line: str, lines: int) -> Iterator[Header]:
    """Names that are parted otherwise than the data."""
    if _LEAF_LIST.fullmatch(line):  # ROOT's event/I:plane/I:...
        names = [leaf.partition("/")[0] for leaf in line.split(":")]
        yield from (Header(lines, separator, names) for separator in _SEPARATORS)
    elif len(names := re.split(r"\s{2,}|\t", line)) > 2:  # aligned names of several words
        yield Header(lines, " ", names)


def _has_row_names(lines: Sequence[str], header: Header) -> bool:
    """R starts each row with its number in quotes, and gives that column no place in the header."""
    return bool(lines) and all(
        re.match(r'"\d+"[^"]{2}', line)
        and len(_split(line, header.separator)) == len(header.names) + 1
        and _split(line, header.separator)[-1]
        for line in lines
    )


def find_header(path: Path, lines: Sequence[str], mapping: Mapping[str, str]) -> Header:
    filled = max(_filled(_split(line, mark)) for line in lines[-5:] for mark in _SEPARATORS)

    def merit(header: Header) -> tuple[int, ...]:
        roles = match_roles(header.names, mapping)
        widths = [len(_split(line, header.separator)) for line in lines[header.lines :][:20]]
        return (
            min(max(widths, default=0), 3),
            has_signals(roles),
            filled < FEWEST_CHANNELS or 2 * _filled(header.names) > filled,  # else it is a title
            format_of(roles, mapping) is not None,
            len(roles),
            header.names[0] != "1",
            header.lines,
            len(header.names) in widths,
        )

    best = max(_header_choices(lines), key=merit, default=None)
    if best is None:
        raise InputError(
            f"{path}: not HDF5, ROOT or Parquet, and no table starts in its first "
            f"{MAX_TITLE_LINES} lines"
        )
    if _has_row_names(lines[best.lines :][:3], best):
        best = Header(best.lines, best.separator, ["", *best.names])
    # Some programs end each row with a separator, but not the header; others do the reverse.
    rows = [_split(line, best.separator) for line in lines[best.lines :] if line.strip()]
    named = max(k for k, name in enumerate(["", *best.names]) if name or not k)
    widths = Counter(len(row) for row in rows if len(row) >= named and not any(row[named:]))
    width = widths.most_common(1)[0][0] if widths else len(best.names)
    has_units = len(lines) > best.lines + 1 and not re.search(r"\d", lines[best.lines])
    names = (best.names + [""] * width)[:width]
    units = _split(lines[best.lines], best.separator)[:width] if has_units else []
    for k, unit in enumerate(units):
        if (unit := unit.strip("#[]() ")).casefold() in UNITS:
            names[k] += f" [{unit}]"
    return Header(best.lines + has_units, best.separator, names)
