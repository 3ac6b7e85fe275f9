"""The one exception that means "the input is at fault"."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input or usage. The message names the file, the place and the cause."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the likely one, or else all of them."""
    names = list(choices)
    close = get_close_matches(word.lower(), names, n=1, cutoff=0.7)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(names)}"


def choose(name: str, names: list[str] | tuple[str, ...], complaint: str) -> str:
    """Find a name in any letter case, or raise `InputError` with the complaint and a suggestion."""
    matches = [known for known in names if known.lower() == name.strip().lower()]
    if not matches:
        raise InputError(f"{complaint} '{name}'; {suggestion(name, names)}")
    return name if name in matches else matches[0]
