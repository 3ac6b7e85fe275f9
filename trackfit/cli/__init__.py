"""The command line: one module a command, each a thin shell over a Python function."""

import atexit
import codecs
import gc
import io
import logging
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from trackfit._version import __version__
from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.tables import encodable

_COMMANDS = ("demo", "simulate", "import", "calibrate", "fit", "compare", "export", "pdf", "study")

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"trackfit {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Fit particle tracks through silicon strip detectors by maximum likelihood."""


for _name in _COMMANDS:
    app.command(_name)(import_module(f".{_name}_command", __name__).run)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Replace a symbol that the terminal lacks: "µm" becomes "um", and others their escape code."""
    assert isinstance(error, UnicodeEncodeError)
    symbol = error.object[error.start]
    spelling = encodable(symbol, "ascii")
    if spelling == "?":
        spelling = ascii(symbol).strip("'")
    return spelling, error.start + 1


class _StandardError(logging.Handler):
    """Writes to `sys.stderr` as it is now. A progress bar replaces it, to keep text above it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(f"{self.format(record)}\n")
            sys.stderr.flush()
        except (OSError, ValueError, AttributeError):  # the stream is closed or absent
            self.handleError(record)


def main() -> None:
    """Run a command. Exit with 2 for bad input and 1 for any other failure."""
    # The matrices are tiny: BLAS threads would only compete with the jobs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Searching the imported libraries for cycles at exit would take a fifth of a small run.
    atexit.register(gc.freeze)
    codecs.register_error("spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")
    log.addHandler(_StandardError())
    log.setLevel(logging.INFO)
    try:
        app(prog_name="trackfit")
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {error or 'out of memory'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
