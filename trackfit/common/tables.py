"""Tables of text, for every command that prints one."""

from collections.abc import Collection, Iterable, Sequence

COLUMNS = 80  # of a terminal
_ASCII = {
    **dict.fromkeys("µμ", "u"),
    **dict.fromkeys("–—−", "-"),
    **{"σ": "sigma", "χ": "chi", "η": "eta", "²": "2", "³": "3", "°": " deg", "√": "sqrt"},
    **{"±": "+-", "×": "x", "·": "*", "≥": ">=", "≤": "<=", "≈": "~", "→": "->"},
    **{"…": "...", "’": "'"},
}


def printable(text: str) -> str:
    """A name from a file, without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def encodable(text: str, encoding: str | None) -> str:
    """Spell out the symbols that an output stream cannot take."""
    encoding = encoding or "utf-8"
    for symbol, spelling in _ASCII.items():
        if not symbol.encode(encoding, errors="ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, errors="replace").decode(encoding)


def table_lines(
    rows: Iterable[Sequence[str]], left: Collection[int] = (0,), rule: bool = False
) -> list[str]:
    """The lines of a table whose first row is its header. The columns `left` are flush left.

    Columns close up to fit a terminal, and those that still do not go on in a further block,
    which repeats the first column. `rule` underlines the header.
    """
    columns = []
    for number, cells in enumerate(zip(*rows, strict=True)):
        pad = str.ljust if number in left else str.rjust
        columns.append([pad(printable(cell), max(map(len, cells))) for cell in cells])
    first, *others = columns
    room_for_gaps = COLUMNS - sum(len(column[0]) for column in columns)
    fits_only_narrow_gaps = len(others) <= room_for_gaps < 2 * len(others)
    gap = " " if fits_only_narrow_gaps else "  "
    blocks = [first]
    for column in others:
        is_full = len(blocks[-1][0] + gap + column[0]) > COLUMNS
        if is_full and blocks[-1] is not first:
            blocks.append(first)
        blocks[-1] = [line + gap + cell for line, cell in zip(blocks[-1], column, strict=True)]
    lines = []
    for header, *body in blocks:
        lines.append(header)
        if rule:
            lines.append("-" * len(header))
        lines += body
    return [line.rstrip() for line in lines]
