"""Independent jobs on every core, each core with a process of its own.

Threads would not do for jobs that compile, since numba compiles one kernel at a time in a process.
Processes share the cache of compiled kernels, so no kernel is compiled twice.
"""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits

from .processes import Processes
from .workers import default_jobs

Job = Callable[[], Any]


def run_side_by_side(jobs: Sequence[Job], on_done: Callable[[], None]) -> list[Any]:
    """The results of the jobs, which are started in this order. They must be picklable.

    This process runs the first job, and takes its share of the others. The first error stops all.
    """
    results: list[Any] = [None] * len(jobs)
    waiting = deque(range(1, len(jobs)))

    def run_job(number: int, run: Callable[[Job], Any]) -> None:
        try:
            results[number] = run(jobs[number])
        except BaseException:
            waiting.clear()
            raise
        on_done()

    def run_waiting_jobs(run: Callable[[Job], Any]) -> None:
        while True:
            try:
                number = waiting.popleft()
            except IndexError:
                return
            run_job(number, run)

    def run_here(job: Job) -> Any:
        return job()

    processes, helpers = Processes(), min(default_jobs(), len(jobs)) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as threads, threadpool_limits(1):
        try:
            running = [threads.submit(run_waiting_jobs, processes.call) for _ in range(helpers)]
            run_job(0, run_here)
            run_waiting_jobs(run_here)
            for helper in running:
                helper.result()
        finally:
            processes.stop()
    return results
