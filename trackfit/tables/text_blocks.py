"""Reads a text file in blocks of whole lines, in any usual encoding, and packed or not."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

from trackfit.common.errors import InputError
from trackfit.common.text import text_stream, tidy

MAX_LINE = 2**20  # characters
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)  # what a damaged packed file raises
_BLOCK = 2**21  # characters that are parsed at a time
_PIECE = 2**13  # characters that are read at a time; damage loses at most one such piece
_PACKINGS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}  # by a file's first bytes


def text_blocks(path: Path) -> Generator[tuple[str, float], None, None]:
    """Yield whole lines of text, and the fraction of the file that has been read.

    If the file is damaged, the lines before the damage come first, and then one of `DAMAGE`.
    """
    size = path.stat().st_size
    with path.open("rb") as raw:
        packings = [module for magic, module in _PACKINGS.items() if raw.peek().startswith(magic)]
        with text_stream(packings[0].open(raw) if packings else raw) as text:
            while True:
                pieces: list[str] = []
                try:
                    while len(pieces) < _BLOCK // _PIECE and (piece := text.read(_PIECE)):
                        pieces.append(piece)
                    pieces.append(text.readline(MAX_LINE))
                except DAMAGE:
                    if whole_lines := "".join(pieces).rpartition("\n")[0]:
                        yield tidy(whole_lines + "\n"), 1.0
                    raise
                if len(pieces[-1]) == MAX_LINE and "\0" not in pieces[-1]:
                    raise InputError(f"{path}: a line is longer than {MAX_LINE:,} letters")
                if not pieces[0]:
                    return
                yield tidy("".join(pieces)), raw.tell() / size


def first_block(path: Path) -> str:
    """The start of a text file. A file that is empty, damaged or not text is refused."""
    try:
        with closing(text_blocks(path)) as blocks:
            head = next(blocks, ("", 1.0))[0]
    except DAMAGE:
        raise InputError(f"{path}: the file is truncated or damaged") from None
    if not head.strip():
        raise InputError(f"{path}: the file is empty")
    if "\0" in head[:1000].rstrip("\0"):
        raise InputError(f"{path}: unknown format: not HDF5, ROOT, Parquet or text")
    return head
