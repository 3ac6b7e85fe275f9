"""Text files as editors and spreadsheets save them."""

import codecs
import io
import re
import unicodedata
from typing import IO

from .console import log
from .errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western text has an accent here and there. Other code pages fill whole words with high bytes, or
# use the bytes that Windows-1252 hardly does. Undecoded bytes show as U+DC80 to U+DCFF.
_OTHER_SCRIPT = re.compile("[\udc80-\udcff]{3}|[\udc81-\udc90]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_AS_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
# Web pages bring spaces of other widths, and characters of no width.
_PASTED = str.maketrans("\u00a0\u2007\u2009\u202f\u3000", " " * 5, "\u200b\ufeff")
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


def _encoding(head: bytes) -> str:
    """The encoding of a file that begins with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and head.count(0) * 3 > len(head):  # UTF-16 without its mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def text_stream(stream: IO[bytes]) -> io.TextIOWrapper:
    """Decode a seekable stream, with every line end a newline. Pass what it gives to `tidy`."""
    encoding = _encoding(stream.read(256))
    stream.seek(0)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    return io.TextIOWrapper(stream, encoding, errors, newline=None)


def tidy(text: str) -> str:
    """Read stray bytes as Windows-1252, and undo what copying from a web page adds."""
    if "```" in text:
        text = _CODE_FENCE.sub("", text)
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.translate(_AS_WESTERN).translate(_PASTED))


def decode_text(content: bytes, source: str) -> str:
    """Decode a small file whose words matter, so that no code page is guessed in silence."""
    text = text_stream(io.BytesIO(content)).read()
    not_utf8 = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if _UNDECODED.search(line.partition("#")[0])
    ]
    for number, line in not_utf8:
        if _OTHER_SCRIPT.search(line.partition("#")[0]):
            raise InputError(
                f"{source}: line {number} is in an unknown encoding; save the file as UTF-8"
            )
    if not_utf8:
        log.warning(f"{source}: line {not_utf8[0][0]} is not UTF-8, and was read as Windows-1252")
    return tidy(text)
