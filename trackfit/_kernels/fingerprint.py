"""A digest of all that goes into a kernel's machine code."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np


@cache
def _toolchain() -> str:
    """The versions, settings and source files that affect the machine code of every kernel."""
    here = Path(__file__).parent
    files = [here / "compiler.py", *sorted(here.glob("simd/*.py"))]
    sources = b"".join(file.read_bytes() for file in files)
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    return repr((versions, vars(numba.config)["BOUNDSCHECK"], hashlib.sha256(sources).hexdigest()))


def _describe_code(code: CodeType, names: dict[str, Any], seen: set[int]) -> Iterator[object]:
    """Yield a function's bytecode, its constants, and the values of the globals that it names."""
    yield code.co_code, code.co_names, code.co_varnames
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _describe_code(constant, names, seen)
        else:
            yield from _describe_value(constant, seen)
    for value in (names[name] for name in code.co_names if name in names):
        if not isinstance(value, ModuleType):
            yield from _describe_value(value, seen)
        elif value.__name__.partition(".")[0] not in ("math", "numba", "numpy"):
            used = [vars(value)[name] for name in code.co_names if name in vars(value)]
            yield from _describe_value(used, seen)


def _describe_value(value: Any, seen: set[int]) -> Iterator[object]:
    """Yield what identifies a value, in a form whose `repr` is the same in every process.

    numba treats every global that a function names as a constant, so functions are followed to
    their globals. `seen` holds the ids of the functions that have been followed already.
    """
    yield getattr(value, "_fields", None)
    if hasattr(value, "py_func"):
        yield sorted((name, repr(option)) for name, option in value.targetoptions.items())
        value = value.py_func
    if isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if id(value) not in seen:
            seen.add(id(value))
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            yield from _describe_value([*cells, value.__defaults__], seen)
            yield from _describe_code(value.__code__, value.__globals__, seen)
    elif isinstance(value, numba.types.BaseTuple):
        yield from _describe_value(
            [getattr(value, "fields", None), *vars(value).get("types", ())], seen
        )
        yield value
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _describe_value(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    else:
        yield value


def fingerprint(function: Callable[..., Any], argument_types: object, processor: object) -> str:
    """A digest that changes with any function or constant that the kernel uses, in any file."""
    parts = _toolchain(), processor, *_describe_value([function, argument_types], set())
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
