"""Workers on a dask.distributed cluster. Hits travel with the task, so no disk is shared."""

import importlib
import pickle
import platform
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import TYPE_CHECKING

from trackfit._version import __version__
from trackfit.common.console import log
from trackfit.common.errors import InputError

from .task import Batch, Recipe, Result, fit_batch
from .workers import Workers

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10  # enough for a scheduler that was started just before the fit
_RECOUNT_SECONDS = 1.0  # between two counts of the workers, each of which asks the scheduler
_MAX_SLOTS = 32  # unless --jobs says more: each batch under way takes memory here too


def _remote() -> Callable[[bytes], object]:
    """A function that makes a pickled call on a worker, if that has this version of trackfit.

    dask never reports a task that a worker cannot unpickle, so this function must not need trackfit
    there. It is nested, which makes dask send its code instead of its name.
    """
    wanted = __version__

    def call(pickled: bytes) -> object:
        try:
            found = f"trackfit {importlib.import_module('trackfit').__version__}"
        except (ImportError, AttributeError) as error:
            found = f"no usable trackfit ({error})"
        if found == f"trackfit {wanted}":
            try:
                function, *arguments = pickle.loads(pickled)
            except (ImportError, AttributeError) as error:
                found += f", but not all that it needs ({error})"
            else:
                return function(*arguments)
        raise OSError(
            f"a worker on {platform.node()} has {found}; install trackfit {wanted} on every worker"
        )

    return call


@contextmanager
def cluster_workers(address: str, jobs: int | None) -> Iterator[Workers]:
    """The workers of the scheduler at `address`, after a check that each has this trackfit.

    The scheduler keeps each task until it is answered, and gives a lost one to another worker.
    """
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs dask.distributed: install trackfit with its 'cluster' extra"
        ) from None
    quiet = {"distributed.admin.large-graph-warning-threshold": "10GB"}
    with dask.config.set(quiet), _connect(address) as client:
        executor, call = client.get_executor(pure=False), _remote()

        def submit(recipe: Recipe, batch: Batch) -> Future[Result]:
            return executor.submit(call, pickle.dumps((fit_batch, recipe, batch), protocol=5))

        try:
            # Unpickling a function imports its module, and so all that the fit needs.
            checks = client.run(call, pickle.dumps((callable, fit_batch)), on_error="return")
            for worker, answer in checks.items():
                if isinstance(answer, Exception) and worker in client.nthreads():
                    raise InputError(f"{address}: {answer} (this one is {worker})")
            yield Workers(submit, _Slots(client, jobs or _MAX_SLOTS))
        except distributed.KilledWorker:
            raise OSError(f"{address}: several workers in a row died on one batch") from None
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                raise OSError(f"{address}: lost the connection to the scheduler") from None
            raise


def _connect(address: str) -> "Client":
    """A client of the scheduler, or an `InputError` if there is none at that address."""
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: cannot reach a dask scheduler there ({error})") from None


class _Slots:
    """The number of worker threads, counted again now and then, since workers come and go."""

    def __init__(self, client: "Client", limit: int) -> None:
        self._client, self._limit = client, limit
        self._threads, self._counted = -1, -float("inf")

    def __call__(self) -> int:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            threads = sum(self._client.nthreads().values())
            if threads == 0 and self._threads != 0:
                log.info("The cluster has no workers; waiting for one.")
            self._threads, self._counted = threads, time.monotonic()
        return max(min(self._threads, self._limit), 1)
