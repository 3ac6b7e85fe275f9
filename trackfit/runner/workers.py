"""Where batches are fitted: in threads, in processes, or on a cluster."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from .task import Batch, Recipe, Result, fit_batch

# One thread reads and writes for all the jobs, and more than this would mostly wait for it.
MAX_DEFAULT_JOBS = 8
_LARGEST_KEPT_BYTES = 31 << 20  # just below the 32 MiB above which glibc ignores a block


@dataclass(frozen=True)
class Workers:
    """Something that fits batches."""

    submit: Callable[[Recipe, Batch], Future[Result]]
    slots: Callable[[], int]  # how many batches can be fitted at once, as of now


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def default_jobs() -> int:
    """One job for each core that this process may use, up to a limit."""
    return min(_usable_cores(), MAX_DEFAULT_JOBS)


def start_workers(
    minimizer: str, jobs: int | None, scheduler: str | None, batches: int
) -> AbstractContextManager[Workers]:
    """The workers that suit these options, for a run of so many `batches`."""
    if scheduler is not None:
        from .cluster import cluster_workers

        return cluster_workers(scheduler, jobs)
    _keep_freed_memory()
    jobs = max(min(jobs or default_jobs(), batches), 1)
    # The kernels release the GIL, so threads serve without start-up or copies. iminuit holds it.
    if minimizer == "minuit" and jobs > 1:
        return _process_workers(jobs)
    if jobs == 1 and _usable_cores() == 1:
        return _own_thread()
    return _thread_workers(fit_batch, jobs)


def _keep_freed_memory() -> None:
    """Let each batch reuse the memory of the one before, which saves a tenth of the time.

    glibc returns freed memory to the system, and every page of it then faults again. But it keeps
    up to twice the largest block that was ever freed; see M_MMAP_THRESHOLD in mallopt(3). The
    block here is never written to, so it costs nothing, on any system.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)


@contextmanager
def _own_thread() -> Iterator[Workers]:
    """Fit each batch at once. With one core, reading ahead would only push it out of the cache."""

    def submit(recipe: Recipe, batch: Batch) -> Future[Result]:
        future: Future[Result] = Future()
        future.set_result(fit_batch(recipe, batch))
        return future

    with threadpool_limits(1):
        yield Workers(submit, lambda: 1)


@contextmanager
def _thread_workers(work: Callable[[Recipe, Batch], Result], jobs: int) -> Iterator[Workers]:
    """Call `work` in so many threads. The linear algebra library gets no threads of its own."""
    pool = ThreadPoolExecutor(jobs, thread_name_prefix="trackfit")
    try:
        with threadpool_limits(1):
            yield Workers(lambda recipe, batch: pool.submit(work, recipe, batch), lambda: jobs)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _process_workers(jobs: int) -> Iterator[Workers]:
    """Fit in so many processes, each fed by a thread of this one."""
    from .processes import Processes

    processes = Processes()
    with _thread_workers(processes.fit, jobs) as workers:
        try:
            yield workers
        finally:
            processes.stop()
