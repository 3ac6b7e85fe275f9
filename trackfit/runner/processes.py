"""Worker processes that end when the run does, however it ends.

`multiprocessing` would leave them waiting after a SIGKILL, and would run the user's script again in
each. These read batches from a pipe, and stop when it closes.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import IO, Any, TypeVar, cast

from trackfit.common.console import log

from .task import Batch, Recipe, Result, fit_batch

Answer = TypeVar("Answer")

_ATTEMPTS = 3  # a batch that kills so many workers in a row is itself the cause
_WORKER = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Processes:
    """One process for each thread that calls `fit` or `call`, started on first use."""

    def __init__(self) -> None:
        self._running: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._stopped = False

    def fit(self, recipe: Recipe, batch: Batch) -> Result:
        """Fit a batch in this thread's process."""
        return self.call(partial(fit_batch, recipe, batch))

    def call(self, job: Callable[[], Answer]) -> Answer:
        """Return `job()` from this thread's process. If that dies, try again in a new one."""
        for _ in range(_ATTEMPTS):
            process = self._process()
            try:
                _send(cast(IO[bytes], process.stdin), job)
                answer = _receive(cast(IO[bytes], process.stdout))
            except (OSError, EOFError, pickle.UnpicklingError):
                self._end(threading.get_ident())
                if not self._stopped:
                    log.warning("warning: lost a worker; its batch will be fitted again")
                continue
            if isinstance(answer, Exception):
                raise answer
            return answer
        raise OSError(f"{_ATTEMPTS} workers in a row died on one batch")

    def _process(self) -> "subprocess.Popen[bytes]":
        """The process of the calling thread."""
        thread = threading.get_ident()
        with self._lock:
            if self._stopped:
                raise OSError("the run has stopped")
            if thread not in self._running:
                self._running[thread] = subprocess.Popen(
                    [sys.executable, "-c", _WORKER, *sys.path],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                    # Ctrl-C is for the main process to handle, on POSIX and on Windows.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
            return self._running[thread]

    def _end(self, thread: int) -> None:
        """Kill the process of one thread, if it has one."""
        if process := self._running.pop(thread, None):
            process.kill()
            with suppress(OSError), process:  # closes the pipes, which may be broken
                pass
            process.wait()

    def stop(self) -> None:
        """Kill all processes, and start no more."""
        with self._lock:
            self._stopped = True
        for thread in list(self._running):
            self._end(thread)


def _send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> Any:
    """A worker's next answer. The log records that come before it are passed on."""
    while isinstance(message := pickle.load(pipe), logging.LogRecord):
        if log.isEnabledFor(message.levelno):
            log.handle(message)
    return message


class _LogToPipe(logging.Handler):
    """Sends a worker's log records to the main process."""

    def __init__(self, pipe: IO[bytes]) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args, record.exc_info = record.getMessage(), None, None
        _send(self._pipe, record)


def serve() -> None:
    """Answer each job with its result, or with the error that it raised."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that a library prints gets among the answers
    log.addHandler(_LogToPipe(answers))
    log.setLevel(logging.INFO)
    with suppress(EOFError, pickle.UnpicklingError, OSError), answers:
        while True:
            job = pickle.load(sys.stdin.buffer)
            try:
                answer = job()
            except Exception as error:
                answer = error
            _send(answers, answer)
