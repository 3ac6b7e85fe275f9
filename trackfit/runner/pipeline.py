"""The main loop: this thread reads ahead and writes in order, while the workers fit."""

import signal
import threading
from collections import Counter, deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress

from trackfit.common.console import progress_bar
from trackfit.common.errors import InputError

from .inputs import Inputs
from .journal import Skip
from .store import Store
from .task import Batch, Recipe, Result
from .workers import Workers

_POLL_SECONDS = 0.1  # how soon Ctrl-C or a lost cluster is noticed


def fit_remaining(
    recipe: Recipe, inputs: Inputs, store: Store, workers: Workers, progress: bool
) -> None:
    """Read each batch that the store lacks, fit it, and write it."""
    for entry in store.journal.entries:
        if isinstance(entry, Skip):
            inputs.skip(entry.file, entry.message)
    hits = sum(int(plan.sizes.sum()) for plan in inputs.plans.values())
    pending: deque[Future[Result]] = deque()

    def write_all_but(ahead: int) -> None:
        """Write the finished batches in order, and wait until at most `ahead` are left."""
        while len(pending) > ahead or (pending and pending[0].done()):
            columns, receipt = _wait(pending.popleft(), workers, interrupted)
            store.append((columns, receipt))
            advance(receipt.hits)

    with (
        progress_bar("Fitting", hits, progress) as advance,
        _deferred_interrupt() as interrupted,
        closing(_read(inputs, store)) as batches,
    ):
        advance(sum(receipt.hits for receipt in store.journal.receipts))
        for batch in batches:
            if isinstance(batch, Skip):
                write_all_but(0)
                store.skip(batch)
                inputs.skip(batch.file, batch.message)
            else:
                pending.append(workers.submit(recipe, batch))
                write_all_but(2 * workers.slots())  # so that no worker waits for the reading
        write_all_but(0)


def _read(inputs: Inputs, store: Store) -> Generator[Batch | Skip, None, None]:
    """The batches that are not in the store yet, and a `Skip` for each file that fails."""
    done = Counter(receipt.file for receipt in store.journal.receipts)
    for file, plan in list(inputs.plans.items()):
        try:
            if done[file] < len(plan):
                yield from inputs.batches(file, done[file], store.journal.folder)
        except InputError as error:
            yield Skip(file, str(error))


def _wait(future: Future[Result], workers: Workers, interrupted: threading.Event) -> Result:
    """The result of one batch. While waiting, watch for Ctrl-C and for a lost cluster."""
    while not interrupted.is_set():
        with suppress(TimeoutError):
            future.exception(_POLL_SECONDS)
        if future.done():
            return future.result()
        workers.slots()  # notices a cluster that has lost its workers or its scheduler
    raise KeyboardInterrupt


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """An event that the first Ctrl-C sets. Only a second one raises `KeyboardInterrupt`.

    An exception at a random moment could fall into a finaliser of h5py, and be ignored there.
    """
    interrupted = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupted
        return

    def note(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
