import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import psutil
import pytest

import trackfit
from trackfit.runner import fit as run
from trackfit.runner import journal, store, workers

MINUIT = {"methods": "ml", "minimizer": "minuit"}
ONE_THREAD = ("--no-nanny", "--nthreads", "1", "--dashboard-address", "127.0.0.1:0")
ANY_PORT = ("--port", "0", "--dashboard-address", "127.0.0.1:0")


def wait_for(condition):
    for _ in range(6000):
        if result := condition():
            return result
        time.sleep(0.02)
    pytest.fail("waited two minutes in vain")


def after_first_batch(monkeypatch, action):
    append = store.Store.append

    def append_and_act(self, result):
        append(self, result)
        if len(self.journal.receipts) == 1:
            action()

    monkeypatch.setattr(store.Store, "append", append_and_act)


@pytest.mark.parametrize("jobs", [2, 5])
def test_threads_write_the_same_bytes(events, output, undisturbed, jobs):
    trackfit.fit(events, output, jobs=jobs)
    assert output.read_bytes() == undisturbed(events)


def test_one_core_without_threads_writes_the_same_bytes(events, output, undisturbed, monkeypatch):
    expected = undisturbed(events)
    monkeypatch.setattr(workers, "_usable_cores", lambda: 1)
    monkeypatch.delattr(workers, "ThreadPoolExecutor")
    trackfit.fit(events, output)
    assert output.read_bytes() == expected


def test_a_lost_worker_process_is_replaced(events, output, undisturbed, monkeypatch, caplog):
    expected, others = undisturbed(events, **MINUIT), set(psutil.Process().children())
    after_first_batch(monkeypatch, lambda: (set(psutil.Process().children()) - others).pop().kill())
    trackfit.fit(events, output, jobs=2, **MINUIT)
    assert "lost a worker" in caplog.text
    assert output.read_bytes() == expected
    assert set(psutil.Process().children()) <= others


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_sigkill_leaves_no_worker_and_no_lock(events, output, undisturbed):
    script = f"""
import os, signal, sys, trackfit
from trackfit.runner import fit as run, store
run.BATCH_HITS = {run.BATCH_HITS}
append = store.Store.append
store.Store.append = lambda *a: (append(*a), os.kill(os.getpid(), signal.SIGSTOP))
trackfit.fit(*sys.argv[1:], jobs=2, **{MINUIT})
"""
    with subprocess.Popen([sys.executable, "-c", script, events, output]) as process:
        assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
        workers = psutil.Process(process.pid).children()
        process.kill()
    assert len(workers) == 2
    assert not output.exists()
    trackfit.fit(events, output, resume=True, jobs=1, **MINUIT)
    assert output.read_bytes() == undisturbed(events, **MINUIT)
    wait_for(lambda: all(map(has_ended, workers)))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def dask_process(folder, role, *arguments):
    command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--no-dashboard"]
    command += ["--host", "127.0.0.1", "--scheduler-file", folder / "scheduler.json", *arguments]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
    with subprocess.Popen(
        command, stderr=subprocess.DEVNULL, env=environment, cwd=folder
    ) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGKILL)


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers on loopback."""
    distributed = pytest.importorskip("distributed")
    with (
        dask_process(tmp_path, "scheduler", *ANY_PORT) as scheduler,
        dask_process(tmp_path, "worker", *ONE_THREAD) as worker,
        dask_process(tmp_path, "worker", *ONE_THREAD),
    ):
        wait_for((tmp_path / "scheduler.json").exists)
        with distributed.Client(scheduler_file=str(tmp_path / "scheduler.json")) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        yield address, scheduler, worker


def test_a_cluster_may_lose_a_worker_and_then_its_scheduler(
    events, output, undisturbed, monkeypatch, cluster
):
    address, scheduler, worker = cluster
    monkeypatch.setitem(run.BATCH_HITS, "newton", 120)
    expected = undisturbed(events, methods="mean")
    with monkeypatch.context() as patch:
        after_first_batch(patch, worker.kill)
        trackfit.fit(events, output, methods="mean", scheduler=address)
    assert worker.wait() == -signal.SIGKILL
    assert output.read_bytes() == expected

    output.unlink()
    with monkeypatch.context() as patch:
        after_first_batch(patch, scheduler.kill)
        with pytest.raises(OSError, match="lost the connection to the scheduler"):
            trackfit.fit(events, output, methods="mean", scheduler=address)
    trackfit.fit(events, output, methods="mean", resume=True)
    assert output.read_bytes() == expected


def test_a_worker_without_this_trackfit_is_named(events, output, tmp_path):
    distributed = pytest.importorskip("distributed")
    installed = tmp_path / "trackfit.py"  # hides the real one from the scheduler and the worker
    installed.write_text("raise ModuleNotFoundError('No module named trackfit')")

    def refuses(error, message):
        with pytest.raises(error, match=f"a worker on .* has {message}.* on every worker"):
            trackfit.fit(events, output, methods="ls-cog2", scheduler=address)

    with dask_process(tmp_path, "scheduler", *ANY_PORT):
        wait_for((tmp_path / "scheduler.json").exists)
        with (
            distributed.Client(scheduler_file=str(tmp_path / "scheduler.json")) as client,
            ExitStack() as stack,
            pytest.MonkeyPatch.context() as patch,
        ):
            address, start = client.scheduler.address, journal.Journal.start

            def start_and_join(*arguments):
                start(*arguments)
                stack.enter_context(dask_process(tmp_path, "worker", *ONE_THREAD))

            patch.setattr(journal.Journal, "start", start_and_join)
            refuses(OSError, "no usable trackfit")  # it joins a run that has begun
            refuses(trackfit.InputError, "no usable trackfit")
            installed.write_text("__version__ = '0.1'")
            refuses(trackfit.InputError, "trackfit 0.1")
