"""The decorators that compile a function with numba, and all their options."""

import gc
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from numba import types
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from trackfit.common.console import log

from .cache import KernelCache
from .compiler import KernelCompiler, SubroutineCompiler

Function = TypeVar("Function", bound=Callable[..., Any])
_NOTICE = "Compiling for this machine. This takes up to half a minute, and is then cached."
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    # Reassociation and the no-NaN assumption stay off: NaN marks a missing value here.
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
# Counting references to arrays would cost more than a subroutine's work, so it is switched off.
# A subroutine therefore cannot allocate an array.
_SUBROUTINE_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}


class _Kernel(CPUDispatcher):
    """A function that Python calls. It is compiled once for each set of argument types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, targetoptions=dict(_OPTIONS), pipeline_class=KernelCompiler)
        self._cache = KernelCache(function)

    def _compilation_chain_init_hook(self) -> None:
        """Do nothing. numba would import every installed extension before it looks in the cache."""

    def compile(self, signature: Any) -> Any:
        """Load the machine code from the cache, or else compile it and store it there."""
        with (
            global_compiler_lock,
            self._cache.reserve(signature, self.targetctx),
            _garbage_collector_paused(),
        ):
            return super().compile(signature)


class _Subroutine(CPUDispatcher):
    """A function that only kernels call."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        options = _SUBROUTINE_OPTIONS | options
        super().__init__(function, targetoptions=options, pipeline_class=SubroutineCompiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Treat a constant argument as a variable. numba would compile once for each value."""
        args = [types.unliteral(argument) for argument in args]
        kws = {name: types.unliteral(argument) for name, argument in dict(kws).items()}
        return super().get_call_template(args, kws)


@contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """The compiler makes so many objects that looking for cycles would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _FirstNoticeOnly(logging.Filter):
    """Lets the notice through once, however many kernels and worker processes give it."""

    was_shown = False

    def filter(self, record: logging.LogRecord) -> bool:
        if record.msg != _NOTICE:
            return True
        is_first, self.was_shown = not self.was_shown, True
        return is_first


class _CompileProgress(event.Listener):
    """Says why the first run is slow. On a terminal, it also names each kernel when it is ready."""

    def on_start(self, compilation: event.Event) -> None:
        if isinstance(compilation.data["dispatcher"], _Kernel):
            log.info(_NOTICE)
            compilation.data["started"] = time.monotonic()

    def on_end(self, compilation: event.Event) -> None:
        dispatcher = compilation.data["dispatcher"]
        if isinstance(dispatcher, _Kernel) and sys.stderr is not None and sys.stderr.isatty():
            seconds = time.monotonic() - compilation.data["started"]
            module = dispatcher.py_func.__module__.removeprefix("trackfit.")
            log.info("  compiled a kernel of %s in %.1f s", module, seconds)


log.addFilter(_FirstNoticeOnly())
event.register("numba:compile", _CompileProgress())


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached if any folder is writable."""
    return cast(Function, _Kernel(function))


def inline(function: Function) -> Function:
    """Compile a small function that only kernels call, into its callers."""
    return cast(Function, _Subroutine(function, forceinline=True))


def subroutine(function: Function) -> Function:
    """Compile a larger function that only kernels call."""
    return cast(Function, _Subroutine(function))
